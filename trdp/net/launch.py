"""Who will hold a TSN frame until its launch time, and so how early the sender may hand it over."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from trdp._units import format_duration, to_ns
from trdp.net.transport import Route

if TYPE_CHECKING:
    from trdp.tsn._launch import LaunchPath

# taprio refuses the very instant at which a window opens.
_INSIDE_NS = 1000
# A gate lets a waiting frame go when it opens, so it can stand in only for a launch this soon after.
_GATE_REACH_NS = 10_000
# Software taprio closes a gate a little late, and a frame handed over then would slip through.
_GATE_GUARD_NS = 50_000
_MAX_SLOTS = 1000


@dataclass(frozen=True, kw_only=True)
class Launch:
    mode: str = "thread"
    detail: str = "the sender's thread waits for each slot"
    txtime: bool = False
    lead_ns: int = 0
    grace_ns: int = 0


def phase_of(route: Route, path: "LaunchPath") -> tuple[int, int]:
    """The base time and the offset. With neither given, a stream starts at its gate's first window."""
    assert route.tsn
    base_ns = route.tsn.base_time_ns
    if route.tsn.offset is not None:
        return base_ns or 0, to_ns(route.tsn.offset, "offset")
    if path.windows and base_ns is None:
        return 0, (path.base_time_ns + path.windows[0][0]) % path.cycle_ns + _INSIDE_NS
    return base_ns or 0, 0


def next_opening(path: "LaunchPath", after_ns: int) -> int:
    """The next launch time that the gate is sure to take."""
    return min(
        after_ns + (path.base_time_ns + start_ns + _INSIDE_NS - after_ns) % path.cycle_ns
        for start_ns, _ in path.windows
    )


def _places(path: "LaunchPath", first_ns: int, cycle_ns: int) -> list[tuple[int, int, int]] | None:
    """For each slot: how long its gate was closed, has been open and stays open. None if it is shut."""
    places = []
    for n in range(min(path.cycle_ns // math.gcd(path.cycle_ns, cycle_ns), _MAX_SLOTS)):
        phase_ns = (first_ns + n * cycle_ns - path.base_time_ns) % path.cycle_ns
        found = [at for at, (start, end) in enumerate(path.windows) if start <= phase_ns < end]
        if not found:
            return None
        start_ns, end_ns = path.windows[found[0]]
        closed_ns = (start_ns - path.windows[found[0] - 1][1]) % path.cycle_ns
        places.append((closed_ns, phase_ns - start_ns, end_ns - phase_ns))
    return places


def plan_launch(route: Route, path: "LaunchPath", first_ns: int) -> Launch:
    assert route.tsn
    margin_ns = to_ns(route.tsn.lead, "lead")
    places = _places(path, first_ns, route.cycle_ns) if path.windows and route.cycle_ns else []
    outside = "; some launch times lie outside the gate's windows: check cycle and offset" * (places is None)
    if path.etf_delta_ns is not None:
        delta = format_duration(path.etf_delta_ns)
        how = "the NIC launches each frame" if path.etf_offload else f"etf releases each frame {delta} early"
        return Launch(
            mode="nic" if path.etf_offload else "kernel",
            detail=f"{how} (etf delta {delta}){outside}" if path.etf_offload else how + outside,
            txtime=True,
            lead_ns=path.etf_delta_ns + margin_ns,
            grace_ns=margin_ns + path.etf_delta_ns // 2,
        )
    if path.taprio not in ("software", "offload"):
        return Launch(detail="no etf or gate holds the frames, so the sender's thread waits for each slot")
    if places:
        closed_ns, _, left_ns = map(min, zip(*places, strict=True))
        # The streams of one window share a lead, and so queue at the gate in their planned order.
        early_ns = min(margin_ns, closed_ns - _GATE_GUARD_NS)
        if early_ns > 0 and (route.planned or max(place[1] for place in places) <= _GATE_REACH_NS):
            return Launch(
                mode="nic" if path.taprio == "offload" else "kernel",
                detail=f"the {path.taprio} taprio gate holds each frame until its window opens",
                lead_ns=early_ns,
                # Any later and it would wait a whole cycle, and leave with the next.
                grace_ns=early_ns + left_ns // 2,
            )
    return Launch(detail=f"the sender's thread waits for each slot, then taprio gates the frame{outside}")
