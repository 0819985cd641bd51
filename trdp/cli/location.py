"""Publish the OCORA location packet with the position that gpsd reports."""

import argparse
import contextlib
import threading
import time
from typing import Any

from trdp._errors import NetworkError
from trdp._units import SECOND
from trdp.cli import _options
from trdp.cli._device_options import add_names, names_options
from trdp.cli._gpsd import UNKNOWN, Gpsd, location
from trdp.cli._options import number, positive_duration
from trdp.cli._output import emit, note, write_line
from trdp.cli._session import add_session, session_options, wait
from trdp.dataset import LOCATION
from trdp.session import Session

_GPSD_PORT = 2947
_POLL = 0.05
# Receivers report once a second, and the first telegram should not say `unknown` needlessly.
_FIRST_REPORT = 1.5


def _server(text: str) -> tuple[str, int]:
    host, colon, port = text.partition(":")
    return host or "127.0.0.1", _options.port(port) if colon else _GPSD_PORT


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--com-id", type=_options.com_id, metavar="N", required=True)
    parser.add_argument("--to", metavar="ADDR", required=True, help="a device or a multicast group")
    parser.add_argument(
        "--gpsd", type=_server, default="127.0.0.1", metavar="HOST[:PORT]", help="default 127.0.0.1:2947"
    )
    add_session(parser)
    parser.add_argument("--cycle", type=positive_duration, default="1s", metavar="1s")
    parser.add_argument(
        "--max-age",
        type=positive_duration,
        default="3s",
        metavar="3s",
        help="after this long without a report the status is 0, unknown",
    )
    parser.add_argument("--qos", type=number(0, 7), default=6, metavar="6")
    _options.add_limits(parser)
    _options.add_json(parser)
    add_names(parser)


class _Position:
    """The latest report while that is fresh, and `unknown` otherwise."""

    def __init__(self, gpsd: Gpsd, max_age_ns: int) -> None:
        self._gpsd, self._max_age_ns = gpsd, max_age_ns
        self._values = UNKNOWN
        self._stale_ns = self._retry_ns = 0
        self.reports = 0

    def read(self, timeout: float) -> dict[str, Any]:
        if time.monotonic_ns() >= self._retry_ns:
            self._ask(timeout)
        return self._values if time.monotonic_ns() < self._stale_ns else UNKNOWN

    def _ask(self, timeout: float) -> None:
        try:
            report = self._gpsd.newest(timeout)
        except NetworkError as error:
            if not self._retry_ns:
                note(f"warning: {error}")
            self._stale_ns, self._retry_ns = 0, time.monotonic_ns() + SECOND
            return
        self._retry_ns = 0
        if report:
            self._values, self._stale_ns = location(report), time.monotonic_ns() + self._max_age_ns
            self.reports += 1


def run(args: argparse.Namespace) -> int:
    options, done = session_options(args) | names_options(args), threading.Event()
    with contextlib.closing(Gpsd(*args.gpsd)) as gpsd, Session(args.interface or "lo", **options) as session:
        gpsd.connect()
        position = _Position(gpsd, args.max_age)
        publisher = session.publish(
            args.com_id,
            args.to,
            cycle=args.cycle / SECOND,
            dataset=LOCATION,
            data=position.read(_FIRST_REPORT),
            qos=args.qos,
            count=args.count,
            topography=True,
        )

        def poll() -> float:
            publisher.put(position.read(_POLL))
            if args.count and publisher.counters()["sent"] >= args.count:
                done.set()
            return _POLL / 5

        note(f"sending ComId {args.com_id} on {' and '.join(session.interfaces)}")
        wait(args.duration, done, poll)
    totals = {
        "sent": session.counters()["send"]["sent"],
        "reports": position.reports,
        "dropped": gpsd.dropped,
    }
    if args.json:
        emit({"event": "summary", **totals})
    else:
        write_line("sent {sent}, from {reports} reports of gpsd; unreadable lines {dropped}".format(**totals))
    return 0
