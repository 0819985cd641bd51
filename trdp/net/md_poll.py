"""A set of sockets that any thread can wait for."""

import os
import select
import socket
from collections.abc import Callable

BATCH = 64
"""The most that one socket, or one wait, yields before the others get their turn."""


class Poller:
    def __init__(self, *, shared: bool) -> None:
        self.epoll = select.epoll()
        self.shared = shared
        """Several threads wait at once. Events are then edges, so that each wakes just one of them."""
        self._flags = select.EPOLLET if shared else 0
        self._handlers: dict[int, Callable[[int], None]] = {}
        self._sockets: set[socket.socket] = set()
        try:
            self._bell = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        except OSError:
            self.epoll.close()
            raise
        self.epoll.register(self._bell, select.EPOLLIN | select.EPOLLET)

    def add(self, sock: socket.socket, handler: Callable[[int], None], events: int = select.EPOLLIN) -> None:
        self.epoll.register(sock, events | self._flags)
        self._handlers[sock.fileno()] = handler
        self._sockets.add(sock)

    def watch(self, sock: socket.socket, events: int = select.EPOLLIN) -> None:
        """Also makes a new edge for a socket that was not drained."""
        self.epoll.modify(sock, events | self._flags)

    def discard(self, sock: socket.socket | None) -> None:
        """Stop watching a socket and close it."""
        if sock:
            self.epoll.unregister(sock)
            del self._handlers[sock.fileno()]
            self._sockets.remove(sock)
            sock.close()

    def handle(self, events: list[tuple[int, int]]) -> None:
        for number, mask in events:
            if handler := self._handlers.get(number):
                handler(mask)

    def ring(self) -> None:
        """Wake one waiting thread."""
        os.eventfd_write(self._bell, 1)

    def close(self) -> None:
        """It does not change the set itself, which after a fork is the parent's too."""
        for sock in self._sockets:
            sock.close()
        self.epoll.close()
        os.close(self._bell)
