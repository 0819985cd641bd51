"""Installing and removing a schedule: check first, read back, and put the old state back on failure."""

import errno
import logging
import os
import shlex
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, TypeAlias

from trdp._errors import NetworkError, TrdpError
from trdp._units import MILLISECOND, SECOND, Duration, to_ns
from trdp.tsn import _vlan
from trdp.tsn._file import load
from trdp.tsn._layout import Layout, lay_out
from trdp.tsn._nic import Nic, link_speed, read_nic
from trdp.tsn._probe import gates_run, send_probe
from trdp.tsn._qdisc import ROOT, GateList, Mqprio, Qdisc, Taprio, root_of, tc_command
from trdp.tsn._rtnl import KernelError
from trdp.tsn._schedule import Schedule, ScheduleError

if TYPE_CHECKING:
    from trdp.tsn._kernel import Kernel, Link

log = logging.getLogger("trdp.tsn")

Action: TypeAlias = Literal["installed", "changed", "restarted", "unchanged", "refused"]
# Kinds whose reported options make the same qdisc again, and which have no classes to rebuild.
_RESTORABLE = {"taprio", "mqprio", "etf", "cbs", "mq", "pfifo", "bfifo", "pfifo_fast", "fq_codel", "noqueue"}
# Time for the request to reach the kernel before the boundary at which it is to take effect.
_CHANGE_LEAD_NS = 100 * MILLISECOND
_BOUNDARIES_TRIED = 1000
_LINK_WAIT = 10.0


@dataclass(frozen=True, slots=True, kw_only=True)
class Applied:
    """What `apply` did, or with `dry_run` would do."""

    interface: str
    mode: str
    action: Action
    """Only a dry run gives `refused`; its last warning says why."""
    commands: tuple[str, ...]
    """The `tc` and `ip` commands that lead to the same state."""
    warnings: tuple[str, ...]


def _now_ns() -> int:
    return time.clock_gettime_ns(time.CLOCK_TAI)


def explain_refusal(kind: str, refusal: KernelError) -> tuple[str, str]:
    """The cause and the remedy."""
    if refusal.is_about_privilege:
        return f"changing qdiscs needs CAP_NET_ADMIN, the kernel says {refusal}", "run as root"
    return (
        f"this kernel has no {kind} qdisc, it says {refusal}",
        f"load it with 'modprobe sch_{kind}', or boot a kernel with CONFIG_NET_SCH_{kind.upper()}",
    )


def _delete_command(port: "Link") -> str:
    return f"tc qdisc del dev {shlex.quote(port.name)} root"


def _configured(qdiscs: Sequence[Qdisc]) -> list[Qdisc]:
    """Those that someone made, parents first. The kernel's defaults have no handle."""
    ordered = [qdisc for qdisc in qdiscs if qdisc.handle and qdisc.parent == ROOT]
    for parent in ordered:
        below = (q for q in qdiscs if q.handle and q.parent != ROOT and q.parent >> 16 == parent.handle >> 16)
        ordered += sorted(below, key=lambda qdisc: qdisc.parent)
    return ordered


def _gates(qdiscs: Sequence[Qdisc]) -> GateList | None:
    root = root_of(qdiscs)
    return root.options.newest if root and isinstance(root.options, Taprio) else None


def _with_gates(qdisc: Qdisc, gates: GateList | None) -> Qdisc:
    if not isinstance(qdisc.options, Taprio):
        return qdisc
    # Limits that the kernel computed for our gates must not become fixed ones.
    limits = () if qdisc.is_ours else qdisc.options.limits
    return replace(qdisc, options=replace(qdisc.options, gates=gates, pending=None, limits=limits))


def _same_frame(a: Sequence[Qdisc], b: Sequence[Qdisc]) -> bool:
    """Equal but for the gate list, which is all that taprio can change in place."""
    return [_with_gates(qdisc, None) for qdisc in a] == [_with_gates(qdisc, None) for qdisc in b]


def _same_gates(a: GateList | None, b: GateList | None) -> bool:
    if a is None or b is None:
        return a is b
    started = max(a.base_time_ns, b.base_time_ns) < _now_ns() + _CHANGE_LEAD_NS
    return a.in_phase() == b.in_phase() if started else a == b


def _next_boundary(old: GateList, new: GateList, after_ns: int) -> int:
    """A cycle start of the new list; one that also ends a cycle of the old list, if that comes soon."""
    first = new.base_time_ns + max(0, -((new.base_time_ns - after_ns) // new.cycle_ns)) * new.cycle_ns
    starts = range(first, first + SECOND, new.cycle_ns)[:_BOUNDARIES_TRIED]
    return next((start for start in starts if (start - old.base_time_ns) % old.cycle_ns == 0), first)


def _await_calm(root: Qdisc, running: GateList) -> None:
    """Software taprio opens every gate from a request until its current entry ends.

    So the request is timed for late in the longest entry in which bulk traffic may send anyway.
    """
    assert isinstance(root.options, Taprio)
    start, end = max(running.openings(root.options.map.classes[0]), key=lambda s: s[1] - s[0], default=(0, 0))
    aim_ns = running.base_time_ns + max((start + end) // 2, end - MILLISECOND)
    time.sleep((aim_ns - _now_ns()) % running.cycle_ns / SECOND)


class _Change:
    """One `apply` on one interface."""

    def __init__(self, kernel: "Kernel", port: "Link", nic: Nic, layout: Layout) -> None:
        self._kernel, self._port, self._nic, self._layout = kernel, port, nic, layout
        self._live = kernel.qdiscs(port)
        self._old = _configured(self._live)
        self._old_gates, self._new_gates = _gates(self._old), _gates(layout.qdiscs)
        same_frame = _same_frame(self._old, layout.qdiscs)
        self.action: Action = "installed"
        if same_frame and _same_gates(self._old_gates, self._new_gates):
            self.action = "unchanged"
        elif same_frame and not (nic.model == "i225" and layout.mode == "offload"):
            self.action = "changed"

    def obstacle(self) -> str | None:
        """What could not be put back once it is deleted."""
        if self.action != "installed":
            return None
        if not self._live and self._port.up:
            return "a qdisc too large for the kernel to report"
        for qdisc in self._old:
            if qdisc.kind not in _RESTORABLE or qdisc.has_size_table:
                return f"a {qdisc.kind} qdisc"
            if isinstance(qdisc.options, Mqprio) and qdisc.options.offload:
                return "an offloaded mqprio qdisc"
            if self._kernel.has_filters(self._port, qdisc):
                return f"filters on its {qdisc.kind} qdisc"
        return None

    def warnings(self) -> list[str]:
        if self.action != "installed":
            return []
        found = []
        if self._old:
            found.append(
                f"the {self._old[0].kind} qdisc of {self._port.name} cannot become this one in place: "
                "it is deleted first, with the frames it holds"
            )
        if self._nic.model and self._layout.mode != "software":
            found.append(f"the {self._nic.model} resets: wait for the link and for ptp4l to lock again")
        return found

    def commands(self) -> list[str]:
        put = [tc_command(self._port.name, qdisc) for qdisc in self._layout.qdiscs]
        if self.action == "installed":
            return [_delete_command(self._port)] * bool(self._old) + put
        # mqprio and etf refuse any change, even to what they already are.
        return put[:1] if self._new_gates else []

    def carry_out(self, undo: list[Callable[[], object]]) -> None:
        root = self._layout.qdiscs[0]
        if self.action == "installed":
            undo.append(self._restore)
            self._rebuild(self._layout.qdiscs)
        elif self._old_gates and self._new_gates:
            old, new = self._old_gates, self._new_gates
            if self._layout.mode != "offload" and not gates_run(self._kernel, self._port):
                # A link flap or a step of the clock has stopped them; this cures both.
                self._kernel.forget_time(self._port)
                self.action = "restarted" if self.action == "unchanged" else self.action
            if self.action == "changed":
                self._switch(root, old, new)
                undo.append(lambda: self._switch(root, new, old))
        live = _configured(self._kernel.qdiscs(self._port))
        if not _same_frame(live, self._layout.qdiscs) or not _same_gates(_gates(live), self._new_gates):
            raise NetworkError(
                "the kernel took the qdiscs, but reports others: is another program changing them?"
            )

    def _rebuild(self, qdiscs: Sequence[Qdisc]) -> None:
        # taprio put over mqprio, or over a taprio of another handle, ends up with no traffic classes.
        self._kernel.delete_root(self._port)
        deadline = time.monotonic() + _LINK_WAIT
        # Leaving an offload resets the card, and taprio judges its entries by the link speed.
        while self._nic.link_speed and not link_speed(self._port.name) and time.monotonic() < deadline:
            time.sleep(0.1)
        for qdisc in qdiscs:
            self._kernel.put(self._port, qdisc)
        if len(qdiscs) > 1:
            self._kernel.restart_gates(self._port)

    def _restore(self) -> None:
        if _configured(self._kernel.qdiscs(self._port)) == self._old:
            return
        taprio = self._old[0].options if self._old else None
        if not isinstance(taprio, Taprio):
            self._rebuild(self._old)
            return
        self._rebuild([_with_gates(qdisc, taprio.gates or taprio.pending) for qdisc in self._old])
        if taprio.gates and taprio.pending:
            self._kernel.put(self._port, _with_gates(self._old[0], taprio.pending))

    def _switch(self, root: Qdisc, old: GateList, new: GateList) -> None:
        # Given a past base time, taprio would switch in the middle of a cycle.
        earliest = _now_ns() + _CHANGE_LEAD_NS + old.cycle_ns
        boundary = _next_boundary(old, new, earliest)
        self._kernel.put(
            self._port, _with_gates(root, new.from_base(boundary)), lambda: _await_calm(root, old)
        )
        if new.base_time_ns < earliest:
            time.sleep(max(0, boundary - _now_ns()) / SECOND)
            # With txtime-assist there is no timer: only a frame without a launch time makes the switch.
            if self._layout.mode == "assist":
                send_probe(self._port, 0)


def _roll_back(undo: list[Callable[[], object]]) -> str:
    failures = []
    for step in reversed(undo):
        try:
            step()
        except (TrdpError, OSError) as error:
            failures.append(str(error))
    if failures:
        return f"Its old state could NOT be restored ({failures[0]}): see 'trdp tsn show'"
    return "It is as it was before"


def _remedy(error: Exception, mode: str) -> str:
    if not isinstance(error, KernelError):
        return str(error)
    if "device type" in str(error):
        remedy = "load the VLAN driver with 'modprobe 8021q'"
    elif error.code == errno.EEXIST:
        remedy = "another interface has the VLAN device's name: give the [[vlan]] a name"
    else:
        remedy = "see 'trdp doctor'" if mode == "software" else "try --mode software, or see 'trdp doctor'"
    return f"the kernel says {error}: {remedy}"


def apply(
    schedule: Schedule | str | os.PathLike[str],
    interface: str,
    *,
    mode: str = "auto",
    delta: Duration | None = None,
    etf_offload: bool | None = None,
    force: bool = False,
    dry_run: bool = False,
) -> Applied:
    """Make `interface` (of a VLAN device: its parent) run the schedule. Needs CAP_NET_ADMIN.

    `delta` is how long before its launch time etf releases a frame. `etf_offload` overrides whether the
    card does the launching. `force` replaces even a qdisc that could not be put back after a failure.
    """
    from trdp.tsn._kernel import Kernel

    if not isinstance(schedule, Schedule):
        schedule = load(schedule)
    delta_ns = None if delta is None else to_ns(delta, "delta")
    with Kernel() as kernel:
        port = kernel.port(interface)
        nic = read_nic(port.name, port.queues)
        refusals: list[TrdpError] = []
        # A dry run goes on with the queues and the clock that a TSN card would have.
        for card in (nic, replace(nic, queues=max(nic.queues, 4), phc=0))[: 1 + dry_run]:
            try:
                layout = lay_out(schedule, card, mode, _now_ns(), delta_ns=delta_ns, etf_offload=etf_offload)
                break
            except ScheduleError as error:
                refusals.append(ScheduleError(f"{port.name}: {error}"))
        else:
            raise refusals[-1]
        change = _Change(kernel, port, nic, layout)
        warnings = [*schedule.warnings, *layout.warnings, *change.warnings()]
        commands = change.commands()
        for kind in dict.fromkeys(qdisc.kind for qdisc in layout.qdiscs):
            if (refusal := kernel.refusal(kind)) and not (dry_run and refusal.is_about_privilege):
                refusals.append(NetworkError(f"{port.name}: " + ": ".join(explain_refusal(kind, refusal))))
        if obstacle := change.obstacle():
            risk = f"{port.name} has {obstacle}, which could not be restored if the change failed"
            if force:
                warnings.append(risk)
            else:
                refusals.append(
                    NetworkError(f"{risk}: nothing was changed; use --force to replace it anyway")
                )
        if refusals and not dry_run:
            raise refusals[0]
        if refusals:
            change.action, warnings = "refused", [*warnings, f"apply would refuse: {refusals[0]}"]
        existing = {link.vlan: link.name for link in kernel.vlans(port)}
        for vlan in schedule.vlans:
            commands += _vlan.ip_commands(port.name, vlan, existing.get(vlan.id))
        for warning in warnings:
            log.warning("%s", warning)
        if not dry_run:
            _commit(kernel, port, change, schedule, layout.mode)
    return Applied(
        interface=port.name,
        mode=layout.mode,
        action=change.action,
        commands=tuple(commands),
        warnings=tuple(warnings),
    )


def _commit(kernel: "Kernel", port: "Link", change: _Change, schedule: Schedule, mode: str) -> None:
    undo: list[Callable[[], object]] = []
    try:
        # VLAN devices first: they can be taken back without disturbing traffic.
        for vlan in schedule.vlans:
            _vlan.set_up(kernel, port, vlan, undo)
        vlans_changed = bool(undo)
        change.carry_out(undo)
        if vlans_changed and change.action == "unchanged":
            change.action = "changed"
    except (TrdpError, OSError) as error:
        raise NetworkError(f"{port.name}: {_remedy(error, mode)}. {_roll_back(undo)}") from None
    except BaseException:
        log.warning("%s: interrupted. %s", port.name, _roll_back(undo))
        raise


def remove(interface: str, *, dry_run: bool = False) -> tuple[str, ...]:
    """Delete a taprio or mqprio root and the VLAN devices that `apply` made.

    Returns the equivalent commands: none if there was nothing to remove.
    """
    from trdp.tsn._kernel import Kernel

    with Kernel() as kernel:
        port = kernel.port(interface)
        qdiscs = kernel.qdiscs(port)
        root = root_of(qdiscs)
        scheduled = root is not None and root.options is not None
        made = [link for link in kernel.vlans(port) if link.alias == _vlan.ALIAS]
        try:
            if scheduled and not dry_run:
                kernel.delete_root(port)
            for link in [] if dry_run else made:
                kernel.delete_link(link)
        except KernelError as error:
            raise NetworkError(
                f"{port.name}: the kernel says {error}: removing needs root or CAP_NET_ADMIN"
            ) from None
    commands = [_delete_command(port)] * scheduled
    return (*commands, *(f"ip link del dev {shlex.quote(link.name)}" for link in made))
