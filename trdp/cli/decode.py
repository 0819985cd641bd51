"""Print the telegrams in pcap or pcapng files. A bad frame is marked, and decoding goes on."""

import argparse
import csv
import logging
import sys
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from typing import Any

from trdp._units import SECOND, printable
from trdp.analysis._dissect import Dissector
from trdp.analysis._pcap import Frame
from trdp.analysis._streams import Streams
from trdp.analysis._text import csv_cell
from trdp.cli import _capture, _options
from trdp.cli._output import emit, json_text, note, telegram_line

log = logging.getLogger(__name__)

_COLUMNS = (
    *("frame", "time_ns", "source", "source_port", "destination", "port", "transport", "vlan", "pcp"),
    *("format", "type", "com_id", "name", "sequence", "etb_topo_count", "op_trn_topo_count"),
    *("status", "session_id", "source_uri", "destination_uri", "data", "error"),
)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="read in this order; - is standard input")
    _capture.add_filters(parser)
    _capture.add_config(parser)
    parser.add_argument(
        "--count", type=_options.number(1, 1 << 62), metavar="N", help="stop after N telegrams"
    )
    forms = parser.add_mutually_exclusive_group()
    forms.add_argument("--json", action="store_true", help="print one JSON object a line")
    forms.add_argument(
        "--csv",
        action="store_true",
        help="print CSV; with --config and one --com-id, a column for each value",
    )
    parser.add_argument("--quiet", action="store_true", help="print only the summary")


def _clock(time_ns: int | None) -> str:
    if time_ns is None or not 0 <= time_ns < 1 << 63:
        return "-"
    seconds, rest = divmod(time_ns, SECOND)
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%S}.{rest // 1000:06d}Z"


def _text(event: dict[str, Any], units: dict[str, str]) -> str:
    if event["event"] == "telegram":
        what = telegram_line(event | {"source": f"{event['source']} to {event['destination']}"}, units)
    else:
        what = printable(f"BAD FRAME  from {event['source']} to {event['destination']}  {event['error']}")
    return f"{event['frame']:>6}  {_clock(event.get('time_ns'))}  {what}\n"


def _csv_printer(elements: list[str]) -> Callable[[dict[str, Any], dict[str, str]], object]:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow([*_COLUMNS, *([csv_cell(f"values.{name}") for name in elements] or ["values"])])

    def write(event: dict[str, Any], _: dict[str, str]) -> None:
        values = event.get("values")
        cells = [(values or {}).get(name) for name in elements] or [values]
        cells = [json_text(cell) if isinstance(cell, dict | list | tuple | bytes) else cell for cell in cells]
        writer.writerow(map(csv_cell, [*map(event.get, _COLUMNS), *cells]))

    return write


def run(args: argparse.Namespace) -> int:
    device = _capture.device_from(args)
    show: Callable[[dict[str, Any], dict[str, str]], object] | None = None
    if args.csv and not args.quiet:
        only = device.telegram(args.com_id[0]) if device and len(args.com_id) == 1 else None
        show = _csv_printer([each.name for each in only.dataset.elements] if only and only.dataset else [])
    elif not args.quiet:
        show = lambda event, units: sys.stdout.write(  # noqa: E731
            json_text(event) + "\n" if args.json else _text(event, units)
        )

    def frames() -> Iterator[Frame]:
        for path in args.files:
            # On one terminal, the telegrams themselves show the progress.
            with _capture.file_frames(path, progress=args.quiet or not sys.stdout.isatty()) as some:
                yield from some

    dissector, streams = Dissector(_capture.ports(args)), Streams()
    piped = "-" in args.files
    filtered = 0
    for telegram in dissector.read(frames()):
        if not _capture.wanted(args, telegram):
            filtered += 1
            continue
        streams.add(telegram)
        if show and telegram.pdu:
            show(*_capture.event_of(telegram, telegram.pdu, device))
        elif show and telegram.error:
            fault = {"event": "bad_frame", "reason": telegram.error.reason, "error": str(telegram.error)}
            show({**fault, "source": telegram.source, **_capture.whereabouts(telegram)}, {})
        if piped:
            sys.stdout.flush()
        if streams.received == args.count:
            break
    summary = streams.summary() | {"frames": dissector.frames}
    if args.json:
        emit(summary)
    else:
        sys.stdout.flush()
        note(f"{dissector.frames} frames: {_capture.summary_line(summary)}")
    if dissector.frames and not (streams.received or streams.dropped or filtered):
        log.warning("no frame was on a TRDP port: if this network uses others, name them with --port")
    return 0
