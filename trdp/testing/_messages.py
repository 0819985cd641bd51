"""Message data on the virtual network. Datagrams meet its faults; a TCP connection only its delay."""

import contextlib
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from trdp._errors import NetworkError, TrdpError
from trdp._units import ip_number, ip_text, is_multicast
from trdp.engine.channel import NEVER, Marks, Peer, Receiver, broken
from trdp.net.interface import Interface

_doors: WeakKeyDictionary[Any, dict[int, "VirtualMd"]] = WeakKeyDictionary()
"""By host and port: who accepts connections there."""


class _Datagrams:
    tcp = False

    def __init__(self, host: Any, receiver: Receiver, port: int, group: int = 0) -> None:
        self.group = group
        self.users = 0
        self.counts = receiver.udp
        self.port = port
        self._host = host

    def send(self, message: bytes, peer: Peer, marks: Marks) -> TrdpError | None:
        self.counts.sent += 1
        self._host.send(0, self.port, ip_number(peer[0]), peer[1], message)
        return None


class _Stream:
    """One end of a connection."""

    tcp = True
    group = 0
    other: "_Stream"

    def __init__(self, owner: "VirtualMd", peer: Peer) -> None:
        self.users = 0
        self.counts = owner.receiver.tcp
        self.owner = owner
        self.peer = peer
        self.broken = ""
        owner.streams.append(self)

    def send(self, message: bytes, peer: Peer, marks: Marks) -> TrdpError | None:
        if self.broken:
            return broken(self.peer, self.broken)
        self.counts.sent += 1
        self.other.owner.later(partial(self.other.receive, message))
        return None

    def when_sent(self, callback: Callable[[str], object]) -> None:
        callback(self.broken)

    def receive(self, message: bytes) -> None:
        if not self.broken:
            self.owner.receiver.receive(message, self, self.peer)

    def close(self, why: str = "the peer closed it") -> None:
        if not self.broken:
            self.broken = why
            self.owner.streams.remove(self)
            self.owner.receiver.lost(self, self.peer, why)
            self.other.owner.later(self.other.close)


class VirtualMd:
    """Has the methods of `MdSockets` that a session without threads uses."""

    def __init__(self, host: Any, receiver: Receiver, interface: Interface, port: int) -> None:
        self.receiver = receiver
        self.streams: list[_Stream] = []
        self._host = host
        self._interface = interface
        self._port = port
        self._inbox: deque[Callable[[], None]] = deque()
        self._ephemeral: _Datagrams | None = None
        self._groups: dict[int, _Datagrams] = {}
        self._unicast: _Datagrams | None = None
        self._opened: dict[str, _Stream] = {}

    def fileno(self) -> int:
        return -1

    @property
    def deadline_ns(self) -> int:
        return 0 if self._inbox else NEVER

    @property
    def connections(self) -> int:
        return len(self.streams)

    def advance(self, now_ns: int) -> None:
        while self._inbox:
            self._inbox.popleft()()

    def _post(self, work: Callable[[], None]) -> None:
        self._inbox.append(work)
        self.receiver.wake_at(0)

    def later(self, work: Callable[[], None]) -> None:
        self._host.network._later(self._host.network._delay_ns, partial(self._post, work))

    def _arrived(
        self, ephemeral: bool, datagram: bytes, plane: int, source: int, source_port: int, destination: int
    ) -> None:
        if is_multicast(destination):
            channel = self._groups.get(destination)
        else:
            channel = self._ephemeral if ephemeral else self._unicast
        if channel and plane == 0:
            self._post(partial(self.receiver.receive, datagram, channel, (ip_text(source), source_port)))

    def datagrams(self) -> _Datagrams:
        if self._ephemeral is None:
            self._ephemeral = _Datagrams(
                self._host, self.receiver, self._host.bind(0, partial(self._arrived, True))
            )
        return self._ephemeral

    def connect(self, peer: Peer) -> _Stream:
        stream = self._opened.get(peer[0])
        if stream is None or stream.broken:
            host = self._host.network._hosts.get(ip_number(peer[0]))
            door = _doors.get(host, {}).get(peer[1]) if host else None
            if door is None:
                raise broken(peer, "connection refused")
            stream = self._opened[peer[0]] = _Stream(self, peer)
            stream.other = _Stream(door, (ip_text(self._interface.address), 0))
            stream.other.other = stream
        return stream

    def stand_by(self) -> None:
        with contextlib.suppress(NetworkError):
            self.claim("udp")

    def claim(self, transport: str) -> None:
        if transport == "tcp":
            _doors.setdefault(self._host, {})[self._port] = self
        elif self._unicast is None:
            self._host.bind(self._port, partial(self._arrived, False))
            self._unicast = _Datagrams(self._host, self.receiver, self._port)

    def join(self, group: int) -> None:
        self._groups[group] = _Datagrams(self._host, self.receiver, self._port, group)
        self._host.join(group)

    def leave(self, group: int) -> None:
        del self._groups[group]
        self._host.leave(group)

    def rebind(self, interface: Interface) -> None:
        self._interface = interface

    def close(self) -> None:
        for stream in self.streams.copy():
            stream.close("the session was closed")
        for channel in filter(None, (self._ephemeral, self._unicast)):
            self._host.unbind(channel.port)
        _doors.get(self._host, {}).pop(self._port, None)

    def dispose(self) -> None:
        self._inbox.clear()
