"""Message data out of captured TCP segments, which may be repeated, reordered or missing."""

import re
import struct
from collections.abc import Iterator
from typing import TypeAlias

from trdp._errors import DecodeError
from trdp._units import U32
from trdp.analysis._packets import Packet
from trdp.wire.pdu import HEADER_SIZE, md_size

MAX_FLOWS = 256
MAX_HELD_BYTES = 256 << 10
MAX_HELD_SEGMENTS = 256

_HEADER = HEADER_SIZE["md"]
_TCP = struct.Struct(">HHIIBB")
_SYN, _RST, _ACK = 2, 4, 16
_VERSION_AND_TYPE = re.compile(rb"\x01.M[nrpqce]", re.DOTALL)

# A message or what went wrong, and the packet in which that showed.
Found: TypeAlias = tuple[Packet, bytes | DecodeError]


def ahead(sequence: int, of: int) -> int:
    return ((sequence - of + (1 << 31)) & U32) - (1 << 31)


class _Flow:
    """One direction of a connection. Unlike a receiver, it looks for the next header after a fault."""

    def __init__(self, packet: Packet, sequence: int) -> None:
        self.first = self._next = sequence
        self._last = packet
        self._buffer = bytearray()
        self._searching = False
        self._held: dict[int, tuple[Packet, bytes]] = {}

    def add(self, packet: Packet, sequence: int, data: bytes) -> Iterator[Found]:
        held = self._held
        if sequence not in held or len(data) > len(held[sequence][1]):
            held[sequence] = packet, data
        yield from self._advance()
        while (
            len(held) > MAX_HELD_SEGMENTS or sum(len(p.frame.data) for p, _ in held.values()) > MAX_HELD_BYTES
        ):
            yield from self._skip_gap()

    def acknowledged(self, sequence: int) -> Iterator[Found]:
        """What the peer has and we lack was lost by the capture, and will not be sent again."""
        while self._held and ahead(sequence, self._earliest()) >= 0:
            yield from self._skip_gap()

    def finish(self) -> Iterator[Found]:
        while self._held:
            yield from self._skip_gap()
        if self._buffer and not self._searching:
            yield self._last, DecodeError("truncated", f"TCP ends {len(self._buffer)} bytes into a message")
        self._buffer.clear()

    def _earliest(self) -> int:
        return min(self._held, key=lambda sequence: ahead(sequence, self._next))

    def _skip_gap(self) -> Iterator[Found]:
        sequence = self._earliest()
        size = ahead(sequence, self._next)
        yield self._held[sequence][0], DecodeError("tcp_gap", f"{size} bytes of TCP are not in the capture")
        self._next, self._searching = sequence, True
        self._buffer.clear()
        yield from self._advance()

    def _advance(self) -> Iterator[Found]:
        while self._held and (seen := -ahead(sequence := self._earliest(), self._next)) >= 0:
            self._last, data = self._held.pop(sequence)
            self._buffer += data[seen:]
            self._next = (self._next + len(data[seen:])) & U32
            yield from self._messages()

    def _messages(self) -> Iterator[Found]:
        buffer = self._buffer
        while len(buffer) >= _HEADER:
            try:
                size = md_size(bytes(buffer[:_HEADER]))
            except DecodeError as error:
                if not self._searching:
                    yield self._last, error
                self._searching = True
                match = _VERSION_AND_TYPE.search(buffer, 5)
                del buffer[: match.start() - 4 if match else -7]
                continue
            self._searching = False
            if len(buffer) < size:
                return
            yield self._last, bytes(buffer[:size])
            del buffer[:size]


class Connections:
    def __init__(self) -> None:
        self._flows: dict[tuple[int, int, int, int], _Flow] = {}

    def add(self, packet: Packet) -> Iterator[Found]:
        if len(packet.payload) < 20:
            return
        source_port, port, sequence, acknowledged, offset, flags = _TCP.unpack_from(packet.payload)
        flows = self._flows
        if flags & _ACK and (reverse := flows.get((packet.destination, port, packet.source, source_port))):
            yield from reverse.acknowledged(acknowledged)
        key = packet.source, source_port, packet.destination, port
        data = packet.payload[max(offset >> 4, 5) * 4 :]
        # Taking it out and putting it back keeps the least recently used flow first.
        flow = flows.pop(key, None)
        if flags & _SYN:
            sequence = (sequence + 1) & U32
            if flow and flow.first != sequence:
                yield from flow.finish()
                flow = None
        if flow is None:
            # A keep-alive stands one byte before the stream, so an empty segment cannot start one.
            if not (data or flags & _SYN):
                return
            if len(flows) >= MAX_FLOWS:
                yield from flows.pop(next(iter(flows))).finish()
            flow = _Flow(packet, sequence)
        flows[key] = flow
        if data and not flags & _RST:
            yield from flow.add(packet, sequence, data)

    def finish(self) -> Iterator[Found]:
        for flow in self._flows.values():
            yield from flow.finish()
