"""What the users of AF_PACKET sockets share."""

import socket
import struct

from trdp.wire.frame import ETH_VLAN

SOL_PACKET, AUXDATA, IGNORE_OUTGOING = 263, 8, 23
# Only a socket for every EtherType still sees a frame's VLAN tag.
ETH_P_ALL = 3
AUX = struct.Struct("I12xHH")
_ADD_MEMBERSHIP, _STATISTICS, _MULTICAST, _PROMISCUOUS = 1, 6, 0, 1
_VLAN_VALID, _TPID_VALID = 0x10, 0x40


def admit(sock: socket.socket, index: int, mac: bytes = b"") -> None:
    """Have the NIC pass one multicast address or, with none, everything, while the socket is open."""
    request = struct.pack("iHH8s", index, _MULTICAST if mac else _PROMISCUOUS, len(mac), mac)
    sock.setsockopt(SOL_PACKET, _ADD_MEMBERSHIP, request)


def new_drops(sock: socket.socket) -> int:
    """Frames that found the buffer full, since the last call."""
    return int(struct.unpack("II", sock.getsockopt(SOL_PACKET, _STATISTICS, 8))[1])


def removed_tag(aux: bytes) -> bytes:
    """The VLAN tag that the kernel took off a frame, if any."""
    status, tci, tpid = AUX.unpack(aux)
    return (
        struct.pack(">HH", tpid if status & _TPID_VALID else ETH_VLAN, tci) if status & _VLAN_VALID else b""
    )
