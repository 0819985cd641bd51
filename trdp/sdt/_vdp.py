"""The vital data packet (VDP): payload, reserved bytes, user data version, counter and safety code."""

import enum
import struct
from dataclasses import dataclass

from trdp._errors import DecodeError, ParameterError
from trdp._units import U32, in_range
from trdp.sdt._sid import Sid, SidV4, sc32, second_crc

MAX_VDP_V2 = 1000
MAX_VDP_V4_SHORT = 20
MAX_VDP_V4 = 1432
_VERSION_AND_SSC = struct.Struct(">BBI")


class Reason(enum.StrEnum):
    """Why a VDP was not fresh. The names are those of the usual SDTv2 error codes."""

    OK = "ok"
    INIT = "initial"
    """The VDP that synchronises a sink. Its data is not used."""
    SIZE = "size"
    CRC = "safety_code"
    """Corrupt, or sealed with another SID: the two look the same."""
    VERSION = "version"
    DUP = "duplicate"
    LOSS = "out_of_sequence"
    """Older than the last VDP, or further ahead than the window."""
    REDUNDANCY = "redundancy"
    """The two redundant sources changed places within the guard time."""
    LTM = "latency"
    """The counter has drifted a whole window from where the periods say it should be."""
    CMTHR = "channel"
    """Corrupt VDPs come too close together."""


class SdtError(DecodeError):
    """A message failed the safety check. `reason` is `size`, `safety_code` or `version`."""


@dataclass(frozen=True, slots=True)
class Layout:
    name: str
    trailer_size: int
    code_size: int
    max_size: int

    def allows(self, size: int) -> bool:
        return self.trailer_size <= size <= self.max_size and not size % 4

    def payload(self, vdp: bytes) -> bytes:
        return vdp[: -self.trailer_size]

    def version_and_ssc(self, vdp: bytes) -> tuple[int, int]:
        version, _, ssc = _VERSION_AND_SSC.unpack_from(vdp, len(vdp) - self.code_size - _VERSION_AND_SSC.size)
        return version, ssc

    def due_code(self, vdp: bytes, sid: Sid) -> bytes:
        """What the VDP would end in if it were intact and came from `sid`."""
        return _safety_code(vdp[: -self.code_size], sid)


V2 = Layout("SDTv2", 16, 4, MAX_VDP_V2)
_V4_SHORT = Layout("SDTv4 variant 1", 12, 4, MAX_VDP_V4_SHORT)
_V4 = Layout("SDTv4 variant 2", 16, 8, MAX_VDP_V4)


def layout_of(sid: Sid) -> Layout:
    if isinstance(sid, SidV4):
        return _V4_SHORT if sid.crc2 is None else _V4
    in_range(sid, "sid", 0, U32)
    return V2


def _safety_code(covered: bytes, sid: Sid) -> bytes:
    if isinstance(sid, int):
        return sc32(covered, sid).to_bytes(4)
    first = sc32(covered, sid.crc1).to_bytes(4)
    return first if sid.crc2 is None else first + second_crc(covered + first, sid.crc2).to_bytes(4)


class Source:
    """Makes VDPs. An integer `sid` means SDTv2, a `SidV4` SDTv4."""

    def __init__(self, sid: Sid, *, version: int = 1, sub_version: int = 0, ssc: int = 0) -> None:
        self.set_sid(sid)
        self._versions = in_range(version, "version", 1, 255), in_range(sub_version, "sub_version", 0, 255)
        self._ssc = in_range(ssc, "ssc", 0, U32)

    @property
    def ssc(self) -> int:
        """The safe sequence counter of the next VDP."""
        return self._ssc

    def set_sid(self, sid: Sid) -> None:
        """After a change of topography. The counter runs on."""
        self._layout = layout_of(sid)
        self._sid = sid

    def seal(self, payload: bytes) -> bytes:
        """The next VDP. The payload's length must be a multiple of 4."""
        layout = self._layout
        check_payload(layout, len(payload))
        reserved = bytes(layout.trailer_size - layout.code_size - _VERSION_AND_SSC.size)
        covered = b"".join((payload, reserved, _VERSION_AND_SSC.pack(*self._versions, self._ssc)))
        self._ssc = (self._ssc + 1) & U32
        return covered + _safety_code(covered, self._sid)


def check_payload(layout: Layout, size: int) -> None:
    if size > (most := layout.max_size - layout.trailer_size):
        raise ParameterError(
            f"the safe data is {size} bytes, but {layout.name} carries at most {most}: split it"
        )
    if size % 4:
        raise ParameterError(f"the safe data is {size} bytes: pad it to a multiple of 4")
