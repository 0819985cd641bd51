"""The sink against a second, flat statement of its rules, on random input that reaches every branch."""

import random
from collections import Counter

from support import vectors
from trdp import sdt

MODULUS = 1 << 32


class Rules:
    """With `quirks` it is TCNOpen's library, which the recorded traces confirm. Without, it is our sink."""

    def __init__(self, sids, given, *, quirks):
        vars(self).update(given)
        self.quirks, self.sids, self.active = quirks, sids, 0
        self.window = int(self.n_rxsafe * self.rx_period / self.tx_period + 0.5)
        self.synced = self.guard_alarm = self.cm_alarm = False
        self.ssc = self.age = self.guard = self.cm_left = self.cm_sig = self.stale = self.k = 0
        self.base, self.validity, self.errno, self.counts = None, "ERROR", "OK", Counter()

    def set_sids(self, *sids):
        self.sids, self.cm_left, self.guard, self.guard_alarm = sids, 0, 0, False
        self.desync()

    def desync(self):
        self.synced, self.base = False, None
        return "ERROR"

    def guard_test(self):
        if not self.guard_alarm:
            return True
        self.errno = "REDUNDANCY"
        if not self.guard:
            self.guard_alarm = False
            self.desync()
        return False

    def latency_test(self):
        if self.base is None or self.k >= self.lmi_max:
            self.base, self.k = self.ssc, 0
            return True
        self.k += 1
        off = abs((self.base + self.k * self.rx_period // self.tx_period) % MODULUS - self.ssc)
        late = (off if self.quirks else min(off, MODULUS - off)) >= self.window
        self.counts["lmg"] += late
        return not late

    def classify(self, vdp):
        if len(vdp) % 4 or not 16 <= len(vdp) <= 1000:
            return "SIZE"
        code, ssc, other = int.from_bytes(vdp[-4:]), int.from_bytes(vdp[-8:-4]), self.sids[1 - self.active]
        self.sig = sdt.sc32(vdp[:-4], self.sids[self.active])
        if self.sig != code:
            if other is None or sdt.sc32(vdp[:-4], other) != code:
                return "CRC"
            self.counts["sid"] += 1
            self.desync()
            early, self.guard, self.cm_left, self.active = self.guard, self.n_guard, 0, 1 - self.active
            if early:
                self.guard_alarm = True
                return "REDUNDANCY"
        if vdp[-10] != self.udv:
            return "VERSION"
        if not self.synced:
            if self.sig == self.stale or (self.errno == "DUP" and ssc == self.ssc):
                return "DUP"
        elif ssc == self.ssc:
            return "DUP"
        elif (ssc - self.ssc) % MODULUS > self.window:
            return "LOSS"
        self.ssc = ssc
        return "NEW"

    def new(self, hold):
        if self.guard_test():
            self.cm_alarm &= self.cm_left > 0
            self.cm_left = max(self.cm_left - 1, 0)
            self.errno = "CMTHR" if self.cm_alarm else "OK"
            if not self.latency_test():
                self.stale, self.errno = self.sig, "CMTHR" if self.cm_alarm else "LTM"
        if self.errno == "LTM":
            return self.desync() if self.age >= self.n_rxsafe else hold
        if not self.synced:
            self.synced, self.age, self.errno = True, 1, "REDUNDANCY" if self.guard_alarm else "INIT"
            if not self.quirks and not self.guard_alarm:
                self.guard = self.n_guard
            return "ERROR" if self.age >= self.n_rxsafe else hold
        self.age = 0
        self.counts["rx"] += 1
        return "FRESH" if self.errno == "OK" else "ERROR"

    def crc(self, hold):
        if not self.cm_left:
            self.errno = "CRC"
            if self.synced:
                self.cm_alarm, self.cm_left, self.cm_sig = False, self.cm_thr, self.sig
        elif self.sig != self.cm_sig:
            self.errno, self.cm_alarm = "CMTHR", True
            if self.synced:
                self.cm_left, self.cm_sig = self.cm_thr, self.sig
                self.counts["cm"] += 1
        if self.synced and self.age >= self.n_rxsafe:
            return self.desync()
        return "ERROR" if self.cm_alarm or not self.synced else hold

    def other(self, kind, hold):
        if kind != "DUP":
            self.errno = kind
        else:
            self.stale = self.sig
            if self.guard_test():
                self.errno = "DUP" if self.latency_test() else "LTM"
        if self.age >= self.n_rxsafe and not self.guard_alarm:
            return self.desync()
        if self.cm_alarm:
            self.errno = "CMTHR"
        return "ERROR" if self.cm_alarm or self.guard_alarm or not self.synced else hold

    def sample(self, vdp):
        self.age, self.guard = self.age + 1, max(self.guard - 1, 0)
        kind, hold = self.classify(vdp), "ERROR" if self.validity == "ERROR" else "INVALID"
        self.counts[{"CRC": "err", "VERSION": "udv", "DUP": "dpl", "LOSS": "oos"}.get(kind)] += 1
        judge = {"NEW": self.new, "CRC": self.crc}.get(kind)
        self.validity = judge(hold) if judge else self.other(kind, hold)
        return self.validity, self.errno, [self.counts[name] for name in NAMES]


NAMES = vectors("sdt2")["counter_names"]


def test_the_rules_with_their_quirks_give_every_recorded_trace():
    for trace in vectors("sdt2")["traces"]:
        given = trace["params"]
        rules = Rules([sid and int(sid, 16) for sid in (given["sid1"], given["sid2"])], given, quirks=True)
        for step in trace["steps"]:
            if "new_sids" in step:
                rules.set_sids(*(sid and int(sid, 16) for sid in step["new_sids"]))
            assert rules.sample(bytes.fromhex(step["vdp"])) == (
                step["validity"],
                step["errno"],
                step["counters"],
            )


def test_the_sink_follows_the_rules_on_random_input():
    outcomes = set()
    for seed in range(200):
        chance = random.Random(seed)
        limits = {name: chance.randint(1, 6) for name in ("n_rxsafe", "n_guard", "cm_thr", "lmi_max")}
        rx, tx = chance.choice([(10, 10), (10, 10), (10, 20), (25, 10)])
        sids = [11, chance.choice([22, None])]
        rules = Rules(sids, limits | {"udv": 1, "rx_period": rx, "tx_period": tx}, quirks=False)
        sink = sdt.Sink(*sids, rx_period=rx / 1000, tx_period=tx / 1000, **limits)
        ssc, sender, sent = MODULUS - 50, 11, [bytes(16)]
        for step in range(200):
            ssc += chance.choice([1, 1, 1, 1, 1, 2, 0, 9]) if step % 50 > 20 else 1
            sender = 33 - sender if sids[1] and chance.random() < 0.08 else sender
            version = 2 if chance.random() < 0.03 else 1
            vdp = sdt.Source(sender, version=version, ssc=ssc % MODULUS).seal(chance.randbytes(4))
            if chance.random() < 0.3:
                vdp = chance.choice(
                    [sent[-1], sent[-1], chance.choice(sent[-5:]), vdp[1:], b"flip" + vdp[4:]]
                )
            if chance.random() < 0.01:
                rules.set_sids(*sids)
                sink.set_sids(*sids)
            sent.append(vdp)
            sample = sink.sample(vdp)
            got = sample.validity.name, sample.reason.name, [sink.counters()[name] for name in NAMES]
            assert got == rules.sample(vdp), f"seed {seed}, step {step}"
            outcomes.add(sample.reason)
    assert outcomes == set(sdt.Reason)
