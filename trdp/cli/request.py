"""Send message data requests, one after another, and print the replies with their round-trip times."""

import argparse
import contextlib
import math
import time
from collections import Counter
from collections.abc import Iterator
from typing import Any

from trdp._errors import DecodeError, NetworkError, TrdpError
from trdp._units import SECOND, format_duration
from trdp.cli._messages import Setup, add_sending
from trdp.cli._options import number, positive_duration
from trdp.cli._output import emit, note, write_line
from trdp.core.messages import Reply
from trdp.engine.caller import MAX_REPLIES
from trdp.engine.channel import MAX_RETRIES
from trdp.engine.outcomes import ReplierError, ReplyTimeout, StatusError
from trdp.session import Session

_SHARES = {"min": 0.0, "median": 0.5, "p99": 0.99, "max": 1.0}


def configure(parser: argparse.ArgumentParser) -> None:
    add_sending(parser, "requests")
    parser.add_argument("--timeout", type=positive_duration, metavar="5s", help="for each try")
    parser.add_argument("--retries", type=number(0, MAX_RETRIES), metavar="2", help="over UDP, to one device")
    parser.add_argument(
        "--repliers",
        type=number(0, MAX_REPLIES),
        default=1,
        metavar="N",
        help="replies to expect from a group; 0 collects them until the timeout (default 1)",
    )
    parser.add_argument("--quiet", action="store_true", help="print only the summary")


class _Times:
    """Round trips to three digits, so that an endless run takes no more memory than a short one."""

    def __init__(self) -> None:
        self.counts: Counter[int] = Counter()

    def add(self, seconds: float) -> int:
        ns = round(seconds * SECOND)
        ns = round(ns, 3 - len(str(ns)))
        self.counts[ns] += 1
        return ns

    def _at(self, share: float) -> int:
        left = max(1, math.ceil(share * self.counts.total()))
        return next(ns for ns in sorted(self.counts) if (left := left - self.counts[ns]) <= 0)

    def summary(self) -> dict[str, int]:
        return {name: self._at(share) for name, share in _SHARES.items()} if self.counts else {}


def _replies(session: Session, message: Any, repliers: int, options: dict[str, Any]) -> Iterator[Reply]:
    """The replies to one request, and then its error if it has one."""
    if repliers == 1:
        try:
            yield session.request(*message, **options)
        except StatusError as error:
            yield error.reply
            raise
    else:
        call = session.start_request(*message, repliers=repliers or None, **options)
        yield from call
        call.result()
        for reply in call.replies():
            reply._checked()


def run(args: argparse.Namespace) -> int:
    setup, times = Setup(args), _Times()
    message, options = setup.message(), setup.options(args.com_id, "timeout", "retries")
    totals = {"sent": 0, "received": 0, "timeouts": 0, "errors": 0}
    with setup.session(args.com_id) as session, contextlib.suppress(KeyboardInterrupt):
        while totals["sent"] < args.count:
            if totals["sent"] and args.interval:
                time.sleep(args.interval / SECOND)
            totals["sent"] += 1
            try:
                for reply in _replies(session, message, args.repliers, options):
                    totals["received"] += 1
                    ns = times.add(reply.round_trip)
                    if not args.quiet:
                        setup.show(reply, f"  in {format_duration(ns)}", round_trip_ns=ns)
            except (ReplyTimeout, ReplierError, StatusError, NetworkError, DecodeError) as error:
                totals["timeouts" if isinstance(error, ReplyTimeout) else "errors"] += 1
                _failed(args, error)
    figures = times.summary()
    if args.json:
        emit({"event": "summary", **totals, "round_trip_ns": figures})
    else:
        line = ", ".join(f"{name} {count}" for name, count in totals.items())
        trips = ", ".join(f"{name} {format_duration(ns)}" for name, ns in figures.items())
        write_line(line + f"; round trip {trips}" * bool(trips))
    return int(bool(totals["timeouts"] or totals["errors"] or not totals["received"]))


def _failed(args: argparse.Namespace, error: TrdpError) -> None:
    note(f"error: {error}")
    if args.json and not args.quiet:
        kind = "timeout" if isinstance(error, ReplyTimeout) else "error"
        status = {"status": error.status} if isinstance(error, ReplierError | StatusError) else {}
        emit({"event": kind, "com_id": args.com_id, **status, "message": str(error)})
