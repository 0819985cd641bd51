"""The message data service of a session: joins the two state machines to a transport, under one lock."""

import os
import threading
from collections.abc import Callable
from typing import Any

from trdp._errors import ClosedError, DecodeError, LimitError, NetworkError
from trdp.core.context import Context, guarded
from trdp.core.workers import Lane, Workers
from trdp.engine.caller import Caller, Exchange
from trdp.engine.channel import NEVER, Channel, Counts, Peer, broken
from trdp.engine.replier import Replier
from trdp.net.md_poll import BATCH
from trdp.net.udp import shortages
from trdp.wire.pdu import decode_md

MAX_CALLBACKS = 8192
"""Callbacks of ended calls, and events, that wait for the application."""


def _closed() -> ClosedError:
    return ClosedError("the session was closed before the exchange ended")


class MessageService:
    def __init__(self, context: Context) -> None:
        self.context = context
        self.driver = context.driver
        self.now_ns = context.driver.monotonic_ns
        self.lock = threading.Lock()
        self.udp, self.tcp = Counts(), Counts()
        self.caller = Caller(_first_session_id())
        self.replier = Replier()
        self.workers = Workers(self.lock, self._work_here, self._dispose)
        self.callbacks = Lane(lambda job: guarded(*job))
        self.queued_bytes = 0
        self.plans: dict[object, Any] = {}
        self.on_close: set[Callable[[], None]] = set()
        """Called under the lock."""
        self.closed = False
        self._armed_ns = NEVER
        self._leader: Exchange | None = None
        self._standing_by = False
        self.transport = context.driver.md_transport()(self, context.interfaces[0], context.md_port)

    # What the driver calls.

    def fileno(self) -> int:
        return int(self.transport.fileno())

    def deadline_ns(self) -> int | None:
        due_ns = self._due_ns()
        return None if due_ns == NEVER or self.closed else max(due_ns, self.now_ns())

    def _due_ns(self) -> int:
        if self.workers.due_here:
            return 0
        return min(self.caller.deadline_ns, self.replier.deadline_ns, int(self.transport.deadline_ns))

    def process(self) -> None:
        with self.lock:
            if self.closed:
                return
            # The driver asks for the deadline after this anyway.
            self._armed_ns = 0
            try:
                now_ns = self.now_ns()
                self.transport.advance(now_ns)
                self.caller.advance(now_ns, self.context.topography)
                for session in self.replier.advance(now_ns):
                    self._report("confirm_timeout", str(session.error), session.pdu.com_id)
            finally:
                self._armed_ns = min(
                    self.caller.deadline_ns, self.replier.deadline_ns, self.transport.deadline_ns
                )
        if self.workers.ready:
            self.workers.run_here()

    # What the transport calls.

    def receive(self, message: bytes, channel: Channel, peer: Peer) -> None:
        try:
            pdu = decode_md(message)
        except DecodeError as error:
            channel.counts.dropped[error.reason] += 1
            return
        etb, op = pdu.etb_topo_count, pdu.op_trn_topo_count
        if (etb or op) and not self.context.topography.admits(etb, op):
            channel.counts.dropped["bad_topography"] += 1
            return
        channel.counts.received += 1
        kind = pdu.type
        if kind == "Mr":
            self.replier.request(pdu, channel, peer, self.now_ns())
            if self.replier.deadline_ns < self._armed_ns:
                self.wake_at(self.replier.deadline_ns)
        elif kind == "Mn":
            self.replier.notification(pdu, channel, peer, self.now_ns())
        elif kind == "Mc":
            self.replier.confirmation(pdu, channel, peer)
        else:
            self.caller.receive(pdu, channel, peer[0], self.now_ns())

    def lost(self, channel: Channel, peer: Peer, why: str) -> None:
        if channel.users:
            self.caller.abort(lambda: broken(peer, why), channel)
            self.replier.abort(lambda: broken(peer, why), channel)

    def wake_at(self, deadline_ns: int) -> None:
        if deadline_ns < self._armed_ns:
            self._armed_ns = deadline_ns
            self.driver.wake(self)

    # What calls and listeners use, under the lock.

    def check_open(self) -> None:
        if self.closed:
            raise ClosedError("the session is closed: open a new one")

    def channel(self, peer: Peer, tcp: bool) -> Any:
        if self.closed:
            self.check_open()
        return self.transport.connect(peer) if tcp else self.transport.datagrams()

    def stand_by(self) -> None:
        """For the echo, and for TCNOpen's Me, which goes to our port and not to the request's."""
        self._standing_by = True
        self.transport.stand_by()

    def start(self, exchange: Exchange, lead: bool) -> bool:
        """Send a request. True if the caller is to read the reply itself, with `lead`."""
        if not self._standing_by and not exchange.channel.tcp:
            self.stand_by()
        if lead := lead and not self._leader and self.driver.threaded:
            # Before sending, or a quick reply would wake the driver too.
            self.transport.hand_over(self.transport.calling)
        else:
            self.watch_replies()
        try:
            self.caller.start(exchange, self.now_ns())
        except BaseException:
            self.watch_replies()
            raise
        if exchange.deadline_ns < self._armed_ns:
            self.wake_at(exchange.deadline_ns)
        if lead:
            self._leader = exchange
            exchange.on_change = self.transport.calling.ring
        return lead

    def watch_replies(self) -> None:
        if self.driver.threaded and not self._leader:
            self.transport.take_back(self.transport.calling)

    def need_workers(self) -> None:
        if self.driver.threaded and not self.workers.threads:
            with shortages("run handlers"):
                self.workers.start(self.transport.serving)
            self.transport.hand_over(self.transport.serving)

    def need_callback(self) -> None:
        if len(self.callbacks.queue) + len(self.caller.exchanges) >= MAX_CALLBACKS:
            self.udp.dropped["callback_limit"] += 1
            raise LimitError(f"{MAX_CALLBACKS} callbacks are waiting: make them quicker, or call less often")
        self.need_workers()

    def _work_here(self) -> None:
        if self._armed_ns:
            self.driver.wake(self)

    def _report(self, kind: str, message: str, com_id: int) -> None:
        if len(self.callbacks.queue) < MAX_CALLBACKS:
            self.workers.put(self.callbacks, (lambda _: self.context.report(kind, message, com_id), None))
        else:
            self.udp.dropped["callback_limit"] += 1

    # Without the lock.

    def lead(self, exchange: Exchange) -> None:
        """Read replies on this thread until `exchange` ends: a hand-over costs as much as the network."""
        calling = self.transport.calling
        try:
            while not exchange.done:
                events = calling.epoll.poll(-1, BATCH)
                with self.lock:
                    # Only another thread that ends the exchange needs to ring.
                    ring, exchange.on_change = exchange.on_change, None
                    calling.handle(events)
                    exchange.on_change = ring
        finally:
            with self.lock:
                self._leader = None
                if self.closed:
                    self._dispose()
                elif self.caller.exchanges or self.transport.connections:
                    self.transport.take_back(calling)

    def link_changed(self) -> str | None:
        """What could not be opened again, if anything."""
        interface = self.context.interfaces[0]
        try:
            with self.lock:
                if not self.closed:
                    self.transport.rebind(interface)
        except NetworkError as error:
            return f"message data: {error}"
        return None

    def counters(self) -> dict[str, Any]:
        with self.lock:
            transports = {"udp": self.udp.as_dict(), "tcp": self.tcp.as_dict()}
            for name, counts in transports.items():
                counts["listeners"] = sum(
                    item.tcp in (None, name == "tcp") for item in self.replier.listeners
                )
            return transports | {
                "calls": len(self.caller.exchanges),
                "sessions": len(self.replier.sessions),
                "connections": self.transport.connections,
                "forgotten": self.replier.cache.forgotten,
            }

    def close(self) -> None:
        with self.lock:
            if self.closed:
                return
            self.caller.abort(_closed)
            for close in list(self.on_close):
                close()
            self.replier.abort(_closed)
            self.closed = True
            self.transport.close()
            self.workers.stop()
            self._dispose()
        self.workers.join()
        # Every call that was started gets its callback.
        while True:
            with self.lock:
                if not self.callbacks.queue:
                    return
                job = self.callbacks.queue.popleft()
            guarded(*job)

    def abandon(self) -> None:
        """In the child of a fork: close our copies of the descriptors, and leave the parent's alone."""
        self.lock = threading.Lock()
        self.closed = True
        self.transport.dispose()

    def _dispose(self) -> None:
        """The last thread to stop waiting closes what it waited on."""
        if not self._leader and not self.workers.threads:
            self.transport.dispose()


def _first_session_id() -> int:
    """A random (version 4) UUID to count up from."""
    raw = bytearray(os.urandom(16))
    raw[6], raw[8], raw[9] = raw[6] & 0x0F | 0x40, raw[8] & 0x3F | 0x80, raw[9] & 0x7F
    return int.from_bytes(raw)
