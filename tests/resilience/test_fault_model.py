"""The railway fault model against a session with SDT: what sees each fault, and what nothing sees."""

import itertools
import random
from collections import Counter
from dataclasses import replace

import pytest

from support import ROOT
from trdp import Policer, TsnStream, sdt
from trdp.engine.faults import PROBABILITIES
from trdp.testing import Faults, Network

CYCLE = 0.01
SAFE = sdt.Parameters(100, tx_period=CYCLE)
SENDER, RECEIVER = "10.0.0.1", "10.0.0.2"


def payload(n):
    return n.to_bytes(4) + (n * 2654435761 % 2**32).to_bytes(4)


class Channel:
    """An application that puts 0, 1, 2 ... and one that takes whatever it is given."""

    def __init__(self, network, parameters=SAFE, *, tsn=None, **options):
        self.network, self.given, self.events = network, [], []
        numbers = itertools.count()
        self.receiver = network.session(RECEIVER, on_event=self.events.append)
        self.subscription = self.receiver.subscribe(
            1,
            sdt=parameters,
            timeout=0.05,
            callback=lambda telegram: self.given.append(telegram.data),
            **options,
        )
        self.sender = network.session(SENDER)
        self.publisher = self.sender.publish(
            1, RECEIVER, cycle=CYCLE, sdt=parameters, tsn=tsn, producer=lambda _: payload(next(numbers))
        )
        assert network.run_until(lambda: len(self.given) == 20, timeout=1)

    def assert_nothing_wrong_was_given(self):
        numbers = [int.from_bytes(data[:4]) for data in self.given]
        assert self.given == [payload(n) for n in numbers], "corrupt or foreign"
        assert all(a < b for a, b in itertools.pairwise(numbers)), "repeated or out of order"

    def signs(self):
        """Every counter that an operator could look at."""
        counters = self.subscription.counters()
        signs = Counter({name: counters[name] for name in ("missed", "duplicates", "restarts", "timeouts")})
        signs.update(self.receiver.counters()["receive"]["dropped"])
        signs.update({name: count for name, count in counters["sdt"].items() if name != "rx"})
        return signs

    def suffer(self, faults, seconds=2):
        before = self.signs()
        impairment = self.network.impair(faults)
        self.network.run(seconds)
        self.assert_nothing_wrong_was_given()
        return set(self.signs() - before), impairment

    @property
    def losses(self):
        return [event.message.rpartition(" ")[2] for event in self.events if event.kind == "sdt_lost"]


# The table of docs/sdt.md: how each fault is injected; TRDP's counter; SDT's counter and why the safe state
# is lost (None: it holds), both with sequence counters rewritten so that TRDP cannot help.
TABLE = {
    "Repetition": (Faults(repetition=1, start=0.1, stop=0.12), "out_of_order", "oos", None),
    "Deletion": (Faults(loss=1, stop=0.02), "missed", "dpl", None),
    "Insertion": (Faults(insertion=1, stop=0.1), "duplicates", "err", "channel"),
    "Re-sequencing": (Faults(resequencing=1, start=0.1, stop=0.11), "out_of_order", "dpl", None),
    "Corruption": (Faults(corruption=1, stop=0.01), None, "err", None),
    "Frequent corruption": (Faults(corruption=0.2, stop=1), None, "cm", "channel"),
    "Corrupt header": (Faults(header_corruption=1, stop=0.02), "bad_fcs", "dpl", None),
    "Delay": (Faults(delay=0.06, start=0.1), "timeouts", "lmg", "timeout"),
    "Masquerade": (Faults(masquerade=1, stop=1), None, "err", "channel"),
    "Omission": (Faults(omit_every=5), "missed", "dpl", None),
    "Babbling idiot": (Faults(babble=20, stop=0.5), "duplicates", None, None),
    "Link failure": (Faults(outages=[(0.5, 0.5)]), "timeouts", "dpl", "timeout"),
    "Crash": (Faults(crash=0.5, start=0.5), "restarts", "dpl", "timeout"),
    "Loss of clock synchronisation": (Faults(drift=0.2, stop=1), None, "lmg", "latency"),
    "Stuck sender": (Faults(stuck=True, stop=1), "duplicates", "dpl", "timeout"),
}


@pytest.mark.parametrize("fault", TABLE)
def test_what_trdp_alone_sees(network, fault):
    faults, counter, _, _ = TABLE[fault]
    signs, _ = Channel(network).suffer(faults)
    signs -= set(sdt.Sink(0).counters())
    assert counter in signs if counter else not signs


@pytest.mark.parametrize("fault", TABLE)
def test_what_sdt_sees(network, fault):
    faults, _, counter, reason = TABLE[fault]
    channel = Channel(network)
    signs, _ = channel.suffer(replace(faults, renumber=True))
    assert counter in signs if counter else not signs
    assert channel.losses[:1] == ([reason] if reason else [])
    assert channel.subscription.safe, "it recovers by itself"


@pytest.mark.parametrize("fault", TABLE)
def test_the_manual_has_the_same_table(fault):
    lines = (ROOT / "docs" / "sdt.md").read_text().splitlines()
    cells = next(line for line in lines if line.startswith(f"| {fault} |")).split("|")[3:6]
    for cell, name in zip(cells, TABLE[fault][1:], strict=True):
        assert f"`{name}`" in cell if name else "`" not in cell


def test_only_a_policer_sees_a_babbler_whose_counter_moves(network):
    signs, _ = Channel(network, policer=Policer(rate=100)).suffer(Faults(babble=20, stop=0.5, renumber=True))
    assert "policed_rate" in signs


def test_sdt_cannot_see_a_delay_that_creeps(network):
    channel = Channel(network)
    channel.suffer(Faults(drift=0.02), 20)
    assert channel.losses == []
    assert int.from_bytes(channel.given[-1][:4]) < 2020 - 35, "the data is over 350 ms old"


def test_sdt_forgives_a_delay_that_stays(network):
    channel = Channel(network)
    channel.suffer(Faults(delay=1))
    assert channel.losses == ["timeout"] and channel.subscription.safe


def test_sdt_cannot_tell_a_long_replay_from_a_restart(network):
    recording = network.capture()
    channel = Channel(network)
    channel.publisher.close()
    network.run(0.1)
    for datagram in recording[:15]:
        network.inject(datagram.data, source=SENDER, destination=RECEIVER)
        network.run(CYCLE)
    with pytest.raises(AssertionError, match="repeated"):
        channel.assert_nothing_wrong_was_given()


FAULTS = [*PROBABILITIES, "omission", "outage", "crash", "stuck"]


@pytest.mark.timeout(600)
def test_no_wrong_payload_in_100_000_random_faults():
    """Delays and babbled copies come on top: one setting makes thousands, so they are not counted."""
    injected, given, seed = Counter(), 0, 0
    while sum(injected[name] for name in FAULTS) < 100_000:
        chance = random.Random(seed)
        parameters = replace(
            SAFE,
            n_rxsafe=chance.choice([3, 6]),
            rx_period=chance.choice([CYCLE, CYCLE, 0.007, 0.02]),
            # A strict channel monitor would refuse nearly everything here, which would prove little.
            **chance.choice([{"cm_thr": 1}, {"protocol": 4}, {"protocol": 4, "variant": 1}]),
        )
        with Network() as network:
            channel = Channel(network, parameters, tsn=chance.choice([None, TsnStream()]))
            faults = Faults(
                seed=seed,
                renumber=seed % 4 > 0,
                jitter=chance.choice([0, 0.005, 0.03]),
                drift=chance.choice([0, 0, 0.1]),
                stall_time=chance.uniform(0, 0.03),
                babble=chance.choice([0, 0, 0, 1]),
                omit_every=chance.choice([0, 7]),
                outages=[(chance.uniform(0, 10), chance.uniform(0, 0.3))],
                crash=chance.choice([0, 0.2]),
                start=0.1,
                **{name: chance.uniform(0, 0.4) for name in PROBABILITIES if chance.random() < 0.7},
            )
            start = chance.uniform(0, 9)
            stuck = network.impair(Faults(stuck=True, start=start, stop=start + 0.2))
            injected.update(channel.suffer(faults, 10)[1].counters())
            injected.update(stuck.counters())
            given += len(channel.given) - 20
        seed += 1
    print(f"{seed} runs, {given} payloads given,", {name: injected[name] for name in FAULTS})
    assert min(injected[name] for name in FAULTS) > 500 and given > 10_000
