"""Listeners, and the notifications and requests that they receive."""

from collections.abc import Callable, Iterator
from typing import Any, Self

from trdp._errors import ClosedError, LimitError, NetworkError, ParameterError, TimeoutExpired, TrdpError
from trdp._units import SECOND, U32, Duration, in_range, is_multicast, to_ns
from trdp.core.calls import CONFIRM_TIMEOUT
from trdp.core.context import log
from trdp.core.message_options import (
    MAX_STATUS,
    ListenOptions,
    Settings,
    checked_uri,
    wire_timeout_ns,
)
from trdp.core.message_service import MessageService
from trdp.core.messages import Message, Waitable
from trdp.core.workers import Lane
from trdp.engine.replier import Filter, Incoming
from trdp.engine.sources import source_ranges

ECHO_COM_ID = 10
MAX_BACKLOG = 1024
"""Messages that wait for one listener."""
MAX_QUEUED_BYTES = 64 << 20
"""Their data, for all listeners together."""


class Request(Message, Waitable):
    """A request or a notification, as a listener gets it. Any thread may reply, at any time."""

    def __init__(self, listener: "Listener", incoming: Incoming) -> None:
        self.pdu = incoming.pdu
        self.data = incoming.pdu.data
        self.source = incoming.peer[0]
        self._service = listener._service
        self._coding = listener._settings.coding
        self._arrived_ns = incoming.arrived_ns
        self._listener = listener
        self._incoming = incoming

    @property
    def transport(self) -> str:
        return "tcp" if self._incoming.channel.tcp else "udp"

    @property
    def needs_reply(self) -> bool:
        """False for a notification, and once the request is answered or its caller has given up."""
        return self.pdu.type == "Mr" and not (self._incoming.reply or self._incoming.done)

    def reply(
        self,
        data: Any = b"",
        *,
        status: int = 0,
        com_id: int | None = None,
        source_uri: str | None = None,
        confirm: bool | None = None,
    ) -> None:
        """Send the reply; it never blocks. What is None is as the listener has it."""
        listener, service = self._listener, self._service
        settings = listener._settings
        if self.pdu.type != "Mr":
            raise ParameterError(f"ComId {self.com_id}: a notification takes no reply: check needs_reply")
        if com_id is None:
            com_id = self.pdu.com_id if listener._reply_com_id is None else listener._reply_com_id
        else:
            in_range(com_id, "com_id", 0, U32)
        if status != 0 or type(status) is not int:
            in_range(status, "status", 0, MAX_STATUS)
        uri = settings.destination_uri if source_uri is None else checked_uri(source_uri)
        confirm_ns = listener._confirm_ns if (listener._confirm if confirm is None else confirm) else 0
        train = service.context.topography
        topography = settings.topography(com_id, train)
        data = settings.reply_coding.encode(com_id, data, train)
        with service.lock:
            if service.closed:
                service.check_open()
            now_ns = service.now_ns() if confirm_ns else 0
            service.replier.reply(self._incoming, com_id, topography, status, confirm_ns, uri, data, now_ns)
            if confirm_ns:
                self._incoming.on_change = self._ended
                service.wake_at(self._incoming.deadline_ns)

    def _ended(self) -> None:
        self._incoming.on_change = None
        self._notify()

    def abort(self) -> None:
        """Answer with 'Me' in place of a reply. It does nothing unless `needs_reply`."""
        with self._service.lock:
            if self.needs_reply:
                error = ClosedError(f"ComId {self.com_id}: the request was aborted")
                self._service.replier.refuse(self._incoming, error)

    def confirmation(self, timeout: Duration | None = None) -> int:
        """Wait for the caller to confirm the reply, and give its user status; or raise `ConfirmTimeout`."""
        incoming = self._confirming()
        self._wait(lambda: incoming.done, timeout)
        return self._confirm_status()

    def _confirm_status(self) -> int:
        incoming = self._incoming
        if not incoming.done:
            raise TimeoutExpired(f"ComId {self.com_id}: the confirmation has not come yet")
        if incoming.error:
            raise incoming.error
        assert incoming.confirm_status is not None
        return incoming.confirm_status

    def _confirming(self) -> Incoming:
        if self._incoming.reply[6:8] != b"Mq":
            raise ParameterError(
                f"ComId {self.com_id}: no confirmation was asked for: reply with confirm=True"
            )
        return self._incoming

    def _answer(self, result: Any) -> None:
        """Send what a handler returned."""
        if result is not None and self.pdu.type == "Mr":
            try:
                self.reply(result)
            except (TimeoutExpired, ClosedError, NetworkError, LimitError) as error:
                # The caller's doing, or the network's, and counted: no traceback for each.
                log.info("%s", error)

    def _failed(self) -> None:
        """Call it while handling a handler's exception."""
        log.exception("the handler of ComId %d raised", self.com_id)
        with self._service.lock:
            self._incoming.channel.counts.handler_errors += 1
        self.abort()


def handled() -> ParameterError:
    return ParameterError("this listener has a handler, which gets its messages: listen without one")


class Listener(Waitable):
    """Receives notifications and requests: through its handler or, without one, by `recv` and iteration."""

    _request_type = Request

    def __init__(
        self,
        service: MessageService,
        com_id: int | None,
        handler: Callable[[Request], Any] | None,
        options: Any,
    ) -> None:
        if handler is not None and not callable(handler):
            raise ParameterError(f"handler is {handler!r}: give a function, or None")
        self.com_id = com_id if com_id is None else in_range(com_id, "com_id", 0, U32)
        self._service = service
        self._handler = handler
        self._settings = settings = Settings(ListenOptions, options)
        self._reply_com_id: int | None = options.get("reply_com_id")
        if self._reply_com_id is not None:
            in_range(self._reply_com_id, "reply_com_id", 0, U32)
        self._confirm = bool(options.get("confirm"))
        self._confirm_ns = wire_timeout_ns(options.get("confirm_timeout", CONFIRM_TIMEOUT), "confirm_timeout")
        self._open = settings.coding.opener(service.context)
        self._lane = Lane(self._handle)
        self._closed = False
        group = 0
        if (name := options.get("group")) is not None:
            group = service.context.resolve(name)
            if not is_multicast(group) or settings.tcp:
                raise ParameterError(f"group is {name!r}: give a multicast address, and use UDP")
        self._filter = Filter(
            com_id,
            self._deliver,
            tcp=settings.tcp if settings.transport or group else None,
            group=group,
            sources=source_ranges(options.get("source"), service.context.resolve),
            source_uri=options.get("source_uri", ""),
            destination_uri=options.get("destination_uri", ""),
            topography=settings.counters,
            marks=settings.marks,
        )

    def _start(self) -> Self:
        service, wanted = self._service, self._filter
        with service.lock:
            service.check_open()
            first = self._alone_in_group()
            service.replier.add(wanted)
            try:
                if wanted.group and not self._confirm:
                    # Nothing is due on our own address, so other sessions there may serve the group too.
                    service.stand_by()
                elif not wanted.tcp:
                    service.transport.claim("udp")
                if wanted.tcp is not False:
                    service.transport.claim("tcp")
                service.need_workers()
                if first:
                    service.transport.join(wanted.group)
            except BaseException:
                service.replier.remove(wanted)
                raise
            service.on_close.add(self._close)
        return self

    def _alone_in_group(self) -> bool:
        group = self._filter.group
        return bool(group) and all(other.group != group for other in self._service.replier.listeners)

    def _deliver(self, incoming: Incoming) -> str | None:
        service, pdu = self._service, incoming.pdu
        if len(self._lane.queue) >= MAX_BACKLOG or service.queued_bytes + len(pdu.data) > MAX_QUEUED_BYTES:
            return "backlog"
        if self._open:
            try:
                pdu.data = self._open(pdu.data)
            except TrdpError:
                return "sdt"
        service.queued_bytes += len(pdu.data)
        if self._handler:
            service.workers.put(self._lane, incoming)
        else:
            self._lane.queue.append(incoming)
            self._notify()
        return None

    def _handle(self, incoming: Incoming) -> None:
        assert self._handler
        with self._service.lock:
            self._service.queued_bytes -= len(incoming.pdu.data)
        # A request whose caller gave up while it was queued must not take effect now.
        if not incoming.done:
            request = Request(self, incoming)
            try:
                request._answer(self._handler(request))
            except Exception:
                request._failed()

    def _next(self) -> Request | None:
        if self._handler:
            raise handled()
        with self._service.lock:
            if self._closed:
                raise ClosedError("the listener is closed")
            while self._lane.queue:
                incoming = self._lane.queue.popleft()
                self._service.queued_bytes -= len(incoming.pdu.data)
                if not incoming.done:
                    return self._request_type(self, incoming)
        return None

    def recv(self, timeout: Duration | None = None) -> Request:
        """The next message, or `TimeoutExpired`."""
        until_ns = None if timeout is None else self._service.now_ns() + to_ns(timeout, "timeout")
        while not (request := self._next()):
            left = None if until_ns is None else max(0, until_ns - self._service.now_ns()) / SECOND
            if not self._wait(lambda: self._lane.queue or self._closed, left):
                raise self._nothing()
        return request

    def _nothing(self) -> TimeoutExpired:
        which = "any ComId" if self.com_id is None else f"ComId {self.com_id}"
        return TimeoutExpired(f"no message for {which} came in time")

    def __iter__(self) -> Iterator[Request]:
        """Ends when the listener is closed."""
        while True:
            try:
                yield self.recv()
            except ClosedError:
                return

    def close(self) -> None:
        """Requests that have no reply yet get 'Me'."""
        with self._service.lock:
            self._close()

    def _close(self) -> None:
        service = self._service
        if self._closed or service.closed:
            return
        self._closed = True
        service.on_close.discard(self._close)
        service.queued_bytes -= sum(len(incoming.pdu.data) for incoming in self._lane.queue)
        self._lane.queue.clear()
        service.replier.remove(self._filter)
        if self._alone_in_group():
            service.transport.leave(self._filter.group)
        self._notify()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def serve_echo(service: MessageService) -> None:
    """It claims no port and starts no thread: it answers on whatever the session has or can borrow."""
    echo = Listener(service, ECHO_COM_ID, lambda request: request.data, {})
    with service.lock:
        service.replier.add(echo._filter)
        service.stand_by()
