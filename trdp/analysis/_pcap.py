"""Streams frames from pcap and pcapng files, and writes pcapng.

scapy's readers are not used: they trust length fields, and pass over a cut-off end in silence.
"""

import collections
import gzip
import io
import logging
import os
import struct
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple, cast

from trdp._errors import ParameterError
from trdp._units import SECOND
from trdp._version import VERSION
from trdp.net.timing_log import open_new, write_all

log = logging.getLogger(__name__)

MAX_RECORD = 16 << 20
MAX_INTERFACES = 1024
ETHERNET = 1

_SECTION = b"\n\r\r\n"
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6
_NAME, _APPLICATION, _RESOLUTION, _OFFSET = 2, 4, 9, 14
_BYTE_ORDER = {b"\x1a\x2b\x3c\x4d": ">", b"\x4d\x3c\x2b\x1a": "<"}
# The byte order, and the nanoseconds in a tick.
_PCAP_MAGIC = {
    b"\xa1\xb2\xc3\xd4": (">", 1000),
    b"\xd4\xc3\xb2\xa1": ("<", 1000),
    b"\xa1\xb2\x3c\x4d": (">", 1),
    b"\x4d\x3c\xb2\xa1": ("<", 1),
}


class Frame(NamedTuple):
    time_ns: int | None
    link_type: int
    interface: str | None
    data: bytes


class _Interface(NamedTuple):
    link_type: int
    name: str | None
    ticks_per_second: int
    offset_ns: int


class _Damaged(Exception):
    pass


def unzipped(file: io.BufferedReader) -> io.BufferedReader:
    return cast(io.BufferedReader, gzip.GzipFile(fileobj=file)) if file.peek(2)[:2] == b"\x1f\x8b" else file


def read_frames(file: io.BufferedReader, name: str) -> Iterator[Frame]:
    """Every whole frame. A file that is cut off or damaged ends with a warning."""
    stream = unzipped(file)
    count = 0
    try:
        magic = stream.read(4)
        if magic != _SECTION and magic not in _PCAP_MAGIC:
            what = "is not a capture" if magic else "is empty"
            raise ParameterError(f"{name} {what}: give a pcap or pcapng file")
        for frame in _pcapng(stream) if magic == _SECTION else _pcap(stream, *_PCAP_MAGIC[magic]):
            count += 1
            yield frame
    except EOFError:
        log.warning("%s is cut off after %d whole frames", name, count)
    except (_Damaged, struct.error, zlib.error, gzip.BadGzipFile) as error:
        log.warning("%s is damaged after %d whole frames, and the rest is not read: %s", name, count, error)


def _exactly(stream: BinaryIO, size: int) -> bytes:
    if not 0 <= size <= MAX_RECORD:
        raise _Damaged(f"a record claims {size} bytes")
    data = stream.read(size)
    if len(data) < size:
        raise EOFError
    return data


def _pcap(stream: BinaryIO, order: str, tick_ns: int) -> Iterator[Frame]:
    link_type = struct.unpack(order + "16xI", _exactly(stream, 20))[0] & 0xFFFF
    unpack = struct.Struct(order + "III4x").unpack
    while header := stream.read(16):
        if len(header) < 16:
            raise EOFError
        seconds, ticks, size = unpack(header)
        yield Frame(seconds * SECOND + ticks * tick_ns, link_type, None, _exactly(stream, size))


def _pcapng(stream: BinaryIO) -> Iterator[Frame]:
    interfaces: list[_Interface] = []
    order = "<"
    start = _SECTION
    while start:
        head = start + _exactly(stream, 12 - len(start))
        if start == _SECTION:
            if head[8:] not in _BYTE_ORDER:
                raise _Damaged("a section has no byte-order mark")
            order, interfaces = _BYTE_ORDER[head[8:]], []
        kind, size = struct.unpack_from(order + "II", head)
        body = head[8:] + _exactly(stream, size - 12)
        if body[-4:] != head[4:8]:
            raise _Damaged("a block's two lengths differ")
        if kind in (_PACKET, _OLD_PACKET):
            layout = "IIII" if kind == _PACKET else "H2xIII"
            index, high, low, length = struct.unpack_from(order + layout, body)
            if index >= len(interfaces) or length > len(body) - 24:
                raise _Damaged("a packet block contradicts itself")
            link_type, name, ticks_per_second, offset_ns = interfaces[index]
            time_ns = (high << 32 | low) * SECOND // ticks_per_second + offset_ns
            yield Frame(time_ns, link_type, name, body[20 : 20 + length])
        elif kind == _SIMPLE_PACKET and interfaces:
            (length,) = struct.unpack_from(order + "I", body)
            yield Frame(None, interfaces[0].link_type, interfaces[0].name, body[4:-4][:length])
        elif kind == _INTERFACE:
            if len(interfaces) == MAX_INTERFACES:
                raise _Damaged(f"it describes more than {MAX_INTERFACES} interfaces")
            interfaces.append(_interface(body[:-4], order))
        start = stream.read(4)


def _interface(body: bytes, order: str) -> _Interface:
    options, at = {}, 8
    while at < len(body):
        code, size = struct.unpack_from(order + "HH", body, at)
        options[code] = body[at + 4 : at + 4 + size]
        at += 4 + size + -size % 4
    (resolution,) = struct.unpack("B", options.get(_RESOLUTION, b"\6"))
    return _Interface(
        struct.unpack_from(order + "H", body)[0],
        options.get(_NAME, b"")[:256].rstrip(b"\0").decode(errors="replace") or None,
        (2 if resolution & 0x80 else 10) ** (resolution & 0x7F),
        struct.unpack(order + "q", options.get(_OFFSET, bytes(8)))[0] * SECOND,
    )


def _block(kind: int, body: bytes) -> bytes:
    size = struct.pack("<I", 12 + len(body) + -len(body) % 4)
    return b"".join((struct.pack("<I", kind), size, body, bytes(-len(body) % 4), size))


def _options(options: dict[int, bytes]) -> bytes:
    parts = (struct.pack("<HH", code, len(v)) + v + bytes(-len(v) % 4) for code, v in options.items())
    return b"".join(parts) + bytes(4)


class Recording:
    """Writes Ethernet frames to `path`; with rotation, to NAME-00001.pcapng and so on.

    It deletes only files that it made itself, and overwrites none.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        interfaces: Sequence[str],
        *,
        rotate_bytes: int | None = None,
        rotate_ns: int | None = None,
        keep: int | None = None,
    ) -> None:
        self._path = Path(path)
        self._rotate_bytes, self._rotate_ns, self._keep = rotate_bytes, rotate_ns, keep
        self._indices = {name: index for index, name in enumerate(interfaces)}
        section = struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1)
        application = _options({_APPLICATION: f"trdp {VERSION}".encode()})
        self._header = _block(int.from_bytes(_SECTION), section + application)
        for name in interfaces:
            options = _options({_NAME: os.fsencode(name), _RESOLUTION: b"\x09"})
            self._header += _block(_INTERFACE, struct.pack("<HHI", ETHERNET, 0, 0) + options)
        self._made: collections.deque[Path] = collections.deque()
        self._blocks: list[bytes] = []
        self._number = self._last_number()
        self._open()

    def _last_number(self) -> int:
        """A restarted recorder carries on after the files of the one before."""
        prefix, suffix = f"{self._path.stem}-", self._path.suffix
        if not (self._rotate_bytes or self._rotate_ns):
            return 0
        names = (n for n in os.listdir(self._path.parent) if n.startswith(prefix) and n.endswith(suffix))
        digits = (name.removeprefix(prefix).removesuffix(suffix) for name in names)
        return max((int(text) for text in digits if text.isdecimal()), default=0)

    def _open(self) -> None:
        self.path = self._path
        if self._rotate_bytes or self._rotate_ns:
            self._number += 1
            self.path = self._path.with_stem(f"{self._path.stem}-{self._number:05d}")
        self._file = open_new(self.path)
        self._size = len(self._header)
        self._first_ns: int | None = None
        self._blocks.append(self._header)
        self.flush()
        if self._keep:
            self._made.append(self.path)
            if len(self._made) > self._keep:
                self._made.popleft().unlink(missing_ok=True)

    def add(self, time_ns: int, interface: str, frame: bytes) -> None:
        """The frame is on the disk after the next `flush`."""
        size = len(frame)
        head = struct.pack("<5I", self._indices[interface], *divmod(time_ns, 1 << 32), size, size)
        block = _block(_PACKET, head + frame)
        if self._first_ns is not None and (
            (self._rotate_bytes and self._size + len(block) > self._rotate_bytes)
            or (self._rotate_ns and abs(time_ns - self._first_ns) >= self._rotate_ns)
        ):
            self.close()
            self._open()
        if self._first_ns is None:
            self._first_ns = time_ns
        self._size += len(block)
        self._blocks.append(block)

    def flush(self) -> None:
        data, self._blocks = b"".join(self._blocks), []
        try:
            write_all(self._file, data)
        except OSError as error:
            error.filename = str(self.path)
            raise

    def close(self) -> None:
        with self._file:
            self.flush()
