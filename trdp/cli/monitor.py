"""Show a live table of every ComId and source. It is passive, and needs CAP_NET_RAW."""

import argparse
import contextlib
import os
import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from trdp._units import MILLISECOND, SECOND
from trdp.analysis._dissect import Dissector
from trdp.analysis._streams import Streams
from trdp.cli import _capture, _options, _sdt
from trdp.cli._monitor_view import Screen, plain_lines
from trdp.cli._output import emit, write_line
from trdp.sdt import Parameters

if TYPE_CHECKING:
    from trdp.config import Device


def configure(parser: argparse.ArgumentParser) -> None:
    _capture.add_live(parser)
    _capture.add_filters(parser)
    _capture.add_config(parser)
    _options.add_limits(parser)
    parser.add_argument(
        "--refresh",
        type=_options.positive_duration,
        metavar="500ms",
        help="time between updates (default 500ms on a terminal, else 5s)",
    )
    _options.add_json(parser)
    _sdt.add_sdt(parser)


def _sdt_lookup(args: argparse.Namespace, device: "Device | None") -> Callable[[int, str], Parameters | None]:
    if not device or args.sdt_smi is not None:
        given = _sdt.sdt_from(args, None)
        return lambda com_id, source: given

    def configured(com_id: int, source: str) -> Parameters | None:
        if not (telegram := device.telegram(com_id)) or telegram.error:
            return None
        own = (end.sdt for end in telegram.sources if source in (end.host, end.redundant_host))
        sdt = next(own, None) or telegram.sdt
        consist = args.sdt_consist_uuid or bytes(16)
        return sdt.parameters(consist_uuid=consist, stc=args.sdt_stc) if sdt else None

    return configured


def run(args: argparse.Namespace) -> int:
    device = _capture.device_from(args)
    streams, dissector = Streams(_sdt_lookup(args, device)), Dissector(_capture.ports(args))
    live = sys.stdout.isatty() and not args.json and os.environ.get("TERM") != "dumb"
    refresh_ns = args.refresh or (500 * MILLISECOND if live else 5 * SECOND)
    # Frames that still wait to be read must not look like silence, so the time is that of the last one.
    now_ns = time.time_ns()

    def rows(part: slice) -> list[dict[str, Any]]:
        made = []
        for stream in streams.sorted()[part]:
            event, units = _capture.event_of(stream.latest, stream.pdu, device)
            del event["frame"]
            made.append(event | {"event": "stream", "units": units} | stream.figures(now_ns))
        return made

    def summary() -> dict[str, Any]:
        return streams.summary() | {"not_captured": tap.dropped}

    def print_table() -> None:
        if args.json:
            for row in rows(slice(None)):
                emit(row)
        else:
            write_line("\n".join(plain_lines(rows(slice(None)), summary(), tap.names)) + "\n")

    with contextlib.closing(_capture.Tap(args)) as tap:
        tap.announce()
        with (
            contextlib.suppress(KeyboardInterrupt),
            Screen(rows, summary, tap.names) if live else contextlib.nullcontext() as screen,
        ):
            due_ns = time.monotonic_ns() + refresh_ns * (not live)
            while not tap.over and streams.received != args.count:
                frames = tap.read(due_ns - time.monotonic_ns(), screen.inputs if screen else ())
                now_ns = (frames and frames[-1].time_ns) or time.time_ns()
                for telegram in (telegram for frame in frames for telegram in dissector.feed(frame)):
                    if _capture.wanted(args, telegram) and streams.received != args.count:
                        streams.add(telegram)
                if (screen and screen.read_keys()) or time.monotonic_ns() >= due_ns:
                    screen.draw() if screen else print_table()
                    due_ns = time.monotonic_ns() + refresh_ns
        print_table()
        if args.json:
            emit(summary())
    return 0
