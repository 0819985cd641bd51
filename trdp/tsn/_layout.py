"""From a schedule and a card to qdiscs: the mode, traffic classes, queues, and each card's own rules."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

from trdp._units import SECOND, format_duration
from trdp.tsn._nic import Nic
from trdp.tsn._plan import longest_opening_ns
from trdp.tsn._qdisc import (
    CLOCK_TAI,
    HANDLE,
    ROOT,
    ClassMap,
    Etf,
    GateList,
    Mqprio,
    Qdisc,
    Taprio,
    TaprioMode,
)
from trdp.tsn._schedule import (
    CONTROL_PACKET,
    PCPS,
    TIMED,
    Schedule,
    ScheduleError,
    format_speed,
    packet_ns,
    shortest_entry_ns,
)

MODES = ("auto", "software", "assist", "offload", "etf")
# The i210 compares only the nanoseconds within a second.
MAX_DELTA_NS = SECOND // 2 - 1
_HARDWARE_DELTA_NS = 500_000
_SOFTWARE_DELTA_NS = 200_000
# taprio must stamp a frame further ahead than etf releases it.
_STAMP_LEAD_NS = 100_000
_I210_TIMED_QUEUES = 2
_MOST_CLASSES = 16
# What taprio assumes of a link whose speed it cannot read.
_UNKNOWN_SPEED = 10**7
# Spare queues keep process data (PCP 5 and up), then message data (3), from waiting behind bulk.
_SPLITS = (5, 3)


@dataclass(frozen=True, slots=True)
class Layout:
    mode: str
    qdiscs: tuple[Qdisc, ...]
    """The root first."""
    warnings: tuple[str, ...] = ()


def _check_speed(schedule: Schedule, nic: Nic, mode: str) -> None:
    speed = nic.link_speed
    if speed and speed < schedule.link_speed and schedule.streams:
        raise ScheduleError(
            f"the streams are planned for {format_speed(schedule.link_speed)}, but the link runs at "
            f'{format_speed(speed)}: set link_speed = "{format_speed(speed)}" in the schedule'
        )
    if mode == "etf":
        return
    shortest = min(gate.length_ns for gate in schedule.gates)
    if shortest < shortest_entry_ns(speed or _UNKNOWN_SPEED):
        at = format_speed(speed) if speed else "the 10Mb/s that taprio assumes while the speed is unknown"
        raise ScheduleError(
            f"a gate entry of {format_duration(shortest)} holds no frame at {at}: "
            + ("lengthen it, and set link_speed in the schedule" if speed else "bring the link up first")
        )
    if speed and min(longest_opening_ns(schedule.gates, p) for p in (0, 7)) < packet_ns(
        CONTROL_PACKET, speed
    ):
        raise ScheduleError(
            f"at {format_speed(speed)} the gates leave ARP, PTP or IGMP no opening: "
            f'set link_speed = "{format_speed(speed)}" in the schedule'
        )


def _timed_priorities(schedule: Schedule) -> set[int]:
    return {TIMED + pcp for window in schedule.windows for pcp in window.pcp}


def _classes(schedule: Schedule, mode: str, queues: int) -> tuple[list[list[int]], list[str]]:
    """The socket priorities of each class, the most urgent class first; and warnings."""
    timed = _timed_priorities(schedule)
    groups: dict[object, list[int]] = {}
    for priority in range(2 * TIMED):
        gate = tuple(priority in gate.priorities for gate in schedule.gates)
        # With full offload nothing stamps untimed frames, so they cannot share an etf queue.
        key = priority >= TIMED if mode == "etf" else (gate, mode == "offload" and priority in timed)
        groups.setdefault(key, []).append(priority)
    bulk, *classes = groups.values()
    warnings = []
    for group in [group for group in classes if mode == "offload" and group[-1] < TIMED]:
        if len(classes) >= queues:
            classes.remove(group)
            bulk += group
            warnings.append(
                f"no queue is left for frames of PCP {', '.join(map(str, group))} without a launch time: "
                "they leave with PCP 0"
            )
    for lowest in _SPLITS:
        if len(classes) + 1 < queues and (upper := [p for p in bulk if p % TIMED >= lowest]):
            classes.append(upper)
            bulk = [priority for priority in bulk if priority not in upper]
    classes.append(bulk)

    def urgency(group: list[int]) -> tuple[bool, int]:
        return min(group) >= TIMED or not timed.isdisjoint(group), max(p % TIMED for p in group)

    return sorted(classes, key=urgency, reverse=True), warnings


def _opening_once(gates: GateList, classes: Sequence[Sequence[int]]) -> GateList:
    """Start the list where every queue opens just once, as igc demands; the base time moves along."""
    entries = gates.entries

    def reopened(turned: Sequence[tuple[int, int]]) -> list[int]:
        runs = (
            [key for key, _ in groupby(mask >> tc & 1 for mask, _ in turned)] for tc in range(len(classes))
        )
        return [tc for tc, run in enumerate(runs) if sum(run) > 1]

    first = min(range(len(entries)), key=lambda at: len(reopened(entries[at:] + entries[:at])))
    turned = entries[first:] + entries[:first]
    if twice := reopened(turned):
        pcps = sorted({priority % TIMED for priority in classes[twice[0]]})
        raise ScheduleError(
            f"an i225 or i226 opens each queue once a cycle, but the gate of PCP {', '.join(map(str, pcps))} "
            "opens more often: put the windows side by side, or use --mode assist"
        )
    return GateList(
        gates.base_time_ns + sum(ns for _, ns in entries[:first]), gates.cycle_ns, _joined(turned)
    )


def _joined(entries: Sequence[tuple[int, int]]) -> tuple[tuple[int, int], ...]:
    return tuple(
        (mask, sum(ns for _, ns in run)) for mask, run in groupby(entries, key=lambda entry: entry[0])
    )


def _gate_list(schedule: Schedule, classes: Sequence[Sequence[int]]) -> GateList:
    # A class follows the gate of its lowest priority: those that joined it for want of a queue are higher.
    entries = [
        (sum(1 << tc for tc, group in enumerate(classes) if min(group) in gate.priorities), gate.length_ns)
        for gate in schedule.gates
    ]
    return GateList(schedule.base_time_ns, schedule.cycle_ns, _joined(entries))


def _taprio(
    schedule: Schedule, nic: Nic, mode: TaprioMode, classes: list[list[int]], class_map: ClassMap, now_ns: int
) -> Taprio:
    gates = _gate_list(schedule, classes)
    if mode == "offload" and nic.driver == "igc":
        gates = _opening_once(gates, classes)
        if nic.model == "i225" and gates.base_time_ns >= now_ns:
            raise ScheduleError("an i225 refuses a base time in the future: leave base_time out")
    return Taprio(mode=mode, map=class_map, gates=gates, clock=None if mode == "offload" else CLOCK_TAI)


def _in_mode(
    schedule: Schedule, nic: Nic, mode: str, now_ns: int, delta_ns: int | None, etf_offload: bool | None
) -> Layout:
    if mode == "offload" and nic.driver == "igb":
        raise ScheduleError("an i210 or other igb card has no taprio offload: use --mode auto")
    if mode == "offload" and nic.phc is None:
        raise ScheduleError(
            f"the device (driver {nic.driver}) does not have a PTP clock, which full offload needs: "
            "use --mode software"
        )
    if etf_offload and nic.driver == "igb" and nic.model != "i210":
        raise ScheduleError("of the igb cards only the i210 has launch time: use --mode software")
    _check_speed(schedule, nic, mode)
    offload = nic.model is not None if etf_offload is None else etf_offload
    # A queue that the card does not time would release its frames `delta` early, into the others' windows.
    two_only = nic.model == "i210" and mode == "assist" and offload
    queues = min(nic.queues, _I210_TIMED_QUEUES if two_only else _MOST_CLASSES)
    classes, warnings = _classes(schedule, mode, queues)
    if len(classes) > queues:
        if two_only and nic.queues >= _I210_TIMED_QUEUES:
            raise ScheduleError(
                f"the schedule needs {len(classes)} queues, but an i210 times only queues 0 and 1: "
                "give the scheduled PCPs the same windows, or use --mode software"
            )
        raise ScheduleError(
            f"the schedule needs {len(classes)} transmit queues, but the interface has {nic.queues}: "
            "use a multi-queue NIC, add queues (ethtool -L IF combined 4), or let PCPs share windows"
        )
    if mode in ("software", "assist") and not nic.lowest_queue_first:
        classes.reverse()
    class_of = {priority: tc for tc, group in enumerate(classes) for priority in group}
    class_map = ClassMap(
        tuple(class_of[priority] for priority in range(2 * TIMED)),
        tuple(range(tc, tc + 1) for tc in range(len(classes))),
    )
    if delta_ns is None:
        delta_ns = _HARDWARE_DELTA_NS if offload else _SOFTWARE_DELTA_NS
        if mode == "offload":
            delta_ns = min(delta_ns, schedule.cycle_ns // 2)
    if mode == "offload" and offload and nic.driver == "igc" and delta_ns > schedule.cycle_ns:
        raise ScheduleError(
            "an i225 or i226 launches only in this cycle or the next: "
            f"give a delta of at most {format_duration(schedule.cycle_ns)}"
        )

    options: Taprio | Mqprio
    match mode:
        case "etf":
            options, timed = Mqprio(map=class_map), {class_of[TIMED + pcp] for pcp in PCPS}
        case "software":
            options, timed = _taprio(schedule, nic, "software", classes, class_map, now_ns), set()
        case "assist":
            options = _taprio(schedule, nic, "assist", classes, class_map, now_ns)
            # taprio only stamps the frames, so a queue without etf would not be gated at all.
            options, timed = (
                replace(options, txtime_delay_ns=delta_ns + _STAMP_LEAD_NS),
                set(class_of.values()),
            )
        case _:
            options = _taprio(schedule, nic, "offload", classes, class_map, now_ns)
            # A software etf drops a frame whose gate opens at its launch time; the gate alone does better.
            timed = {class_of[priority] for priority in _timed_priorities(schedule) if offload}
    etf = Etf(delta_ns=delta_ns, offload=offload, skip_sock_check=mode == "assist")
    root = Qdisc(kind="mqprio" if mode == "etf" else "taprio", handle=HANDLE, parent=ROOT, options=options)
    children = [
        Qdisc(kind="etf", handle=HANDLE + (queue + 1 << 16), parent=HANDLE | queue + 1, options=etf)
        for queue in sorted(timed)
    ]
    return Layout(mode, (root, *children), tuple(warnings))


def lay_out(
    schedule: Schedule,
    nic: Nic,
    mode: str,
    now_ns: int,
    *,
    delta_ns: int | None = None,
    etf_offload: bool | None = None,
) -> Layout:
    if mode not in MODES:
        raise ScheduleError(f"mode is {mode!r}: use one of {', '.join(MODES)}")
    if delta_ns is not None and not 0 < delta_ns <= MAX_DELTA_NS:
        raise ScheduleError(f"delta is {format_duration(delta_ns)}: give more than 0 and less than 0.5s")
    if mode != "auto":
        return _in_mode(schedule, nic, mode, now_ns, delta_ns, etf_offload)
    # No quiet fall-back to software: it is a hundred times less exact, and the error names the way to it.
    best = "software" if nic.model is None else "assist" if nic.model == "i210" else "offload"
    return _in_mode(schedule, nic, best, now_ns, delta_ns, etf_offload)
