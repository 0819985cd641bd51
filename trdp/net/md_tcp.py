"""Message data on TCP connections. Nothing blocks, and what a peer does costs only its connection."""

import errno
import os
import socket
from collections.abc import Callable
from select import EPOLLERR, EPOLLHUP, EPOLLIN, EPOLLOUT, EPOLLRDHUP

from trdp._errors import DecodeError, LimitError, TrdpError
from trdp._units import MILLISECOND, SECOND, ip_text
from trdp.engine.channel import DEFAULT_MARKS, NEVER, Marks, Peer, Receiver, broken
from trdp.net.interface import Interface
from trdp.net.md_poll import BATCH, Poller
from trdp.net.udp import bind_to_device, explained, new_socket, set_class
from trdp.wire.stream import Framer

MAX_CONNECTIONS = 256
"""Accepted, and as many again opened by us."""
MAX_UNSENT_BYTES = 64 << 20
"""Of all connections together."""
MAX_STALL_NS = 10 * SECOND
"""To connect, to finish a message that was begun, or to take any more of ours."""
MAX_IDLE_NS = 60 * SECOND
"""Twice that for an accepted connection: if its caller closes first, no request crosses our close."""
_RECHECK_NS = 100 * MILLISECOND
_CHUNK = 1 << 16
_READING = EPOLLIN | EPOLLRDHUP
_OPTIONS = (
    (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1),
    # Room for whole messages, so that a reply sent just before the session closes still leaves.
    (socket.SOL_SOCKET, socket.SO_SNDBUF, 3 << 16),
    # These find a peer that vanished while a request waits for ever.
    (socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1),
    (socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 30),
    (socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 10),
    (socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 60_000),
)


class Stream:
    """One connection."""

    tcp = True
    group = 0

    def __init__(self, pool: "Streams", sock: socket.socket, peer: Peer, *, accepted: bool) -> None:
        self.users = 0
        self.counts = pool.receiver.tcp
        self.peer = peer
        self.accepted = accepted
        self.unsent = bytearray()
        self.broken = ""
        """Why it is closed, or about to be."""
        self._pool = pool
        self._receiver = pool.receiver
        self._poller = pool.serving if accepted else pool.calling
        self._sock = sock
        self._framer = Framer()
        self._marks: Marks | None = None
        self._waiting: list[Callable[[str], object]] = []
        self.active_ns = self._receiver.now_ns()
        self._begun_ns = self._blocked_ns = self._ended_ns = NEVER
        for option in _OPTIONS:
            sock.setsockopt(*option)
        self._poller.add(sock, self._ready, _READING)
        pool.due(self.active_ns + MAX_IDLE_NS)

    def send(self, message: bytes, peer: Peer, marks: Marks) -> TrdpError | None:
        sent = 0
        if not (self.unsent or self.broken):
            if marks != self._marks:
                set_class(self._sock, self._pool.interface, *marks)
                self._marks = marks
            # In one call: TCNOpen loses the padding of a message that arrives in pieces.
            sent = self._write(message)
        if sent < len(message):
            if not self.broken and not self._pool.reserve(self, len(message) - sent):
                return LimitError(f"too much is waiting to be sent to {peer[0]}: wait for some replies first")
            if self.broken:
                self.counts.dropped["send_failed"] += 1
                return broken(self.peer, self.broken)
            waiting = bool(self.unsent)
            self.unsent += message[sent:]
            if not waiting:
                self._blocked_ns = self._stalling()
                self._watch()
        self.counts.sent += 1
        return None

    def when_sent(self, callback: Callable[[str], object]) -> None:
        if self.unsent:
            self._waiting.append(callback)
        else:
            callback(self.broken)

    def _write(self, data: bytes | bytearray) -> int:
        try:
            sent = self._sock.send(data, socket.MSG_NOSIGNAL)
        except BlockingIOError:
            return 0
        except OSError as error:
            self.doom(str(error.strerror).lower())
            return 0
        self.active_ns = self._receiver.now_ns()
        return sent

    def _stalling(self) -> int:
        now_ns = self._receiver.now_ns()
        self._pool.due(now_ns + MAX_STALL_NS)
        return now_ns

    def _watch(self) -> None:
        self._poller.watch(self._sock, _READING * (self._ended_ns == NEVER) | EPOLLOUT * bool(self.unsent))

    def _ready(self, mask: int) -> None:
        if mask != EPOLLOUT and not self.broken:
            self._read(mask)
        if self.unsent and mask & EPOLLOUT and (sent := self._write(self.unsent)):
            del self.unsent[:sent]
            self._pool.unsent -= sent
            self._blocked_ns = self.active_ns if self.unsent else NEVER
            if not self.unsent:
                self._watch()
                self._tell()
        if self.broken:
            self.close(self.broken)

    def _read(self, mask: int) -> None:
        try:
            chunk = self._sock.recv(_CHUNK)
        except BlockingIOError:
            return
        except OSError as error:
            return self.doom(str(error.strerror).lower())
        if not chunk:
            return self._peer_ended(mask)
        self.active_ns = self._receiver.now_ns()
        try:
            for message in self._framer.feed(chunk):
                self._begun_ns = NEVER
                self._receiver.receive(message, self, self.peer)
        except DecodeError as error:
            return self.doom(f"the peer sent a bad header ({error})", error.reason)
        if self._framer.buffered and self._begun_ns == NEVER:
            self._begun_ns = self._stalling()
        if self._poller.shared and (len(chunk) == _CHUNK or mask != EPOLLIN):
            self._watch()

    def _peer_ended(self, mask: int) -> None:
        if self._framer.buffered:
            self.doom("the peer closed it inside a message", "truncated")
        elif self.accepted and (self.users or self.unsent) and not mask & (EPOLLHUP | EPOLLERR):
            # It may have closed only its sending half, and still wait for replies.
            self._ended_ns = self._receiver.now_ns()
            self._pool.due(self._ended_ns + _RECHECK_NS)
            self._watch()
        else:
            self.doom("the peer closed it")

    def doom(self, why: str, counter: str = "") -> None:
        """Close soon: a sender in the middle of its work must not be called back."""
        if not self.broken:
            self.broken = why
            self._pool.unsent -= len(self.unsent)
            self.unsent = bytearray()
            self._pool.due(0)
            if counter:
                self.counts.dropped[counter] += 1

    def advance(self, now_ns: int) -> int:
        """Close if it is time; give the time to look again."""
        stall_ns = min(self._begun_ns, self._blocked_ns, self._ended_ns) + MAX_STALL_NS
        idle_ns = self.active_ns + MAX_IDLE_NS * (1 + self.accepted)
        if self._ended_ns != NEVER:
            idle_ns = now_ns
        if now_ns >= stall_ns:
            self.doom(f"it made no progress for {MAX_STALL_NS // SECOND} s", "stalled")
        if self.broken or (now_ns >= idle_ns and self.idle):
            self.close(self.broken or "it was idle")
            return NEVER
        if idle_ns <= now_ns:
            idle_ns = now_ns + (SECOND if self._ended_ns == NEVER else _RECHECK_NS)
        return min(stall_ns, idle_ns)

    @property
    def idle(self) -> bool:
        return not (self.users or self.unsent)

    def close(self, why: str) -> None:
        self.doom(why)
        self._poller.discard(self._sock)
        self._pool.forget(self)
        self._tell()
        self._receiver.lost(self, self.peer, self.broken)

    def _tell(self) -> None:
        while self._waiting:
            self._waiting.pop()(self.broken)


class Streams:
    """The connections of one session, and the socket that accepts them."""

    def __init__(self, receiver: Receiver, interface: Interface, calling: Poller, serving: Poller) -> None:
        self.receiver = receiver
        self.interface = interface
        self.calling = calling
        self.serving = serving
        self.opened: dict[str, Stream] = {}
        """One to each peer: TCNOpen does not serve a second."""
        self.accepted: set[Stream] = set()
        self.unsent = 0
        self.deadline_ns = NEVER
        self._door: socket.socket | None = None
        self._standby: socket.socket | None = None
        self._paused: set[socket.socket] = set()

    def due(self, deadline_ns: int) -> None:
        if deadline_ns < self.deadline_ns:
            self.deadline_ns = deadline_ns
            self.receiver.wake_at(deadline_ns)

    def _all(self) -> list[Stream]:
        return [*self.opened.values(), *self.accepted]

    def reserve(self, stream: Stream, size: int) -> bool:
        """Make room for unsent bytes, at the cost of the slowest peer. False leaves `stream` as it was."""
        while self.unsent + size > MAX_UNSENT_BYTES and not stream.broken:
            slowest = max(self._all(), key=lambda item: len(item.unsent))
            if slowest is stream and not stream.accepted:
                stream.counts.dropped["unsent_limit"] += 1
                return False
            slowest.doom("the peer took our messages too slowly", "unsent_limit")
        if not stream.broken:
            self.unsent += size
        return True

    def connect(self, peer: Peer) -> Stream:
        stream = self.opened.get(peer[0])
        if stream:
            if not stream.broken:
                return stream
            stream.close(stream.broken)
        if not self._room(list(self.opened.values())):
            raise LimitError(f"{MAX_CONNECTIONS} TCP connections are in use: let some requests end")
        with explained(f"connect to {peer[0]}"), new_socket(kind=socket.SOCK_STREAM) as sock:
            bind_to_device(sock, self.interface)
            set_class(sock, self.interface, *DEFAULT_MARKS)
            sock.bind((ip_text(self.interface.address), 0))
            if (code := sock.connect_ex(peer)) not in (0, errno.EINPROGRESS):
                raise broken(peer, os.strerror(code).lower())
            stream = self.opened[peer[0]] = Stream(self, sock, peer, accepted=False)
        if not (self._door or self._standby or self.interface.loopback or peer[0] == sock.getsockname()[0]):
            self._stand_by(peer[1])
        return stream

    def _room(self, streams: list[Stream]) -> bool:
        """At the limit, the connection that has been idle longest gives way."""
        if len(streams) < MAX_CONNECTIONS:
            return True
        self.receiver.tcp.dropped["connection_limit"] += 1
        idle = [stream for stream in streams if stream.idle]
        if idle:
            min(idle, key=lambda stream: stream.active_ns).close("it was idle")
        return bool(idle)

    def forget(self, stream: Stream) -> None:
        if stream.accepted:
            self.accepted.remove(stream)
            return
        del self.opened[stream.peer[0]]
        if not self.opened:
            self.serving.discard(self._standby)
            self._standby = None

    def listen(self, port: int) -> None:
        with explained(f"use TCP port {port} of {ip_text(self.interface.address)}"):
            self._door = self._listening(ip_text(self.interface.address), port, alone=False)

    def _stand_by(self, port: int) -> None:
        """TCNOpen sends Me on a new connection to our port. A real listener outranks this wildcard."""
        try:
            self._standby = self._listening("0.0.0.0", port, alone=True)
        except OSError:
            self._standby = None

    def _listening(self, address: str, port: int, *, alone: bool) -> socket.socket:
        with new_socket(kind=socket.SOCK_STREAM) as sock:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, not alone)
            bind_to_device(sock, self.interface)
            set_class(sock, self.interface, *DEFAULT_MARKS)
            sock.bind((address, port))
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
            sock.listen(MAX_CONNECTIONS)
            self.serving.add(sock, lambda _: self._accept(sock))
            return sock

    def _accept(self, door: socket.socket) -> None:
        for _ in range(BATCH):
            try:
                sock, peer = door.accept()
            except BlockingIOError:
                return
            except OSError:
                # Out of descriptors, most likely. Trying again at once would only spin.
                self.receiver.tcp.dropped["accept_failed"] += 1
                self._paused.add(door)
                return self.due(self.receiver.now_ns() + _RECHECK_NS)
            if self._room(list(self.accepted)):
                sock.setblocking(False)
                self.accepted.add(Stream(self, sock, peer, accepted=True))
            else:
                sock.close()
        self.serving.watch(door)

    def advance(self, now_ns: int) -> None:
        if now_ns >= self.deadline_ns:
            self.deadline_ns = min([stream.advance(now_ns) for stream in self._all()], default=NEVER)
            for door in self._paused & {self._door, self._standby}:
                self.serving.watch(door)
            self._paused.clear()

    def close(self, why: str) -> None:
        for stream in self._all():
            stream.close(why)
        self.serving.discard(self._door)
        self._door = None
