"""The sockets that receive process data: one for each group or VLAN on each plane, read in batches."""

import contextlib
import select
import socket
import struct
import time
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from socket import socket as Socket

from trdp._errors import DecodeError, LimitError, NetworkError
from trdp.engine.inbox import Scope
from trdp.net import filters, packet, timestamps, udp
from trdp.net._native import ffi, lib
from trdp.net.interface import Interface, find_interface
from trdp.net.transport import Batch, Report
from trdp.wire.frame import multicast_mac, parse_udp

MAX_SCOPES = 512
_SO_MEMINFO = 55
# The NIC has tested the checksum, or the frame never left this host and has none yet.
_CHECKSUM_SETTLED = 0x80 | 0x08
_ARRIVAL = struct.Struct("IIIIqq")
_OWN = Scope()


@dataclass(slots=True, eq=False)
class _Port:
    socket: Socket
    plane: int
    scope: Scope
    interface: Interface
    program: filters.Program
    filtered: bool = False
    token: Socket | None = None
    dropped: int = 0

    @property
    def raw(self) -> bool:
        return self.program is not filters.UDP

    def kernel_drops(self) -> int:
        with contextlib.suppress(OSError):
            if self.raw:
                self.dropped += packet.new_drops(self.socket)
            else:
                self.dropped = struct.unpack(
                    "9I", self.socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36)
                )[8]
        return self.dropped


class InputSockets:
    def __init__(self, interfaces: list[Interface], port: int, hardware: bool) -> None:
        self._interfaces, self._port, self._hardware = interfaces, port, hardware
        with udp.explained("create an epoll descriptor"):
            self._epoll = select.epoll()
        self._ports: dict[tuple[int, Scope], _Port] = {}
        self._by_descriptor: dict[int, _Port] = {}
        self._wanted: dict[Scope, Scope] = {}
        """The scope whose socket serves each: its own, or the untagged one as a fallback."""
        self._standing_by = False
        self._blocked: Collection[tuple[int, int]] = ()
        self._dropped: Counter[str] = Counter()
        self._batch = ffi.new("struct trdp_batch *")
        self._arrivals = memoryview(ffi.buffer(self._batch.arrival))
        self._data = ffi.buffer(self._batch.data)
        self._stamps: dict[int, int] = {}
        self._also: dict[Scope, list[Scope]] = {}
        self.roomy = True

    def fileno(self) -> int:
        return self._epoll.fileno()

    def listen(self, scope: Scope) -> str | None:
        if len(self._wanted) >= MAX_SCOPES:
            raise LimitError(f"a session receives at most {MAX_SCOPES} groups and VLANs: use fewer")
        served_by, remark = scope, None
        if scope.vlan and all(interface.vlan == scope.vlan for interface in self._interfaces):
            served_by = Scope(scope.group)
        elif scope.vlan and not udp.may_use_raw_sockets():
            served_by = Scope(scope.group)
            remark = f"no CAP_NET_RAW, so VLAN {scope.vlan} cannot be told apart: receiving over UDP"
        self._wanted[scope] = served_by
        try:
            for plane in range(len(self._interfaces)):
                self._ensure(plane, served_by)
        except BaseException:
            self.ignore(scope)
            raise
        self._index()
        return remark

    def ignore(self, scope: Scope) -> None:
        served_by = self._wanted.pop(scope)
        if served_by not in self._wanted.values():
            for plane in range(len(self._interfaces)):
                if (port := self._ports.get((plane, served_by))) and (port.token or served_by != _OWN):
                    self._close(port)
            if self._standing_by:
                # Closing a subscription must not fail.
                with contextlib.suppress(NetworkError):
                    self.stand_by()
        self._index()

    def _index(self) -> None:
        self._also = {}
        for scope, served_by in self._wanted.items():
            self._also.setdefault(served_by, []).append(scope)

    def stand_by(self) -> None:
        self._standing_by = True
        for plane, interface in enumerate(self._interfaces):
            port = self._ports.get((plane, _OWN))
            if port and not port.token and udp.has_wildcard_user(self._port):
                self._close(port)
            if (plane, _OWN) not in self._ports and (sock := udp.standby_socket(interface, self._port)):
                self._add(_Port(sock, plane, _OWN, interface, filters.UDP))

    def _ensure(self, plane: int, scope: Scope) -> None:
        interface, old = self._interfaces[plane], self._ports.get((plane, scope))
        if (old and (old.token or scope != _OWN)) or not interface.index:
            return
        if not scope.group and not interface.address:
            raise NetworkError(
                f"{interface.name} has no IPv4 address to receive on: give it one, or name a group"
            )
        if scope.vlan:
            program = filters.tagged(scope.vlan, scope.group or interface.address, self._port)
            port = _Port(_packet_socket(interface, scope, program), plane, scope, interface, program)
        elif scope.group:
            port = _Port(
                udp.group_socket(interface, scope.group, self._port), plane, scope, interface, filters.UDP
            )
        else:
            with contextlib.ExitStack() as undo:
                token = undo.enter_context(udp.claim_port(interface, self._port))
                port = _Port(udp.unicast_socket(interface, self._port), plane, scope, interface, filters.UDP)
                port.token = token
                undo.pop_all()
        if old:
            self._close(old)
        self.roomy &= port.socket.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) >= udp.RECEIVE_BUFFER
        self._add(port)

    def _add(self, port: _Port) -> None:
        timestamps.stamp_arrivals(port.socket, self._hardware)
        self._ports[port.plane, port.scope] = self._by_descriptor[port.socket.fileno()] = port
        self._epoll.register(port.socket, select.EPOLLIN)
        self._filter(port)

    def _close(self, port: _Port) -> None:
        self._dropped["kernel"] += port.kernel_drops()
        del self._ports[port.plane, port.scope], self._by_descriptor[port.socket.fileno()]
        if not self._epoll.closed:
            self._epoll.unregister(port.socket)
        port.socket.close()
        if port.token:
            port.token.close()

    def read(self) -> Iterator[tuple[Batch, int, Scope, bool]]:
        self._stamps.clear()
        for descriptor, _ in self._epoll.poll(0, 2 * MAX_SCOPES + 2):
            port = self._by_descriptor[descriptor]
            if (count := lib.trdp_receive(descriptor, self._batch)) <= 0:
                continue
            arrivals, data = self._arrivals[: count * _ARRIVAL.size], self._data
            if self._hardware:
                self._stamps |= {item[4]: item[5] for item in _ARRIVAL.iter_unpack(arrivals) if item[5]}
            if port.raw:
                batch = list(self._unwrap(arrivals))
            else:
                batch = [
                    (data[start:end], source, stamp or _now_ns())
                    for start, end, source, _, stamp, _ in _ARRIVAL.iter_unpack(arrivals)
                ]
            for scope in self._also.get(port.scope, (port.scope,)):
                yield batch, port.plane, scope, count == lib.TRDP_RECEIVE_BATCH

    def _unwrap(self, arrivals: memoryview) -> Iterator[tuple[bytes, int, int]]:
        for start, end, _, status, stamp, _ in _ARRIVAL.iter_unpack(arrivals):
            try:
                inner = parse_udp(self._data[start:end], 0, verify=not status & _CHECKSUM_SETTLED)
            except DecodeError as error:
                self._dropped[error.reason] += 1
            else:
                yield inner.payload, inner.source, stamp or _now_ns()

    def hardware_ns(self, received_ns: int) -> int | None:
        return self._stamps.get(received_ns)

    def block(self, streams: Collection[tuple[int, int]]) -> None:
        self._blocked = tuple(streams)
        for port in self._ports.values():
            self._filter(port)

    def _filter(self, port: _Port) -> None:
        if self._blocked or port.filtered:
            # Without the filter a flood is still policed, only at more cost.
            with contextlib.suppress(OSError):
                filters.attach(port.socket, port.program, self._blocked)
                port.filtered = bool(self._blocked)

    def refresh(self) -> Iterator[Report]:
        for port in list(self._ports.values()):
            now, then = self._interfaces[port.plane], port.interface
            if now.index != then.index or (now.address != then.address and not port.scope.group):
                self._close(port)
            elif port.scope.group and not port.raw and now.up and now is not then:
                udp.rejoin(port.socket, now, port.scope.group)
                port.interface = now
        for plane, interface in enumerate(self._interfaces):
            for scope in self._also:
                try:
                    self._ensure(plane, scope)
                except NetworkError as error:
                    yield Report("receive_failed", str(error), interface=interface.name)
        if self._standing_by:
            try:
                self.stand_by()
            except NetworkError as error:
                yield Report("receive_failed", str(error))

    def dropped(self) -> Mapping[str, int]:
        return self._dropped + Counter(kernel=sum(port.kernel_drops() for port in self._ports.values()))

    def close(self) -> None:
        # The epoll first: after a fork it is the parent's too, and must keep its sockets.
        self._epoll.close()
        for port in list(self._ports.values()):
            self._close(port)


def _now_ns() -> int:
    """The kernel starts stamping a moment after the first socket asks."""
    return time.clock_gettime_ns(time.CLOCK_TAI)


def _packet_socket(interface: Interface, scope: Scope, program: filters.Program) -> socket.socket:
    name = interface.parent or interface.name
    with udp.explained(f"receive VLAN {scope.vlan} on {name}"), udp.new_socket(socket.AF_PACKET) as sock:
        filters.attach(sock, program, ())
        udp.enlarge(sock, socket.SO_RCVBUF)
        sock.setsockopt(packet.SOL_PACKET, packet.AUXDATA, 1)
        sock.setsockopt(packet.SOL_PACKET, packet.IGNORE_OUTGOING, 1)
        sock.bind((name, packet.ETH_P_ALL))
        index = (find_interface(name) if interface.parent else interface).index
        if scope.group:
            packet.admit(sock, index, multicast_mac(scope.group))
        if not interface.loopback:
            # A NIC drops the VLANs that have no device, unless it is promiscuous.
            packet.admit(sock, index)
        return sock
