"""Pull a device's statistics telegram and print it."""

import argparse

from trdp._units import SECOND, printable
from trdp.cli import _options
from trdp.cli._output import emit, write_line
from trdp.session import Session
from trdp.wire.pdu import PD_PORT
from trdp.wire.statistics import CONVENTIONS


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("host", metavar="HOST", help="the device's address")
    parser.add_argument(
        "--interface", default="lo", metavar="IF", help="a name or an own address (default: lo)"
    )
    parser.add_argument("--port", type=_options.port, default=PD_PORT, metavar="P", help=f"default {PD_PORT}")
    pairs = ", ".join(f"{name} {request}/{reply}" for name, (request, reply) in CONVENTIONS.items())
    parser.add_argument("--convention", choices=CONVENTIONS, help=f"the ComIds: {pairs} (default: try all)")
    parser.add_argument("--timeout", type=_options.positive_duration, default=SECOND, metavar="1s")
    _options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    # The reply comes to our own port, which on one address would be the device's too.
    interface = "127.0.0.254" if (args.interface, args.host) == ("lo", "127.0.0.1") else args.interface
    with Session(interface, port=args.port, statistics=False, echo=False, pull_replies="off") as session:
        values = session.statistics(args.host, convention=args.convention, timeout=args.timeout / SECOND)
    if args.json:
        emit({"event": "statistics", **values})
        return 0
    for name, value in values.items():
        if not isinstance(value, dict):
            write_line(printable(f"{name:22}{value}".rstrip()))
        # Only a stack with its own allocator fills in the memory section.
        elif name != "memory" or value["total"]:
            write_line(f"\n{name}\n" + "\n".join(f"  {key:20}{item}" for key, item in value.items()))
    return 0
