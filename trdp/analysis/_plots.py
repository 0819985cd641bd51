"""The pictures of a report. Every telegram is in them: no axis is cut to hide an outlier."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from trdp._units import SECOND
from trdp.analysis._join import Durations, Flags
from trdp.analysis._logs import MISSING
from trdp.analysis._text import rounded
from trdp.analysis._timing import Timing, known

_ON_TIME, _LATE, _WINDOW, _GREY = "#1f6fb2", "#d1342f", "#bfe3c0", "#555555"
_WIDTH, _STREAM_HEIGHT = 12.0, 3.2
_COLUMNS = 2000


def _unit(*values: float) -> tuple[float, str]:
    largest = max(map(abs, values))
    return (1e9, "s") if largest >= 1e10 else (1e6, "ms") if largest >= 1e7 else (1e3, "µs")


def _style(axes: Axes, title: str) -> None:
    axes.set_title(title, loc="left", fontsize=10)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)


def _bars(axes: Axes, values: Durations, late: Flags, low: float, high: float, what: str) -> float:
    """A histogram on a logarithmic scale, where a single telegram still shows."""
    size, unit = _unit(low, high)
    edges = np.linspace(low, high, 101) / size
    for rows, colour in ((np.ones_like(late), _LATE), (~late, _ON_TIME)):
        counts, _ = np.histogram(known(values[rows]) / size, edges)
        axes.stairs(np.maximum(counts, 0.5), edges, fill=True, color=colour, baseline=0.5, zorder=3)
    axes.set_yscale("log")
    axes.set_ylim(0.5, max(12, 4 * len(known(values))))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.0f}"))
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.xaxis.set_major_locator(MaxNLocator(6))
    axes.ticklabel_format(axis="x", useOffset=False, style="plain")
    axes.set_xlabel(f"{what} ({unit})")
    axes.set_ylabel("telegrams")
    return size


def _thinned(values: Durations, rows: Flags) -> Any:
    """The rows to draw: of many, the least and the greatest of each column of pixels."""
    indices = np.flatnonzero(rows & ~np.isnan(values))
    if len(indices) <= 10 * _COLUMNS:
        return indices
    parts = np.array_split(indices, _COLUMNS)
    return np.array([part[pick(values[part])] for part in parts for pick in (np.argmin, np.argmax)])


def _series(axes: Axes, timing: Timing, values: Durations, what: str) -> None:
    when = timing.trace.when
    present = when != MISSING
    seconds = np.where(present, (when - when[present].min(initial=1 << 62)) / SECOND, np.nan)
    size, unit = _unit(np.nanmin(values), np.nanmax(values))
    for rows, colour, name, points in (
        (~timing.late, _ON_TIME, "on time", 2.5),
        (timing.late, _LATE, "late", 5),
    ):
        if len(shown := _thinned(values, rows)):
            axes.plot(seconds[shown], values[shown] / size, ".", color=colour, markersize=points, label=name)
    if len(lost := _thinned(seconds, timing.trace.lost)):
        top = axes.get_xaxis_transform()
        axes.plot(seconds[lost], np.full(len(lost), 0.97), "x", color="black", transform=top, label="lost")
        axes.margins(y=0.12)
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.set_xlabel("time (s)")
    axes.set_ylabel(f"{what} ({unit})")
    if timing.late.any() or len(lost):
        place: dict[str, Any] = {
            "loc": "lower right",
            "bbox_to_anchor": (1, 0.97),
            "ncols": 3,
            "columnspacing": 0.6,
        }
        axes.legend(fontsize=8, frameon=False, handletextpad=0, **place)


def _draw_stream(figure: Figure | SubFigure, timing: Timing) -> None:
    what, values = "latency", timing.latency
    if not len(known(values)):
        what, values = "interval", timing.interval
    if not len(present := known(values)):
        figure.text(0.5, 0.5, "no telegram to draw", ha="center", color=_GREY)
        return
    windows = timing.plan.get("windows")
    histogram, series, *rest = figure.subplots(1, 3 if windows else 2)
    margin = max(np.ptp(present) / 50, np.abs(present).max() * 1e-9, 50)
    _bars(histogram, values, timing.late, present.min() - margin, present.max() + margin, what)
    _style(histogram, f"Distribution of {what}")
    _series(series, timing, values, what)
    _style(series, "Over time")
    if windows:
        phases, cycle_ns = timing.phases(), timing.plan["gate_cycle_ns"]
        # The part of the cycle after the last window and the last arrival is empty.
        used = max([known(phases).max(initial=0), *(start + length for start, length in windows)])
        high = min(cycle_ns, 1.5 * used) if used > 0 else cycle_ns
        size = _bars(rest[0], phases, timing.late, 0, high, f"phase in the cycle of {rounded(cycle_ns)}")
        for start, length in windows:
            for shift in (0, -cycle_ns):
                rest[0].axvspan((start + shift) / size, (start + shift + length) / size, color=_WINDOW, lw=0)
        rest[0].set_xlim(-high / size / 50, high / size)
        _style(rest[0], "Arrival phase; green is the open gate")


def _draw_comparison(figure: Figure | SubFigure, rows: Sequence[tuple[str, dict[str, int]]]) -> None:
    axes = figure.subplots()
    for position, (_, row) in enumerate(rows):
        low, median, p99, high = (row[f"{key}_ns"] / 1e3 for key in ("min", "p50", "p99", "max"))
        first = position == 0
        axes.plot([low, high], [position] * 2, "|-", color=_GREY, lw=1, label="min to max" * first)
        axes.plot(
            [low, p99], [position] * 2, color=_ON_TIME, lw=6, solid_capstyle="butt", label="to 99%" * first
        )
        axes.plot(median, position, "o", color="white", mec="black", ms=6, label="median" * first)
    if min(row["min_ns"] for _, row in rows) > 0:
        axes.set_xscale("log")
        low, high = axes.get_xlim()
        if high < 3 * low:
            axes.set_xscale("linear")
        else:
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1e4 * low else (1,)))
            axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.12g}"))
            axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set_yticks(range(len(rows)), [name[:60] for name, _ in rows], parse_math=False)
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.set_xlabel("latency (µs)")
    axes.grid(axis="x", which="both", color="#e6e6e6")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, fontsize=9, frameon=False)
    _style(axes, "Latency of each run")


def picture(
    compared: Sequence[tuple[str, dict[str, int]]], streams: Sequence[tuple[str | None, Timing]]
) -> bytes:
    """A PNG with a comparison of latencies, if any are given, above a row for each stream."""
    heights = [1.2 + 0.28 * len(compared)] * bool(compared) + [_STREAM_HEIGHT] * len(streams)
    figure = Figure(figsize=(_WIDTH, sum(heights)), layout="constrained")
    parts = list(figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False).flat)
    if compared:
        _draw_comparison(parts.pop(0), compared)
    for part, (title, timing) in zip(parts, streams, strict=True):
        if title:
            part.suptitle(title, x=0.005, ha="left", fontweight="bold", fontsize=11, parse_math=False)
        _draw_stream(part, timing)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    return image.getvalue()
