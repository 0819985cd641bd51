"""Message data on TCP: messages follow one another with no framing but their own headers."""

from collections.abc import Iterator

from trdp.wire.pdu import HEADER_SIZE, md_size

_HEADER = HEADER_SIZE["md"]


class Framer:
    """Cuts a byte stream into messages. Between calls it holds less than one message."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._size = 0

    @property
    def buffered(self) -> int:
        return len(self._buffer)

    def feed(self, chunk: bytes) -> Iterator[bytes]:
        """Yield each message that `chunk` completes. After a `DecodeError` the stream is beyond repair."""
        buffer = self._buffer
        buffer += chunk
        while len(buffer) >= (self._size or _HEADER):
            if self._size:
                message = bytes(buffer[: self._size])
                del buffer[: self._size]
                self._size = 0
                yield message
            else:
                self._size = md_size(bytes(buffer[:_HEADER]))
