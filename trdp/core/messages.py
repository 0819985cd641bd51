"""What the application holds of message data: what all messages share, replies, and calls under way."""

import threading
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

from trdp._errors import ClosedError, ParameterError, TimeoutExpired, TrdpError
from trdp._units import SECOND, U32, Duration, in_range, ip_text, is_multicast, to_ns
from trdp.core.message_options import (
    MAX_STATUS,
    Coding,
    NotifyOptions,
    RequestOptions,
    Settings,
    wire_timeout_ns,
)
from trdp.core.message_service import MessageService
from trdp.engine.caller import MAX_REPLIES, Exchange
from trdp.engine.channel import Peer, broken
from trdp.engine.outcomes import ConfirmTimeout, ReplyTimeout, StatusError
from trdp.wire.md import encode_md
from trdp.wire.pdu import NO_SESSION, Pdu

_DEFAULTS = Settings(RequestOptions, {})


class Waitable:
    """Something that threads, or an event loop, wait on."""

    _service: MessageService
    _changed: threading.Condition | None = None
    _watcher: Callable[[], object] | None = None
    """For asyncio. It is called under the lock, so it may only schedule."""

    def _notify(self) -> None:
        if self._changed:
            self._changed.notify_all()
        if self._watcher:
            self._watcher()

    def _wait(self, ready: Callable[[], object], timeout: Duration | None) -> bool:
        timeout_ns = None if timeout is None else to_ns(timeout, "timeout")
        if ready():
            return True
        with self._service.lock:
            changed = self._changed = self._changed or threading.Condition(self._service.lock)
        return self._service.driver.wait(changed, ready, timeout_ns)


class Message:
    """A received message."""

    pdu: Pdu
    """The whole header."""
    data: bytes
    source: str
    _service: MessageService
    _coding: Coding
    _arrived_ns: int

    @property
    def com_id(self) -> int:
        return self.pdu.com_id

    @property
    def source_uri(self) -> str:
        return self.pdu.source_uri

    @property
    def destination_uri(self) -> str:
        return self.pdu.destination_uri

    @cached_property
    def values(self) -> Any:
        """The data, unmarshalled."""
        if self._coding.dataset is None:
            raise ParameterError(f"ComId {self.com_id} has no dataset: give dataset=, or use .data")
        return self._coding.dataset.unmarshal(self.data)

    @cached_property
    def received_ns(self) -> int:
        """When the stack read it, on CLOCK_TAI."""
        return self._service.driver.tai_ns() - self._service.now_ns() + self._arrived_ns

    def __repr__(self) -> str:
        return f"<{type(self).__name__} ComId {self.com_id} from {self.source}, {len(self.data)} bytes>"


class Reply(Message):
    """One replier's answer to a request."""

    _confirmed = False

    def __init__(self, service: MessageService, exchange: Exchange, coding: Coding, source: str) -> None:
        self.pdu, self._arrived_ns = exchange.replies[source]
        self.data = self.pdu.data
        self.source = source
        self._service = service
        self._exchange = exchange
        self._coding = coding

    @property
    def status(self) -> int:
        return self.pdu.status

    @property
    def round_trip(self) -> float:
        """Seconds since the request's first try."""
        return (self._arrived_ns - self._exchange.started_ns) / SECOND

    @property
    def needs_confirm(self) -> bool:
        """Whether the replier asked for a confirmation that has not been sent yet."""
        return self.pdu.type == "Mq" and not (self._exchange.auto_confirm or self._confirmed)

    def confirm(self, *, status: int = 0) -> None:
        """For a request made with `auto_confirm=False`. It does nothing unless `needs_confirm`."""
        in_range(status, "status", 0, MAX_STATUS)
        service, allowed_ns = self._service, self.pdu.reply_timeout_us * 1000
        with service.lock:
            if not self.needs_confirm:
                return
            service.check_open()
            if allowed_ns and service.now_ns() > self._arrived_ns + allowed_ns:
                raise ConfirmTimeout(
                    f"ComId {self.com_id}: {self.source} no longer waits for the confirmation: confirm sooner"
                )
            if error := service.caller.confirm(self._exchange, self.pdu, self.source, status):
                raise error
            self._confirmed = True

    def _checked(self) -> "Reply":
        if self.pdu.status:
            error = StatusError(
                f"ComId {self._exchange.com_id}: {self.source} replied with user status {self.status}"
            )
            error.status, error.reply = self.status, self
            raise error
        return self


class Call(Waitable):
    """A request under way. Iterating gives its replies as they arrive."""

    def __init__(
        self,
        service: MessageService,
        exchange: Exchange,
        coding: Coding,
        callback: Callable[["Call"], object] | None,
    ) -> None:
        self._service = service
        self._exchange = exchange
        self._coding = coding
        self._callback = callback
        self._replies: list[Reply] = []
        exchange.on_change = self._progress

    def _progress(self) -> None:
        exchange = self._exchange
        if len(self._replies) < len(exchange.replies):
            self._replies.append(
                Reply(self._service, exchange, self._coding, next(reversed(exchange.replies)))
            )
        if exchange.done:
            exchange.on_change = None
            if isinstance(exchange.error, ReplyTimeout):
                exchange.error.replies = tuple(self._replies)
            if self._callback:
                self._service.workers.put(self._service.callbacks, (self._callback, self))
        self._notify()

    @property
    def done(self) -> bool:
        return self._exchange.on_change is None

    def replies(self, timeout: Duration | None = None) -> list[Reply]:
        """Wait for the end and give all replies, whatever their status. `timeout` limits only this wait."""
        if not self._wait(lambda: self.done, timeout):
            raise TimeoutExpired(f"ComId {self._exchange.com_id}: the request is still under way")
        if self._exchange.error:
            raise self._exchange.error
        return self._replies.copy()

    def result(self, timeout: Duration | None = None) -> Reply:
        """Wait for the end, then return or raise as `Session.request` does."""
        if not (replies := self.replies(timeout)):
            raise ReplyTimeout(f"ComId {self._exchange.com_id}: nobody in {self._exchange.peer[0]} replied")
        return replies[0]._checked()

    def __iter__(self) -> Iterator[Reply]:
        seen = 0
        while self._wait(lambda: self.done or seen < len(self._replies), None) and seen < len(self._replies):  # noqa: B023
            yield self._replies[seen]
            seen += 1
        self.replies()

    def cancel(self) -> None:
        """Stop waiting and retrying; the call ends with `ClosedError`. The replier is not told."""
        _cancel(self._service, self._exchange)


class Delivery(Waitable):
    """A notification on its way into a TCP connection."""

    done = False
    error: TrdpError | None = None

    def __init__(self, service: MessageService, peer: Peer) -> None:
        self._service = service
        self._peer = peer

    def finish(self, why: str) -> None:
        self.error = broken(self._peer, why) if why else None
        self.done = True
        self._notify()

    def wait(self) -> None:
        self._wait(lambda: self.done, None)
        if self.error:
            raise self.error


def _cancel(service: MessageService, exchange: Exchange) -> None:
    with service.lock:
        if not exchange.done:
            service.caller.end(exchange, ClosedError(f"ComId {exchange.com_id}: the request was cancelled"))


def _route(service: MessageService, destination: str, settings: Settings) -> tuple[Peer, bool]:
    """The peer, and whether it is a group."""
    address = service.context.destination(destination)
    multicast = is_multicast(address)
    if multicast and settings.tcp:
        raise ParameterError(f"TCP cannot reach the group {destination}: use UDP, or a device's address")
    return (ip_text(address), service.context.md_port), multicast


def notify(
    service: MessageService, com_id: int, destination: str, data: Any, options: Any
) -> Delivery | None:
    settings = Settings(NotifyOptions, options) if options else _DEFAULTS
    in_range(com_id, "com_id", 0, U32)
    peer, _ = _route(service, destination, settings)
    train = service.context.topography
    message = encode_md(
        b"Mn",
        NO_SESSION,
        com_id,
        topography=settings.topography(com_id, train),
        source_uri=settings.source_uri,
        destination_uri=settings.destination_uri,
        data=settings.coding.encode(com_id, data, train),
    )
    with service.lock:
        channel = service.channel(peer, settings.tcp)
        if error := channel.send(message, peer, settings.marks):
            raise error
        if not settings.tcp:
            return None
        service.watch_replies()
        delivery = Delivery(service, peer)
        channel.when_sent(delivery.finish)
        return delivery


def _start(
    service: MessageService,
    com_id: int,
    destination: str,
    data: Any,
    timeout: Duration | None,
    options: Any,
    repliers: int | None,
    callback: Callable[[Call], object] | None,
    lead: bool,
) -> tuple[Exchange, Coding, Call | None]:
    """There is no `Call` if this thread is to lead."""
    settings = Settings(RequestOptions, options) if options else _DEFAULTS
    in_range(com_id, "com_id", 0, U32)
    timeout_ns = 0 if timeout is None else wire_timeout_ns(timeout, "timeout")
    peer, multicast = _route(service, destination, settings)
    if repliers is None:
        if multicast and not timeout_ns:
            raise ParameterError("an unknown number of repliers needs a timeout: give one, or give repliers")
    elif (repliers != 1 and in_range(repliers, "repliers", 1, MAX_REPLIES)) and not multicast:
        raise ParameterError(f"{destination} is one device, not {repliers} repliers: give a multicast group")
    train = service.context.topography
    topography = settings.topography(com_id, train)
    data = settings.coding.encode(com_id, data, train)
    coding = settings.reply_coding
    with service.lock:
        channel = service.channel(peer, settings.tcp)
        session_id = service.caller.new_id()
        message = encode_md(
            b"Mr",
            session_id,
            com_id,
            0,
            topography,
            0,
            timeout_ns // 1000,
            settings.source_uri,
            settings.destination_uri,
            data,
        )
        exchange = Exchange(
            session_id,
            com_id,
            message,
            channel,
            peer,
            settings.marks,
            topography,
            timeout_ns,
            settings.retries,
        )
        if multicast:
            exchange.multicast, exchange.expected = True, repliers or 0
        if options:
            exchange.auto_confirm = settings.auto_confirm
            exchange.open = coding.opener(lambda: service.context.topography)
        if callback:
            service.need_callback()
        if service.start(exchange, lead=lead):
            return exchange, coding, None
        return exchange, coding, Call(service, exchange, coding, callback)


def start_request(
    service: MessageService,
    com_id: int,
    destination: str,
    data: Any,
    timeout: Duration | None,
    options: Any,
    repliers: int | None,
    callback: Callable[[Call], object] | None = None,
) -> Call:
    if callback is not None and not callable(callback):
        raise ParameterError(f"callback is {callback!r}: give a function, or None")
    call = _start(service, com_id, destination, data, timeout, options, repliers, callback, False)[2]
    assert call
    return call


def request(
    service: MessageService, com_id: int, destination: str, data: Any, timeout: Duration | None, options: Any
) -> Reply:
    exchange, coding, call = _start(service, com_id, destination, data, timeout, options, 1, None, True)
    try:
        if call:
            return call.result()
        service.lead(exchange)
    finally:
        if not exchange.done:
            _cancel(service, exchange)
    if exchange.error:
        raise exchange.error
    [source] = exchange.replies
    return Reply(service, exchange, coding, source)._checked()
