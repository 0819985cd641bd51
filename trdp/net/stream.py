"""One publisher's place in the native sender, with its sockets and frame headers for each plane."""

import socket
import struct
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from trdp._errors import NetworkError
from trdp.net import udp
from trdp.net._native import ffi, lib
from trdp.net.interface import Interface
from trdp.net.launch import Launch, next_opening, phase_of, plan_launch
from trdp.net.outlets import Kind, Outlet, find_mac, may_set_launch_times
from trdp.net.transport import Route, Timing, next_slot
from trdp.wire.frame import Envelope
from trdp.wire.pdu import HEADER_SIZE

if TYPE_CHECKING:
    from trdp.net.outputs import OutputSockets
    from trdp.tsn._launch import LaunchPath

OUTCOMES = {
    lib.TRDP_LAUNCH_REFUSED: "launch_refused",
    lib.TRDP_QUEUE_FULL: "queue_full",
    lib.TRDP_LINK_DOWN: "link_down",
    lib.TRDP_SEND_ERROR: "send_error",
}
_FRAME = struct.Struct(f"qIHHHH{lib.TRDP_MAX_PREFIX}s{lib.TRDP_MAX_PREFIX}s")
assert _FRAME.size == ffi.offsetof("struct trdp_frame", "datagram")
# What etf is given, beyond its delta, for a frame that the thread has held until it was due.
_ETF_SLACK_NS = 20_000
_THREAD = Launch()


@dataclass(slots=True, kw_only=True)
class Leg:
    """A stream on one plane."""

    destination: int
    outlet: Outlet | None = None
    launch: Launch = _THREAD
    envelope: Envelope | None = None
    path: "LaunchPath | None" = None
    remark: str = ""


class NativeStream:
    def __init__(self, outputs: "OutputSockets", number: int, route: Route) -> None:
        self._outputs, self.number, self.route = outputs, number, route
        self.legs: list[Leg] = []
        self.base_ns, self.offset_ns, self.lead_ns = route.first_slot_ns, 0, 0
        self.expired = [0] * len(route.destinations)
        self.timing = Timing(mode="thread", transport="udp", detail=_THREAD.detail)
        self._plan = b""
        self._content: tuple[bytes | None, int, int] = (None, 0, 0)
        self._macs: dict[int, bytes] = {}
        self._final: tuple[int, int, int, list[Mapping[str, int]]] | None = None
        self._freed = False
        self._stream = lib.trdp_stream_new()
        if not self._stream:
            raise MemoryError

    def redirect(self, route: Route) -> None:
        self.route = route
        self.replan(strict=False)

    def replan(self, strict: bool) -> None:
        """Follow the interfaces as they are now. A stream whose plan stays the same is not disturbed."""
        legs: list[Leg] = []
        try:
            for plane, interface in enumerate(self._outputs.interfaces):
                try:
                    legs.append(self._leg(plane, interface))
                except NetworkError as error:
                    # A link that is down may come up, and is no reason to refuse a publisher.
                    if strict and interface.up:
                        raise
                    legs.append(Leg(destination=self.route.destinations[plane], remark=str(error)))
        except BaseException:
            self._give_back(legs)
            raise
        old, self.legs = self.legs, legs
        plan = self._native_plan()
        image = ffi.buffer(plan)[:]
        if image != self._plan or [leg.envelope for leg in legs] != [leg.envelope for leg in old]:
            if self._plan:
                lib.trdp_stream_stop(self._outputs.sender, self._stream, False)
                self.put(*self._content)
            self._plan = image
            self._outputs.describe(self)
            lib.trdp_stream_start(self._outputs.sender, self._stream, plan)
        self._give_back(old)

    def _give_back(self, legs: list[Leg]) -> None:
        for leg in legs:
            if leg.outlet:
                self._outputs.give_back(leg.outlet)

    def _leg(self, plane: int, interface: Interface) -> Leg:
        route, leg = self.route, Leg(destination=self.route.destinations[plane])
        if not interface.index:
            raise NetworkError(f"{interface.name} is gone")
        kind = Kind(plane=plane, index=interface.index, address=interface.address, priority=route.qos)
        if route.tsn:
            leg.path = path = self._outputs.launch_path(interface, route.qos, route.tsn.socket_priority)
            if not plane:
                self.base_ns, self.offset_ns = phase_of(route, path)
            leg.launch = plan_launch(route, path, self.base_ns + self.offset_ns)
            if leg.launch.txtime and not may_set_launch_times():
                raise NetworkError(
                    f"etf on {interface.name} drops frames that have no launch time, and setting one needs "
                    "CAP_NET_ADMIN: run as root, or grant it as docs/install.md shows"
                )
            kind = replace(kind, priority=path.priority, txtime=leg.launch.txtime)
            vlan = interface.vlan if route.tsn.vlan is None else route.tsn.vlan
            if vlan is None:
                leg.remark = "untagged, as no VLAN is given"
            elif udp.may_use_raw_sockets():
                leg.envelope = self._envelope(interface, leg.destination, vlan)
            else:
                leg.remark = "no CAP_NET_RAW" + f", so without the tag of VLAN {vlan}" * (
                    vlan != interface.vlan
                )
        if leg.envelope:
            kind = replace(kind, raw=True, address=0)
        else:
            kind = replace(kind, qos=route.qos, ttl=route.ttl, peer=leg.destination)
        leg.outlet = self._outputs.outlets.take(kind, interface)
        leg.outlet.gated = bool(leg.path and leg.path.taprio == "software")
        return leg

    def _envelope(self, interface: Interface, destination: int, vlan: int) -> Envelope:
        assert self.route.tsn
        if destination not in self._macs:
            self._macs[destination] = self.route.tsn._mac_bytes() or find_mac(
                interface, destination, patient=not self._plan
            )
        return Envelope(
            source_mac=interface.mac,
            destination_mac=self._macs[destination],
            source=interface.address,
            destination=destination,
            source_port=self._outputs.port,
            port=self._outputs.port,
            vlan=vlan,
            pcp=self.route.qos,
            ttl=self.route.ttl,
        )

    def _native_plan(self) -> Any:
        route, working = self.route, [leg for leg in self.legs if leg.outlet] or self.legs
        # One hand-over serves both planes, so it may be only as early as both can bear.
        gates = [leg for leg in working if not leg.launch.txtime]
        chief = min(gates, key=_lead) if gates else max(working, key=_lead)
        self.lead_ns = chief.launch.lead_ns
        plan = ffi.new("struct trdp_plan *")
        plan.id, plan.tai, plan.legs = self.number, bool(route.tsn), len(self.legs)
        plan.base_ns, plan.cycle_ns = self.base_ns + self.offset_ns, route.cycle_ns
        plan.lead_ns, plan.shot_lead_ns = self.lead_ns, 0 if gates else self.lead_ns
        plan.grace_ns = chief.launch.grace_ns or route.cycle_ns // 2
        plan.max_age_ns, plan.limit = route.max_age_ns, route.count
        plan.send_time, plan.offset_ns = route.send_time, self.offset_ns
        for native, leg in zip(plan.leg, self.legs, strict=False):
            native.fd, native.txtime = leg.outlet.socket.fileno() if leg.outlet else -1, leg.launch.txtime
            native.raw = bool(leg.envelope)
            if leg.path and leg.launch.txtime and gates:
                native.txtime_shift_ns = max(0, (leg.path.etf_delta_ns or 0) + _ETF_SLACK_NS - self.lead_ns)
            if leg.path and leg.path.windows and leg.launch.txtime and not route.planned:
                # taprio refuses the very instant at which a window opens, which is what people ask for.
                native.txtime_shift_ns += 1
            if leg.outlet and not leg.envelope and not leg.outlet.kind.peer:
                address = struct.pack("H", socket.AF_INET) + struct.pack(
                    ">HI8x", self._outputs.port, leg.destination
                )
                native.address_size, native.address = len(address), address
        self.timing = Timing(
            mode=chief.launch.mode,
            transport="raw" if chief.envelope else "udp",
            detail="; ".join(
                [chief.launch.detail, *dict.fromkeys(leg.remark for leg in self.legs if leg.remark)]
            ),
        )
        return plan

    def _call(self, function: Callable[[Any], Any], datagram: bytes | None, epoch: int, put_ns: int) -> Any:
        prefixes = [b"", b""]
        for plane, leg in enumerate(self.legs):
            if leg.envelope and datagram:
                prefixes[plane] = leg.envelope.headers(datagram)
        datagram = datagram or b""
        fcs_at = HEADER_SIZE[self.route.format] - 4
        frame = _FRAME.pack(put_ns, epoch, len(datagram), fcs_at, *map(len, prefixes), *prefixes) + datagram
        ffi.memmove(self._outputs.frame, frame, len(frame))
        return function(self._outputs.frame)

    def put(self, datagram: bytes | None, epoch: int, put_ns: int) -> None:
        self._content = datagram, epoch, put_ns
        self._call(lambda frame: lib.trdp_stream_put(self._stream, frame), datagram, epoch, put_ns)

    def shoot(self, datagram: bytes, epoch: int, at_ns: int | None) -> bool:
        path, sender = self.legs[0].path, self._outputs.sender
        if at_ns is None and path and path.windows and self.legs[0].launch.txtime:
            at_ns = next_opening(path, self._outputs.tai_ns() + self.lead_ns)
        return bool(
            self._call(
                lambda frame: lib.trdp_stream_shoot(sender, self._stream, frame, at_ns or 0),
                datagram,
                epoch,
                0,
            )
        )

    def waiting(self) -> int:
        return 0 if self._final else int(lib.trdp_stream_shots(self._stream))

    def next_slot(self, after_ns: int) -> tuple[int, int]:
        return next_slot(
            self.route, self.base_ns + self.offset_ns, self.lead_ns, after_ns, self._outputs.to_tai_ns()
        )

    def counts(self) -> tuple[int, int, int, list[Mapping[str, int]]]:
        if self._final:
            return self._final
        counts = ffi.new("struct trdp_counts *")
        lib.trdp_stream_counts(self._stream, counts)
        planes: list[Mapping[str, int]] = [
            +Counter({name: row[code] for code, name in OUTCOMES.items()} | {"launch_missed": expired})
            for row, expired in zip(counts.outcome, self.expired, strict=False)
        ]
        return counts.sent, counts.skipped, counts.stale, planes

    def stop(self) -> None:
        lib.trdp_stream_stop(self._outputs.sender, self._stream, True)

    def close(self) -> None:
        self._outputs.retire([self])

    def free(self) -> None:
        """Once the sender has let go of it."""
        self._final = self.counts()
        if not self._freed:
            self._freed = True
            # Not at once: a signal's handler may have closed us in the middle of a call.
            self._stream = ffi.gc(self._stream, lib.trdp_stream_free)
        legs, self.legs = self.legs, []
        self._give_back(legs)


def _lead(leg: Leg) -> int:
    return leg.launch.lead_ns
