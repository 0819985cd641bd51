"""The service that follows links, qdiscs and clock synchronisation, and collects the sender's reports."""

import contextlib
import os
from collections.abc import Callable
from dataclasses import replace

from trdp._errors import NetworkError, TrdpError
from trdp._units import MILLISECOND, SECOND, ip_text
from trdp.core.context import Context
from trdp.core.receiving import Receiving
from trdp.core.sending import Sending
from trdp.net.interface import Interface
from trdp.net.transport import Changes, Links, Report

# One command makes several changes, and what lies between them is not worth following.
_SETTLE_NS = 30 * MILLISECOND


class Upkeep:
    def __init__(
        self,
        context: Context,
        links: Links | None,
        sending: Sending,
        receiving: Receiving,
        on_link_change: Callable[[], str | None],
    ) -> None:
        self._context, self._links, self._sending, self._receiving = context, links, sending, receiving
        self._on_link_change = on_link_change
        self.owns_gates = False
        self._changes = Changes(set(), set(), set(), set())
        self._due_ns: dict[Callable[[], None], int] = {}
        self._failures: set[Report] = set()
        self._messages_failed: str | None = None
        self._locked: bool | None = None
        self._close_ptp: Callable[[], None] | None = None

    def watch_ptp(self, path: str | os.PathLike[str]) -> None:
        from trdp.tsn._ptp import PtpWatch

        watch = PtpWatch(os.fspath(path))

        def poll() -> None:
            self._plan(poll, SECOND)
            state = watch.poll()
            if state.locked != self._locked:
                self._locked = state.locked
                self._context.report("sync_locked" if state.locked else "sync_lost", state.detail)

        self._close_ptp = watch.close
        self._plan(poll, 0)

    @property
    def synchronised(self) -> bool | None:
        return self._locked

    def _plan(self, task: Callable[[], None], delay_ns: int) -> None:
        due_ns = self._context.driver.monotonic_ns() + delay_ns
        if due_ns < self._due_ns.get(task, due_ns + 1):
            self._due_ns[task] = due_ns
            self._context.driver.wake(self)

    def stand_by(self) -> None:
        """Receive on our own address for as long as no other program wants the port."""
        if self._review_standby not in self._due_ns:
            self._receiving.stand_by()
            if self._links:
                self._plan(self._review_standby, SECOND)

    def _review_standby(self) -> None:
        self._plan(self._review_standby, SECOND)
        with contextlib.suppress(TrdpError):
            self._receiving.stand_by()

    def outputs_changed(self) -> None:
        with self._sending.lock:
            interval_ns = self._sending.outputs.interval_ns
        if interval_ns is not None:
            self._plan(self._collect, interval_ns)

    def fileno(self) -> int:
        return self._links.fileno() if self._links else -1

    def deadline_ns(self) -> int | None:
        return min(list(self._due_ns.values()), default=None)

    def process(self) -> None:
        if self._links and (changes := self._links.read()):
            for ours, theirs in zip(self._changes[:4], changes[:4], strict=True):
                ours |= theirs
            self._changes = self._changes._replace(overrun=self._changes.overrun or changes.overrun)
            self._plan(self._follow, _SETTLE_NS)
        now_ns = self._context.driver.monotonic_ns()
        for task, due_ns in list(self._due_ns.items()):
            if due_ns <= now_ns and not self._context.closed:
                del self._due_ns[task]
                task()

    def _report(self, reports: list[Report]) -> None:
        for report in reports:
            self._context.report(*report)

    def _collect(self) -> None:
        self.outputs_changed()
        with self._sending.lock:
            reports = [] if self._context.closed else list(self._sending.outputs.collect())
        if any(report.kind == "clock_step" for report in reports):
            # A gate timer that is set for the old time would wait for it.
            for interface in self._context.interfaces:
                reports += self._restart_gates(interface, after_step=True)
        self._report(reports)

    def _look_again(self, old: Interface) -> Interface:
        find = self._context.driver.find_interface
        with contextlib.suppress(NetworkError):
            # An interface may have several addresses, and ours may not be the first.
            if old.address and (same := find(ip_text(old.address))).name == old.name:
                return same
        try:
            return find(old.name)
        except NetworkError as error:
            if isinstance(error.__cause__, OSError):
                # Out of descriptors, say, which tells us nothing about the interface.
                self._changes = self._changes._replace(overrun=True)
                self._plan(self._follow, SECOND)
                return old
            return replace(old, index=0, address=0, up=False)

    def _follow(self) -> None:
        changes, self._changes = self._changes, Changes(set(), set(), set(), set())
        interfaces, reports, links = self._context.interfaces, [], changes.overrun
        for plane, old in enumerate(interfaces):
            new = self._look_again(old)
            flapped = old.up and new.up and (old.index in changes.went_down or old.index != new.index)
            # A new entry makes the inputs report their groups again.
            if flapped or changes.overrun or new != old:
                interfaces[plane] = new
            links |= flapped or new != old
            reports += _differences(old, new, flapped)
            # Software taprio stops for good at a flap, and when a qdisc is added under it.
            if new.up and (flapped or not old.up or changes.child_qdiscs & self._indexes(new)):
                reports += self._restart_gates(new)
        if links or any(changes.qdiscs & self._indexes(interface) for interface in interfaces):
            reports += self._refresh(links)
        self._report(reports)

    def _refresh(self, links: bool) -> list[Report]:
        """Open what the interfaces now call for. What fails is reported once, and tried each second."""
        reports: list[Report] = []
        with self._receiving.lock:
            self._receiving.follow_addresses()
            reports += [] if self._context.closed else self._receiving.inputs.refresh()
        with self._sending.lock:
            reports += [] if self._context.closed else self._sending.outputs.refresh(links)
        if links or self._messages_failed:
            self._messages_failed = self._on_link_change()
        if self._messages_failed:
            reports.append(
                Report("network_error", self._messages_failed, interface=self._context.interfaces[0].name)
            )
        known, self._failures = self._failures, {each for each in reports if each.kind != "timing_mode"}
        if self._failures:
            self._plan(self._retry, SECOND)
        return [report for report in reports if report not in known]

    def _retry(self) -> None:
        self._report(self._refresh(links=False))

    def _indexes(self, interface: Interface) -> set[int]:
        with contextlib.suppress(NetworkError):
            if interface.parent:
                return {interface.index, self._context.driver.find_interface(interface.parent).index}
        return {interface.index}

    def _restart_gates(self, interface: Interface, after_step: bool = False) -> list[Report]:
        if self.owns_gates:
            from trdp.tsn._launch import restart_gates

            try:
                restart_gates(interface.name, after_step=after_step)
            except TrdpError as error:
                return [Report("schedule_failed", str(error), interface=interface.name)]
        return []

    def abandon(self) -> None:
        if self._links:
            self._links.close()

    def close(self) -> None:
        self.abandon()
        if self._close_ptp:
            self._close_ptp()


def _differences(old: Interface, new: Interface, flapped: bool) -> list[Report]:
    name, found = old.name, []
    if old.index and not new.index:
        found.append(("link_down", f"{name} has been removed; traffic resumes if it comes back"))
    elif flapped or (old.up and not new.up):
        found.append(("link_down", f"the link of {name} went down"))
    if flapped or (new.up and not old.up):
        found.append(("link_up", f"the link of {name} is up"))
    if new.index and new.address != old.address:
        now = f"now has the address {ip_text(new.address)}" if new.address else "has lost its address"
        found.append(("address_changed", f"{name} {now}"))
    return [Report(kind, message, interface=name) for kind, message in found]
