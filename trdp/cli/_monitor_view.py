"""The monitor's table, as plain lines and on a terminal."""

import contextlib
import os
import re
import select
import shutil
import sys
import termios
import tty
from collections.abc import Callable, Iterator
from typing import Any, Self, TypeAlias

from rich.console import Console, Group
from rich.live import Live
from rich.text import Text

from trdp._units import MILLISECOND, printable
from trdp.analysis._text import aligned, rounded
from trdp.cli._capture import summary_line
from trdp.cli._output import data_text, values_text

Row: TypeAlias = dict[str, Any]

# Below this width the values have a line of their own.
_WIDE = 120
_KEY = re.compile(rb"\x1b[\[O][0-9]*.|.", re.DOTALL)
_LINES = {b"j": 1, b"k": -1, b"\x1b[B": 1, b"\x1b[A": -1, b"\x1bOB": 1, b"\x1bOA": -1}
_PAGES = {b" ": 1, b"b": -1, b"\x1b[6~": 1, b"\x1b[5~": -1}


def _count(count: int) -> str:
    return str(count) if count < 10**6 else f"{count // 1000}k" if count < 10**8 else f"{count // 10**6}M"


def _silent(row: Row) -> bool:
    return bool(row["cycle_ns"]) and row["age_ns"] > max(3.5 * row["cycle_ns"], 50 * MILLISECOND)


def _cells(row: Row) -> dict[str, str]:
    return {
        "ComId": str(row["com_id"]),
        "source": row["source"],
        "type": row["type"] if row["format"] in ("pd", "md") else row["format"],
        "count": _count(row["count"]),
        "cycle": rounded(row["cycle_ns"]),
        "jitter": rounded(row["jitter_ns"]),
        "lost": _count(row["missed"]),
        "age": rounded(row["age_ns"]) + "!" * _silent(row),
        "SDT": {True: "safe", False: "unsafe", None: "-"}[row.get("sdt_safe")],
    }


def _details(row: Row, several_interfaces: bool) -> str:
    parts = [f"SDT: {row['sdt_reason']}" if row.get("sdt_safe") is False else ""]
    parts += [row["interface"] * several_interfaces, f"to {row['destination']}"]
    parts += [f"VLAN {row['vlan']}" if "vlan" in row else "", row.get("name", ""), row.get("error", "")]
    parts.append(f"{row['duplicates']} duplicates" * bool(row["duplicates"]))
    parts.append(
        values_text(row["values"], row["units"]) if "values" in row else data_text(bytes.fromhex(row["data"]))
    )
    return printable("  ".join(filter(None, parts)))


def _table(rows: list[Row], names: list[str], wide: bool) -> Iterator[tuple[str, str]]:
    """Lines, each with its style."""
    if not rows:
        yield "no telegram yet", "dim"
        return
    cells = [_cells(row) for row in rows]
    head, *lines = aligned([list(cells[0]), *(list(each.values()) for each in cells)], 3)
    yield head + "  values" * wide, "bold"
    for row, line in zip(rows, lines, strict=True):
        bad = _silent(row) or row.get("sdt_safe") is False
        style = "red" if bad else "yellow" if row["missed"] or "error" in row else ""
        if wide:
            yield f"{line}  {_details(row, len(names) > 1)}", style
        else:
            yield line, style
            yield f"  {_details(row, len(names) > 1)}", "dim"


def _heading(summary: Row, names: list[str]) -> Iterator[tuple[str, str]]:
    yield printable(f"{', '.join(names)}: {summary['streams']} streams, {summary_line(summary)}"), ""
    if summary["not_captured"]:
        yield f"{summary['not_captured']} frames came too fast for the monitor: 'lost' overstates", "red"
    if summary["streams_evicted"]:
        yield f"the table is full: {summary['streams_evicted']} streams were pushed out", "red"


def plain_lines(rows: list[Row], summary: Row, names: list[str]) -> Iterator[str]:
    wide = not sys.stdout.isatty() or shutil.get_terminal_size().columns >= _WIDE
    return (line for line, _ in (*_heading(summary, names), *_table(rows, names, wide)))


class Screen:
    """The whole terminal, until `q` raises KeyboardInterrupt. Only the rows in view are worked out."""

    def __init__(
        self, rows: Callable[[slice], list[Row]], summary: Callable[[], Row], names: list[str]
    ) -> None:
        self._rows, self._summary, self._names = rows, summary, names
        self._console = Console()
        self._live = Live(console=self._console, screen=True, auto_refresh=False)
        self._stack = contextlib.ExitStack()
        self._top, self._page = 0, 1
        self.inputs = [0] if os.isatty(0) else []

    def __enter__(self) -> Self:
        if self.inputs:
            self._stack.callback(termios.tcsetattr, 0, termios.TCSAFLUSH, termios.tcgetattr(0))
            tty.setcbreak(0)
        self._stack.enter_context(self._live)
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def read_keys(self) -> bool:
        if not select.select(self.inputs, [], [], 0)[0]:
            return False
        # No bytes means that the terminal has gone.
        for key in _KEY.findall(os.read(0, 256) or b"q"):
            if key == b"q":
                raise KeyboardInterrupt
            self._top = max(self._top + _LINES.get(key, 0) + self._page * _PAGES.get(key, 0), 0)
        return True

    def draw(self) -> None:
        # rich would prefer an inherited COLUMNS, which does not follow the window.
        if all(size := os.get_terminal_size(1)):
            self._console.size = size.columns, size.lines
        width, height = self._console.size
        summary = self._summary()
        lines = list(_heading(summary, self._names))
        self._page = max((height - len(lines) - 2) // (1 if width >= _WIDE else 2), 1)
        self._top = min(self._top, max(summary["streams"] - self._page, 0))
        rows = self._rows(slice(self._top, self._top + self._page))
        lines += _table(rows, self._names, width >= _WIDE)
        lines += [("", "")] * (height - len(lines) - 1)
        place = f"streams {self._top + 1} to {self._top + len(rows)} of {summary['streams']}   "
        scrolling = (place + "arrows, space, b: scroll   ") * (len(rows) < summary["streams"])
        lines.append((f"{scrolling}q: quit   !: silent", "reverse"))
        texts = (Text(line, style, no_wrap=True, overflow="ellipsis") for line, style in lines)
        self._live.update(Group(*texts), refresh=True)
