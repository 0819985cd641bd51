"""Giving a TSN publisher its place in the session's schedule."""

import bisect
from dataclasses import replace

from trdp._errors import ParameterError
from trdp._units import SECOND, format_duration, to_ns
from trdp.net.transport import Route
from trdp.tsn import Schedule
from trdp.tsn._schedule import telegram_ns
from trdp.wire.pdu import MAX_DATA


def _room(route: Route, schedule: Schedule, first_ns: int) -> int:
    """The most data that leaves before the window closes."""
    phase_ns = (first_ns - schedule.base_time_ns) % schedule.cycle_ns
    windows = [window for window in schedule.windows if route.qos in window.pcp]
    ends = [window.end_ns for window in windows if window.start_ns <= phase_ns < window.end_ns]
    if not ends:
        raise ParameterError(
            f"ComId {route.com_id}: offset {format_duration(phase_ns)} is in no window of PCP {route.qos}: "
            f"leave it out, or give {format_duration(windows[0].start_ns)}"
        )
    sizes = range(MAX_DATA[route.format] + 1)
    return (
        bisect.bisect(sizes, ends[0] - phase_ns, key=lambda size: telegram_ns(size, schedule.link_speed)) - 1
    )


def scheduled(route: Route, schedule: Schedule) -> tuple[Route, int | None]:
    """The route with what the schedule says about it, and the most data that its slot takes."""
    tsn, stream = route.tsn, schedule.stream(route.com_id)
    assert tsn
    base_ns = schedule.base_time_ns if tsn.base_time_ns is None else tsn.base_time_ns
    if not stream:
        opening_ns = schedule.opening_ns(route.qos)
        if opening_ns is None or (schedule.streams and tsn.offset is None):
            raise ParameterError(
                f"the schedule has no place for ComId {route.com_id} with PCP {route.qos}: add it as a stream"
            )
        offset_ns = opening_ns if tsn.offset is None else to_ns(tsn.offset, "offset")
        room = _room(route, schedule, base_ns + offset_ns)
        return replace(route, tsn=replace(tsn, offset=offset_ns / SECOND, base_time_ns=base_ns)), room
    given_offset = None if tsn.offset is None else to_ns(tsn.offset, "offset")
    # The planner moves an offset at a window's very opening, which taprio refuses, one nanosecond in.
    given_offset = stream.offset_ns if given_offset == stream.offset_ns - 1 else given_offset
    for name, given, planned in (
        ("cycle in ns", route.cycle_ns or None, stream.period_ns),
        ("offset in ns", given_offset, stream.offset_ns),
        ("base time in ns", base_ns, schedule.base_time_ns),
        ("PCP", tsn.pcp, stream.pcp),
        ("VLAN", tsn.vlan, stream.vlan),
    ):
        if None not in (given, planned) and given != planned:
            raise ParameterError(
                f"ComId {route.com_id}: the {name} is {given}, but the schedule says {planned}: leave it out"
            )
    vlan = tsn.vlan if stream.vlan is None else stream.vlan
    tsn = replace(tsn, vlan=vlan, offset=stream.offset_ns / SECOND, base_time_ns=base_ns)
    return replace(
        route, tsn=tsn, qos=stream.pcp, cycle_ns=stream.period_ns, planned=not stream.pinned
    ), stream.size
