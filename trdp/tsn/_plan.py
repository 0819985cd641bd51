"""From windows and streams to a schedule: the cycle, the gate list and its guard bands."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from trdp._units import MAX_NS, SECOND, format_duration
from trdp.tsn._place import Demand, place, refuse_impossible
from trdp.tsn._schedule import (
    CONTROL_PACKET,
    FULL_PACKET,
    INSIDE_NS,
    PCPS,
    TIMED,
    Gate,
    Schedule,
    ScheduleError,
    Stream,
    Vlan,
    Window,
    format_speed,
    name_streams,
    packet_ns,
    shortest_entry_ns,
)

# taprio keeps the cycle in 31 bits of nanoseconds.
MAX_CYCLE_NS = 2 * SECOND
# A longer list installs, but the kernel cannot report it back beside a pending one.
MAX_GATE_ENTRIES = 200
MAX_LAUNCHES_PER_CYCLE = 100_000
_MARGIN_NS = 50_000
_IGMP_PRIORITY = 7


@dataclass(frozen=True, kw_only=True)
class Request:
    """A schedule as it was asked for, each value valid in itself."""

    cycle_ns: int | None
    base_time_ns: int
    path_delay_ns: int
    link_speed: int
    guard_ns: int | None
    margin_ns: int | None
    windows: Sequence[Window]
    demands: Sequence[Demand]
    vlans: Sequence[Vlan]


def longest_opening_ns(gates: Iterable[Gate], priority: int) -> int:
    # One entry, not a run of them: taprio fits a frame into a single entry when it stamps or checks it.
    return max((gate.length_ns for gate in gates if priority in gate.priorities), default=0)


def _check_windows(request: Request) -> None:
    if not request.windows:
        return
    if request.cycle_ns is None:
        raise ScheduleError('windows need a cycle: add one, as in cycle = "1ms"')
    shortest = packet_ns(0, request.link_speed)
    numbered = sorted(enumerate(request.windows, 1), key=lambda item: item[1].start_ns)
    for number, window in numbered:
        if window.end_ns > request.cycle_ns:
            raise ScheduleError(
                f"window {number} ends at {format_duration(window.end_ns)}, after the cycle of "
                f"{format_duration(request.cycle_ns)}: shorten it or lengthen the cycle"
            )
        if window.length_ns < shortest:
            raise ScheduleError(
                f"window {number} is {format_duration(window.length_ns)} long, but the shortest frame takes "
                f"{format_duration(shortest)} at {format_speed(request.link_speed)}: lengthen it"
            )
    for (first, a), (second, b) in pairwise(numbered):
        if b.start_ns < a.end_ns:
            raise ScheduleError(
                f"window {second} starts at {format_duration(b.start_ns)} and overlaps window {first}, which "
                f"ends at {format_duration(a.end_ns)}: move one, or list both PCPs in one window"
            )


def _stream_windows(
    starts: dict[Demand, int], given: Sequence[Window], cycle: int, margin: int, least_gap: int
) -> list[Window]:
    """Windows around the streams whose PCP has none. They share one gate, and so need only one queue."""
    windowed = {pcp for window in given for pcp in window.pcp}
    steps = {demand: math.gcd(demand.period_ns, cycle) for demand in starts if demand.pcp not in windowed}
    if sum(cycle // step for step in steps.values()) > MAX_LAUNCHES_PER_CYCLE:
        raise ScheduleError(
            f"a cycle of {format_duration(cycle)} has over {MAX_LAUNCHES_PER_CYCLE} launch instants: "
            "choose a cycle that divides the periods"
        )
    slots = sorted(
        (at, at + demand.slot_ns)
        for demand, step in steps.items()
        for at in range(starts[demand] % step, cycle, step)
    )
    walls = [*(window.start_ns for window in given), cycle]
    spans: list[list[int]] = []
    for start, end in slots:
        wall = walls[bisect_left(walls, end)]
        end = min(end + margin, wall)
        if spans and spans[-1][2] == wall and start - spans[-1][1] < least_gap:
            spans[-1][1] = max(spans[-1][1], end)
        else:
            spans.append([start, end, wall])
    pcp = tuple(sorted({demand.pcp for demand in steps}))
    return [Window(start_ns=start, length_ns=end - start, pcp=pcp) for start, end, _ in spans]


def _gate_list(request: Request, planned: Sequence[Window], cycle: int, guard: int) -> list[Gate]:
    def both(pcps: Iterable[int]) -> set[int]:
        return {base + pcp for pcp in pcps for base in (0, TIMED)}

    # A planned window has room for its streams alone, so untimed frames of their PCP stay outside.
    opened = [
        Gate(
            start_ns=window.start_ns,
            length_ns=window.length_ns,
            kind="window",
            priorities=frozenset(both(window.pcp)),
        )
        for window in request.windows
    ] + [
        Gate(
            start_ns=window.start_ns,
            length_ns=window.length_ns,
            kind="streams",
            priorities=frozenset(TIMED + pcp for pcp in window.pcp),
        )
        for window in planned
    ]
    opened.sort(key=lambda gate: gate.start_ns)
    others = frozenset(both(PCPS).difference(*(gate.priorities for gate in opened)))
    # Each gap is open to the others up to the guard band of the window after it, which for the last
    # gap is the first window of the next cycle.
    gates: list[Gate] = []
    edge = 0
    for gate in [*opened, replace(opened[0], start_ns=opened[0].start_ns + cycle)]:
        band = guard if gate.kind == "streams" else request.guard_ns or 0
        end = min(gate.start_ns, cycle)
        closing = min(max(gate.start_ns - band, edge), end)
        gates += [
            Gate(start_ns=edge, length_ns=closing - edge, kind="other", priorities=others),
            Gate(start_ns=closing, length_ns=end - closing, kind="guard", priorities=frozenset()),
            gate,
        ]
        edge = gate.end_ns
    return _without_slivers(gates[:-1], shortest_entry_ns(request.link_speed))


def _without_slivers(gates: Iterable[Gate], shortest: int) -> list[Gate]:
    """Give each entry that taprio would refuse to the one before it, or the first to the one after it."""
    kept: list[Gate] = []
    for gate in gates:
        if gate.length_ns >= shortest:
            kept.append(gate if kept else replace(gate, start_ns=0, length_ns=gate.end_ns))
        elif kept:
            kept[-1] = replace(kept[-1], length_ns=gate.end_ns - kept[-1].start_ns)
    return kept


def _with_ways_out(gates: list[Gate], request: Request) -> list[Gate]:
    """No priority is left without a gate: ARP and PTP leave at priority 0, IGMP at 7."""
    control = packet_ns(CONTROL_PACKET, request.link_speed)
    if longest_opening_ns(gates, 0) < control:
        streams = f" and {name_streams(d.com_id for d in request.demands)}" if request.demands else ""
        raise ScheduleError(
            f"the windows{streams} leave PCP 0 no opening of {format_duration(control)}, so ARP and PTP "
            "could never leave: keep a part of the cycle free, or give PCP 0 a window"
        )
    stranded = {
        priority
        for priority in range(2 * TIMED)
        if longest_opening_ns(gates, priority) < (control if priority == _IGMP_PRIORITY else 1)
    }
    return [
        replace(
            gate,
            priorities=gate.priorities | stranded if 0 in gate.priorities else gate.priorities - stranded,
        )
        for gate in gates
    ]


def _warnings(gates: Sequence[Gate], link_speed: int) -> tuple[str, ...]:
    full = packet_ns(FULL_PACKET, link_speed)
    if short := [str(pcp) for pcp in PCPS if longest_opening_ns(gates, pcp) < full]:
        return (
            f"PCP {', '.join(short)}: no opening holds a full-size frame ({format_duration(full)} at "
            f"{format_speed(link_speed)}), and the kernel drops a frame that is longer than its opening",
        )
    return ()


def _with_cycle(request: Request, cycle: int, hyperperiod: int) -> Schedule:
    given = sorted(request.windows, key=lambda window: window.start_ns)
    shortest_period = min([cycle, *(demand.period_ns for demand in request.demands)])
    margin = min(_MARGIN_NS, shortest_period // 10) if request.margin_ns is None else request.margin_ns
    guard = packet_ns(FULL_PACKET, request.link_speed) if request.guard_ns is None else request.guard_ns
    starts = place(request.demands, given, cycle, margin)
    planned = _stream_windows(
        starts, given, cycle, margin, guard + packet_ns(CONTROL_PACKET, request.link_speed)
    )
    gates = _with_ways_out(_gate_list(request, planned, cycle, guard), request)
    if len(gates) > MAX_GATE_ENTRIES:
        raise ScheduleError(
            f"the gate list has {len(gates)} entries, and the most is {MAX_GATE_ENTRIES}: "
            "use fewer windows, or a shorter cycle that divides the periods"
        )
    windows = sorted([*given, *planned], key=lambda window: window.start_ns)
    openings: dict[int, set[int]] = {}
    streams = []
    for demand in request.demands:
        step, start = math.gcd(demand.period_ns, cycle), starts[demand]
        if step not in openings:
            openings[step] = {window.start_ns % step for window in windows}
        streams.append(
            Stream(
                com_id=demand.com_id,
                period_ns=demand.period_ns,
                offset_ns=start + INSIDE_NS * (start % step in openings[step]),
                size=demand.size,
                pcp=demand.pcp,
                vlan=demand.vlan,
                deadline_ns=demand.deadline_ns,
                wire_ns=demand.wire_ns,
                pinned=demand.offset_ns is not None,
                name=demand.name,
            )
        )
    hyperperiod = math.lcm(hyperperiod, cycle)
    return Schedule(
        cycle_ns=cycle,
        base_time_ns=request.base_time_ns + request.path_delay_ns,
        path_delay_ns=request.path_delay_ns,
        hyperperiod_ns=hyperperiod if hyperperiod < MAX_NS else None,
        link_speed=request.link_speed,
        windows=tuple(windows),
        streams=tuple(streams),
        gates=tuple(gates),
        vlans=tuple(request.vlans),
        warnings=_warnings(gates, request.link_speed),
    )


def _cycles(periods: Sequence[int], hyperperiod: int) -> list[int]:
    """The cycles to try: the short one gives one window; the hyperperiod reserves no idle slots."""
    common = math.gcd(*periods)
    if common > MAX_CYCLE_NS:
        common = math.gcd(common, SECOND)
    return [common, hyperperiod] if common < hyperperiod <= MAX_CYCLE_NS else [common]


def make_schedule(request: Request) -> Schedule:
    if not request.windows and not request.demands:
        raise ScheduleError("the schedule is empty: add a [[window]] or a [[stream]]")
    _check_windows(request)
    refuse_impossible(request.demands)
    periods = [demand.period_ns for demand in request.demands]
    hyperperiod = math.lcm(*periods)
    outcomes: list[Schedule | ScheduleError] = []
    for cycle in [request.cycle_ns] if request.cycle_ns else _cycles(periods, hyperperiod):
        try:
            schedule = _with_cycle(request, cycle, hyperperiod)
        except ScheduleError as error:
            outcomes.append(error)
            continue
        if not schedule.warnings:
            return schedule
        outcomes.insert(0, schedule)
    if isinstance(outcomes[0], ScheduleError):
        raise outcomes[0]
    return outcomes[0]
