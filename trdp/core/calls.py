"""The message data methods of a session. The machinery behind them loads on first use."""

from __future__ import annotations

import threading
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any, Unpack

from trdp.net.udp import shortages

if TYPE_CHECKING:
    from trdp._units import Duration
    from trdp.core.context import Context
    from trdp.core.listener import Listener, Request
    from trdp.core.message_options import ListenOptions, NotifyOptions, RequestOptions
    from trdp.core.message_service import MessageService
    from trdp.core.messages import Call, Reply

REPLY_TIMEOUT = 5.0
CONFIRM_TIMEOUT = 1.0


class MessageCalls:
    _context: Context
    _message_service: MessageService | None = None
    _messages: ModuleType

    def _open_messages(self, *, echo: bool) -> None:
        self._messages_loading = threading.Lock()
        if echo:
            from trdp.core.listener import serve_echo

            serve_echo(self._load_messages())

    def _load_messages(self) -> MessageService:
        with self._messages_loading:
            self._context.check_open()
            if self._message_service is None:
                self._message_service = self._start_messages()
            return self._message_service

    @shortages("start message data")
    def _start_messages(self) -> MessageService:
        from trdp.core import messages
        from trdp.core.message_service import MessageService

        service = MessageService(self._context)
        try:
            self._context.driver.attach(service)
        except BaseException:
            service.close()
            raise
        self._messages = messages
        return service

    def _close_messages(self) -> None:
        if self._message_service:
            self._message_service.close()

    def _abandon_messages(self) -> None:
        self._messages_loading = threading.Lock()
        if self._message_service:
            self._message_service.abandon()

    def _messages_link_changed(self) -> str | None:
        return self._message_service.link_changed() if self._message_service else None

    def _message_counters(self) -> dict[str, Any]:
        if self._message_service:
            return self._message_service.counters()
        from trdp.engine.channel import Counts

        transports = {name: Counts().as_dict() | {"listeners": 0} for name in ("udp", "tcp")}
        return transports | dict.fromkeys(("calls", "sessions", "connections", "forgotten"), 0)

    @shortages("listen")
    def listen(
        self,
        com_id: int | None,
        handler: Callable[[Request], Any] | None = None,
        **options: Unpack[ListenOptions],
    ) -> Listener:
        """Receive the notifications and requests of one ComId, or of any with None.

        What `handler` returns is the reply. If it returns None, call `request.reply` later, from any thread.
        If it raises, that is logged and the caller gets 'Me'. Without a handler, use the listener's `recv`.

        Filters: `transport` (default both), `group`, `source`, `source_uri`, `destination_uri`.
        For replies: `reply_com_id`, `confirm`, `confirm_timeout`, `reply_dataset`, `reply_sdt`, `qos`, `ttl`.
        Also `dataset`, `sdt`, `etb_topo_count`, `op_trn_topo_count`, `topography`.
        """
        from trdp.core.listener import Listener

        return Listener(self._load_messages(), com_id, handler, options)._start()

    def notify(
        self, com_id: int, destination: str, data: Any = b"", **options: Unpack[NotifyOptions]
    ) -> None:
        """Send a message that takes no reply. Over TCP it returns once the connection has taken it.

        Options: `transport` ("udp" or "tcp"), `source_uri`, `destination_uri`, `dataset`, `sdt`, `qos`,
        `ttl`, `etb_topo_count`, `op_trn_topo_count`, and `topography=True` for the session's counters.
        """
        service = self._message_service or self._load_messages()
        if delivery := self._messages.notify(service, com_id, destination, data, options):
            delivery.wait()

    def request(
        self,
        com_id: int,
        destination: str,
        data: Any = b"",
        *,
        timeout: Duration | None = REPLY_TIMEOUT,
        **options: Unpack[RequestOptions],
    ) -> Reply:
        """Send a request and wait for the reply; from a group, for the first.

        `timeout` is for each try, and None waits for ever. Raises `ReplyTimeout`, `ReplierError` for an 'Me',
        or `StatusError` for a user status. Options: those of `notify`, and `retries` (default 2, UDP unicast
        only), `auto_confirm` (default True), `reply_dataset`, `reply_sdt`.
        """
        service = self._message_service or self._load_messages()
        reply: Reply = self._messages.request(service, com_id, destination, data, timeout, options)
        return reply

    def request_all(
        self,
        com_id: int,
        destination: str,
        data: Any = b"",
        *,
        repliers: int | None = None,
        timeout: Duration | None = REPLY_TIMEOUT,
        **options: Unpack[RequestOptions],
    ) -> list[Reply]:
        """Ask a group: wait for `repliers` replies or, with None, collect them until the timeout.

        Look at each reply's `status` yourself. Too few raise `ReplyTimeout`, which holds those that came.
        """
        call = self.start_request(com_id, destination, data, repliers=repliers, timeout=timeout, **options)
        try:
            return call.replies()
        finally:
            call.cancel()

    def start_request(
        self,
        com_id: int,
        destination: str,
        data: Any = b"",
        *,
        repliers: int | None = 1,
        timeout: Duration | None = REPLY_TIMEOUT,
        callback: Callable[[Call], object] | None = None,
        **options: Unpack[RequestOptions],
    ) -> Call:
        """Send a request without waiting. `callback` gets the call once, when it has ended."""
        service = self._message_service or self._load_messages()
        call: Call = self._messages.start_request(
            service, com_id, destination, data, timeout, options, repliers, callback
        )
        return call

    def statistics(
        self, host: str, *, convention: str | None = None, timeout: Duration = 1.0
    ) -> dict[str, Any]:
        """Pull a device's statistics telegram: by `tcnopen3`, `tcnopen2`, `x2rail` or, with None, by all."""
        from trdp.core.statistics import Query

        with Query(self, host, convention, timeout) as query:
            for wait_ns in query.tries():
                self._context.driver.wait(query.changed, lambda: query.answers, wait_ns)
            return query.result()
