"""What the kernel says about a network interface. By ioctl: pyroute2 takes too long to import."""

import array
import contextlib
import fcntl
import os
import socket
import struct
from dataclasses import dataclass

from trdp._errors import NetworkError, ParameterError
from trdp._units import ip_number, ip_text

_SIOCGIFCONF, _SIOCGIFFLAGS, _SIOCGIFMTU, _SIOCGIFHWADDR = 0x8912, 0x8913, 0x8921, 0x8927
_SIOCGIFNETMASK, _SIOCGARP, _ATF_COM = 0x891B, 0x8954, 2
_SIOCETHTOOL, _ETHTOOL_GLINK = 0x8946, 0xA
_IFF_LOOPBACK, _IFF_RUNNING = 0x8, 0x40
_IFREQ_SIZE = 40 if struct.calcsize("P") == 8 else 32
_MAX_ADDRESSES = 4096


@dataclass(frozen=True, slots=True, kw_only=True)
class Interface:
    name: str
    index: int
    address: int
    """Our own IPv4 address on it; 0 if it has none."""
    netmask: int = 0xFFFFFF00
    mac: bytes = bytes(6)
    mtu: int = 1500
    loopback: bool = False
    up: bool = True
    vlan: int | None = None
    """Set if this is a VLAN device, on `parent`."""
    parent: str | None = None


def _ask(sock: socket.socket, request: int, name: str, argument: bytes = b"") -> bytes:
    return fcntl.ioctl(sock, request, struct.pack("16s24s", os.fsencode(name), argument))[16:]


def _addresses(sock: socket.socket) -> list[tuple[str, int]]:
    buffer = array.array("B", bytes(_IFREQ_SIZE * _MAX_ADDRESSES))
    reply = fcntl.ioctl(sock, _SIOCGIFCONF, struct.pack("iP", len(buffer), buffer.buffer_info()[0]))
    raw = buffer[: struct.unpack("iP", reply)[0]].tobytes()
    return [
        (
            os.fsdecode(raw[at : at + 16].partition(b"\0")[0]).partition(":")[0],
            int.from_bytes(raw[at + 20 : at + 24]),
        )
        for at in range(0, len(raw), _IFREQ_SIZE)
    ]


def _has_carrier(sock: socket.socket, name: str, flags: int) -> bool:
    # The driver knows at once what the flag may show only a second later.
    answer = array.array("I", [_ETHTOOL_GLINK, 0])
    try:
        _ask(sock, _SIOCETHTOOL, name, struct.pack("P", answer.buffer_info()[0]))
    except OSError:
        return bool(flags & _IFF_RUNNING)
    return bool(answer[1])


def _vlan(name: str) -> tuple[int | None, str | None]:
    with contextlib.suppress(OSError), open("/proc/thread-self/net/vlan/config") as table:
        for line in table:
            fields = [field.strip() for field in line.split("|")]
            if len(fields) == 3 and fields[0] == name:
                return int(fields[1]), fields[2]
    return None, None


def find_interface(wanted: str) -> Interface:
    """By name, or by one of our own IPv4 addresses."""
    if not isinstance(wanted, str):
        raise ParameterError(f"interface is {wanted!r}: give a name such as 'eth0', or an own IPv4 address")
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        known = _addresses(sock)
        try:
            address = ip_number(wanted)
        except ParameterError:
            name, address = wanted, next((own for owner, own in known if owner == wanted), 0)
        else:
            name = next((owner for owner, own in known if own == address), "lo" * (address >> 24 == 127))
            if not name:
                choice = ", ".join(f"{ip_text(own)} ({owner})" for owner, own in known) or "none"
                raise NetworkError(f"{wanted} is not an address of this host: use one of {choice}")
        try:
            index = socket.if_nametoindex(name)
            flags = struct.unpack_from("H", _ask(sock, _SIOCGIFFLAGS, name))[0]
            mtu = struct.unpack_from("i", _ask(sock, _SIOCGIFMTU, name))[0]
            mac = _ask(sock, _SIOCGIFHWADDR, name)[2:8]
            up = _has_carrier(sock, name, flags)
            own = struct.pack("HH4s", socket.AF_INET, 0, address.to_bytes(4))
            netmask = int.from_bytes(_ask(sock, _SIOCGIFNETMASK, name, own)[4:8]) if address else 0
        except (OSError, ValueError):
            choice = ", ".join(name for _, name in socket.if_nameindex())
            raise NetworkError(f"there is no interface {wanted!r}: use one of {choice}") from None
    vlan, parent = _vlan(name)
    return Interface(
        name=name,
        index=index,
        address=address,
        netmask=netmask,
        mac=mac,
        mtu=mtu,
        loopback=bool(flags & _IFF_LOOPBACK),
        up=up,
        vlan=vlan,
        parent=parent,
    )


def neighbour_mac(interface: Interface, address: int) -> bytes | None:
    """From the kernel's ARP table."""
    request = struct.pack(
        "HH4s8x16x4x16x16s", socket.AF_INET, 0, address.to_bytes(4), os.fsencode(interface.name)
    )
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        try:
            reply = fcntl.ioctl(sock, _SIOCGARP, request)
        except OSError:
            return None
    return reply[18:24] if struct.unpack_from("i", reply, 32)[0] & _ATF_COM else None
