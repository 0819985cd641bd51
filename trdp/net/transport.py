"""What carries process data, as the services see it: sockets, or the virtual network."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias

from trdp._errors import ParameterError
from trdp._units import MAX_NS, Duration, in_range, to_ns
from trdp.engine.inbox import Scope
from trdp.engine.outbox import HEADERS

if TYPE_CHECKING:
    from trdp.net.timing_log import TimingLog

Batch: TypeAlias = list[tuple[bytes, int, int]]
"""Datagrams, each with its source and its receive timestamp."""


@dataclass(frozen=True, kw_only=True)
class TsnStream:
    """Makes a publisher's telegrams TSN process data, launched at `base_time_ns + offset + n × cycle`.

    What is left out comes from the session's schedule, else from the interface's gate.
    """

    vlan: int | None = None
    pcp: int | None = None
    """7 unless the schedule says otherwise."""
    offset: Duration | None = None
    base_time_ns: int | None = None
    header: str = "tsn16"
    """`tsn16`, `tsn20` (TCNOpen 2.x) or `pt` (TCNOpen 3.0)."""
    lead: Duration = 500e-6
    """How much earlier than necessary a frame is handed to a kernel that will hold it."""
    socket_priority: int | None = None
    """Read back from the qdiscs unless given."""
    mac: str | None = None
    """The destination's, for a unicast stream whose peer does not answer ARP."""

    def __post_init__(self) -> None:
        for name, most in (("vlan", 4094), ("pcp", 7), ("socket_priority", 15), ("base_time_ns", MAX_NS - 1)):
            if getattr(self, name) is not None:
                in_range(getattr(self, name), name, 0, most)
        to_ns(self.offset or 0, "offset")
        if not 10_000 <= to_ns(self.lead, "lead") <= 400_000_000:
            raise ParameterError(f"lead is {self.lead!r}: give from 10 µs to 0.4 s")
        if self.header not in HEADERS:
            raise ParameterError(f"header {self.header!r} is unknown: use one of {', '.join(HEADERS)}")
        self._mac_bytes()

    def _mac_bytes(self) -> bytes | None:
        if self.mac is None:
            return None
        try:
            if len(raw := bytes.fromhex(self.mac.replace(":", " ").replace("-", " "))) == 6:
                return raw
        except (AttributeError, ValueError):
            pass
        raise ParameterError(f"mac is {self.mac!r}: write it as in 02:00:00:00:00:01")


@dataclass(frozen=True, kw_only=True)
class Realtime:
    """Settings for the sender's thread."""

    priority: int | None = None
    """SCHED_FIFO, 1 to 99."""
    cpu: int | None = None
    lock_memory: bool = False

    def __post_init__(self) -> None:
        if self.priority is not None:
            in_range(self.priority, "priority", 1, 99)
        if self.cpu is not None:
            in_range(self.cpu, "cpu", 0, 4095)


@dataclass(frozen=True, kw_only=True)
class Timing:
    """Who keeps a publisher's launch times, as read back from the interface."""

    mode: str
    """`nic`, `kernel`, `thread`, or `virtual` in `trdp.testing`."""
    transport: str
    """`raw`, `udp` or `virtual`."""
    detail: str

    def __str__(self) -> str:
        return f"{self.mode} timing over {self.transport}: {self.detail}"


@dataclass(frozen=True, kw_only=True)
class Route:
    """Where and when one publisher's telegrams go."""

    com_id: int
    format: str
    destinations: tuple[int, ...]
    """One for each plane."""
    qos: int
    """The PCP of a TSN stream."""
    ttl: int
    cycle_ns: int
    first_slot_ns: int = 0
    """Of a v1 stream."""
    tsn: TsnStream | None = None
    planned: bool = False
    """Whether a schedule has given the stream its place in the window."""
    max_age_ns: int = 0
    count: int = 0
    send_time: bool = False


class Extras(NamedTuple):
    realtime: Realtime | None = None
    timing_log: "TimingLog | None" = None


class Report(NamedTuple):
    """The makings of an `Event`."""

    kind: str
    message: str
    com_id: int | None = None
    interface: str | None = None


class Stream(Protocol):
    timing: Timing
    route: Route

    def put(self, datagram: bytes | None, epoch: int, put_ns: int) -> None:
        """What to send in each slot from now; None for silence. The counter restarts when `epoch` rises."""

    def shoot(self, datagram: bytes, epoch: int, at_ns: int | None) -> bool:
        """Send once, at an instant of CLOCK_TAI or now. False if too many are waiting."""

    def waiting(self) -> int:
        """Telegrams given to `shoot` that have not left."""

    def next_slot(self, after_ns: int) -> tuple[int, int]:
        """The first hand-over after a monotonic instant, and its launch time on CLOCK_TAI."""

    def redirect(self, route: Route) -> None: ...

    def counts(self) -> tuple[int, int, int, list[Mapping[str, int]]]:
        """Sent, skipped and stale; and for each plane, what was missed by reason."""

    def close(self) -> None: ...


class Outputs(Protocol):
    """Callers hold one lock around every call, the streams' too."""

    def open(self, route: Route) -> Stream: ...

    def send_now(self, plane: int, destination: int, qos: int, ttl: int, datagram: bytes) -> None:
        """Outside any cycle, as for pulls. Raises `NetworkError`."""

    def refresh(self, links: bool) -> Iterable[Report]:
        """The qdiscs or, with `links`, the interfaces have changed."""

    def gather(self) -> None:
        """Bring the counters and the timing log up to date."""

    def collect(self) -> Iterable[Report]:
        """`gather`, and say what has gone wrong since the last call. Call it every `interval_ns`."""

    @property
    def interval_ns(self) -> int | None: ...

    def close(self, forked: bool = False) -> None: ...


class Inputs(Protocol):
    """Callers hold one lock around every call."""

    roomy: bool
    """Whether the buffers can take a pause in reading."""

    def fileno(self) -> int: ...

    def listen(self, scope: Scope) -> str | None:
        """Start receiving; the result is a remark on any fallback."""

    def ignore(self, scope: Scope) -> None: ...

    def stand_by(self) -> None:
        """Receive on our own address, unless another program wants to. Call it again now and then."""

    def read(self) -> Iterator[tuple[Batch, int, Scope, bool]]:
        """A batch from each socket that has one, with its plane, its scope and whether more may wait."""

    def block(self, streams: Collection[tuple[int, int]]) -> None:
        """Have the kernel drop these pairs of ComId and source, and no others."""

    def hardware_ns(self, received_ns: int) -> int | None:
        """The NIC's timestamp for a datagram of the last `read`."""

    def refresh(self) -> Iterable[Report]: ...

    def dropped(self) -> Mapping[str, int]: ...

    def close(self) -> None: ...


class Changes(NamedTuple):
    """Sets of interface indexes."""

    links: set[int]
    went_down: set[int]
    qdiscs: set[int]
    child_qdiscs: set[int]
    overrun: bool = False


class Links(Protocol):
    def fileno(self) -> int: ...

    def read(self) -> Changes | None: ...

    def close(self) -> None: ...


class Transport(NamedTuple):
    inputs: Inputs
    outputs: Outputs
    links: Links | None


def summarise(counts: tuple[int, int, int, list[Mapping[str, int]]]) -> dict[str, Any]:
    """A stream's counters. A telegram is missed only if both planes miss it, so the better one counts."""
    sent, skipped, stale, planes = counts
    reasons = min(planes, key=lambda plane: sum(plane.values()))
    return {
        "sent": sent,
        "missed": sum(reasons.values()),
        "missed_by_reason": dict(reasons),
        "skipped": skipped,
        "stale": stale,
    }


def next_slot(route: Route, first_ns: int, lead_ns: int, after_ns: int, to_tai_ns: int) -> tuple[int, int]:
    """`Stream.next_slot` for slots that start at `first_ns` on the stream's own clock."""
    hand_over_ns = first_ns - lead_ns - (to_tai_ns if route.tsn else 0)
    if hand_over_ns <= after_ns:
        hand_over_ns += ((after_ns - hand_over_ns) // route.cycle_ns + 1) * route.cycle_ns
    return hand_over_ns, hand_over_ns + lead_ns + to_tai_ns
