"""What a bystander can tell about each stream from its telegrams: cycle, jitter, loss and SDT state."""

import collections
import statistics
from collections.abc import Callable
from typing import Any

from trdp._units import SECOND
from trdp.analysis._dissect import Captured
from trdp.analysis._tcp import ahead
from trdp.engine.sequence import restarted
from trdp.sdt import Parameters
from trdp.sdt._channel import Checker
from trdp.wire.pdu import Pdu

MAX_STREAMS = 4096
RECENT = 100
"""How many intervals the cycle and the jitter are taken from."""
REORDER_WINDOW = 64
_MOST_SAMPLES = 256


class _Safety:
    """Samples the newest telegram once a period, as a subscriber's sink would."""

    def __init__(self, parameters: Parameters, pdu: Pdu, now_ns: int) -> None:
        self.checker = Checker(parameters, pdu.op_trn_topo_count)
        self._pdu = pdu
        # Half-way between telegrams, where their jitter matters least.
        self._due_ns = now_ns + self.checker.period_ns // 2

    def advance(self, now_ns: int) -> None:
        period_ns = self.checker.period_ns
        # The second term follows a clock that was set back.
        self._due_ns = min(self._due_ns, now_ns + 2 * period_ns)
        count = max((now_ns - self._due_ns) // period_ns + 1, 0)
        for _ in range(min(count, _MOST_SAMPLES)):
            self.checker.sample(self._pdu.data)
        self._due_ns += count * period_ns

    def add(self, pdu: Pdu, now_ns: int) -> None:
        self.advance(now_ns)
        if pdu.op_trn_topo_count != self._pdu.op_trn_topo_count:
            self.checker.set_stc(pdu.op_trn_topo_count)
        self._pdu = pdu


class Stream:
    def __init__(self, telegram: Captured, pdu: Pdu, sdt: Parameters | None) -> None:
        self.latest, self.pdu = telegram, pdu
        self.count = 1
        self.missed = self.duplicates = self.restarts = 0
        self._at_ns = telegram.time_ns or 0
        self._seen = -1
        """Bit n is clear while the counter n before the newest is missing."""
        self._intervals: collections.deque[int] = collections.deque(maxlen=RECENT)
        self._safety = _Safety(sdt, pdu, self._at_ns) if sdt else None

    def add(self, telegram: Captured, pdu: Pdu) -> None:
        self.count += 1
        now_ns = telegram.time_ns or 0
        # Message data counts its retries, not its messages.
        step = 1 if pdu.format == "md" else ahead(pdu.sequence, self.pdu.sequence)
        silent = now_ns - self._at_ns >= SECOND
        if step != 1 and (step <= -REORDER_WINDOW or restarted(self.pdu.sequence, pdu.sequence, silent)):
            self.restarts += 1
            self._seen = -1
        elif step > 0:
            self.missed += step - 1
            self._seen = (self._seen << min(step, REORDER_WINDOW) | 1) & ((1 << REORDER_WINDOW) - 1)
            self._intervals.append((now_ns - self._at_ns) // step)
        elif self._seen >> -step & 1:
            self.duplicates += 1
            return
        else:
            self.missed -= 1
            self._seen |= 1 << -step
            return
        self.latest, self.pdu, self._at_ns = telegram, pdu, now_ns
        if self._safety:
            self._safety.add(pdu, now_ns)

    def figures(self, now_ns: int) -> dict[str, Any]:
        """Jitter is the furthest that a recent interval was from the cycle."""
        cycle_ns = jitter_ns = None
        if self._intervals and self.pdu.format != "md":
            cycle_ns = statistics.median_low(self._intervals)
            jitter_ns = max(max(self._intervals) - cycle_ns, cycle_ns - min(self._intervals))
        figures = {"count": self.count, "missed": self.missed, "duplicates": self.duplicates}
        figures |= {"restarts": self.restarts, "age_ns": max(now_ns - self._at_ns, 0)}
        safety = {}
        if self._safety:
            self._safety.advance(now_ns)
            safety = {"sdt_safe": self._safety.checker.safe, "sdt_reason": self._safety.checker.reason}
        return {**figures, "cycle_ns": cycle_ns, "jitter_ns": jitter_ns, **safety}


class Streams:
    """When it is full, the stream that has been silent longest makes room, and is counted."""

    def __init__(self, sdt_for: Callable[[int, str], Parameters | None] | None = None) -> None:
        self.received = self.evicted = 0
        self.dropped: collections.Counter[str] = collections.Counter()
        self._sdt_for = sdt_for
        self._streams: collections.OrderedDict[tuple[Any, ...], Stream] = collections.OrderedDict()
        self._missed = self._duplicates = 0

    def add(self, telegram: Captured) -> None:
        if telegram.error:
            self.dropped[telegram.error.reason] += 1
        if not (pdu := telegram.pdu):
            return
        self.received += 1
        # A publisher's pull replies share one counter, whoever they go to.
        destination = "" if pdu.type in ("Pp", "Pr") else telegram.destination
        path = destination, telegram.port if pdu.format != "md" else 0, telegram.vlan, telegram.interface
        key = pdu.com_id, telegram.source, pdu.type, pdu.format, *path
        if stream := self._streams.get(key):
            stream.add(telegram, pdu)
            self._streams.move_to_end(key)
            return
        if len(self._streams) >= MAX_STREAMS:
            _, oldest = self._streams.popitem(last=False)
            self.evicted += 1
            self._missed += oldest.missed
            self._duplicates += oldest.duplicates
        cyclic = pdu.format != "md" and pdu.type not in ("Pr", "Pe")
        sdt = self._sdt_for(pdu.com_id, telegram.source) if self._sdt_for and cyclic else None
        self._streams[key] = Stream(telegram, pdu, sdt)

    def sorted(self) -> list[Stream]:
        order = sorted(self._streams, key=lambda key: (key[0], *map(int, key[1].split(".")), str(key)))
        return [self._streams[key] for key in order]

    def summary(self) -> dict[str, Any]:
        streams = self._streams.values()
        return {
            "event": "summary",
            "received": self.received,
            "missed": self._missed + sum(stream.missed for stream in streams),
            "duplicates": self._duplicates + sum(stream.duplicates for stream in streams),
            "dropped": dict(self.dropped),
            "streams": len(streams),
            "streams_evicted": self.evicted,
        }
