"""The state of one subscription."""

from collections import Counter, deque
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from trdp.engine.policing import Meter
from trdp.engine.sequence import Run
from trdp.engine.sources import Ranges, in_ranges
from trdp.engine.topography import Topography
from trdp.wire.pdu import Header

if TYPE_CHECKING:
    from trdp.sdt._channel import Checker

# Header, datagram, source, receive timestamp, plane, and the payload if SDT has validated it.
# A plain tuple, because most telegrams are overwritten unread. Successive records may share one header,
# so the counter in it does not count.
Record: TypeAlias = tuple[Header, bytes, int, int, int, Any]


class Scope(NamedTuple):
    """Where a telegram arrived. 0 stands for our own address, and for no VLAN."""

    group: int = 0
    vlan: int = 0


def sequence_of(record: Record) -> int:
    return int.from_bytes(record[1][:4])


def data_of(record: Record) -> Any:
    header = record[0]
    return record[1][header[6] : header[7]] if record[5] is None else record[5]


@dataclass(slots=True, kw_only=True, eq=False)
class Inbox:
    com_id: int | None
    """None takes every ComId, whatever its topography counters."""
    scopes: tuple[Scope, ...] = ()
    sources: Ranges = ()
    topography: Topography = field(default_factory=Topography)
    timeout_ns: int = 0
    changes_only: bool = False
    room: int | None = None
    """The length of the queue. None until somebody reads it: then it has a share of a common budget."""
    queues: bool = True
    polled: bool = False
    wants_calls: bool = False
    meter: Meter | None = None
    checker: "Checker | None" = None
    owner: Any = None

    latest: Record | None = None
    queue: deque[Record] = field(default_factory=deque)
    runs: dict[tuple[int, str, int], Run] = field(default_factory=dict)
    """By sender, message type and ComId."""
    swept_ns: int = 0
    heard_ns: int = 0
    timed_out: bool = False
    watched: bool = False
    """Whether its timeout is among the receiver's timers."""
    remind_ns: int = 0
    """When a topography mismatch is next worth a notice."""
    closed: bool = False
    unchecked: Record | None = None
    """The newest telegram, which the SDT sink will see at its next sample."""
    sampled: bytes | None = None
    sample_due_ns: int = 0
    safe: bool | None = None
    """What the application was last told."""

    received: int = 0
    missed: int = 0
    duplicates: int = 0
    restarts: int = 0
    timeouts: int = 0
    overflowed: int = 0
    dropped: Counter[str] = field(default_factory=Counter)

    def hears(self, sender: int, source: int) -> bool:
        """By its address on the first plane, or on the plane that it came by."""
        return in_ranges(self.sources, sender) or in_ranges(self.sources, source)


TALLIES = ("received", "missed", "duplicates", "restarts", "timeouts", "overflowed")
