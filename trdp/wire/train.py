"""What a train tells its devices: the TTDB status, and the answers of DNS and TCN-DNS."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass

from trdp._errors import DecodeError, ParameterError
from trdp.wire.pdu import uri_bytes

STATUS_COM_ID = 100
STATUS_GROUPS = ("239.255.0.0", "239.194.0.0")
TCN_DNS_REQUEST = 140
DNS_PORT = 53

_STATUS = struct.Struct(">B39xIII4x")
STATUS_CHECKED = 44
"""So many bytes of the status are under its SC-32."""
_TRAILER = bytes(16)
_TCN_HEAD = struct.Struct(">BBxx16sIIBbxB")
_TCN_ENTRY = struct.Struct(">80sxxhII")
_DNS_HEAD = struct.Struct(">HHHHHH")
_DNS_RECORD = struct.Struct(">HHIH")
_A_IN = (1, 1)
_NO_SUCH_NAME = 3


@dataclass(frozen=True, slots=True)
class Status:
    """The fields of the TTDB status telegram that an end device acts on."""

    etb_topo_count: int
    op_trn_topo_count: int
    checksum: int


def decode_status(data: bytes) -> Status:
    if len(data) < _STATUS.size:
        raise DecodeError("too_short", f"{len(data)} bytes are too few for a train status")
    version, op, checksum, etb = _STATUS.unpack_from(data)
    if version != 1:
        raise DecodeError("bad_version", f"train status version {version} is not known here")
    return Status(etb, op, checksum)


def _text(raw: bytes) -> str:
    return raw.partition(b"\0")[0].decode("latin-1")


def tcn_dns_request(etb_topo_count: int, op_trn_topo_count: int, names: Sequence[str]) -> bytes:
    head = _TCN_HEAD.pack(1, 0, b"trdp", etb_topo_count, op_trn_topo_count, 255, 0, len(names))
    return b"".join((head, *(_TCN_ENTRY.pack(uri_bytes(name, 79), 0, 0, 0) for name in names), _TRAILER))


def tcn_dns_reply(data: bytes) -> dict[str, int]:
    """The address of each name that the server knows, by the name in lower case."""
    count = data[_TCN_HEAD.size - 1] if len(data) >= _TCN_HEAD.size else 0
    end = _TCN_HEAD.size + count * _TCN_ENTRY.size
    if len(data) < end:
        raise DecodeError("truncated", f"{len(data)} bytes are too few for this TCN-DNS reply")
    if (status := _TCN_HEAD.unpack_from(data)[6]) < 0:
        raise DecodeError("refused", f"the server answers with status {status}")
    entries = _TCN_ENTRY.iter_unpack(data[_TCN_HEAD.size : end])
    return {_text(name).lower(): address for name, state, address, _ in entries if state >= 0 and address}


def dns_query(id: int, name: str) -> bytes:
    labels = name.removesuffix(".").encode("ascii", "replace").split(b".")
    if not name.isascii() or len(name) > 253 or not all(0 < len(label) < 64 for label in labels):
        raise ParameterError(f"{name!r} is not a host name: join labels of 1 to 63 ASCII characters by dots")
    question = b"".join(bytes([len(label)]) + label for label in labels) + b"\0" + struct.pack(">HH", *_A_IN)
    return _DNS_HEAD.pack(id, 0x0100, 1, 0, 0, 0) + question


def dns_answer(query: bytes, reply: bytes) -> int | None:
    """The first address in a reply; None if the name has none. `not_ours` is an answer to something else."""
    at = len(query)
    if (
        len(reply) < at
        or reply[:2] != query[:2]
        or not reply[2] & 0x80
        or reply[12:at].lower() != query[12:].lower()
    ):
        raise DecodeError("not_ours", "this is no reply to the query")
    _, flags, _, answers, _, _ = _DNS_HEAD.unpack_from(reply)
    if flags & 15 not in (0, _NO_SUCH_NAME):
        raise DecodeError("refused", f"the server answers with code {flags & 15}")
    try:
        for _ in range(answers):
            # An owner's name is skipped, so a compression pointer is never followed.
            while 0 < reply[at] < 0xC0:
                at += 1 + reply[at]
            at += 2 if reply[at] else 1
            kind, family, _, length = _DNS_RECORD.unpack_from(reply, at)
            at += _DNS_RECORD.size
            if (kind, family) == _A_IN and length == 4:
                return int(struct.unpack_from(">I", reply, at)[0]) or None
            at += length
    except (IndexError, struct.error):
        raise DecodeError("truncated", "the reply is cut short") from None
    return None
