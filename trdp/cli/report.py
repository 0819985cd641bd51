"""Analyse timing logs: latency, jitter, loss, and the stage that made each late telegram late."""

import argparse
import logging
import os
from pathlib import Path

from trdp._units import SECOND
from trdp.cli import _options
from trdp.cli._capture import add_com_ids
from trdp.cli._output import emit, note, write_line
from trdp.net.timing_log import FORMAT

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("logs", nargs="*", metavar="LOG", help="the sender's log, the receiver's, or both")
    parser.add_argument(
        "--run",
        dest="runs",
        action="append",
        nargs="+",
        default=[],
        metavar=("NAME", "LOG"),
        help="a named run; repeat it to compare runs",
    )
    add_com_ids(parser)
    parser.add_argument(
        "--deadline",
        type=_options.positive_duration,
        metavar="200us",
        help="a latency above this is late (default: the offset plus 1ms for TSN, 5ms for ordinary PD, "
        "or one cycle if that is less)",
    )
    parser.add_argument("--json", action="store_true", help="print the report as one JSON object")
    parser.add_argument("--html", type=Path, metavar="FILE", help="write a self-contained page with plots")
    parser.add_argument("--png", type=Path, metavar="FILE", help="write the plots as one picture")
    parser.add_argument("--csv", type=Path, metavar="FILE", help="write a row for each telegram")
    limits = parser.add_argument_group("thresholds (exit status 1 if a stream exceeds one)")
    count = _options.number(0, 1 << 62)
    limits.add_argument("--max-latency", type=_options.duration, metavar="100us", help="the worst latency")
    limits.add_argument("--max-jitter", type=_options.duration, metavar="10us", help="the worst jitter")
    limits.add_argument("--max-loss", type=count, metavar="N", help="telegrams lost or skipped")
    limits.add_argument("--max-late", type=count, metavar="N", help="late telegrams")


def _runs(args: argparse.Namespace) -> dict[str, list[str]]:
    if bool(args.logs) == bool(args.runs):
        raise _options.UsageError("give either the logs of one run, or --run NAME LOG... for each run")
    runs = {name: logs for name, *logs in args.runs} or {"": args.logs}
    if len(runs) < len(args.runs) or not all(runs.values()):
        raise _options.UsageError("each --run takes a name of its own and then its logs")
    inputs = {os.path.realpath(path) for logs in runs.values() for path in logs}
    for output in filter(None, (args.html, args.png, args.csv)):
        # `--html talker.log listener.log` is an easy slip, and would destroy a measurement.
        if os.path.realpath(output) in inputs or (output.is_file() and _is_log(output)):
            raise _options.UsageError(f"{output} is a timing log: name another file to write")
    return runs


def _is_log(path: Path) -> bool:
    with path.open("rb") as file:
        return FORMAT.encode() in file.read(64)


def _seconds(ns: int | None) -> float | None:
    return None if ns is None else ns / SECOND


def run(args: argparse.Namespace) -> int:
    runs = _runs(args)
    from trdp.analysis._report import Report

    report = Report(runs, deadline=_seconds(args.deadline), com_ids=args.com_id)
    failures = report.check(
        max_latency=_seconds(args.max_latency),
        max_jitter=_seconds(args.max_jitter),
        max_loss=args.max_loss,
        max_late=args.max_late,
    )
    if args.html:
        args.html.write_text(report.html(), encoding="utf-8")
    if args.png:
        args.png.write_bytes(report.png())
    if args.csv:
        with args.csv.open("w", newline="", encoding="utf-8") as file:
            report.write_csv(file)
    if args.json:
        emit(report.to_dict())
    else:
        write_line(report.text())
    for warning in report.warnings:
        log.warning("%s", warning)
    for failure in failures:
        note(f"failed: {failure}")
    return 1 if failures else 0
