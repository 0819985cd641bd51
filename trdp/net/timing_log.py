"""Writes the timestamps of every telegram as JSON lines. docs/analysis.md describes the format."""

import collections
import json
import os
import socket
import stat
import threading
import time
from collections.abc import Callable, Iterable
from typing import Any, BinaryIO

from trdp._errors import ParameterError
from trdp._units import ip_text
from trdp.net.timestamps import tai_offset_ns
from trdp.wire.send_time import SEND_TIME_SIZE

FORMAT = "trdp-timing-log"
VERSION = 1
MAX_QUEUED = 100_000
MAX_CLOSE_SECONDS = 10.0

_FLUSH_SECONDS = 0.05
# Each write gives up the interpreter lock, so a small batch keeps the receiving thread's wait short.
_BATCH = 16
_TELEGRAM = ("record", "com_id", "sequence", "plane")
_KEYS = {
    "sent": (*_TELEGRAM, "interval_start_ns", "launch_ns", "wake_due_ns", "wake_ns", "call_ns", "error"),
    "stamped": (*_TELEGRAM, "stage", "at_ns", "source"),
    "failed": (*_TELEGRAM, "reason"),
    "received": (*_TELEGRAM, "sender", "receive_ns", "source", "program_ns", "size", "head"),
    "skipped": ("record", "com_id", "count", "at_ns"),
}
_encode = json.JSONEncoder(separators=(",", ":")).encode


def open_new(path: str | os.PathLike[str]) -> BinaryIO:
    """Open a file for unbuffered writing, unless that would destroy what it holds."""
    file = open(path, "ab", buffering=0)  # noqa: SIM115
    status = os.fstat(file.fileno())
    if stat.S_ISREG(status.st_mode) and status.st_size:
        file.close()
        raise ParameterError(f"{os.fspath(path)} exists already: remove it or choose another name")
    return file


def write_all(file: BinaryIO, data: bytes) -> None:
    while data:
        data = data[file.write(data) :]


class TimingLog:
    """Any thread may add records, and none waits for the disk. Instants are CLOCK_TAI; None is missing."""

    def __init__(self, path: str | os.PathLike[str], on_error: Callable[[str], None]) -> None:
        self.dropped = 0
        """Records that were not written, because the queue or the disk was full."""
        self._path = os.fspath(path)
        self._on_error = on_error
        self._file = open_new(path)
        self._queue: collections.deque[tuple[Any, ...] | dict[str, Any]] = collections.deque()
        self._lock = threading.Lock()
        self._closing = threading.Event()
        self._accepting = True
        self._dropped_written = 0
        self._queue.append(
            {
                "format": FORMAT,
                "version": VERSION,
                "host": socket.gethostname(),
                "created_ns": time.clock_gettime_ns(time.CLOCK_TAI),
                "tai_offset_ns": tai_offset_ns(),
            }
        )
        self._writer = threading.Thread(target=self._run, name="trdp-timing-log", daemon=True)
        try:
            self._writer.start()
        except RuntimeError:
            self._file.close()
            raise

    def stream(
        self,
        com_id: int,
        *,
        plane: int,
        format: str,
        cycle_ns: int | None,
        offset_ns: int | None,
        base_time_ns: int | None,
        mode: str,
        etf_delta_ns: int | None,
        gate_cycle_ns: int | None,
        gate_base_time_ns: int | None,
        windows: Iterable[tuple[int, int]] | None,
        vlan: int | None,
        pcp: int | None,
    ) -> None:
        """Describe a publisher. `windows` are its gate's openings, as (start, length) in the gate cycle."""
        record = {"record": "stream", "com_id": com_id, "plane": plane, "format": format, "mode": mode}
        timing = {"cycle_ns": cycle_ns, "offset_ns": offset_ns, "base_time_ns": base_time_ns}
        gate = {"gate_cycle_ns": gate_cycle_ns, "gate_base_time_ns": gate_base_time_ns}
        rest = {"windows": list(windows or ()), "etf_delta_ns": etf_delta_ns, "vlan": vlan, "pcp": pcp}
        # The records that follow mean little without this one, so it has room of its own.
        self._add({**record, **timing, **gate, **rest}, 2 * MAX_QUEUED)

    def sent(
        self,
        com_id: int,
        sequence: int,
        plane: int,
        interval_start_ns: int | None,
        launch_ns: int | None,
        wake_due_ns: int | None,
        wake_ns: int | None,
        call_ns: int | None,
        error: str | None,
    ) -> None:
        instants = interval_start_ns, launch_ns, wake_due_ns, wake_ns, call_ns
        self._add(("sent", com_id, sequence, plane, *instants, error), MAX_QUEUED)

    def skipped(self, com_id: int, count: int, at_ns: int | None) -> None:
        self._add(("skipped", com_id, count, at_ns), MAX_QUEUED)

    def stamped(
        self, com_id: int, sequence: int, plane: int, stage: str, at_ns: int | None, source: str
    ) -> None:
        self._add(("stamped", com_id, sequence, plane, stage, at_ns, source), MAX_QUEUED)

    def failed(self, com_id: int, sequence: int, plane: int, reason: str) -> None:
        self._add(("failed", com_id, sequence, plane, reason), MAX_QUEUED)

    def received(
        self,
        com_id: int,
        sequence: int,
        sender_address: str | int,
        plane: int,
        receive_ns: int | None,
        source: str | None,
        program_ns: int | None,
        data: bytes,
    ) -> None:
        sender = ip_text(sender_address) if isinstance(sender_address, int) else sender_address
        rest = receive_ns, source, program_ns, len(data), data[:SEND_TIME_SIZE].hex()
        self._add(("received", com_id, sequence, plane, sender, *rest), MAX_QUEUED)

    def close(self) -> None:
        """Write what is queued. A disk that hangs is given up after MAX_CLOSE_SECONDS."""
        with self._lock:
            self._accepting = False
        self._closing.set()
        if threading.current_thread() is not self._writer:
            self._writer.join(MAX_CLOSE_SECONDS)
            if self._writer.is_alive():
                self._on_error(f"the timing log {self._path} is incomplete: the disk does not answer")

    def abandon(self) -> None:
        """In the child of a fork. The file has no buffer, so nothing is written twice."""
        self._file.close()

    def _add(self, record: tuple[Any, ...] | dict[str, Any], limit: int) -> None:
        with self._lock:
            if self._accepting and len(self._queue) < limit:
                self._queue.append(record)
            else:
                self.dropped += 1

    def _run(self) -> None:
        try:
            with self._file:
                self._drain()
                while not self._closing.wait(_FLUSH_SECONDS):
                    self._drain()
                self._drain()
                self._write([{"record": "end", "at_ns": time.clock_gettime_ns(time.CLOCK_TAI)}])
        except OSError as error:
            with self._lock:
                self._accepting = False
                self.dropped += len(self._queue)
                self._queue.clear()
            self._on_error(f"the timing log {self._path} has stopped: {error.strerror}. Telegrams go on")

    def _drain(self) -> None:
        queue = self._queue
        while queue:
            # Records leave the queue once written, so a failed write counts them as dropped.
            batch = [queue[index] for index in range(min(len(queue), _BATCH))]
            self._write(dict(zip(_KEYS[r[0]], r, strict=True)) if isinstance(r, tuple) else r for r in batch)
            for _ in batch:
                queue.popleft()
            if count := self.dropped - self._dropped_written:
                self._write([{"record": "dropped", "count": count}])
                self._dropped_written += count

    def _write(self, records: Iterable[dict[str, Any]]) -> None:
        write_all(self._file, "".join(_encode(record) + "\n" for record in records).encode())
