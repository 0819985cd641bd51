"""Socket set-up that process data and message data share."""

import contextlib
import errno
import socket
import struct
from collections.abc import Iterator

from trdp._errors import NetworkError
from trdp._units import ip_text
from trdp.net.interface import Interface

_SO_SNDBUFFORCE, _SO_RCVBUFFORCE, _SO_BINDTOIFINDEX, _IP_MULTICAST_ALL = 32, 33, 62, 49
RECEIVE_BUFFER = 4 << 20
SEND_BUFFER = 2 << 20
NO_THREAD = "no thread can be started: raise the limit on processes (ulimit -u)"
_REMEDIES = {
    errno.EADDRINUSE: "stop the program that holds it, or use another port or address",
    errno.EADDRNOTAVAIL: "give the interface an IPv4 address",
    errno.EACCES: "run as root, or grant the capability named in docs/install.md",
    errno.EPERM: "run as root, or grant the capability named in docs/install.md",
    errno.EMFILE: "raise the limit on open files (ulimit -n)",
    errno.ENFILE: "close files elsewhere on this host",
    errno.ENOBUFS: "raise net.core.optmem_max",
    errno.ENODEV: "check that the interface still exists",
    errno.ENETUNREACH: "check the interface's address and link",
}


@contextlib.contextmanager
def explained(action: str) -> Iterator[None]:
    """Turn the kernel's refusal of `action` into a `NetworkError` with a remedy."""
    try:
        yield
    except OSError as error:
        remedy = _REMEDIES.get(error.errno or 0)
        cause = (error.strerror or str(error)).lower()
        raise NetworkError(f"cannot {action}: {cause}" + (f": {remedy}" if remedy else "")) from error


@contextlib.contextmanager
def shortages(action: str) -> Iterator[None]:
    """Explain a lack of descriptors or threads, which can strike anywhere, even in a late import."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.EMFILE, errno.ENFILE):
            raise
        with explained(action):
            raise
    except RuntimeError as error:
        if "start new thread" not in str(error):
            raise
        raise NetworkError(f"cannot {action}: {NO_THREAD}") from error


@contextlib.contextmanager
def new_socket(family: int = socket.AF_INET, kind: int = socket.SOCK_DGRAM) -> Iterator[socket.socket]:
    """A non-blocking socket that is closed only if setting it up fails."""
    sock = socket.socket(family, kind | socket.SOCK_NONBLOCK)
    try:
        yield sock
    except BaseException:
        sock.close()
        raise


def bind_to_device(sock: socket.socket, interface: Interface) -> None:
    if not interface.index:
        # To the kernel 0 means any interface.
        raise OSError(errno.ENODEV, "the interface is gone")
    sock.setsockopt(socket.SOL_SOCKET, _SO_BINDTOIFINDEX, interface.index)


def enlarge(sock: socket.socket, option: int) -> None:
    """`option` is SO_RCVBUF or SO_SNDBUF. Without CAP_NET_ADMIN the kernel's maximum is what we get."""
    forced, size = (
        (_SO_RCVBUFFORCE, RECEIVE_BUFFER) if option == socket.SO_RCVBUF else (_SO_SNDBUFFORCE, SEND_BUFFER)
    )
    try:
        sock.setsockopt(socket.SOL_SOCKET, forced, size)
    except PermissionError:
        sock.setsockopt(socket.SOL_SOCKET, option, size)


def set_class(
    sock: socket.socket, interface: Interface, qos: int, ttl: int, priority: int | None = None
) -> None:
    """DSCP, queue, TTL and way out."""
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, qos << 5)
    # After the TOS, which sets a priority of its own. Above 6 takes a capability.
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, qos if priority is None else priority)
    except PermissionError:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, min(qos, 6))
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, ttl)
    if sock.type == socket.SOCK_DGRAM:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, _membership(interface, 0))


def _membership(interface: Interface, group: int) -> bytes:
    return group.to_bytes(4) + interface.address.to_bytes(4) + struct.pack("i", interface.index)


def join(sock: socket.socket, interface: Interface, group: int) -> None:
    sock.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, _membership(interface, group))


def rejoin(sock: socket.socket, interface: Interface, group: int) -> None:
    """Report the membership again: a switch forgets it with the link."""
    with contextlib.suppress(OSError):
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_DROP_MEMBERSHIP, _membership(interface, group))
    with contextlib.suppress(OSError):
        join(sock, interface, group)


def may_use_raw_sockets() -> bool:
    with explained("open a packet socket"):
        try:
            socket.socket(socket.AF_PACKET, socket.SOCK_RAW).close()
        except PermissionError:
            return False
    return True


def group_socket(interface: Interface, group: int, port: int) -> socket.socket:
    """Receives one group on one interface, beside other programs. Closing it leaves the group."""
    with explained(f"join {ip_text(group)} port {port} on {interface.name}"), new_socket() as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        enlarge(sock, socket.SO_RCVBUF)
        bind_to_device(sock, interface)
        sock.bind((ip_text(group), port))
        join(sock, interface, group)
        return sock


def claim_port(interface: Interface, port: int, protocol: str = "udp") -> socket.socket:
    """A token that only one session can hold: two sockets on a unicast port would split its traffic."""
    with explained(f"use port {port} of {ip_text(interface.address)}"), new_socket(socket.AF_UNIX) as token:
        # An abstract name belongs to the network namespace and goes with the process.
        token.bind(f"\0trdp/{protocol}/{interface.index}/{interface.address}/{port}")
        return token


def unicast_socket(interface: Interface, port: int) -> socket.socket:
    """Receives what is sent to our own address. Take `claim_port` first. It outranks a standby socket."""
    with explained(f"use port {port} of {ip_text(interface.address)}"), new_socket() as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
        enlarge(sock, socket.SO_RCVBUF)
        bind_to_device(sock, interface)
        sock.bind((ip_text(interface.address), port))
        return sock


def standby_socket(interface: Interface, port: int) -> socket.socket | None:
    """For answers that a session gives unasked: None if the port is in use; it yields to a claim."""
    if not interface.address:
        return None
    with explained(f"use port {port} of {ip_text(interface.address)}"), new_socket() as sock:
        try:
            sock.bind((ip_text(interface.address), port))
        except OSError:
            sock.close()
            return None
        # Set after binding, so that we came in alone but others can still come in after us.
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        return sock


def has_wildcard_user(port: int) -> bool:
    """Whether a program has bound this port on every address. A standby socket would take its unicast."""
    with contextlib.suppress(OSError), open("/proc/thread-self/net/udp") as table:
        return f": 00000000:{port:04X} " in table.read()
    return False
