"""scapy layers for the four headers. Loading this module binds them to the TRDP ports."""

import zlib
from typing import Any, ClassVar

from scapy.fields import (
    ByteEnumField,
    ByteField,
    IntField,
    IPField,
    ShortField,
    SignedIntField,
    StrFixedLenField,
    XLEIntField,
    XShortField,
    XStrFixedLenField,
)
from scapy.layers.inet import TCP, UDP
from scapy.packet import Packet, Padding, Raw, bind_bottom_up, bind_top_down

from trdp._errors import DecodeError
from trdp.analysis._dissect import MD_PORTS, PORTS
from trdp.wire.pdu import HEADER_SIZE, MAX_URI, MD_PORT, NO_SESSION, PD_PORT, TSN_TYPES, md_size, parse_pd


class _Header(Packet):
    """The data is the layer's payload. `length`, `fcs` and the padding are computed unless given."""

    length_at: ClassVar[slice]

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        header = bytearray(pkt)
        if self.length is None:
            header[self.length_at] = len(pay).to_bytes(len(header[self.length_at]))
        if self.fcs is None:
            header[-4:] = zlib.crc32(header[:-4]).to_bytes(4, "little")
        # A dissected telegram brings its own padding, which need not be zero.
        return bytes(header) + pay + (b"" if Padding in self else bytes(-len(pay) % 4))

    def extract_padding(self, s: bytes) -> tuple[bytes, bytes]:
        return s[: self.length], s[self.length :]

    def mysummary(self) -> str:
        return self.sprintf(f"{self.name} %type% ComId %com_id% seq %sequence%")


def _long(kind: bytes) -> list[Any]:
    return [
        IntField("sequence", 0),
        XShortField("version", 0x0100),
        StrFixedLenField("type", kind, 2),
        IntField("com_id", 0),
        IntField("etb_topo_count", 0),
        IntField("op_trn_topo_count", 0),
        IntField("length", None),
    ]


def _short() -> list[Any]:
    return [
        IntField("sequence", 0),
        ByteField("version", 2),
        ByteEnumField("type", 1, TSN_TYPES),
        ShortField("length", None),
        IntField("com_id", 0),
    ]


class PdLayer(_Header):
    """The 40-byte header: Pd, Pr, Pp, Pe and Pt."""

    name = "TRDP PD"
    length_at = slice(20, 24)
    fields_desc: ClassVar[list[Any]] = [
        *_long(b"Pd"),
        IntField("service_id", 0),
        IntField("reply_com_id", 0),
        IPField("reply_address", "0.0.0.0"),
        XLEIntField("fcs", None),
    ]


class MdLayer(_Header):
    """The 116-byte header of message data."""

    name = "TRDP MD"
    length_at = slice(20, 24)
    fields_desc: ClassVar[list[Any]] = [
        *_long(b"Mn"),
        SignedIntField("status", 0),
        XStrFixedLenField("session_id", NO_SESSION, 16),
        IntField("reply_timeout_us", 0),
        StrFixedLenField("source_uri", b"", MAX_URI),
        StrFixedLenField("destination_uri", b"", MAX_URI),
        XLEIntField("fcs", None),
    ]

    def answers(self, other: Packet) -> int:
        replies = self.type in (b"Mp", b"Mq", b"Me") and isinstance(other, MdLayer) and other.type == b"Mr"
        return int(replies and self.session_id == other.session_id)


class Tsn16Layer(_Header):
    """The 16-byte TSN header."""

    name = "TRDP TSN16"
    length_at = slice(6, 8)
    fields_desc: ClassVar[list[Any]] = [*_short(), XLEIntField("fcs", None)]


class Tsn20Layer(_Header):
    """The 20-byte TSN header of TCNOpen 2.x."""

    name = "TRDP TSN20"
    length_at = slice(6, 8)
    fields_desc: ClassVar[list[Any]] = [*_short(), IntField("service_id", 0), XLEIntField("fcs", None)]


class _Datagram(Packet):
    """Picks the layer for a UDP payload. A faulty telegram is dissected too: that is when one looks."""

    @classmethod
    def dispatch_hook(cls, data: bytes = b"", *_: Any, **__: Any) -> type[Packet]:
        if data[4:7:2] == b"\x01M" and len(data) >= HEADER_SIZE["md"]:
            return MdLayer
        if data[4:7:2] == b"\x01P" and len(data) >= HEADER_SIZE["pd"]:
            return PdLayer
        if data[4:5] != b"\x02" or len(data) < HEADER_SIZE["tsn16"]:
            return Raw
        try:
            return Tsn20Layer if parse_pd(data)[0] == "tsn20" else Tsn16Layer
        except DecodeError:
            return Tsn20Layer if len(data) >= 20 + int.from_bytes(data[6:8]) else Tsn16Layer


class _Segment(Packet):
    """Only a TCP segment that starts with a sound header starts a message."""

    @classmethod
    def dispatch_hook(cls, data: bytes = b"", *_: Any, **__: Any) -> type[Packet]:
        try:
            md_size(data)
        except DecodeError:
            return Raw
        return MdLayer


for _side in ("dport", "sport"):
    for _port in PORTS:
        bind_bottom_up(UDP, _Datagram, **{_side: _port})
    for _port in MD_PORTS:
        bind_bottom_up(TCP, _Segment, **{_side: _port})
for _layer in (PdLayer, Tsn16Layer, Tsn20Layer):
    bind_top_down(UDP, _layer, sport=PD_PORT, dport=PD_PORT)
bind_top_down(UDP, MdLayer, sport=MD_PORT, dport=MD_PORT)
bind_top_down(TCP, MdLayer, dport=MD_PORT)
