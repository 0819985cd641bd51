"""Ethernet, 802.1Q, IPv4 and UDP around a telegram, for raw sockets."""

import struct
from dataclasses import dataclass
from typing import NamedTuple

from trdp._errors import DecodeError

ETH_IPV4 = 0x0800
ETH_VLAN = 0x8100
IP_UDP_SIZE = 28
_IP = struct.Struct(">BBHHHBBHII")
_UDP = struct.Struct(">HHHH")
_DONT_FRAGMENT = 0x4000


def multicast_mac(group: int) -> bytes:
    return b"\x01\x00\x5e" + (group & 0x7FFFFF).to_bytes(3)


def _sum(data: bytes, start: int = 0) -> int:
    """The ones' complement sum of 16-bit words: 2^16 is 1 modulo 65535."""
    return ((int.from_bytes(data) << 8 * (len(data) & 1)) + start) % 0xFFFF


@dataclass(frozen=True, slots=True, kw_only=True)
class Envelope:
    """Everything in a frame that is not the telegram."""

    source_mac: bytes
    destination_mac: bytes
    source: int
    destination: int
    source_port: int
    port: int
    vlan: int | None = None
    pcp: int = 0
    ttl: int = 64

    def headers(self, datagram: bytes) -> bytes:
        """What goes before `datagram`, with both checksums."""
        tag = b"" if self.vlan is None else struct.pack(">HH", ETH_VLAN, self.pcp << 13 | self.vlan)
        length = 8 + len(datagram)
        start = 0x45, self.pcp << 5, 20 + length, 0, _DONT_FRAGMENT, self.ttl, 17
        addresses = self.source, self.destination
        ip = _IP.pack(*start, -_sum(_IP.pack(*start, 0, *addresses)) % 0xFFFF, *addresses)
        total = _sum(datagram, sum(addresses) + 17 + 2 * length + self.source_port + self.port)
        udp = _UDP.pack(self.source_port, self.port, length, 0xFFFF - total)
        return b"".join((self.destination_mac, self.source_mac, tag, ETH_IPV4.to_bytes(2), ip, udp))


class Udp(NamedTuple):
    source: int
    destination: int
    source_port: int
    port: int
    payload: bytes


def split_ethernet(frame: bytes) -> tuple[int, int | None, int]:
    """The EtherType, the innermost tag's TCI if there is one, and where the payload starts."""
    at, tci = 12, None
    while (ether_type := int.from_bytes(frame[at : at + 2])) in (ETH_VLAN, 0x88A8):
        tci = int.from_bytes(frame[at + 2 : at + 4])
        at += 4
    return ether_type, tci, at + 2


def parse_udp(frame: bytes, at: int, *, verify: bool = True) -> Udp:
    """Read the unfragmented IPv4 and UDP packet at `at`. `verify` tests the UDP checksum, if it has one."""
    if len(frame) < at + IP_UDP_SIZE:
        raise DecodeError("bad_frame", "the frame is too short for IPv4 and UDP")
    first, _, total, _, fragment, _, protocol, _, source, destination = _IP.unpack_from(frame, at)
    udp_at = at + 4 * (first & 15)
    if not 0x45 <= first <= 0x4F or protocol != 17 or fragment & 0x3FFF:
        raise DecodeError("bad_frame", "the frame is not one whole IPv4 UDP datagram")
    if not udp_at + 8 <= at + total <= len(frame) or _sum(frame[at:udp_at]):
        raise DecodeError("bad_frame", "the IPv4 length or checksum is wrong")
    source_port, port, length, checksum = _UDP.unpack_from(frame, udp_at)
    end = udp_at + length
    if length < 8 or end > at + total:
        raise DecodeError("bad_frame", "the UDP length is wrong")
    if verify and checksum and _sum(frame[udp_at:end], source + destination + 17 + length):
        raise DecodeError("bad_frame", "the UDP checksum is wrong")
    return Udp(source, destination, source_port, port, frame[udp_at + 8 : end])
