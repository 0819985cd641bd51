"""Plans and live schedules for a reader."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

from trdp._units import format_duration
from trdp.tsn import Gate, Schedule
from trdp.tsn._schedule import TIMED, format_speed

_BAR_WIDTH = 72
_MARKS = {"window": "#", "streams": "#", "guard": "x", "other": "."}
_SHOWN_WINDOWS = 4


def _table(rows: Sequence[Sequence[object]]) -> Iterator[str]:
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]
    yield ""
    for row in rows:
        yield "  ".join(str(cell).ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()


def _numbers(numbers: Iterable[int]) -> str:
    """As in 0-4,7."""
    runs = [
        [n for _, n in run] for _, run in groupby(enumerate(sorted(numbers)), lambda pair: pair[1] - pair[0])
    ]
    return ",".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs) or "none"


def _bar(schedule: Schedule) -> str:
    cells = [_MARKS["other"]] * _BAR_WIDTH
    # Windows last, so that one shorter than a cell still shows.
    for gate in sorted(schedule.gates, key=lambda gate: gate.kind != "guard"):
        if gate.kind != "other":
            first = gate.start_ns * _BAR_WIDTH // schedule.cycle_ns
            last = max(first, (gate.end_ns * _BAR_WIDTH - 1) // schedule.cycle_ns)
            cells[first : last + 1] = _MARKS[gate.kind] * (last + 1 - first)
    return "".join(cells)


def _who(gate: Gate) -> str:
    pcps = _numbers({priority % TIMED for priority in gate.priorities})
    if gate.kind == "guard":
        return "nothing (guard band)"
    return f"streams of PCP {pcps}" if gate.kind == "streams" else f"PCP {pcps}"


def shares(schedule: Schedule) -> dict[str, float]:
    """Parts of the link's time."""

    def share(*kinds: str) -> float:
        return sum(gate.length_ns for gate in schedule.gates if gate.kind in kinds) / schedule.cycle_ns

    windows = share("window", "streams")
    return {
        "streams": schedule.utilisation,
        "windows": windows,
        "guard": share("guard"),
        "other": share("other"),
    }


def plan_lines(schedule: Schedule) -> Iterator[str]:
    time, delay = format_duration, schedule.path_delay_ns
    hyperperiod = time(schedule.hyperperiod_ns) if schedule.hyperperiod_ns else "over 100 years"
    yield (
        f"cycle {time(schedule.cycle_ns)}, hyperperiod {hyperperiod}, base time "
        f"{time(schedule.base_time_ns - delay)}, link {format_speed(schedule.link_speed)}"
        + f", all times later by a path delay of {time(delay)}"
        * bool(delay)
    )
    yield ""
    yield f"|{_bar(schedule)}|"
    yield " # window   x guard band   . other traffic"
    gates = [
        (time(g.start_ns + delay), time(g.end_ns + delay), time(g.length_ns), _who(g)) for g in schedule.gates
    ]
    yield from _table([("from", "to", "length", "open for"), *gates])
    if schedule.streams:
        rows: list[Sequence[object]] = [
            ("ComId", "period", "launch", "on wire", "bytes", "PCP", "VLAN", "name")
        ]
        for s in sorted(schedule.streams, key=lambda stream: stream.offset_ns):
            times = time(s.period_ns), time(s.offset_ns + delay), time(s.wire_ns)
            rows.append((s.com_id, *times, s.size, s.pcp, "-" if s.vlan is None else s.vlan, s.name or ""))
        yield from _table(rows)
    yield ""
    yield (
        "utilisation: streams {streams:.2%}, windows {windows:.2%}, guard bands {guard:.2%}, "
        "left for other traffic {other:.2%}"
    ).format(**shares(schedule))


def _open(windows: Sequence[Sequence[int]] | None) -> str:
    if windows is None:
        return "always"
    shown = [f"{format_duration(start)}-{format_duration(end)}" for start, end in windows[:_SHOWN_WINDOWS]]
    return " ".join(shown) + " ..." * (len(windows) > _SHOWN_WINDOWS) or "never"


def _launch(row: Mapping[str, Any]) -> str:
    if row["etf_delta_ns"] is None:
        return "-"
    return f"{'NIC' if row['etf_offload'] else 'kernel'}, delta {format_duration(row['etf_delta_ns'])}"


def _gate_lines(title: str, gates: Mapping[str, Any]) -> Iterator[str]:
    yield ""
    cycle, base_time = format_duration(gates["cycle_ns"]), format_duration(gates["base_time_ns"])
    yield f"{title}: cycle {cycle}, base time {base_time}"
    rows = [
        (
            format_duration(e["start_ns"]),
            format_duration(e["length_ns"]),
            f"{e['mask']:#04x}",
            _numbers(e["classes"]),
        )
        for e in gates["entries"]
    ]
    yield from filter(None, _table([("from", "length", "mask", "open classes"), *rows]))


def state_lines(state: Mapping[str, Any]) -> Iterator[str]:
    speed = format_speed(state["link_speed"]) if state["link_speed"] else "speed unknown"
    link = speed if state["carrier"] else "link down"
    yield (
        f"{state['interface']}: driver {state['driver']}{' (' + state['nic'] + ')' if state['nic'] else ''}, "
        f"{state['queues']} transmit queue{'s' * (state['queues'] > 1)}, {link}"
    )
    if state["mode"]:
        yield (
            f"{state['qdisc']} in {state['mode']} mode: {state['packets']} frames sent, "
            f"{state['drops']} dropped, {state['backlog']} bytes waiting"
        )
    else:
        yield f"no schedule: the qdisc is {state['qdisc'] or 'not reported'}"
    if state["classes"]:
        rows = [
            (
                *(_numbers(row["pcp"]), _numbers(row["priorities"]), row["class"], _numbers(row["queues"])),
                *(_launch(row), _open(row["windows"])),
            )
            for row in state["classes"]
        ]
        yield from _table([("PCP", "socket priority", "class", "queue", "etf", "gate open"), *rows])
    for key, title in (("gates", "gates"), ("pending_gates", "pending gates")):
        if state[key]:
            yield from _gate_lines(title, state[key])
    if state["vlans"]:
        vlans = [(vlan["name"], vlan["id"], " ".join(map(str, vlan["egress"]))) for vlan in state["vlans"]]
        yield from _table([("device", "VLAN", "PCP of socket priority 0-15"), *vlans])
