"""Several SDTv4 VDPs in one TSN frame. The record layout is an assumption (docs/sdt.md)."""

import struct
from collections.abc import Mapping

from trdp._units import U32, in_range
from trdp.sdt._vdp import Reason, SdtError

_RECORD = struct.Struct(">IH2x")


def pack(parts: Mapping[int, bytes]) -> bytes:
    """Payloads by ComId as one block, for a publisher whose `sdt` is a mapping."""
    return b"".join(
        _RECORD.pack(in_range(com_id, "a ComId", 0, U32), in_range(len(part), "a part's size", 0, 0xFFFF))
        + part
        for com_id, part in parts.items()
    )


def unpack(data: bytes) -> dict[int, bytes]:
    """The reverse of `pack`."""
    parts: dict[int, bytes] = {}
    at = 0
    while at + _RECORD.size <= len(data):
        com_id, size = _RECORD.unpack_from(data, at)
        if com_id in parts:
            break
        at += _RECORD.size + size
        parts[com_id] = bytes(data[at - size : at])
    if at != len(data):
        raise SdtError(
            Reason.SIZE.value, "the data is not one whole record per ComId: make it with trdp.sdt.pack"
        )
    return parts
