"""What the caller and the replier know of the network: a channel to answer on, and its counters."""

from collections import Counter
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

from trdp._errors import NetworkError, TrdpError

NEVER = 1 << 63
"""The deadline of something that has none."""
MAX_RETRIES = 2

Peer: TypeAlias = tuple[str, int]
"""Address and port."""
Marks: TypeAlias = tuple[int, int]
"""Priority class and TTL."""
DEFAULT_MARKS: Marks = (3, 64)


class Counts:
    """For one transport, UDP or TCP."""

    def __init__(self) -> None:
        self.sent = self.received = self.retries = self.repeats = 0
        self.reply_timeouts = self.confirm_timeouts = self.unanswered = self.handler_errors = 0
        self.dropped: Counter[str] = Counter()

    def as_dict(self) -> dict[str, Any]:
        return vars(self) | {"dropped": dict(self.dropped)}


class Channel(Protocol):
    """A UDP socket or a TCP connection."""

    tcp: bool
    group: int
    """The multicast group that it receives, or 0."""
    users: int
    """Exchanges that still need it. A connection is idle only without them."""
    counts: Counts

    def send(self, message: bytes, peer: Peer, marks: Marks) -> TrdpError | None:
        """Never blocks and never calls back. A `Congested` result means that a later try may succeed."""


class Congested(NetworkError):
    """This host dropped a datagram, as the network might have."""


def broken(peer: Peer, why: str) -> NetworkError:
    return NetworkError(
        f"the TCP connection with {peer[0]} failed: {why}: check that the peer runs and listens on TCP"
    )


class Receiver(Protocol):
    """Whom a transport tells what happens. Every call in either direction is made under its lock."""

    udp: Counts
    tcp: Counts

    def now_ns(self) -> int: ...

    def receive(self, message: bytes, channel: Channel, peer: Peer) -> None: ...

    def lost(self, channel: Channel, peer: Peer, why: str) -> None: ...

    def wake_at(self, deadline_ns: int) -> None:
        """The transport wants to be advanced by then."""


class Connection(Channel, Protocol):
    def when_sent(self, callback: Callable[[str], object]) -> None:
        """Call back once all that was sent has left us: with "", or with why it never will."""
