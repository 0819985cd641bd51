"""From captured frames to telegrams."""

import logging
import os
import struct
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

from trdp._errors import DecodeError
from trdp._units import ip_text
from trdp.analysis._packets import LINK_TYPES, TCP, Fragments, Packet, parse_packet
from trdp.analysis._pcap import Frame, read_frames
from trdp.analysis._tcp import Connections
from trdp.wire.pdu import MD_PORT, PD_PORT, Pdu, decode

log = logging.getLogger(__name__)

PD_PORTS = (PD_PORT, 20548)
MD_PORTS = (MD_PORT, 20550)
PORTS = PD_PORTS + MD_PORTS
_unpack_ports = struct.Struct(">HH").unpack_from


@dataclass(slots=True, kw_only=True)
class Captured:
    """A telegram in a capture, or a bad frame on a TRDP port: exactly one of `pdu` and `error` is set."""

    frame: int
    """Counted from 1, as in Wireshark. The last one, if the telegram took several."""
    time_ns: int | None
    """Unix time, as capture files have it."""
    interface: str | None
    source: str
    source_port: int
    destination: str
    port: int
    transport: str
    vlan: int | None
    pcp: int | None
    pdu: Pdu | None
    error: DecodeError | None


def udp_payload(packet: Packet) -> bytes | DecodeError:
    length = int.from_bytes(packet.payload[4:6])
    if packet.missing and packet.pieces:
        return DecodeError(
            "fragments_missing", f"only {len(packet.pieces)} of its IP fragments were captured"
        )
    if packet.missing:
        return DecodeError("cut_by_capture", f"the capture lacks the frame's last {packet.missing} bytes")
    if not 8 <= length <= len(packet.payload):
        return DecodeError("bad_frame", "the UDP length is wrong")
    return packet.payload[8:length]


def captured(packet: Packet, content: bytes | DecodeError) -> Captured:
    pdu = error = None
    if isinstance(content, DecodeError):
        error = content
    else:
        try:
            pdu = decode(content)
        except DecodeError as caught:
            error = caught
    source_port, port = _unpack_ports(packet.payload)
    return Captured(
        frame=packet.number,
        time_ns=packet.frame.time_ns,
        interface=packet.frame.interface,
        source=ip_text(packet.source),
        source_port=source_port,
        destination=ip_text(packet.destination),
        port=port,
        transport="tcp" if packet.protocol == TCP else "udp",
        vlan=None if packet.tci is None else packet.tci & 0xFFF,
        pcp=None if packet.tci is None else packet.tci >> 13,
        pdu=pdu,
        error=error,
    )


class Dissector:
    """Holds only unfinished fragments and TCP messages, both bounded."""

    def __init__(self, ports: Collection[int] = PORTS) -> None:
        self.frames = 0
        self._ports = frozenset(ports)
        self._fragments = Fragments()
        self._connections = Connections()
        self._warned: set[int] = set()

    def packets(self, frame: Frame) -> list[Packet]:
        """The whole packets from or to a TRDP port that this frame completes."""
        self.frames += 1
        packet = parse_packet(self.frames, frame)
        if packet is not None:
            return self._ours(self._fragments.add(packet) if packet.fragment else (packet,))
        if frame.link_type not in LINK_TYPES and frame.link_type not in self._warned:
            self._warned.add(frame.link_type)
            log.warning("frames of link type %d are passed over: capture on Ethernet", frame.link_type)
        return []

    def feed(self, frame: Frame) -> list[Captured]:
        return self._telegrams(self.packets(frame))

    def read(self, frames: Iterable[Frame]) -> Iterator[Captured]:
        """Every telegram, and at the end a mark for each that stayed unfinished."""
        for frame in frames:
            yield from self.feed(frame)
        yield from self._telegrams(self.unfinished())
        for found in self._connections.finish():
            yield captured(*found)

    def unfinished(self) -> list[Packet]:
        """Give up the datagrams that still lack fragments."""
        return self._ours(self._fragments.finish())

    def _ours(self, packets: Iterable[Packet]) -> list[Packet]:
        ports = self._ports
        return [p for p in packets if len(p.payload) >= 4 and not ports.isdisjoint(_unpack_ports(p.payload))]

    def _telegrams(self, packets: list[Packet]) -> list[Captured]:
        telegrams = []
        for packet in packets:
            if packet.protocol == TCP:
                telegrams += [captured(*found) for found in self._connections.add(packet)]
            else:
                telegrams.append(captured(packet, udp_payload(packet)))
        return telegrams


def read_capture(path: str | os.PathLike[str], *, ports: Collection[int] = PORTS) -> Iterator[Captured]:
    """Stream the telegrams and bad frames of a pcap or pcapng file, gzipped or not."""
    with open(path, "rb") as file:
        yield from Dissector(ports).read(read_frames(file, os.fspath(path)))
