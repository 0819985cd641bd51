"""Qdiscs as plain values, the same for what we ask of the kernel and for what it reports."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

ROOT = 0xFFFFFFFF
# Marks a root qdisc as made here, and so as following our convention for priorities.
HANDLE = 0x7D00 << 16
CLOCK_TAI = 11
TaprioMode: TypeAlias = Literal["software", "assist", "offload"]
# A mode's position is its value of taprio's `flags`.
TAPRIO_MODES: tuple[TaprioMode, ...] = ("software", "assist", "offload")


@dataclass(frozen=True, slots=True)
class ClassMap:
    classes: tuple[int, ...]
    """The traffic class of each of the 16 socket priorities."""
    queues: tuple[range, ...]
    """The transmit queues of each class."""


@dataclass(frozen=True, slots=True)
class GateList:
    base_time_ns: int
    cycle_ns: int
    entries: tuple[tuple[int, int], ...]
    """The mask of open classes, and for how many nanoseconds."""
    extension_ns: int = 0

    def from_base(self, base_time_ns: int) -> "GateList":
        return replace(self, base_time_ns=base_time_ns)

    def in_phase(self) -> "GateList":
        """The same gates, with the earliest base time that gives them."""
        return self.from_base(self.base_time_ns % self.cycle_ns)

    def openings(self, traffic_class: int) -> tuple[tuple[int, int], ...]:
        """Start and end of each entry in which the class is open. A timed frame must fit inside one."""
        spans, start = [], 0
        for mask, length in self.entries:
            if mask >> traffic_class & 1 and start < self.cycle_ns:
                spans.append((start, min(start + length, self.cycle_ns)))
            start += length
        return tuple(spans)


@dataclass(frozen=True, slots=True, kw_only=True)
class Taprio:
    mode: TaprioMode
    map: ClassMap
    gates: GateList | None
    pending: GateList | None = None
    clock: int | None = CLOCK_TAI
    txtime_delay_ns: int = 0
    limits: tuple[tuple[int, int, int | None], ...] = field(default=(), compare=False)
    """Class, largest frame and preemption, as reported."""

    @property
    def newest(self) -> GateList | None:
        return self.pending or self.gates


@dataclass(frozen=True, slots=True, kw_only=True)
class Mqprio:
    map: ClassMap
    offload: bool = False


@dataclass(frozen=True, slots=True, kw_only=True)
class Etf:
    delta_ns: int
    offload: bool = False
    skip_sock_check: bool = False
    deadline_mode: bool = False
    clock: int = CLOCK_TAI


@dataclass(frozen=True, slots=True, kw_only=True)
class Qdisc:
    kind: str
    handle: int
    parent: int
    options: Taprio | Mqprio | Etf | None = None
    raw_options: bytes | None = field(default=None, compare=False)
    """As reported, to put the qdisc back."""
    has_size_table: bool = field(default=False, compare=False)
    packets: int = field(default=0, compare=False)
    drops: int = field(default=0, compare=False)
    backlog: int = field(default=0, compare=False)

    @property
    def is_ours(self) -> bool:
        return self.handle == HANDLE


def root_of(qdiscs: Sequence[Qdisc]) -> Qdisc | None:
    return next((qdisc for qdisc in qdiscs if qdisc.parent == ROOT), None)


def on_queue(qdiscs: Sequence[Qdisc], queue: int) -> Qdisc | None:
    """The child of a multi-queue root that serves one transmit queue."""
    root = root_of(qdiscs)
    return next((qdisc for qdisc in qdiscs if root and qdisc.parent == root.handle | queue + 1), None)


def etf_on(qdiscs: Sequence[Qdisc], queues: range) -> Etf | None:
    """The etf that a frame for these queues meets, if every one of them has it."""
    found = [child.options if (child := on_queue(qdiscs, queue)) else None for queue in queues]
    etfs = [options for options in found if isinstance(options, Etf)]
    return max(etfs, key=lambda etf: etf.delta_ns) if etfs and len(etfs) == len(found) else None


def _map_words(classes: ClassMap) -> str:
    queues = " ".join(f"{len(queues)}@{queues.start}" for queues in classes.queues)
    return f"num_tc {len(classes.queues)} map {' '.join(map(str, classes.classes))} queues {queues}"


def tc_command(interface: str, qdisc: Qdisc) -> str:
    """The command that makes one of our qdiscs."""
    parent = "root" if qdisc.parent == ROOT else f"{qdisc.parent >> 16:x}:{qdisc.parent & 0xFFFF:x}"
    words = [f"tc qdisc replace dev {shlex.quote(interface)} parent {parent}"]
    words += [f"handle {qdisc.handle >> 16:x}: {qdisc.kind}"]
    match qdisc.options:
        case Mqprio(map=classes):
            words += [_map_words(classes), "hw 0"]
        case Etf() as etf:
            words += [f"clockid CLOCK_TAI delta {etf.delta_ns}"]
            words += ["offload"] * etf.offload + ["skip_sock_check"] * etf.skip_sock_check
        case Taprio(gates=GateList() as gates) as taprio:
            words += [_map_words(taprio.map), f"base-time {gates.base_time_ns}"]
            words += [f"sched-entry S {mask:#04x} {length}" for mask, length in gates.entries]
            words += [f"cycle-time {gates.cycle_ns}"]
            words += [f"flags {TAPRIO_MODES.index(taprio.mode):#x}"] * (taprio.mode != "software")
            words += [f"txtime-delay {taprio.txtime_delay_ns}"] * (taprio.mode == "assist")
            words += ["clockid CLOCK_TAI"] * (taprio.clock is not None)
    return " ".join(words)
