"""From captured frames of any link type to IPv4 packets, and from fragments to whole ones."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from trdp._units import SECOND
from trdp.analysis._pcap import ETHERNET, Frame
from trdp.wire.frame import ETH_IPV4, split_ethernet

MAX_FRAGMENTED = 256
MAX_FRAGMENTS = 256
MAX_FRAGMENT_AGE_NS = 30 * SECOND
TCP, UDP = 6, 17

_IP = struct.Struct(">BxHHHxBxxII")
_COOKED, _COOKED2 = 113, 276
# BSD and OpenBSD loopback, and three numbers for raw IP: where the IP header starts.
_BARE = {0: 4, 108: 4, 12: 0, 101: 0, 228: 0}
LINK_TYPES = {ETHERNET, _COOKED, _COOKED2, *_BARE}
_MORE_FRAGMENTS = 0x2000


@dataclass(slots=True)
class Packet:
    number: int
    frame: Frame
    ip_at: int
    tci: int | None
    source: int
    destination: int
    protocol: int
    identification: int
    fragment: int
    """The more-fragments flag and the offset: 0 for a whole packet."""
    payload: bytes
    missing: int
    """Bytes that the header claims and the capture lacks."""
    pieces: "tuple[Packet, ...]" = ()
    """The fragments that it was put together from."""


def parse_packet(number: int, frame: Frame) -> Packet | None:
    """None unless the frame holds IPv4 with UDP or TCP. Checksums are not tested: offloading spoils them."""
    data, link_type = frame.data, frame.link_type
    if link_type == ETHERNET:
        ether_type, tci, at = split_ethernet(data)
    elif link_type == _COOKED:
        ether_type, tci, at = split_ethernet(data[2:])
        at += 2
    elif link_type == _COOKED2:
        ether_type, tci, at = split_ethernet(bytes(12) + data[:2] + data[20:])
        at += 6
    elif link_type in _BARE:
        ether_type, tci, at = ETH_IPV4, None, _BARE[link_type]
    else:
        return None
    if ether_type != ETH_IPV4 or len(data) < at + _IP.size:
        return None
    first, total, identification, fragment, protocol, source, destination = _IP.unpack_from(data, at)
    if not 0x45 <= first <= 0x4F or protocol not in (UDP, TCP):
        return None
    # Segmentation offload leaves the length 0.
    end = at + total if total else len(data)
    payload = data[at + 4 * (first & 15) : end]
    ip = source, destination, protocol, identification, fragment & 0x3FFF
    return Packet(number, frame, at, tci, *ip, payload, max(end - len(data), 0))


@dataclass(slots=True)
class _Datagram:
    started_ns: int
    pieces: dict[int, Packet] = field(default_factory=dict)
    held: int = 0
    size: int | None = None

    def joined(self) -> Packet:
        """As much as follows the start without a gap."""
        pieces = sorted(self.pieces.items())
        payload = bytearray()
        for offset, piece in pieces:
            if offset <= len(payload):
                payload[offset : offset + len(piece.payload)] = piece.payload
        return replace(
            max(self.pieces.values(), key=lambda piece: piece.number),
            fragment=0,
            payload=bytes(payload),
            missing=1 if self.size is None else max(self.size - len(payload), 0),
            pieces=tuple(piece for _, piece in pieces),
        )


class Fragments:
    """A datagram that is given up comes out too, with `missing` set, so that it can be marked."""

    def __init__(self) -> None:
        self._datagrams: dict[tuple[object, ...], _Datagram] = {}

    def add(self, packet: Packet) -> Iterator[Packet]:
        now_ns = packet.frame.time_ns or 0
        datagrams = self._datagrams
        link = packet.frame.interface, packet.tci
        key = *link, packet.source, packet.destination, packet.protocol, packet.identification
        while datagrams:
            oldest = next(iter(datagrams))
            full = len(datagrams) >= MAX_FRAGMENTED and key not in datagrams
            if not full and abs(now_ns - datagrams[oldest].started_ns) <= MAX_FRAGMENT_AGE_NS:
                break
            yield datagrams.pop(oldest).joined()
        datagram = datagrams.setdefault(key, _Datagram(now_ns))
        offset = (packet.fragment & 0x1FFF) * 8
        if offset in datagram.pieces:
            return
        datagram.pieces[offset] = packet
        datagram.held += len(packet.frame.data)
        if not packet.fragment & _MORE_FRAGMENTS:
            datagram.size = offset + len(packet.payload) + packet.missing
        overfull = len(datagram.pieces) >= MAX_FRAGMENTS or datagram.held > 2 * 0xFFFF
        if overfull or (datagram.size is not None and datagram.held >= datagram.size):
            whole = datagram.joined()
            if overfull or not whole.missing:
                del datagrams[key]
                yield whole

    def finish(self) -> Iterator[Packet]:
        while self._datagrams:
            yield self._datagrams.pop(next(iter(self._datagrams))).joined()
