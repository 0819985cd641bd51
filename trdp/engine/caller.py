"""The caller's side of message data: retries, replies, confirmations. No I/O, no clock."""

from collections.abc import Callable
from typing import Protocol

from trdp._errors import LimitError, TopographyError, TrdpError
from trdp._units import format_duration
from trdp.engine.channel import NEVER, Channel, Congested, Marks, Peer
from trdp.engine.outcomes import ReplyTimeout, replier_error
from trdp.engine.topography import Topography
from trdp.wire.md import encode_md, resequenced
from trdp.wire.pdu import Pdu, uri_bytes

MAX_CALLS = 4096
MAX_REPLIES = 1024


class Terms(Protocol):
    """What stays the same when the application makes a request again."""

    com_id: int
    peer: Peer
    marks: Marks
    multicast: bool
    expected: int
    """0 collects replies until the timeout."""
    timeout_ns: int
    """For each try; 0 is for ever."""
    retries: int
    auto_confirm: bool
    open: Callable[[bytes], bytes] | None
    """Checks and unwraps the data of a reply, before it is confirmed."""


class Exchange:
    """One request, from its first try to its end. It ends exactly once."""

    __slots__ = (
        *("terms", "session_id", "message", "channel", "topography", "sequence"),
        *("started_ns", "deadline_ns", "replies", "done", "error", "on_change"),
    )

    def __init__(
        self, terms: Terms, session_id: bytes, message: bytes, channel: Channel, topography: tuple[int, int]
    ) -> None:
        self.terms = terms
        self.session_id = session_id
        self.message = message
        self.channel = channel
        self.topography = topography
        self.sequence = self.started_ns = 0
        self.deadline_ns = NEVER
        self.replies: dict[str, tuple[Pdu, int]] = {}
        """By source, each with the time of its arrival."""
        self.done = False
        self.error: TrdpError | None = None
        self.on_change: Callable[[], object] | None = None
        """Called for each reply and at the end."""

    @property
    def may_retry(self) -> bool:
        terms = self.terms
        once = terms.multicast or self.channel.tcp or not terms.timeout_ns
        return not once and self.sequence < terms.retries


def stale(com_id: int, counters: tuple[int, int], train: Topography) -> TopographyError:
    return TopographyError(
        f"ComId {com_id}: its topography counters are {tuple(counters)}, but the train's are {tuple(train)}: "
        "renew them, or use topography=True"
    )


class Caller:
    def __init__(self, first_id: int) -> None:
        self.exchanges: dict[bytes, Exchange] = {}
        self.deadline_ns = NEVER
        """No exchange is due before it. It stays when one ends, which spares the timer most wake-ups."""
        self._next_id = first_id

    def new_id(self) -> bytes:
        number = self._next_id
        self._next_id = number + 1
        return number.to_bytes(16)

    def start(self, exchange: Exchange, now_ns: int) -> None:
        channel = exchange.channel
        if len(self.exchanges) >= MAX_CALLS:
            channel.counts.dropped["call_limit"] += 1
            raise LimitError(f"{MAX_CALLS} requests are already waiting: let some end, or cancel them")
        error = channel.send(exchange.message, exchange.terms.peer, exchange.terms.marks)
        if error and not (exchange.may_retry and isinstance(error, Congested)):
            raise error
        channel.users += 1
        self.exchanges[exchange.session_id] = exchange
        exchange.started_ns = now_ns
        if exchange.terms.timeout_ns:
            exchange.deadline_ns = due_ns = now_ns + exchange.terms.timeout_ns
            if due_ns < self.deadline_ns:
                self.deadline_ns = due_ns

    def receive(self, pdu: Pdu, channel: Channel, source: str, now_ns: int) -> None:
        """An Mp, Mq or Me. The session id alone decides: TCNOpen's Me comes to another socket."""
        exchange = self.exchanges.get(pdu.session_id)
        if exchange is None:
            channel.counts.dropped["no_call"] += 1
        elif pdu.type == "Me":
            if exchange.terms.multicast:
                # One device without a listener must not end a request that others will answer.
                channel.counts.dropped["multicast_error"] += 1
            else:
                self.end(exchange, replier_error(exchange.terms.com_id, source, pdu.status))
        elif source in exchange.replies:
            channel.counts.dropped["duplicate"] += 1
        elif len(exchange.replies) >= MAX_REPLIES:
            channel.counts.dropped["reply_limit"] += 1
        elif exchange.terms.open is None or self._opened(exchange, exchange.terms.open, pdu):
            exchange.replies[source] = pdu, now_ns
            if pdu.type == "Mq" and exchange.terms.auto_confirm:
                self.confirm(exchange, pdu, source, 0)
            if len(exchange.replies) == exchange.terms.expected:
                self.end(exchange)
            elif exchange.on_change:
                exchange.on_change()

    def _opened(self, exchange: Exchange, unwrap: Callable[[bytes], bytes], pdu: Pdu) -> bool:
        try:
            pdu.data = unwrap(pdu.data)
        except TrdpError as error:
            exchange.channel.counts.dropped["sdt"] += 1
            if not exchange.terms.multicast:
                self.end(exchange, error)
            return False
        return True

    @staticmethod
    def confirm(exchange: Exchange, reply: Pdu, source: str, status: int) -> TrdpError | None:
        uris = uri_bytes(reply.destination_uri), uri_bytes(reply.source_uri)
        message = encode_md(b"Mc", exchange.session_id, 0, 0, exchange.topography, status, 0, *uris)
        return exchange.channel.send(message, (source, exchange.terms.peer[1]), exchange.terms.marks)

    def end(self, exchange: Exchange, error: TrdpError | None = None) -> None:
        del self.exchanges[exchange.session_id]
        exchange.channel.users -= 1
        exchange.error = error
        exchange.done = True
        if exchange.on_change:
            exchange.on_change()

    def abort(self, error: Callable[[], TrdpError], channel: Channel | None = None) -> None:
        """End the exchanges on one channel, or all."""
        for exchange in list(self.exchanges.values()):
            if channel is None or exchange.channel is channel:
                self.end(exchange, error())

    def advance(self, now_ns: int, train: Topography) -> None:
        if now_ns < self.deadline_ns:
            return
        for exchange in [item for item in self.exchanges.values() if item.deadline_ns <= now_ns]:
            if not exchange.may_retry:
                self.end(exchange, _timeout(exchange) if exchange.terms.expected else None)
            elif not train.admits(*exchange.topography):
                self.end(exchange, stale(exchange.terms.com_id, exchange.topography, train))
            else:
                exchange.sequence += 1
                exchange.deadline_ns = now_ns + exchange.terms.timeout_ns
                exchange.channel.counts.retries += 1
                exchange.channel.send(
                    resequenced(exchange.message, exchange.sequence),
                    exchange.terms.peer,
                    exchange.terms.marks,
                )
        self.deadline_ns = min((item.deadline_ns for item in self.exchanges.values()), default=NEVER)


def _timeout(exchange: Exchange) -> ReplyTimeout:
    exchange.channel.counts.reply_timeouts += 1
    terms, got = exchange.terms, len(exchange.replies)
    what = f"only {got} of {terms.expected} replies" if got else "no reply"
    tries = f" to any of {exchange.sequence + 1} tries" if exchange.sequence else ""
    within = format_duration(terms.timeout_ns)
    return ReplyTimeout(
        f"ComId {terms.com_id}: {what} from {terms.peer[0]} within {within}{tries}: "
        "check that the replier runs and can be reached, or allow more time"
    )
