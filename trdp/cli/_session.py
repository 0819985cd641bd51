"""The options with which `send` and `recv` open their session, and how they wait for their end."""

import argparse
import signal
import threading
import time
from collections.abc import Callable
from typing import Any

from trdp._units import SECOND, U32
from trdp.cli import _options
from trdp.wire.pdu import PD_PORT


def add_session(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--interface",
        action="append",
        metavar="IF",
        help="a name or an own address; twice for two planes (default: loopback)",
    )
    parser.add_argument("--port", type=_options.port, metavar="P", help=f"the UDP port (default {PD_PORT})")
    for name in ("etb", "op-trn"):
        parser.add_argument(
            f"--{name}-topo-count",
            type=_options.number(0, U32),
            default=0,
            metavar="N",
            help="a topography counter",
        )
    parser.add_argument(
        "--timing-log", metavar="FILE", help="log every telegram's timestamps, for 'trdp report'"
    )


def session_options(args: argparse.Namespace) -> dict[str, Any]:
    """A bench tool answers nothing unasked, and so takes no port that it does not need."""
    if len(args.interface or ()) > 2:
        raise _options.UsageError("--interface can be given once, or twice for two planes")
    options = {"statistics": False, "echo": False, "pull_replies": "off", "timing_log": args.timing_log}
    options |= {"etb_topo_count": args.etb_topo_count, "op_trn_topo_count": args.op_trn_topo_count}
    return options | ({"port": args.port} if args.port else {})


def wait(
    duration_ns: int | None, done: threading.Event, poll: Callable[[], float | None] = lambda: None
) -> bool:
    """Until `done`, the duration, Ctrl-C or SIGTERM. `poll` gives its own pause. False if interrupted."""
    end_ns = None if duration_ns is None else time.monotonic_ns() + duration_ns
    try:
        while True:
            pause = poll() or 3600.0
            left = pause if end_ns is None else (end_ns - time.monotonic_ns()) / SECOND
            if left <= 0 or done.wait(min(pause, left)):
                return True
    except KeyboardInterrupt:
        # `timeout` signals both us and our group, and the second must not cost the summary.
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        return False


def counts_text(counts: dict[str, int]) -> str:
    return ", ".join(f"{count} {reason}" for reason, count in sorted(counts.items()))
