"""Launch offsets at which no two streams ever meet.

Two periodic frames meet somewhere in the hyperperiod exactly when they overlap modulo the greatest common
divisor of their periods. So the hyperperiod is never unrolled: what is taken is folded onto those divisors.
Each stream gets the earliest phase of the gate cycle that is free in any cycle of its period, which packs
all streams into one short window, as the i225 and i226 need.
"""

import heapq
import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

from trdp._units import format_duration
from trdp.tsn._schedule import INSIDE_NS, ScheduleError, Window, name_streams

MAX_SEARCH_STEPS = 10_000_000
# How many cycles of a period are compared for the best phase: all kinds of stream share the first number,
# and each gets at least the second. Later cycles are tried when these are full.
_ROWS, _LEAST_ROWS = 16384, 8
_GRID_NS = 100


@dataclass(frozen=True, slots=True, kw_only=True)
class Demand:
    """A stream before it is placed."""

    com_id: int
    period_ns: int
    size: int
    pcp: int
    vlan: int | None
    name: str | None
    offset_ns: int | None
    deadline_ns: int
    wire_ns: int

    @property
    def kind(self) -> tuple[int, int, int]:
        """Streams of one kind compete for the same instants."""
        return self.period_ns, self.deadline_ns, self.pcp

    @property
    def slot_ns(self) -> int:
        needed = self.wire_ns + INSIDE_NS
        return needed if self.offset_ns is not None else -(-needed // _GRID_NS) * _GRID_NS


class _Taken:
    """Sorted, disjoint spans modulo a number. A span of no length is an edge that no slot may cross."""

    def __init__(self, modulus: int) -> None:
        self.modulus = modulus
        self._starts: list[int] = []
        self._ends: list[int] = []

    def add(self, start: int, length: int) -> None:
        start %= self.modulus
        end = start + min(length, self.modulus)
        self._insert(start, min(end, self.modulus))
        if end > self.modulus:
            self._insert(0, end - self.modulus)

    def _insert(self, start: int, end: int) -> None:
        low, high = bisect_left(self._ends, start), bisect_right(self._starts, end)
        if low < high:
            start, end = min(start, self._starts[low]), max(end, self._ends[high - 1])
        self._starts[low:high], self._ends[low:high] = [start], [end]

    def push(self, at: int, length: int) -> int:
        """`at` if the slot is free there, else the end of the first span in its way."""
        phase = at % self.modulus
        index = bisect_right(self._ends, phase)
        if index == len(self._ends):
            index, phase = 0, phase - self.modulus
        return at + self._ends[index] - phase if self._starts[index] < phase + length else at


def _meet(a: Demand, a_start: int, b: Demand, b_start: int) -> bool:
    common = math.gcd(a.period_ns, b.period_ns)
    return not b.slot_ns <= (a_start - b_start) % common <= common - a.slot_ns


def refuse_impossible(demands: Sequence[Demand]) -> None:
    """Refuse what no choice of offsets can solve."""
    for demand in demands:
        if (demand.offset_ns or 0) + demand.slot_ns > demand.deadline_ns:
            limit = "period" if demand.deadline_ns == demand.period_ns else "deadline"
            raise ScheduleError(
                f"ComId {demand.com_id}: its frame takes {format_duration(demand.wire_ns)} from offset "
                f"{format_duration(demand.offset_ns or 0)} and so does not end within its {limit} of "
                f"{format_duration(demand.deadline_ns)}: lengthen the {limit}, or reduce the offset or size"
            )
    if (load := sum(demand.wire_ns / demand.period_ns for demand in demands)) > 1:
        raise ScheduleError(
            f"{name_streams(demand.com_id for demand in demands)} need {load:.1%} of the link: "
            "lengthen periods, reduce sizes or raise link_speed"
        )
    longest = {demand.period_ns: demand for demand in sorted(demands, key=lambda demand: demand.slot_ns)}
    for a, b in combinations(longest.values(), 2):
        if a.slot_ns + b.slot_ns > math.gcd(a.period_ns, b.period_ns):
            raise ScheduleError(
                f"{name_streams([a.com_id, b.com_id])} collide at any offsets, because their periods of "
                f"{format_duration(a.period_ns)} and {format_duration(b.period_ns)} drift through each "
                "other: make one period a multiple of the other"
            )


class _Placer:
    def __init__(self, demands: Sequence[Demand], windows: Sequence[Window], cycle: int, margin: int) -> None:
        self._windows, self._cycle, self._margin = windows, cycle, margin
        self._windowed = {pcp for window in windows for pcp in window.pcp}
        self._row_ns = math.gcd(cycle, *(demand.period_ns for demand in demands))
        self._most_rows = max(_LEAST_ROWS, _ROWS // len({None, *(demand.kind for demand in demands)}))
        self.starts: dict[Demand, int] = {}
        self._streams: dict[int, dict[int, _Taken]] = {}
        self._closed: dict[tuple[int, int, int], _Taken] = {}
        self._rows: dict[tuple[int, int, int], list[tuple[int, int]]] = {}
        self._steps = 0

    def _gates_against(self, demand: Demand) -> _Taken:
        """Where the gate list leaves this stream no room."""
        windowed = demand.pcp in self._windowed
        margin = self._margin if demand.offset_ns is None and not windowed else 0
        key = math.gcd(demand.period_ns, self._cycle), demand.pcp, margin
        if key not in self._closed:
            closed = self._closed[key] = _Taken(key[0])
            closed.add(-margin, margin)
            edge = 0
            for window in self._windows:
                if not windowed:
                    closed.add(window.start_ns - margin, window.length_ns + margin)
                elif demand.pcp in window.pcp:
                    closed.add(edge, window.start_ns - edge)
                    edge = window.end_ns
            if windowed:
                closed.add(edge, self._cycle - edge)
        return self._closed[key]

    def _streams_against(self, period: int) -> list[_Taken]:
        if period not in self._streams:
            self._streams[period] = {}
            for demand, start in self.starts.items():
                self._fold(period, demand, start)
        return list(self._streams[period].values())

    def _fold(self, period: int, demand: Demand, start: int) -> None:
        common, folds = math.gcd(period, demand.period_ns), self._streams[period]
        if common not in folds:
            folds[common] = _Taken(common)
        folds[common].add(start, demand.slot_ns)

    def _earliest(self, obstacles: list[_Taken], length: int, at: int, last: int) -> int | None:
        while at <= last:
            self._steps += len(obstacles)
            if self._steps > MAX_SEARCH_STEPS:
                raise ScheduleError(
                    "the search for offsets takes too long: use periods that are multiples of each other"
                )
            before = at
            for taken in obstacles:
                at = taken.push(at, length)
            if at == before:
                return at
        return None

    def _search(self, demand: Demand, obstacles: list[_Taken]) -> int | None:
        length, last = demand.slot_ns, demand.deadline_ns - demand.slot_ns
        key = demand.kind
        if key not in self._rows:
            self._rows[key] = [
                (0, row) for row in range(0, demand.deadline_ns, self._row_ns)[: self._most_rows]
            ]
        # A heap of (a phase before which the row is full, the row's start), corrected as it is used.
        rows = self._rows[key]
        while rows:
            phase, row = rows[0]
            found = self._earliest(obstacles, length, row + phase, min(last, row + self._row_ns - 1))
            if found == row + phase:
                return found
            if found is None:
                heapq.heappop(rows)
            else:
                heapq.heapreplace(rows, (found - row, row))
        # Everything in the way repeats after this time.
        repeat = math.lcm(*(taken.modulus for taken in obstacles))
        return self._earliest(obstacles, length, 0, min(last, repeat))

    def place(self, demand: Demand) -> None:
        gates = self._gates_against(demand)
        obstacles = [gates, *self._streams_against(demand.period_ns)]
        if demand.offset_ns is None:
            start = self._search(demand, obstacles)
        else:
            start = self._earliest(obstacles, demand.slot_ns, demand.offset_ns, demand.offset_ns)
        if start is None:
            raise ScheduleError(f"ComId {demand.com_id}: {self._why_not(demand, gates)}")
        self.starts[demand] = start
        for period in self._streams:
            self._fold(period, demand, start)

    def _why_not(self, demand: Demand, gates: _Taken) -> str:
        frame = f"its frame of {format_duration(demand.wire_ns)}"
        windowed = demand.pcp in self._windowed
        room = f"a window of PCP {demand.pcp}" if windowed else "the part of the cycle that no window takes"
        if (offset := demand.offset_ns) is not None:
            frame += f" at offset {format_duration(offset)}"
            if met := [other.com_id for other, at in self.starts.items() if _meet(demand, offset, other, at)]:
                return f"{frame} collides with {name_streams(met)}: move an offset, or leave it out"
            return f"{frame} does not lie within {room} in every period: move the offset, or leave it out"
        last = min(demand.deadline_ns - demand.slot_ns, gates.modulus)
        if self._earliest([gates], demand.slot_ns, 0, last) is None:
            lengths = [window.length_ns for window in self._windows if demand.pcp in window.pcp]
            if lengths and max(lengths) < demand.slot_ns:
                return (
                    f"{frame} is longer than {room}, at most {format_duration(max(lengths))}: "
                    f"lengthen the window to {format_duration(demand.slot_ns)}, or reduce the size"
                )
            return (
                f"{frame} does not fit {room} in every period before its deadline: make the period a "
                f"multiple of the {format_duration(self._cycle)} cycle, or change the windows or the deadline"
            )
        rivals = [
            other.com_id
            for other, at in self.starts.items()
            if at % math.gcd(other.period_ns, demand.period_ns) < demand.deadline_ns
            and any(other.pcp in window.pcp and demand.pcp in window.pcp for window in self._windows)
            == windowed
        ]
        return (
            f"no slot was found for {frame} within {format_duration(demand.deadline_ns)} of its period's "
            f"start; the time is taken by {name_streams(rivals)}: "
            f"{'lengthen the window, ' * windowed}relax deadlines or periods, or reduce sizes"
        )


def place(demands: Sequence[Demand], windows: Sequence[Window], cycle: int, margin: int) -> dict[Demand, int]:
    """Where each stream's slot starts within its period. The order of `demands` does not matter."""
    placer = _Placer(demands, windows, cycle, margin)
    for demand in sorted(
        demands, key=lambda d: (d.offset_ns is None, d.deadline_ns, d.period_ns, -d.size, d.com_id)
    ):
        placer.place(demand)
    return placer.starts
