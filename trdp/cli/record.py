"""Capture TRDP traffic to pcapng, passively and in both directions. Needs CAP_NET_RAW."""

import argparse
import contextlib
import logging
import re
import signal
import time
from typing import Any

from trdp._units import SECOND
from trdp.analysis._pcap import Recording
from trdp.cli import _capture, _options
from trdp.cli._output import emit, note

log = logging.getLogger(__name__)

_SIZE_UNITS = {"kB": 10**3, "MB": 10**6, "GB": 10**9}


def _size(text: str) -> int:
    if not (match := re.fullmatch(r"([1-9][0-9]{0,11})(kB|MB|GB)", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a size: write it as in 500kB, 100MB or 2GB")
    return int(match[1]) * _SIZE_UNITS[match[2]]


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="the pcapng file to write; - is standard output")
    _capture.add_live(parser)
    _capture.add_ports(parser)
    _options.add_limits(parser, "frames")
    group = parser.add_argument_group("rotation (the files are FILE-00001.pcapng and so on)")
    group.add_argument("--rotate-size", type=_size, metavar="100MB", help="start a new file at this size")
    group.add_argument(
        "--rotate-every", type=_options.positive_duration, metavar="10min", help="or after this time"
    )
    group.add_argument(
        "--keep", type=_options.number(1, 100_000), metavar="N", help="delete all but this run's last N files"
    )
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")


def run(args: argparse.Namespace) -> int:
    rotates = args.rotate_size or args.rotate_every
    if args.keep and not rotates:
        raise _options.UsageError("--keep needs --rotate-size or --rotate-every")
    if args.file == "-" and (rotates or args.json):
        raise _options.UsageError("rotation and --json need a file, not standard output")
    path = "/dev/stdout" if args.file == "-" else args.file
    rotation = {"rotate_bytes": args.rotate_size, "rotate_ns": args.rotate_every, "keep": args.keep}
    count = 0
    stops: list[Any] = []
    # A signal must not fall into a write, which would tear a block.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *stop: stops.append(stop))
    with (
        contextlib.closing(_capture.Tap(args)) as tap,
        contextlib.closing(Recording(path, tap.names, **rotation)) as recording,
    ):
        tap.announce()
        stopped_ns = None
        while count != args.count:
            if stopped_ns is None and (stops or tap.over):
                stopped_ns = time.time_ns()
            frames = tap.read(0 if stopped_ns else SECOND // 10)
            if stopped_ns:
                # What arrived before the stop still belongs in the file.
                frames = [frame for frame in frames if (frame.time_ns or 0) <= stopped_ns]
                if not frames:
                    break
            for frame in frames[: args.count and args.count - count]:
                recording.add(frame.time_ns or 0, frame.interface or "", frame.data)
                count += 1
            recording.flush()
        dropped = tap.dropped
    if dropped:
        log.warning(
            "%d frames came too fast to be recorded: use a faster disk, or a higher priority", dropped
        )
    if args.json:
        emit({"event": "summary", "frames": count, "not_captured": dropped, "file": str(recording.path)})
    else:
        note(f"{count} frames recorded" + (f", the last in {recording.path}" if rotates else ""))
    return 0
