"""The native sender of a session: its thread, its streams, and what comes back from the kernel about them."""

import itertools
import os
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from trdp._errors import NetworkError
from trdp._units import MILLISECOND, SECOND, ip_text
from trdp.net import timestamps, udp
from trdp.net._native import ffi, lib
from trdp.net.interface import Interface
from trdp.net.outlets import Kind, Outlet, Outlets
from trdp.net.stream import OUTCOMES, NativeStream
from trdp.net.transport import Extras, Realtime, Report, Route

if TYPE_CHECKING:
    from trdp.tsn._launch import LaunchPath

_BUSY_INTERVAL_NS, _QUIET_INTERVAL_NS = 50 * MILLISECOND, 250 * MILLISECOND
_ADVICE = {
    "launch_refused": "the qdisc refused their launch times: check the gate's windows and the clock",
    "launch_missed": "etf could not release them in time: raise its delta",
    "queue_full": "the queue is full or the link is down: check the link and that the destination answers",
    "link_down": "the link is down or the destination cannot be reached",
    "send_error": "the kernel refused them: check the MTU and the firewall",
}


class OutputSockets:
    def __init__(self, interfaces: list[Interface], port: int, extras: Extras) -> None:
        self.interfaces, self.port = interfaces, port
        self._log, self._realtime = extras.timing_log, extras.realtime
        self.outlets = Outlets(port, stamped=bool(self._log))
        self.frame = ffi.new("struct trdp_frame *")
        self.sender: Any = None
        self._streams: dict[int, NativeStream] = {}
        self._by_com_id: dict[int, dict[int, NativeStream]] = {}
        self._numbers = itertools.count()
        self._paths: dict[tuple[str, int, int | None], LaunchPath] = {}
        self._direct: dict[Kind, Outlet] = {}
        self._health = ffi.new("struct trdp_health *")
        self._traces = ffi.new("struct trdp_trace[]", lib.TRDP_MAX_TRACES if self._log else 0)
        self._expired = self._troubles = 0
        self._missed: dict[tuple[int, int], tuple[int, bool]] = {}
        """By stream and plane: how many at the last look, and whether that was more than before."""
        if self._realtime:
            self._start()

    @staticmethod
    def tai_ns() -> int:
        return time.clock_gettime_ns(time.CLOCK_TAI)

    def to_tai_ns(self) -> int:
        """CLOCK_TAI minus the monotonic clock. Each reading is a lower bound."""
        return max(self.tai_ns() - time.monotonic_ns() for _ in range(3))

    def _start(self) -> None:
        self.sender = lib.trdp_sender_start(bool(self._log)) or None
        if not self.sender:
            raise NetworkError(f"cannot start the sender: {udp.NO_THREAD}")
        try:
            if self._realtime:
                _favour(lib.trdp_sender_thread(self.sender), self._realtime)
        except BaseException:
            self.close()
            raise

    def open(self, route: Route) -> NativeStream:
        if not self.sender:
            self._start()
        assert len(self._streams) < lib.TRDP_MAX_STREAMS, "the native sender's heap is full"
        # The doorbell may not have rung yet for a qdisc that the application has just installed.
        self._paths.clear()
        stream = NativeStream(self, next(self._numbers) & 0xFFFFFFFF, route)
        self._streams[stream.number] = stream
        try:
            self._by_com_id.setdefault(route.com_id, {})[stream.number] = stream
            stream.replan(strict=True)
        except BaseException:
            # An interrupt may come when the sender already has the stream.
            stream.close()
            raise
        return stream

    def launch_path(self, interface: Interface, pcp: int, priority: int | None) -> "LaunchPath":
        from trdp.tsn._launch import launch_path

        key = interface.name, pcp, priority
        if key not in self._paths:
            with udp.explained(f"read the qdiscs of {interface.name}"):
                self._paths[key] = launch_path(interface.name, pcp, priority=priority)
        return self._paths[key]

    def give_back(self, outlet: Outlet) -> None:
        if outlet.users == 1:
            self._drain(outlet)
        self.outlets.give_back(outlet)

    def describe(self, stream: NativeStream) -> None:
        route = stream.route
        for plane, leg in enumerate(stream.legs if self._log else ()):
            assert self._log
            path = leg.path
            self._log.stream(
                route.com_id,
                plane=plane,
                format=route.format,
                cycle_ns=route.cycle_ns or None,
                offset_ns=stream.offset_ns,
                base_time_ns=stream.base_ns + (0 if route.tsn else self.to_tai_ns()),
                mode=stream.timing.mode,
                etf_delta_ns=path.etf_delta_ns if path else None,
                gate_cycle_ns=path.cycle_ns or None if path else None,
                gate_base_time_ns=path.base_time_ns if path and path.windows else None,
                windows=[(start, end - start) for start, end in path.windows] if path else None,
                vlan=leg.envelope.vlan if leg.envelope else None,
                pcp=route.qos,
            )

    def send_now(self, plane: int, destination: int, qos: int, ttl: int, datagram: bytes) -> None:
        interface = self.interfaces[plane]
        kind = Kind(
            plane=plane, index=interface.index, address=interface.address, priority=qos, qos=qos, ttl=ttl
        )
        if kind not in self._direct:
            self._direct[kind] = self.outlets.take(kind, interface)
        target = ip_text(destination), self.port
        with udp.explained(f"send to {target[0]} on {interface.name}"):
            try:
                self._direct[kind].socket.sendto(datagram, target)
            except OSError:
                # The first failure may be the ICMP error that an earlier telegram drew.
                self._direct[kind].socket.sendto(datagram, target)

    def refresh(self, links: bool) -> Iterator[Report]:
        self._paths.clear()
        while links and self._direct:
            self.give_back(self._direct.popitem()[1])
        for stream in self._streams.values():
            before, com_id = stream.timing, stream.route.com_id
            if links or stream.route.tsn or any(self._lacks(stream)):
                stream.replan(strict=False)
            if stream.route.tsn and stream.timing != before:
                yield Report("timing_mode", f"ComId {com_id}: {stream.timing}", com_id)
            yield from self._lacks(stream)

    def _lacks(self, stream: NativeStream) -> Iterator[Report]:
        """The planes on which it has no socket, although the interface works."""
        com_id = stream.route.com_id
        for interface, leg in zip(self.interfaces, stream.legs, strict=False):
            if interface.up and interface.address and not leg.outlet:
                yield Report("send_failed", f"ComId {com_id}: {leg.remark}", com_id, interface.name)

    @property
    def interval_ns(self) -> int | None:
        if not self.outlets.open and not self._streams:
            return None
        busy = self._log or any(kind.txtime for kind in self.outlets.open)
        return _BUSY_INTERVAL_NS if busy else _QUIET_INTERVAL_NS

    def gather(self) -> None:
        # Only what is there now: the sender may be quicker than we are, and our caller holds its lock.
        if self._log and self.sender:
            count = lib.trdp_sender_traces(self.sender, self._traces, lib.TRDP_MAX_TRACES)
            for trace in self._traces[0:count]:
                self._write(trace)
        for outlet in self.outlets.with_errors():
            self._drain(outlet)

    def collect(self) -> Iterator[Report]:
        self.gather()
        if not self.sender:
            return
        health = self._health
        steps, dropped = health.clock_steps, health.traces_dropped
        lib.trdp_sender_health(self.sender, health)
        if self._log:
            self._log.dropped += health.traces_dropped - dropped
        if health.clock_steps != steps:
            yield Report("clock_step", "CLOCK_TAI has stepped; TSN streams follow it")
        for outlet in self.outlets.newly_stuck():
            name = self.interfaces[outlet.kind.plane].name
            advice = "if taprio has stopped after a link flap, run 'trdp tsn apply' again"
            yield Report("send_failed", f"telegrams pile up on {name} and do not leave: {advice}", None, name)
        troubles, self._troubles = self._troubles, health.refusals + self._expired
        if troubles != self._troubles or any(failing for _, failing in self._missed.values()):
            yield from self._failures()

    def _failures(self) -> Iterator[Report]:
        """One report for each spell of trouble."""
        before, self._missed = self._missed, {}
        for stream in self._streams.values():
            for plane, reasons in enumerate(stream.counts()[3]):
                if not reasons:
                    continue
                total, (earlier, failing) = (
                    sum(reasons.values()),
                    before.get((stream.number, plane), (0, False)),
                )
                self._missed[stream.number, plane] = total, total > earlier
                if total > earlier and not failing:
                    com_id, name = stream.route.com_id, self.interfaces[plane].name
                    advice = _ADVICE[max(reasons, key=reasons.__getitem__)]
                    yield Report(
                        "send_failed", f"ComId {com_id} misses telegrams on {name}: {advice}", com_id, name
                    )

    def _write(self, trace: Any) -> None:
        assert self._log
        stream = self._streams[trace.id]
        com_id = stream.route.com_id
        if trace.skipped:
            self._log.skipped(com_id, trace.skipped, trace.slot_ns)
            return
        instants = trace.slot_ns - stream.offset_ns, trace.slot_ns, trace.due_ns, trace.wake_ns, trace.call_ns
        for plane in range(len(self.interfaces)):
            self._log.sent(com_id, trace.sequence, plane, *instants, OUTCOMES.get(trace.outcome[plane]))

    def _drain(self, outlet: Outlet) -> None:
        plane = outlet.kind.plane
        for item in timestamps.drain(outlet.socket):
            streams = self._by_com_id.get(item.com_id, {}).values()
            stream = next(
                (each for each in streams if each.route.destinations[plane] == item.destination), None
            )
            if stream and item.stage == "missed":
                stream.expired[plane] += 1
                self._expired += 1
                if self._log:
                    self._log.failed(item.com_id, item.sequence, plane, "launch_missed")
            elif stream and self._log and outlet not in self._direct.values():
                self._log.stamped(item.com_id, item.sequence, plane, item.stage, item.at_ns, item.source)

    def retire(self, streams: list[NativeStream], stopped: bool = False) -> None:
        for stream in () if stopped else streams:
            stream.stop()
        # The kernel may still hold frames, and only then tells what became of them.
        if (
            lead_ns := max((stream.lead_ns for stream in streams), default=0)
            + bool(self._log) * 2 * MILLISECOND
        ):
            time.sleep((lead_ns + MILLISECOND) / SECOND)
        if lead_ns or stopped:
            self.gather()
        for stream in streams:
            stream.free()
            # An interrupt may have left this half done.
            self._streams.pop(stream.number, None)
            namesakes = self._by_com_id.get(stream.route.com_id, {})
            namesakes.pop(stream.number, None)
            if not namesakes:
                self._by_com_id.pop(stream.route.com_id, None)

    def close(self, forked: bool = False) -> None:
        # A child of fork has the sockets, but not the thread.
        if self.sender and not forked:
            lib.trdp_sender_stop(self.sender)
            self.retire(list(self._streams.values()), stopped=True)
            # Not at once, as with a stream.
            self._stopped = ffi.gc(self.sender, lib.trdp_sender_free)
        self.sender = None
        self.outlets.close()


def _favour(thread: int, realtime: Realtime) -> None:
    remedy = "run as root, or grant it as docs/install.md shows"
    try:
        if realtime.cpu is not None:
            os.sched_setaffinity(thread, {realtime.cpu})
    except OSError:
        raise NetworkError(
            f"CPU {realtime.cpu} is not available: use one of {sorted(os.sched_getaffinity(0))}"
        ) from None
    try:
        if realtime.priority is not None:
            os.sched_setscheduler(thread, os.SCHED_FIFO, os.sched_param(realtime.priority))
    except OSError:
        raise NetworkError(f"SCHED_FIFO priority {realtime.priority} needs CAP_SYS_NICE: {remedy}") from None
    if realtime.lock_memory and lib.trdp_lock_memory():
        raise NetworkError(f"locking memory needs CAP_IPC_LOCK: {remedy}")
