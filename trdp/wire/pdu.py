"""The four TRDP headers. Fields are big-endian; only the header FCS is little-endian."""

import struct
from dataclasses import dataclass
from typing import TypeAlias
from zlib import crc32

from trdp._errors import DecodeError, ParameterError
from trdp._units import ip_number, ip_text

PD_PORT = 17224
MD_PORT = 17225
HEADER_SIZE = {"pd": 40, "md": 116, "tsn16": 16, "tsn20": 20}
MAX_DATA = {"pd": 1432, "md": 65388, "tsn16": 1458, "tsn20": 1458}
MAX_URI = 32
NO_SESSION = bytes(16)

# Each without its FCS.
_PD = struct.Struct(">IH2sIIIIIII")
_MD = struct.Struct(">IH2sIIIIi16sI32s32s")
_TSN = struct.Struct(">IBBHI")
_PD_TYPES = {name.encode(): name for name in ("Pd", "Pr", "Pp", "Pe", "Pt")}
_MD_TYPES = {name.encode(): name for name in ("Mn", "Mr", "Mp", "Mq", "Mc", "Me")}
TSN_TYPES = {1: "plain", 2: "safe", 3: "multi_safe", 4: "reserved"}
_TSN_CODES = {name: code for code, name in TSN_TYPES.items()}
# The CRC of any block that ends in its own CRC.
RESIDUE = 0x2144DF1C
_unpack_pd = _PD.unpack_from
# The counter of a long header, and its other fields as they are on the wire.
split_pd = struct.Struct(">I32s").unpack_from

# format, type, sequence, ComId, ETB counter, operational counter, data start, data end
Header: TypeAlias = tuple[str, str, int, int, int, int, int, int]


@dataclass(slots=True, kw_only=True)
class Pdu:
    """One telegram as it is on the wire. Fields that its format lacks are zero or empty."""

    format: str = "pd"
    """`pd`, `md`, `tsn16` or `tsn20`."""
    type: str = "Pd"
    """Two letters; for `tsn16` and `tsn20`: `plain`, `safe`, `multi_safe` or `reserved`."""
    com_id: int = 0
    sequence: int = 0
    data: bytes = b""
    minor_version: int = 0
    etb_topo_count: int = 0
    op_trn_topo_count: int = 0
    service_id: int = 0
    reply_com_id: int = 0
    reply_address: str = "0.0.0.0"
    status: int = 0
    session_id: bytes = NO_SESSION
    reply_timeout_us: int = 0
    """0 means for ever."""
    source_uri: str = ""
    destination_uri: str = ""


def padded(length: int) -> int:
    return (length + 3) & ~3


def parse_pd(datagram: bytes) -> Header:
    """Check process data in any of its formats. Builds no object: this runs for every telegram."""
    size = len(datagram)
    if size < 40 or datagram[4] != 1:
        return _parse_short(datagram)
    sequence, _, letters, com_id, etb, op, length, _, _, _ = _unpack_pd(datagram)
    kind = _PD_TYPES.get(letters)
    if kind is None and letters in _MD_TYPES:
        raise DecodeError("bad_type", "message data where process data belongs")
    if crc32(datagram[:40]) != RESIDUE:
        raise _bad_fcs()
    if kind is None:
        raise DecodeError("bad_type", f"unknown message type {letters!r}")
    if length > 1432 or not length + 40 <= size <= 1472:
        raise _bad_length("pd", length, size)
    return "pd", kind, sequence, com_id, etb, op, 40, 40 + length


def _parse_short(datagram: bytes) -> Header:
    size = len(datagram)
    if size < 16 or datagram[4] == 1:
        raise DecodeError("too_short", f"{size} bytes are too few for a header")
    if datagram[4] != 2:
        raise _bad_version(datagram)
    sequence, _, code, length, com_id = _TSN.unpack_from(datagram)
    fits16 = crc32(datagram[:16]) == RESIDUE
    fits20 = size >= 20 and crc32(datagram[:20]) == RESIDUE
    if fits16 and fits20:
        # The data or the service id happens to look like an FCS: only the size can tell.
        fits20 = size >= 20 + length
    elif not (fits16 or fits20):
        raise _bad_fcs()
    name, start = ("tsn20", 20) if fits20 else ("tsn16", 16)
    if code not in TSN_TYPES:
        raise DecodeError("bad_type", f"unknown TSN message type {code}")
    if length > MAX_DATA[name] or not start + length <= size <= start + padded(MAX_DATA[name]):
        raise _bad_length(name, length, size)
    return name, TSN_TYPES[code], sequence, com_id, 0, 0, start, start + length


def md_size(header: bytes) -> int:
    """Check the 116 bytes that begin a message and give its whole size, padding included."""
    if len(header) >= 16 and header[4] != 1:
        raise _bad_version(header)
    if len(header) < 116:
        raise DecodeError("too_short", f"{len(header)} bytes are too few for a message data header")
    if crc32(header[:116]) != RESIDUE:
        raise _bad_fcs()
    if header[6:8] not in _MD_TYPES:
        raise DecodeError("bad_type", f"unknown message type {header[6:8]!r}")
    length = int.from_bytes(header[20:24])
    if length > MAX_DATA["md"]:
        raise _bad_length("md", length, len(header))
    return 116 + padded(length)


def decode_md(message: bytes) -> Pdu:
    md_size(message)
    sequence, version, letters, com_id, etb, op, length, status, session_id, timeout, source, destination = (
        _MD.unpack_from(message)
    )
    if not 116 + length <= len(message) <= 116 + MAX_DATA["md"]:
        raise _bad_length("md", length, len(message))
    return Pdu(
        format="md",
        type=_MD_TYPES[letters],
        com_id=com_id,
        sequence=sequence,
        data=message[116 : 116 + length],
        minor_version=version & 0xFF,
        etb_topo_count=etb,
        op_trn_topo_count=op,
        status=status,
        session_id=session_id,
        reply_timeout_us=timeout,
        source_uri=_uri_text(source) if source[0] else "",
        destination_uri=_uri_text(destination) if destination[0] else "",
    )


def decode(datagram: bytes | bytearray | memoryview) -> Pdu:
    """Read one telegram of any format, or raise `DecodeError` with the reason."""
    datagram = bytes(datagram)
    if datagram[4:7:2] == b"\x01M":
        return decode_md(datagram)
    name, kind, sequence, com_id, etb, op, start, end = parse_pd(datagram)
    pdu = Pdu(format=name, type=kind, com_id=com_id, sequence=sequence, data=datagram[start:end])
    if name == "pd":
        pdu.minor_version, pdu.etb_topo_count, pdu.op_trn_topo_count = datagram[5], etb, op
        pdu.service_id, pdu.reply_com_id, address = _unpack_pd(datagram)[7:]
        pdu.reply_address = ip_text(address)
    elif name == "tsn20":
        pdu.service_id = int.from_bytes(datagram[12:16])
    return pdu


def encode(pdu: Pdu) -> bytes:
    """The bytes of a telegram, with its FCS and padding."""
    if pdu.format not in MAX_DATA:
        raise ParameterError(f"format {pdu.format!r} is unknown: use one of {', '.join(MAX_DATA)}")
    check_size(pdu.format, pdu.com_id, len(pdu.data))
    try:
        header = _header(pdu)
    except struct.error as error:
        raise ParameterError(f"ComId {pdu.com_id}: a header field does not fit: {error}") from None
    return b"".join((header, crc32(header).to_bytes(4, "little"), pdu.data, bytes(-len(pdu.data) % 4)))


def check_size(name: str, com_id: int, size: int) -> None:
    if size > MAX_DATA[name]:
        kind, remedy = ("message", "") if name == "md" else ("process", ", or send it as message data")
        raise ParameterError(
            f"ComId {com_id}: the data is {size} bytes, but {kind} data carries at most {MAX_DATA[name]}: "
            f"split it{remedy}"
        )


def _header(pdu: Pdu) -> bytes:
    if pdu.format in ("tsn16", "tsn20") and pdu.type in _TSN_CODES:
        header = _TSN.pack(pdu.sequence, 2, _TSN_CODES[pdu.type], len(pdu.data), pdu.com_id)
        return header if pdu.format == "tsn16" else header + struct.pack(">I", pdu.service_id)
    letters = pdu.type.encode()
    topography = pdu.etb_topo_count, pdu.op_trn_topo_count
    common = pdu.sequence, 0x100 | pdu.minor_version & 0xFF, letters, pdu.com_id, *topography, len(pdu.data)
    if pdu.format == "pd" and letters in _PD_TYPES:
        return _PD.pack(*common, pdu.service_id, pdu.reply_com_id, ip_number(pdu.reply_address))
    if pdu.format == "md" and letters in _MD_TYPES:
        if len(pdu.session_id) != 16:
            raise ParameterError(f"the session id is {len(pdu.session_id)} bytes: give 16")
        uris = uri_bytes(pdu.source_uri), uri_bytes(pdu.destination_uri)
        return _MD.pack(*common, pdu.status, pdu.session_id, pdu.reply_timeout_us, *uris)
    raise ParameterError(f"format {pdu.format} has no message type {pdu.type!r}")


def uri_bytes(uri: str, limit: int = MAX_URI) -> bytes:
    # Latin-1 maps every byte to a character, so a peer's URI goes back in a reply unchanged.
    try:
        raw = uri.encode("latin-1")
    except UnicodeEncodeError:
        raise ParameterError(f"URI {uri!r} cannot be sent: use ASCII characters") from None
    if len(raw) > limit:
        raise ParameterError(f"URI {uri!r} has {len(raw)} characters: shorten it to {limit}")
    return raw


def _uri_text(raw: bytes) -> str:
    return raw.partition(b"\0")[0].decode("latin-1")


def _bad_fcs() -> DecodeError:
    return DecodeError("bad_fcs", "the header checksum is wrong")


def _bad_version(datagram: bytes) -> DecodeError:
    return DecodeError("bad_version", f"protocol version {datagram[4]} is not known here")


def _bad_length(name: str, length: int, size: int) -> DecodeError:
    if length > MAX_DATA[name]:
        return DecodeError("too_long", f"the header claims {length} data bytes; the most is {MAX_DATA[name]}")
    if size > HEADER_SIZE[name] + length:
        return DecodeError("too_long", f"{size} bytes are more than any telegram of this format")
    there = size - HEADER_SIZE[name]
    return DecodeError("truncated", f"the header claims {length} data bytes, but {there} follow")
