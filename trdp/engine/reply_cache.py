"""What a replier remembers of finished requests, so that a repeat does not reach the application again."""

from collections import OrderedDict
from typing import TypeAlias

MAX_REMEMBERED = 32768
MAX_CACHED_BYTES = 16 << 20

Key: TypeAlias = tuple[bytes, str]
"""Session id and source address."""


class ReplyCache:
    """Large replies are forgotten long before the fact that they were sent."""

    def __init__(self) -> None:
        self._until_ns: OrderedDict[Key, int] = OrderedDict()
        self._replies: OrderedDict[Key, bytes] = OrderedDict()
        self.size = 0
        self.forgotten = 0
        """Requests that had to make room while a repeat could still come."""

    def add(self, key: Key, reply: bytes, now_ns: int, until_ns: int) -> None:
        self._until_ns[key] = until_ns
        self._replies[key] = reply
        self.size += len(reply)
        if len(self._until_ns) > MAX_REMEMBERED:
            oldest, oldest_until_ns = self._until_ns.popitem(False)
            self.size -= len(self._replies.pop(oldest, b""))
            self.forgotten += now_ns < oldest_until_ns
        while self.size > MAX_CACHED_BYTES:
            self.size -= len(self._replies.popitem(False)[1])

    def knows(self, key: Key, now_ns: int) -> bool:
        until_ns = self._until_ns.get(key)
        if until_ns is None:
            return False
        if now_ns >= until_ns:
            del self._until_ns[key]
            self.size -= len(self._replies.pop(key, b""))
        return now_ns < until_ns

    def reply(self, key: Key) -> bytes | None:
        """Empty if nothing was sent; None if the reply has had to make room."""
        return self._replies.get(key)
