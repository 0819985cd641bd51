"""The timing report of one run or several, as values, text, a page, a picture or CSV."""

import base64
import csv
import os
import textwrap
from collections.abc import Collection, Iterable, Iterator, Mapping
from html import escape
from typing import Any, TextIO, TypeAlias

from trdp._errors import ParameterError
from trdp._units import Duration, format_duration, printable, to_ns
from trdp.analysis import _tables as tables
from trdp.analysis._join import join
from trdp.analysis._logs import Log
from trdp.analysis._text import aligned, csv_cell, rounded
from trdp.analysis._timing import TELEGRAM_COLUMNS, Timing

MAX_PLOTS = 32
MAX_COMPARED = 200

Paths: TypeAlias = Iterable[str | os.PathLike[str]]
_LEGEND = "Latency by run. Jitter is the worst distance from the mean; loss includes skipped slots."
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1b1b1b; background: #fff; max-width: 1200px;
  margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h2 { margin-top: 1.8em; padding-top: .6em; border-top: 1px solid #ccc; font-size: 1.2em }
img { width: 100%; margin: .8em 0 }
.tables { display: flex; flex-wrap: wrap; gap: 1em 3em; align-items: flex-start; overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px; white-space: nowrap }
th, td { padding: .15em .7em; text-align: right; border-bottom: 1px solid #e4e4e4 }
.text { text-align: left }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .1em 1em }
dt { color: #555 } dd { margin: 0 }
.warning, .failed { padding: .4em .8em; margin: .4em 0; background: #fff4d6 }
.failed { background: #fde0de }
"""


def _text_table(table: tables.Table) -> Iterator[str]:
    return (f"  {line}" for line in aligned([table.head, *table.rows], table.left))


def _html_table(table: tables.Table) -> str:
    def row(tag: str, cells: list[str]) -> str:
        opening = [f'<{tag} class="text">'] * table.left + [f"<{tag}>"] * (len(cells) - table.left)
        return (
            "<tr>" + "".join(f"{o}{escape(c)}</{tag}>" for o, c in zip(opening, cells, strict=True)) + "</tr>"
        )

    body = "\n".join(row("td", cells) for cells in table.rows)
    return f"<table>{row('th', table.head)}\n{body}</table>" if body else ""


def _image(png: bytes, description: str) -> str:
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


class Report:
    """`runs` is the timing logs of one run, or a mapping from names to the logs of each run.

    A telegram is late if its latency is above `deadline`, or if it misses its gate window.
    """

    def __init__(
        self,
        runs: Paths | Mapping[str, Paths],
        *,
        deadline: Duration | None = None,
        com_ids: Collection[int] = (),
    ) -> None:
        deadline_ns = None if deadline is None else to_ns(deadline, "deadline")
        self._runs: list[dict[str, Any]] = []
        self._streams: list[tuple[str, dict[str, Any], Timing]] = []
        self._timings: list[tuple[str, Timing]] = []
        self._failures: list[str] = []
        self.warnings: list[str] = []
        for name, paths in (runs if isinstance(runs, Mapping) else {"": runs}).items():
            paths = [paths] if isinstance(paths, str | os.PathLike) else paths
            logs = [Log(path, com_ids) for path in {os.path.realpath(path): path for path in paths}.values()]
            self._add_run(printable(name), logs, deadline_ns)
        if not self._streams:
            nothing = "the logs hold no telegram" + " with that ComId" * bool(com_ids)
            raise ParameterError("; ".join([nothing, *self.warnings]))

    def _add_run(self, name: str, logs: list[Log], deadline_ns: int | None) -> None:
        timings = [Timing(trace, deadline_ns) for trace in join(logs)]
        run: dict[str, Any] = {"name": name, "streams": [timing.summary() for timing in timings]}
        self._runs.append(run)
        self.warnings += [warning for log in logs for warning in log.warnings]
        if name and not timings:
            self.warnings.append(f"run {name} holds no telegram")
        for stream, timing in zip(run["streams"], timings, strict=True):
            title = f"{name}: " * bool(name) + f"ComId {tables.label(stream, run)}"
            self._streams.append((title, stream, timing))
            self._timings.append((name, timing))
            self.warnings += [f"{title}: {warning}" for warning in timing.warnings]

    def check(
        self,
        *,
        max_latency: Duration | None = None,
        max_jitter: Duration | None = None,
        max_loss: int | None = None,
        max_late: int | None = None,
    ) -> list[str]:
        """A sentence for each threshold that a stream exceeds, or that its logs cannot vouch for."""
        given = {"latency": max_latency, "jitter": max_jitter}
        durations = {name: to_ns(limit, f"max_{name}") for name, limit in given.items() if limit is not None}
        failures = []
        for title, stream, timing in self._streams:
            # The plane that always came second has nothing to measure, and the other vouches for the stream.
            timed = stream["received"] or not stream["other_plane"]
            for name, limit in durations.items() if timed else ():
                if not stream[name] or (name == "latency" and timing.clocks_disagree):
                    failures.append(f"{title}: the {name} is unknown")
                elif (worst := stream[name]["max_ns"]) > limit:
                    failures.append(
                        f"{title}: {name} reached {rounded(worst)}, above {format_duration(limit)}"
                    )
            if max_loss is not None and (loss := stream["lost"] + stream["skipped"]) > max_loss:
                failures.append(f"{title}: {loss} telegrams lost or skipped, above {max_loss}")
            elif max_loss is not None and stream["received"] is None:
                failures.append(f"{title}: the loss is unknown without the receiver's log")
            if max_late is not None and timed:
                if not stream["latency"] or stream["deadline_ns"] is None or timing.clocks_disagree:
                    failures.append(f"{title}: lateness is unknown without a latency and a deadline")
                elif stream["late"] > max_late:
                    failures.append(f"{title}: {stream['late']} telegrams late, above {max_late}")
        if durations or max_loss is not None or max_late is not None:
            failures += [f"run {run['name']} holds no telegram" for run in self._runs if not run["streams"]]
        self._failures = failures
        return failures

    def to_dict(self) -> dict[str, Any]:
        """Plain values. `failures` are those of the last `check`."""
        return {"version": 1, "runs": self._runs, "warnings": self.warnings, "failures": self._failures}

    def text(self) -> str:
        lines = []
        for title, stream, _ in self._streams:
            lines.append(title)
            for name, fact in tables.facts(stream):
                lines += textwrap.wrap(fact, 79, initial_indent=f"  {name:12}", subsequent_indent=" " * 14)
            for table in (tables.figures(stream), tables.late_telegrams(stream, 10)):
                lines += ["", *_text_table(table)] if table.rows else []
            lines.append("")
        if len(self._runs) > 1:
            lines += [*textwrap.wrap(_LEGEND, 79), *_text_table(tables.comparison(self._runs))]
        return "\n".join(lines).rstrip()

    def _compared(self) -> list[tuple[str, dict[str, int]]]:
        rows = [(title, stream["latency"]) for title, stream, _ in self._streams if stream["latency"]]
        return rows[:MAX_COMPARED] if len(self._runs) > 1 else []

    def png(self) -> bytes:
        """One picture: the comparison if there are several runs, else the plots of each stream."""
        from trdp.analysis._plots import picture

        compared = self._compared()
        return picture(compared, [] if compared else [(t, each) for t, _, each in self._streams[:MAX_PLOTS]])

    def html(self) -> str:
        """One page that needs no other file and no network."""
        from trdp.analysis._plots import picture

        parts = [f'<p class="failed">Failed: {escape(failure)}</p>' for failure in self._failures]
        parts += [f'<p class="warning">Warning: {escape(warning)}</p>' for warning in self.warnings]
        if len(self._runs) > 1:
            parts += [
                f'<p>{_LEGEND}</p><div class="tables">{_html_table(tables.comparison(self._runs))}</div>'
            ]
        if compared := self._compared():
            parts.append(_image(picture(compared, []), "The latency of each run"))
        for index, (title, stream, timing) in enumerate(self._streams):
            facts = "".join(f"<dt>{name}</dt><dd>{escape(fact)}</dd>" for name, fact in tables.facts(stream))
            parts.append(f"<h2>{escape(title)}</h2><dl>{facts}</dl>")
            if index < MAX_PLOTS:
                parts.append(_image(picture([], [(None, timing)]), f"Plots of {title}"))
            else:
                parts.append(f"<p>Only the first {MAX_PLOTS} streams have plots: choose with --com-id.</p>")
            both = _html_table(tables.figures(stream)) + _html_table(tables.late_telegrams(stream, 10))
            parts.append(f'<div class="tables">{both}</div>')
        head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        head += f"<title>TRDP timing report</title><style>{_STYLE}</style>"
        body = "\n".join(["<h1>TRDP timing report</h1>", *parts])
        return f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'

    def write_csv(self, file: TextIO) -> None:
        """A row for each telegram, with its timestamps, its latency and why it was late or lost."""
        writer = csv.writer(file)
        writer.writerow(["run", *TELEGRAM_COLUMNS])
        for name, timing in self._timings:
            writer.writerows(map(csv_cell, [name, *row]) for row in timing.telegrams())
