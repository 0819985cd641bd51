"""Sends captured UDP telegrams again, as the frames that they were or as datagrams of our own."""

import socket
import struct
import time
from collections.abc import Iterator

from trdp._errors import DecodeError
from trdp._units import SECOND, ip_text, is_multicast
from trdp.analysis._dissect import udp_payload
from trdp.analysis._packets import Packet
from trdp.analysis._pcap import ETHERNET
from trdp.net.interface import Interface
from trdp.net.udp import bind_to_device, explained, new_socket, set_class
from trdp.wire.frame import ETH_IPV4, ETH_VLAN, _sum, multicast_mac

_LOCALHOST = 0x7F000001
_SPIN_NS = 200_000


class Pacer:
    """Keeps to the capture's clock, so that errors do not add up."""

    def __init__(self, speed: float) -> None:
        self.worst_late_ns = 0
        self._speed = speed
        self._origin_ns = self._last_ns = 0
        self._started_ns: int | None = None

    def due_ns(self, time_ns: int | None) -> int:
        """On the monotonic clock. Where the capture's clock was set back, the replay goes straight on."""
        time_ns = self._last_ns if time_ns is None else time_ns
        if self._started_ns is None or time_ns < self._last_ns - SECOND // 10:
            self._started_ns, self._origin_ns = time.monotonic_ns(), time_ns
        self._last_ns = time_ns
        return self._started_ns + round((time_ns - self._origin_ns) / self._speed)

    def wait(self, due_ns: int) -> None:
        while (left_ns := due_ns - time.monotonic_ns()) > 0:
            if left_ns > _SPIN_NS:
                time.sleep(min((left_ns - _SPIN_NS) / SECOND, 60))
        self.worst_late_ns = max(self.worst_late_ns, -left_ns)


def _finished(packet: Packet) -> bytes:
    """The IP packet. A sender's own capture has only the start of a checksum that the NIC was to finish."""
    ip = packet.frame.data[packet.ip_at :]
    udp_at, udp = 4 * (ip[0] & 15), packet.payload
    pseudo_header = packet.source + packet.destination + socket.IPPROTO_UDP + len(udp)
    if packet.fragment or int.from_bytes(udp[6:8]) != (pseudo_header % 0xFFFF or 0xFFFF):
        return ip
    return ip[: udp_at + 6] + (0xFFFF - _sum(udp)).to_bytes(2) + ip[udp_at + 8 :]


def frames_of(packet: Packet, own_mac: bytes) -> Iterator[bytes]:
    for piece in packet.pieces or (packet,):
        if piece.frame.link_type == ETHERNET:
            header = piece.frame.data[: piece.ip_at]
        else:
            # A cooked capture has not kept the destination's MAC address.
            mac = multicast_mac(piece.destination) if is_multicast(piece.destination) else b"\xff" * 6
            tag = b"" if piece.tci is None else struct.pack(">HH", ETH_VLAN, piece.tci)
            header = mac + own_mac + tag + ETH_IPV4.to_bytes(2)
        yield header + _finished(piece)


class Transmitter:
    """Frames go out unchanged, except with `to` or on loopback, where no socket would get them."""

    def __init__(self, interface: Interface, to: int | None) -> None:
        self._interface, self._to = interface, to
        self._raw = to is None and not interface.loopback
        kind = (socket.AF_PACKET, socket.SOCK_RAW) if self._raw else (socket.AF_INET, socket.SOCK_DGRAM)
        with explained(f"send on {interface.name}"), new_socket(*kind) as self._socket:
            if self._raw:
                self._socket.bind((interface.name, 0))
            else:
                bind_to_device(self._socket, interface)
            self._socket.settimeout(1.0)
        self._qos: int | None = None

    def send(self, packet: Packet) -> None:
        """Raises `DecodeError` if the capture lacks a part of it, and `OSError` if the kernel refuses."""
        payload = udp_payload(packet)
        if isinstance(payload, DecodeError):
            raise payload
        if self._raw:
            for frame in frames_of(packet, self._interface.mac):
                self._socket.send(frame)
            return
        if (qos := packet.frame.data[packet.ip_at + 1] >> 5) != self._qos:
            set_class(self._socket, self._interface, qos, 64)
            self._qos = qos
        stays = is_multicast(packet.destination) or packet.destination >> 24 == 127
        destination = self._to or (packet.destination if stays else _LOCALHOST)
        self._socket.sendto(payload, (ip_text(destination), int.from_bytes(packet.payload[2:4])))

    def close(self) -> None:
        self._socket.close()
