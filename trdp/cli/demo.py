"""Run a v1 and a TSN stream on loopback, and show what arrived and how well it kept time."""

import argparse
import itertools
import socket
import threading
from typing import Any

from trdp._units import SECOND, format_duration
from trdp.cli import _options
from trdp.cli._output import emit, write_line
from trdp.cli._session import wait
from trdp.core.publisher import Publisher
from trdp.core.subscription import Subscription
from trdp.core.telegram import Telegram
from trdp.net.transport import TsnStream
from trdp.session import Session

MAX_SAMPLES = 100_000


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--duration", type=_options.positive_duration, default=3 * SECOND, metavar="3s")
    _options.add_json(parser)


def _free_port() -> int:
    """So that the demo neither meets nor disturbs a real session on this host."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


class _Stream:
    def __init__(self, session: Session, name: str, com_id: int, cycle_ns: int, **options: Any) -> None:
        self.name, self.cycle_ns = name, cycle_ns
        self._arrivals: list[int] = []
        self._subscription: Subscription = session.subscribe(com_id, callback=self._arrived)
        self.publisher: Publisher = session.publish(com_id, "127.0.0.1", cycle=cycle_ns / SECOND, **options)

    def _arrived(self, telegram: Telegram) -> None:
        if len(self._arrivals) < MAX_SAMPLES:
            self._arrivals.append(telegram.received_ns)

    def result(self) -> dict[str, Any]:
        errors = sorted(abs(b - a - self.cycle_ns) for a, b in itertools.pairwise(self._arrivals))
        shares = {"median": 0.5, "p99": 0.99, "max": 1.0}
        sent, latest, timing = self.publisher.counters(), self._subscription.latest, self.publisher.timing
        return {
            "event": "stream",
            "com_id": self.publisher.com_id,
            "format": latest.format if latest else None,
            "cycle_ns": self.cycle_ns,
            "sent": sent["sent"],
            "skipped": sent["skipped"],
            "received": self._subscription.counters()["received"],
            "data": latest.data.hex() if latest else None,
            "mode": timing.mode,
            "transport": timing.transport,
            "period_error_ns": {
                name: errors[int(share * (len(errors) - 1))] for name, share in shares.items() if errors
            },
        }


def run(args: argparse.Namespace) -> int:
    if not args.json:
        write_line(f"Sending a v1 and a TSN stream over loopback for {format_duration(args.duration)} ...")
    with Session("127.0.0.1", port=_free_port(), statistics=False, echo=False) as session:
        streams = [
            _Stream(session, "v1", 2001, 10_000_000, data=b"doors closed"),
            _Stream(session, "TSN", 1000, 1_000_000, data=b"brake released", tsn=TsnStream(offset=50e-6)),
        ]
        wait(args.duration, threading.Event())
        for stream in streams:
            stream.publisher.close()
        # The last telegrams are still on their way through the receiver's thread.
        wait(SECOND // 10, threading.Event())
        results = [stream.result() for stream in streams]
    for stream, result in zip(streams, results, strict=True):
        if args.json:
            emit(result)
            continue
        errors = ", ".join(f"{name} {ns / 1000:.1f} us" for name, ns in result["period_error_ns"].items())
        write_line(
            f"\n{stream.name} stream, ComId {result['com_id']}, every {format_duration(stream.cycle_ns)}\n"
            f"  received      {result['received']} of {result['sent']}; {result['skipped']} slots skipped\n"
            f"  last data     {bytes.fromhex(result['data'] or '')!r}\n"
            f"  period error  {errors or 'too few telegrams to tell'}\n"
            f"  timing mode   {stream.publisher.timing}"
        )
    if not args.json:
        write_line("\nMeasured by the kernel's timestamps. For TSN on a NIC, run 'trdp doctor'.")
    return int(not all(result["received"] for result in results))
