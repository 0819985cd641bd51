"""A planned schedule as plain frozen values, and what a frame costs on the wire."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from trdp._errors import ParameterError
from trdp._units import SECOND
from trdp.wire.frame import IP_UDP_SIZE
from trdp.wire.pdu import HEADER_SIZE, MAX_DATA, padded

PCPS = range(8)
# Frames with a launch time use socket priority TIMED + PCP. The kernel sends IGMP at priority 7 and
# ARP at 0, and an etf queue silently drops whatever has no launch time.
TIMED = 8
# taprio refuses a launch time at the very instant a gate opens.
INSIDE_NS = 1
FULL_PACKET = 1500
# Holds ARP, an IGMP report or any gPTP message of a short path.
CONTROL_PACKET = 128
# Preamble 8, Ethernet header 14, tag 4, FCS 4, gap 12.
_FRAMING = 42
_SHORTEST_PACKET = 42
_SHORTEST_ENTRY_BYTES = 60
_NAMED = 8


class ScheduleError(ParameterError):
    """A schedule is malformed, cannot be planned, or does not suit the interface."""


def packet_ns(size: int, link_speed: int) -> int:
    """How long an IP packet of `size` bytes keeps the link busy."""
    return -(-(max(size, _SHORTEST_PACKET) + _FRAMING) * 8 * SECOND // link_speed)


def telegram_ns(size: int, link_speed: int) -> int:
    """Counts the longest header that can carry the data, so that a plan holds for each of them."""
    header = HEADER_SIZE["pd" if size <= MAX_DATA["pd"] else "tsn20"]
    return packet_ns(IP_UDP_SIZE + header + padded(size), link_speed)


def shortest_entry_ns(link_speed: int) -> int:
    """taprio refuses a gate entry shorter than this."""
    return -(-_SHORTEST_ENTRY_BYTES * 8 * SECOND // link_speed)


def format_speed(link_speed: int) -> str:
    return f"{link_speed / 1e9:g}Gb/s" if link_speed >= 10**9 else f"{link_speed / 1e6:g}Mb/s"


def name_streams(com_ids: Iterable[int]) -> str:
    ordered = sorted(set(com_ids))
    more = f" and {len(ordered) - _NAMED} more" if len(ordered) > _NAMED else ""
    return f"ComId{'s' * (len(ordered) > 1)} {', '.join(map(str, ordered[:_NAMED]))}{more}"


@dataclass(frozen=True, slots=True, kw_only=True)
class Window:
    """A part of the cycle that belongs to some PCPs alone."""

    start_ns: int
    length_ns: int
    pcp: tuple[int, ...]

    @property
    def end_ns(self) -> int:
        return self.start_ns + self.length_ns


@dataclass(frozen=True, slots=True, kw_only=True)
class Stream:
    """A cyclic telegram, launched at `base_time_ns + offset_ns + n × period_ns`."""

    com_id: int
    period_ns: int
    offset_ns: int
    size: int
    """The most data bytes it carries."""
    pcp: int
    vlan: int | None
    deadline_ns: int
    wire_ns: int
    """How long one telegram keeps the link busy."""
    pinned: bool = False
    """Its offset was given, not chosen by the planner."""
    name: str | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Gate:
    """One entry of the gate list."""

    start_ns: int
    length_ns: int
    kind: Literal["window", "streams", "guard", "other"]
    priorities: frozenset[int]
    """The socket priorities that may send: the PCP, or 8 + PCP for frames with a launch time."""

    @property
    def end_ns(self) -> int:
        return self.start_ns + self.length_ns


@dataclass(frozen=True, slots=True, kw_only=True)
class Vlan:
    """A VLAN device for ordinary traffic."""

    id: int
    name: str | None = None
    address: str | None = None


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """What `load`, `loads` and `plan` return. Times within the cycle count from `base_time_ns`."""

    cycle_ns: int
    base_time_ns: int
    """On CLOCK_TAI, with the path delay added."""
    path_delay_ns: int
    hyperperiod_ns: int | None
    """After this time all launches repeat; None if that takes over 100 years."""
    link_speed: int
    """Bits a second."""
    windows: tuple[Window, ...]
    """Those that were given and those planned around streams."""
    streams: tuple[Stream, ...] = field(repr=False)
    gates: tuple[Gate, ...] = field(repr=False)
    vlans: tuple[Vlan, ...] = ()
    warnings: tuple[str, ...] = ()

    @cached_property
    def _by_com_id(self) -> dict[int, Stream]:
        return {stream.com_id: stream for stream in self.streams}

    def stream(self, com_id: int) -> Stream | None:
        return self._by_com_id.get(com_id)

    def opening_ns(self, pcp: int) -> int | None:
        """A launch offset just inside the first window of this PCP; None if it has no window."""
        return next((window.start_ns + INSIDE_NS for window in self.windows if pcp in window.pcp), None)

    @property
    def utilisation(self) -> float:
        """The share of the link's time that the streams take."""
        return sum((stream.wire_ns / stream.period_ns for stream in self.streams), 0.0)
