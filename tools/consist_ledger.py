"""The accounts of tools/consist.py: the wire and the devices' journals, held against each other."""

import functools
import statistics
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from consist_device import SAFE, STATUS, TIMEOUT, Plan, sender_of

SECOND = 1_000_000_000
TIMEOUT_NS = round(TIMEOUT * SECOND)
FOR_EVER = 1 << 63
MAX_GROWTH_KIB = 256
_ALARMS, _ALL_CLEAR = ("timeout", "sdt_lost"), ("resumed", "sdt_safe")
# A device that is starting has a session before it has listeners, and then answers with 'Me'.
_UNANSWERED = "ReplyTimeout", "NetworkError", "ReplierError"


class Sent(NamedTuple):
    """A telegram on its way into the bridge."""

    time_ns: int
    identity: tuple[int, int, int, int]
    payload: tuple[int, int, int, int]
    """Its identity without an SDT trailer."""


class Usage(NamedTuple):
    memory_kib: int
    descriptors: int
    threads: int


@dataclass(eq=False)
class Life:
    """One process, from its start to its kill or to the end of the run."""

    device: int
    number: int
    journal: Path
    killed_ns: int = FOR_EVER
    usage: list[Usage] = field(default_factory=list)

    @functools.cached_property
    def entries(self) -> dict[str, list[tuple[Any, ...]]]:
        """By their first word: the time, and the other words."""
        entries = defaultdict(list)
        for line in self.journal.read_text().splitlines():
            time_ns, word, *rest = (int(each) if each.isdigit() else each for each in line.split())
            entries[str(word)].append((time_ns, *rest))
        return entries

    @property
    def ready_ns(self) -> int:
        return int(self.entries["ready"][0][0])

    def __str__(self) -> str:
        return f"device {self.device} (life {self.number})"


@dataclass
class Ledger:
    plan: Plan
    lives: dict[int, list[Life]]
    wire: list[Sent]
    start_ns: int
    """When all devices were first ready."""
    end_ns: int
    stalls: list[tuple[int, int]]
    figures: Counter[str] = field(default_factory=Counter)
    faults: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))

    def settle(self) -> None:
        streams = defaultdict(list)
        for sent in self.wire:
            streams[sent.identity[0]].append(sent)
        self.figures["telegrams on the wire"] = len(self.wire)
        for device, lives in self.lives.items():
            heard = [com_id for com_id in streams if device in self.plan.receivers(com_id)]
            self._deliveries(lives, [sent for com_id in heard for sent in streams[com_id]])
            for life in lives:
                for com_id in STATUS + device, SAFE + device:
                    self._sending(life, com_id, streams[com_id])
                self._calls(life)
                self._alarms(life, heard)
            self._safe_data(device, streams[SAFE + device])
            if lives[0].usage:
                self._usage(lives[0])

    def _expect(self, condition: object, kind: str, example: object) -> None:
        if not condition:
            self.faults[kind].append(str(example))

    def _outages(self, device: int) -> list[tuple[int, int]]:
        lives = self.lives[device]
        return list(
            zip([0, *(life.killed_ns for life in lives)], (life.ready_ns for life in lives), strict=False)
        )

    def _was_down(self, device: int, from_ns: int, to_ns: int) -> bool:
        return any(down <= to_ns and from_ns <= up for down, up in self._outages(device))

    def _sending(self, life: Life, com_id: int, stream: list[Sent]) -> None:
        counters = [sent.identity[2] for sent in stream if sent.identity[1] == life.number]
        where = f"ComId {com_id} of {life}"
        self._expect(counters and counters == list(range(len(counters))), "gaps on the wire", where)
        for _, counted_com_id, count in life.entries["sent"]:
            self._expect(counted_com_id != com_id or count == len(counters), "wrong send counters", where)

    def _deliveries(self, lives: list[Life], owed: list[Sent]) -> None:
        got = Counter(entry[1:] for life in lives for entry in life.entries["got"])
        outages = self._outages(lives[0].device)
        for sent in owed:
            times = got.pop(sent.identity, 0)
            if times == 1:
                self.figures["deliveries"] += 1
            elif not times and any(down <= sent.time_ns <= up for down, up in outages):
                self.figures["not delivered: the receiver was down"] += 1
            elif not times and any(0 < down - sent.time_ns < TIMEOUT_NS for down, _ in outages):
                self.figures["not delivered: unread when the receiver was killed"] += 1
            else:
                example = f"ComId {sent.identity[0]} counter {sent.identity[2]} for device {lives[0].device}"
                self.faults["telegrams delivered twice" if times else "telegrams lost"].append(example)
        for identity in got:
            self.faults["telegrams never sent"].append(f"{identity} at device {lives[0].device}")
        self.figures["missed, by the receivers' own counters"] += lives[-1].entries["missed"][0][1]

    def _safe_data(self, source: int, stream: list[Sent]) -> None:
        payloads = {sent.payload for sent in stream}
        sinks, trusted = self.lives[self.plan.ahead(source, 1)], set()
        for sink in sinks:
            released = [entry[1:] for entry in sink.entries["safe"]]
            self.figures["safe payloads released"] += len(released)
            self._expect(released, "SDT channels that did not recover", f"to {sink}")
            self._expect(payloads.issuperset(released), "safe payloads never sent", sink)
            self._expect(released == sorted(set(released)), "safe payloads repeated or out of order", sink)
            trusted |= {identity[1] for identity in released}
        for life in self.lives[source]:
            self._expect(life.number in trusted, "SDT channels that did not recover", f"from {life}")

    def _calls(self, life: Life) -> None:
        replier = self.plan.replier(life.device)
        served = Counter(
            (other, tick)
            for other in self.lives[replier]
            for _, device, number, tick in other.entries["served"]
            if (device, number) == (life.device, life.number)
        )
        self._expect(set(served.values()) <= {1}, "requests served twice", f"from {life}")
        ticks = {tick for _, tick in served}
        ends = {tick: (time_ns, outcome) for time_ns, tick, outcome in life.entries["ended"]}
        self._expect(len(ends) == len(life.entries["ended"]), "calls that ended twice", life)
        for asked_ns, tick in life.entries["asked"]:
            ended_ns, outcome = ends.get(tick, (None, "no end"))
            self.figures["calls"] += 1
            if outcome == "replied" and tick in ticks:
                self.figures["calls answered"] += 1
            elif ended_ns is None and life.killed_ns - asked_ns < 4 * TIMEOUT_NS:
                self.figures["calls open when the caller was killed"] += 1
            elif ended_ns and outcome in _UNANSWERED and self._was_down(replier, asked_ns, ended_ns):
                self.figures["calls failed: the replier was down"] += 1
            else:
                self.faults["calls unaccounted for"].append(f"{outcome} at tick {tick} of {life}")

    def _alarms(self, life: Life, heard: list[int]) -> None:
        """Every alarm has its outage, and every long outage its alarms."""
        events = [entry for entry in life.entries["event"] if entry[0] < self.end_ns]
        for time_ns, kind, com_id in events:
            since_ns = time_ns - 2 * TIMEOUT_NS
            if kind in _ALL_CLEAR or (kind in _ALARMS and time_ns < self.start_ns):
                continue
            if kind in _ALARMS and self._was_down(sender_of(com_id), since_ns, time_ns):
                self.figures[f"{kind} events: the sender was down"] += 1
            elif kind in _ALARMS and any(start < time_ns and since_ns < end for start, end in self.stalls):
                self.figures[f"{kind} events: this machine stalled"] += 1
            else:
                self.faults["events without a cause"].append(f"{kind} for ComId {com_id} at {life}")
        for com_id in heard:
            for down, up in self._outages(sender_of(com_id)):
                watching = life.ready_ns < down - TIMEOUT_NS and up < life.killed_ns
                if watching and up - down > 1.5 * TIMEOUT_NS:
                    raised = {entry[1] for entry in events if entry[2] == com_id and down < entry[0] < up}
                    due = _ALARMS if com_id > SAFE else _ALARMS[:1]
                    self._expect(raised.issuperset(due), "outages not reported", f"ComId {com_id} at {life}")

    def _usage(self, life: Life) -> None:
        """The last quarter against the second: the first is for warming up."""
        quarter = len(life.usage) // 4
        early, late = life.usage[quarter : 2 * quarter], life.usage[-quarter:]
        before, after = (statistics.median_low(each.memory_kib for each in part) for part in (early, late))
        self._expect(after - before <= MAX_GROWTH_KIB, "memory grew", f"by {after - before} KiB in {life}")
        for name in "descriptors", "threads":
            growth = min(getattr(each, name) for each in late) - max(getattr(each, name) for each in early)
            self._expect(growth <= 0, f"{name} grew", f"by {growth} in {life}")
        for name, value in (
            ("most memory of a device, KiB", after),
            ("most growth of memory, KiB", after - before),
            ("most descriptors, second quarter", max(each.descriptors for each in early)),
            ("most descriptors, last quarter", max(each.descriptors for each in late)),
        ):
            self.figures[name] = max(self.figures[name], value)
