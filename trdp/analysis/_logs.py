"""Reads timing logs into columns of integers."""

import codecs
import gzip
import io
import json
import os
import zlib
from array import array
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from trdp._errors import LimitError, ParameterError
from trdp._units import MAX_NS, printable
from trdp.analysis._pcap import unzipped
from trdp.net.timing_log import FORMAT, VERSION
from trdp.wire.send_time import send_time_ns

MAX_RECORDS = 20_000_000
MAX_STREAMS = 4096
MAX_LINE = 1 << 16
MAX_WORDS = 256
MAX_PLANS = 1024

MISSING = -(1 << 63)
Integers: TypeAlias = NDArray[np.int64]
SENT_INSTANTS = ("interval_start_ns", "launch_ns", "wake_due_ns", "wake_ns", "call_ns")
_PLAN_NUMBERS = ("cycle_ns", "offset_ns", "etf_delta_ns", "gate_cycle_ns", "gate_base_time_ns", "vlan", "pcp")


class Rows:
    """A growing table of 64-bit integers."""

    def __init__(self, *names: str) -> None:
        self._names = names
        self._cells = array("q")

    def add(self, *cells: int) -> None:
        self._cells.extend(cells)

    def __len__(self) -> int:
        return len(self._cells) // len(self._names)

    def __getitem__(self, name: str) -> Integers:
        return np.frombuffer(self._cells, np.int64)[self._names.index(name) :: len(self._names)]


@dataclass
class Sent:
    """What one log holds of one ComId on one plane. `line` orders records that share a sequence counter."""

    plans: list[dict[str, Any]] = field(default_factory=list)
    rows: Rows = field(default_factory=lambda: Rows("line", "sequence", "plan", "error", *SENT_INSTANTS))
    scheduler: Rows = field(default_factory=lambda: Rows("line", "sequence", "at_ns", "source"))
    transmit: Rows = field(default_factory=lambda: Rows("line", "sequence", "at_ns", "source"))
    failed: Rows = field(default_factory=lambda: Rows("line", "sequence", "reason"))


def _number(value: object) -> int:
    if type(value) is not int or not -MAX_NS < value < MAX_NS:
        raise ValueError
    return value


def _instant(value: object) -> int:
    return MISSING if value is None else _number(value)


def _plan(record: dict[str, Any]) -> dict[str, Any]:
    plan: dict[str, Any] = {key: printable(str(record[key]))[:20] for key in ("format", "mode")}
    plan |= {key: None if record[key] is None else _number(record[key]) for key in _PLAN_NUMBERS}
    windows = [[_number(start), _number(length)] for start, length in record["windows"]]
    if any((plan[key] or 0) < 0 for key in ("cycle_ns", "gate_cycle_ns")):
        raise ValueError
    return plan | {"windows": windows if plan["gate_cycle_ns"] else []}


class Log:
    def __init__(self, path: str | os.PathLike[str], com_ids: Collection[int] = ()) -> None:
        self.name = printable(os.fspath(path))
        self.sent: dict[tuple[int, int], Sent] = {}
        self.received: dict[tuple[int, int, str], Rows] = {}
        self.skipped: dict[int, int] = {}
        self.words: list[str] = []
        """Reasons and timestamp sources, which the tables hold by index."""
        self.warnings: list[str] = []
        self.sends = self.receives = False
        self.end_ns: int | None = None
        self._com_ids = com_ids
        self._dropped = self._records = 0
        with open(path, "rb") as file:
            self._read(enumerate(self._lines(file), 1))

    def _lines(self, file: io.BufferedReader) -> Iterator[str]:
        try:
            stream = unzipped(file)
            utf16 = stream.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
            with io.TextIOWrapper(stream, "utf-16" if utf16 else "utf-8-sig", errors="replace") as text:
                while line := text.readline(MAX_LINE):
                    yield line
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            self.warnings.append(f"{self.name} cannot be unpacked to its end: {error}")

    def _read(self, lines: Iterator[tuple[int, str]]) -> None:
        self._header(next((line for _, line in lines if line.strip()), ""))
        bad = first_bad = 0
        for number, line in lines:
            try:
                self._add(number, json.loads(line))
            except (ValueError, TypeError, KeyError, RecursionError):
                # A crash cuts the last line short; the missing end record tells of that.
                if line.strip() and (line.endswith("\n") or len(line) == MAX_LINE):
                    bad += 1
                    first_bad = first_bad or number
        if bad:
            self.warnings.append(f"{self.name}: {bad} unreadable lines left out, from line {first_bad}")
        if self.end_ns is None:
            self.warnings.append(f"{self.name} is cut off or still being written: its whole records are used")
        if self._dropped:
            self.warnings.append(
                f"{self.name} lacks {self._dropped} records because its disk was too slow: "
                "loss may be overstated and the worst case missed"
            )

    def _header(self, line: str) -> None:
        try:
            header = json.loads(line)
            if header["format"] != FORMAT:
                raise ValueError
            if (version := _number(header["version"])) == VERSION:
                self.created_ns = _number(header["created_ns"])
                self.tai_offset_ns = _number(header["tai_offset_ns"])
                return
        except (ValueError, TypeError, KeyError, RecursionError):
            raise ParameterError(
                f"{self.name} is {'not a timing log' if line else 'empty'}: "
                "write one with --timing-log on trdp-send or trdp-recv"
            ) from None
        raise ParameterError(f"{self.name} has format version {version}, not {VERSION}: use a newer trdp")

    def _word(self, text: object) -> int:
        if text is None:
            return MISSING
        word = printable(str(text))[:100]
        if word not in self.words:
            word = word if len(self.words) < MAX_WORDS else "other"
            self.words += [word] * (word not in self.words)
        return self.words.index(word)

    def _add(self, line: int, record: dict[str, Any]) -> None:
        kind = record["record"]
        if kind == "end":
            self.end_ns = _number(record["at_ns"])
        elif kind == "dropped":
            self._dropped += _number(record["count"])
        elif kind in ("stream", "sent", "stamped", "failed", "skipped", "received"):
            self.receives |= kind == "received"
            self.sends |= kind != "received"
            com_id = _number(record["com_id"])
            if self._com_ids and com_id not in self._com_ids:
                return
            self._add_telegram(kind, line, com_id, record)
            self._records += 1
            if self._records > MAX_RECORDS:
                self._too_large(f"{MAX_RECORDS} records")
            if max(len(self.sent), len(self.received), len(self.skipped)) > MAX_STREAMS:
                self._too_large(f"{MAX_STREAMS} streams")
        else:
            raise ValueError

    def _too_large(self, limit: str) -> None:
        raise LimitError(f"{self.name} holds more than {limit}: choose with --com-id, or cut it with head")

    def _add_telegram(self, kind: str, line: int, com_id: int, record: dict[str, Any]) -> None:
        if kind == "skipped":
            self.skipped[com_id] = self.skipped.get(com_id, 0) + _number(record["count"])
            return
        plane = _number(record["plane"])
        if kind == "received":
            self._add_received((com_id, plane, printable(str(record["sender"]))[:40]), record)
            return
        sent = self.sent.get((com_id, plane)) or self.sent.setdefault((com_id, plane), Sent())
        if kind == "stream":
            if len(sent.plans) == MAX_PLANS:
                self._too_large(f"{MAX_PLANS} descriptions of ComId {com_id}")
            sent.plans.append(_plan(record))
            return
        key = line, _number(record["sequence"])
        if kind == "sent":
            instants = (_instant(record[name]) for name in SENT_INSTANTS)
            sent.rows.add(*key, max(len(sent.plans) - 1, 0), self._word(record["error"]), *instants)
        elif kind == "failed":
            sent.failed.add(*key, self._word(record["reason"]))
        elif record["at_ns"] is not None:
            rows = {"scheduler": sent.scheduler, "transmit": sent.transmit}[record["stage"]]
            rows.add(*key, _number(record["at_ns"]), self._word(record["source"]))

    def _add_received(self, key: tuple[int, int, str], record: dict[str, Any]) -> None:
        unix_ns = send_time_ns(bytes.fromhex(record["head"]))
        cells = (
            _number(record["sequence"]),
            _instant(record["receive_ns"]),
            self._word(record["source"]),
            _instant(record["program_ns"]),
            MISSING if unix_ns is None else unix_ns + self.tai_offset_ns,
        )
        if key not in self.received:
            self.received[key] = Rows("sequence", "receive_ns", "source", "program_ns", "send_time_ns")
        self.received[key].add(*cells)
