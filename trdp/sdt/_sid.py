"""The two CRCs, and the source identifier (SID) that starts them. A SID is never transmitted."""

import functools
import struct
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias
from uuid import UUID

from trdp._errors import ParameterError
from trdp._units import U32, in_range


@functools.cache
def _crc(polynomial: int) -> Callable[[bytes, int], int]:
    import crcmod  # Not at import: most programs use no SDT.

    function: Callable[[bytes, int], int] = crcmod.mkCrcFun(polynomial, initCrc=U32, rev=False, xorOut=0)
    return function


def sc32(data: bytes, start: int = U32) -> int:
    """SC-32, the CRC of the safety code. It is not the CRC of the TRDP header."""
    return _crc(0x1F4ACFB13)(data, start)


def second_crc(data: bytes, start: int = U32) -> int:
    return _crc(0x1A833982B)(data, start)


@dataclass(frozen=True, slots=True)
class SidV4:
    """The start values of SDTv4's CRCs. Variant 1 has one CRC, variant 2 has two."""

    crc1: int
    crc2: int | None = None

    def __post_init__(self) -> None:
        in_range(self.crc1, "crc1", 0, U32)
        if self.crc2 is not None:
            in_range(self.crc2, "crc2", 0, U32)


Sid: TypeAlias = int | SidV4


def uuid_bytes(consist_uuid: bytes | UUID) -> bytes:
    if isinstance(consist_uuid, UUID):
        return consist_uuid.bytes
    if not isinstance(consist_uuid, bytes | bytearray | memoryview) or len(bytes(consist_uuid)) != 16:
        raise ParameterError(f"consist_uuid is {consist_uuid!r}: give 16 bytes or a uuid.UUID")
    return bytes(consist_uuid)


def _identity(smi: int, variant: int, protocol: int, uuid: bytes, stc: int) -> bytes:
    in_range(smi, "smi", 0, U32)
    in_range(stc, "stc", 0, U32)
    return struct.pack(">IHH16sI", smi, variant, protocol, uuid, stc)


def sid(smi: int, consist_uuid: bytes | UUID, stc: int, *, truncate_uuid: bool = False) -> int:
    """The SDTv2 SID of a safe message identifier, in one consist and one train composition.

    `truncate_uuid` zeroes the UUID from its first zero byte on, as TCNOpen's SDTv2 library does.
    """
    uuid = uuid_bytes(consist_uuid)
    if truncate_uuid:
        uuid = uuid.partition(b"\0")[0]
    return sc32(_identity(smi, 0, 2, uuid, stc) + bytes(4))


def sid_v4(
    smi: int,
    consist_uuid: bytes | UUID,
    stc: int,
    *,
    variant: int = 2,
    safe_func_id: int = 0,
    safe_func_version: int = 0,
    safe_channel_id: int = 0,
    safe_channel_version: int = 0,
) -> SidV4:
    """The SDTv4 start values. The order of the fields is an assumption: for another, make a `SidV4`."""
    data = _identity(smi, in_range(variant, "variant", 1, 2), 4, uuid_bytes(consist_uuid), stc)
    data += struct.pack(
        ">4H",
        in_range(safe_func_id, "safe_func_id", 0, 0xFFFF),
        in_range(safe_func_version, "safe_func_version", 0, 0xFFFF),
        in_range(safe_channel_id, "safe_channel_id", 0, 0xFFFF),
        in_range(safe_channel_version, "safe_channel_version", 0, 0xFFFF),
    )
    return SidV4(sc32(data), second_crc(data) if variant == 2 else None)
