"""The sockets that send process data, shared between the streams that can."""

import fcntl
import select
import socket
import struct
import termios
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

from trdp._errors import NetworkError
from trdp._units import ip_text, is_multicast
from trdp.net import timestamps, udp
from trdp.net.interface import Interface, neighbour_mac
from trdp.wire.frame import multicast_mac

MAX_CONNECTED_GROUPS = 64
_SO_TXTIME, _REPORT_ERRORS, _IP_MTU_DISCOVER, _NEVER_FRAGMENT, _IP_RECVERR = 61, 2, 10, 2, 11
_DISCARD_PORT = 9
_STUCK_RISES = 4


@dataclass(frozen=True, slots=True, kw_only=True)
class Kind:
    """Everything that is set on a socket."""

    plane: int
    index: int
    address: int
    priority: int
    raw: bool = False
    txtime: bool = False
    qos: int = 0
    ttl: int = 0
    peer: int = 0
    """Connected to this address, if any."""


@dataclass(slots=True, eq=False)
class Outlet:
    kind: Kind
    socket: socket.socket
    users: int = 0
    gated: bool = False
    queued: int = 0
    rises: int = 0


class Outlets:
    def __init__(self, port: int, stamped: bool) -> None:
        self._port, self.stamped = port, stamped
        self.open: dict[Kind, Outlet] = {}

    def take(self, kind: Kind, interface: Interface) -> Outlet:
        if not kind.raw and not interface.address:
            # The kernel would borrow the address of another interface.
            raise NetworkError(f"{interface.name} has no IPv4 address to send from: give it one")
        if not interface.up and kind.peer not in (0, interface.address) and not is_multicast(kind.peer):
            # The kernel would queue seconds of telegrams for ARP, and send them all when the link is back.
            raise NetworkError(f"the link of {interface.name} is down")
        # Connecting saves a route look-up for each telegram. It also gives a device its own send buffer,
        # which fills while ARP waits for it in vain; a group cannot do that, so groups may share.
        if is_multicast(kind.peer) and kind not in self.open and len(self.open) >= MAX_CONNECTED_GROUPS:
            kind = replace(kind, peer=0)
        if kind not in self.open:
            self.open[kind] = Outlet(kind, self._socket(kind, interface))
        self.open[kind].users += 1
        return self.open[kind]

    def give_back(self, outlet: Outlet) -> None:
        outlet.users -= 1
        if not outlet.users:
            del self.open[outlet.kind]
            outlet.socket.close()

    def newly_stuck(self) -> Iterator[Outlet]:
        """Those behind a gate whose unsent bytes have risen at each of the last looks."""
        for outlet in self.open.values():
            if outlet.gated:
                queued = struct.unpack("i", fcntl.ioctl(outlet.socket, termios.TIOCOUTQ, bytes(4)))[0]
                outlet.rises = (
                    outlet.rises + (queued > outlet.queued) if queued >= outlet.queued and queued else 0
                )
                if outlet.rises == _STUCK_RISES and queued > outlet.queued:
                    yield outlet
                outlet.queued = queued

    def with_errors(self) -> list[Outlet]:
        poller, outlets = select.poll(), {each.socket.fileno(): each for each in self.open.values()}
        for descriptor in outlets:
            poller.register(descriptor, select.POLLERR)
        return [outlets[descriptor] for descriptor, _ in poller.poll(0)]

    def _socket(self, kind: Kind, interface: Interface) -> socket.socket:
        family = (socket.AF_PACKET, socket.SOCK_RAW) if kind.raw else (socket.AF_INET, socket.SOCK_DGRAM)
        target = f" to {ip_text(kind.peer)}" if kind.peer else ""
        with udp.explained(f"send{target} on {interface.name}"), udp.new_socket(*family) as sock:
            udp.enlarge(sock, socket.SO_SNDBUF)
            if kind.raw:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, kind.priority)
                sock.bind((interface.parent or interface.name, 0))
            else:
                udp.bind_to_device(sock, interface)
                udp.set_class(sock, interface, kind.qos, kind.ttl, kind.priority)
                sock.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _NEVER_FRAGMENT)
                # Without this, UDP hides it when a qdisc refuses the frame. With it, every ICMP error is
                # queued too, in as much room as the receive buffer has.
                sock.setsockopt(socket.IPPROTO_IP, _IP_RECVERR, 1)
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 0)
                sock.bind((ip_text(interface.address), 0))
                if kind.peer:
                    sock.connect((ip_text(kind.peer), self._port))
            if kind.txtime:
                sock.setsockopt(
                    socket.SOL_SOCKET, _SO_TXTIME, struct.pack("iI", time.CLOCK_TAI, _REPORT_ERRORS)
                )
            if kind.txtime or self.stamped:
                # The error queue counts against it.
                udp.enlarge(sock, socket.SO_RCVBUF)
            if self.stamped:
                timestamps.stamp_departures(sock)
            return sock

    def close(self) -> None:
        while self.open:
            self.open.popitem()[1].socket.close()


def may_set_launch_times() -> bool:
    with udp.explained("open a socket"), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        try:
            sock.setsockopt(socket.SOL_SOCKET, _SO_TXTIME, struct.pack("iI", time.CLOCK_TAI, 0))
        except PermissionError:
            return False
    return True


def find_mac(interface: Interface, destination: int, patient: bool) -> bytes:
    if is_multicast(destination):
        return multicast_mac(destination)
    if interface.loopback or destination == interface.address:
        return interface.mac
    action = f"look for {ip_text(destination)} on {interface.name}"
    with udp.explained(action), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        udp.bind_to_device(sock, interface)
        for attempt in range(1500 if patient else 3):
            if mac := neighbour_mac(interface, destination):
                return mac
            if not attempt:
                # Any datagram makes the kernel ask.
                sock.sendto(b"", (ip_text(destination), _DISCARD_PORT))
            time.sleep(0.001)
    raise NetworkError(
        f"{ip_text(destination)} does not answer ARP on {interface.name}, and a tagged frame needs its MAC "
        "address: give that (mac=, --mac), or send to a multicast group"
    )
