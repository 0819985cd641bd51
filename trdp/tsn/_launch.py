"""What a frame with a launch time will meet on its way out, read from the live qdiscs."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

from trdp._errors import NetworkError
from trdp._units import SECOND
from trdp.tsn._qdisc import Etf, GateList, Mqprio, Qdisc, Taprio, TaprioMode, etf_on, root_of
from trdp.tsn._rtnl import KernelError, Rtnl
from trdp.tsn._schedule import TIMED

# The kernel announces a pending gate list, but not the moment it takes over.
_IMMINENT_NS = 5 * SECOND


@dataclass(frozen=True, slots=True, kw_only=True)
class LaunchPath:
    priority: int
    """The SO_PRIORITY that timed frames must use."""
    etf_delta_ns: int | None = None
    etf_offload: bool = False
    taprio: TaprioMode | None = None
    base_time_ns: int = 0
    cycle_ns: int = 0
    windows: tuple[tuple[int, int], ...] = ()
    """Start and end, after `base_time_ns` in each cycle, of each gate entry that is open for the frame.

    taprio takes a launch time only after the start of one, and only if the frame ends before its end.
    """


def _gates_ahead(taprio: Taprio) -> GateList | None:
    if taprio.pending and taprio.pending.base_time_ns < time.clock_gettime_ns(time.CLOCK_TAI) + _IMMINENT_NS:
        return taprio.pending
    return taprio.gates or taprio.pending


def _path_at(qdiscs: Sequence[Qdisc], priority: int) -> LaunchPath:
    path = LaunchPath(priority=priority)
    root = root_of(qdiscs)
    options = root.options if root else None
    etf = options if isinstance(options, Etf) else None
    if isinstance(options, Taprio | Mqprio) and options.map.queues:
        traffic_class = options.map.classes[priority & 15]
        etf = etf_on(qdiscs, options.map.queues[traffic_class])
        if isinstance(options, Taprio) and (gates := _gates_ahead(options)):
            path = replace(
                path,
                taprio=options.mode,
                base_time_ns=gates.base_time_ns,
                cycle_ns=gates.cycle_ns,
                windows=gates.openings(traffic_class),
            )
    elif root and root.kind == "mq":
        etf = etf_on(qdiscs, range(sum(qdisc.parent >> 16 == root.handle >> 16 for qdisc in qdiscs)))
    # In deadline mode etf sends at once.
    if etf and not etf.deadline_mode:
        path = replace(path, etf_delta_ns=etf.delta_ns, etf_offload=etf.offload)
    return path


def path_through(qdiscs: Sequence[Qdisc], pcp: int, priority: int | None = None) -> LaunchPath:
    if priority is not None:
        return _path_at(qdiscs, priority)
    root = root_of(qdiscs)
    if root and root.is_ours:
        return _path_at(qdiscs, TIMED + pcp)
    # Set up by hand: look for the etf queue, then for the gated class, nearest to our convention first.
    plain, timed = _path_at(qdiscs, pcp), _path_at(qdiscs, TIMED + pcp)
    paths = [plain, timed, *(_path_at(qdiscs, other) for other in reversed(range(2 * TIMED)))]
    bulk = paths[-1]
    gated = [path for path in paths if path.windows and path.windows != bulk.windows]
    for choices in ([path for path in paths if path.etf_offload], gated, paths):
        if found := [path for path in choices if path.etf_delta_ns is not None]:
            return found[0]
    return gated[0] if gated and pcp else plain


def launch_path(interface: str, pcp: int, *, priority: int | None = None) -> LaunchPath:
    """Needs no privilege. Under a VLAN device it reads the parent."""
    with Rtnl() as rtnl:
        # Most hosts have neither qdisc, and are spared loading pyroute2.
        if not any(b"etf\0" in data or b"taprio\0" in data for data in rtnl.qdisc_messages()):
            return path_through([], pcp, priority)
    from trdp.tsn._kernel import Kernel

    with Kernel() as kernel:
        return path_through(kernel.qdiscs(kernel.port(interface)), pcp, priority)


def restart_gates(interface: str, *, after_step: bool = False) -> bool:
    """Send a software taprio its schedule again: a link flap stops its timer. False if there is none.

    `after_step` says that the clock has stepped, which also stalls etf; frames that wait are dropped.
    """
    from trdp.tsn._kernel import Kernel

    with Kernel() as kernel:
        try:
            if not after_step:
                return kernel.restart_gates(kernel.port(interface))
            kernel.forget_time(kernel.port(interface))
            return True
        except KernelError as error:
            raise NetworkError(
                f"the gates of {interface} could not be restarted, the kernel says {error}: "
                "run 'trdp tsn apply' again, as root, once the link is up"
            ) from None
