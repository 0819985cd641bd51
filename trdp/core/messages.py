"""What the application holds of message data: what all messages share, replies, and calls under way."""

import threading
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, cast

from trdp._errors import ClosedError, NetworkError, ParameterError, TimeoutExpired, TrdpError
from trdp._units import SECOND, Duration, in_range, to_ns
from trdp.core.message_options import (
    MAX_STATUS,
    Coding,
    NotifyOptions,
    Plan,
    RequestOptions,
    plan_for,
)
from trdp.core.message_service import MessageService
from trdp.engine.caller import Exchange
from trdp.engine.channel import Channel, Peer, broken
from trdp.engine.outcomes import ConfirmTimeout, ReplyTimeout, StatusError
from trdp.engine.topography import Topography
from trdp.wire.md import encode_md
from trdp.wire.pdu import NO_SESSION, Pdu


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
            if not ready():
                # In the child of a fork nothing would ever end the wait.
                self._service.check_open()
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
        return self.pdu.type == "Mq" and not (self._exchange.terms.auto_confirm or self._confirmed)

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
                f"ComId {self._exchange.terms.com_id}: {self.source} replied with user status {self.status}"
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
            raise TimeoutExpired(f"ComId {self._exchange.terms.com_id}: the request is still under way")
        if self._exchange.error:
            raise self._exchange.error
        return self._replies.copy()

    def result(self, timeout: Duration | None = None) -> Reply:
        """Wait for the end, then return or raise as `Session.request` does."""
        if not (replies := self.replies(timeout)):
            terms = self._exchange.terms
            raise ReplyTimeout(f"ComId {terms.com_id}: nobody in {terms.peer[0]} replied")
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
            service.caller.end(
                exchange, ClosedError(f"ComId {exchange.terms.com_id}: the request was cancelled")
            )


def notify(
    service: MessageService, com_id: int, destination: str, data: Any, options: Any
) -> Delivery | None:
    plan = plan_for(service.plans, service.context, NotifyOptions, com_id, destination, None, 1, options)
    train = service.context.topography
    message = encode_md(
        b"Mn",
        NO_SESSION,
        plan.com_id,
        topography=plan.topography(plan.com_id, train),
        source_uri=plan.source_uri,
        destination_uri=plan.destination_uri,
        data=plan.coding.encode(plan.com_id, data, train),
    )
    with service.lock:
        channel = service.channel(plan.peer, plan.tcp)
        if plan.tcp:
            service.watch_replies()
        if error := channel.send(message, plan.peer, plan.marks):
            raise error
        if not plan.tcp:
            return None
        delivery = Delivery(service, plan.peer)
        channel.when_sent(delivery.finish)
        return delivery


def _exchange(service: MessageService, plan: Plan, data: Any, train: Topography) -> Exchange:
    """Call it under the lock, with encoded data."""
    topography = plan.topography(plan.com_id, train)
    channel = service.channel(plan.peer, plan.tcp)
    session_id = service.caller.new_id()
    timeout_us, uris = plan.timeout_ns // 1000, (plan.source_uri, plan.destination_uri)
    message = encode_md(b"Mr", session_id, plan.com_id, 0, topography, 0, timeout_us, *uris, data)
    return Exchange(plan, session_id, message, channel, topography)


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
    context = service.context
    plan = plan_for(service.plans, context, RequestOptions, com_id, destination, timeout, repliers, options)
    train = context.topography
    data = plan.coding.encode(plan.com_id, data, train)
    with service.lock:
        if callback:
            service.need_callback()
        try:
            exchange = _exchange(service, plan, data, train)
            service.start(exchange, False)
        except NetworkError as error:
            # Whether a refusal comes at once or later is chance: the application gets both the same way.
            exchange = Exchange(plan, NO_SESSION, b"", cast(Channel, None), train)
            exchange.done, exchange.error = True, error
        call = Call(service, exchange, plan.reply_coding, callback)
        if exchange.done:
            call._progress()
        return call


def request(
    service: MessageService, com_id: int, destination: str, data: Any, timeout: Duration | None, options: Any
) -> Reply:
    plan = plan_for(service.plans, service.context, RequestOptions, com_id, destination, timeout, 1, options)
    train = service.context.topography
    data = plan.coding.encode(plan.com_id, data, train)
    exchange = None
    try:
        with service.lock:
            exchange = _exchange(service, plan, data, train)
            call = None if service.start(exchange, True) else Call(service, exchange, plan.reply_coding, None)
        if call:
            return call.result()
        service.lead(exchange)
    except BaseException:
        # Ctrl-C can come between taking the lead and reading, and then nobody would read replies again.
        if exchange:
            with service.lock:
                if service._leader is exchange:
                    service._leader = None
                if not service.closed:
                    service.watch_replies()
            if exchange in service.caller.exchanges.values():
                _cancel(service, exchange)
        raise
    if exchange.error:
        raise exchange.error
    [source] = exchange.replies
    reply = Reply(service, exchange, plan.reply_coding, source)
    return reply._checked() if reply.pdu.status else reply
