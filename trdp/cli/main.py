"""The entry points: pick the verb, run it, and turn errors into one line and an exit status."""

import argparse
import importlib
import io
import logging
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

from trdp._errors import TrdpError
from trdp._units import printable
from trdp._version import VERSION
from trdp.cli._options import UsageError
from trdp.cli._output import discard

VERBS = {
    "demo": "run a v1 and a TSN stream on loopback and show their timing",
    "send": "publish process data",
    "recv": "subscribe to process data and print it",
    "notify": "send a message data notification",
    "request": "send a message data request and print the reply",
    "serve": "answer message data requests with their own data",
    "stats": "query a device's statistics telegram",
    "config": "check an XML device description",
    "location": "publish the OCORA location packet from gpsd",
    "tsn": "plan, apply, show or remove a gate schedule",
    "doctor": "check this host for TSN: privileges, NIC, qdiscs and clocks",
    "monitor": "show a live table of every ComId and source",
    "record": "capture TRDP traffic to pcapng",
    "decode": "print the telegrams in a capture file",
    "replay": "send a capture again with its original timing",
    "report": "analyse latency and jitter from timing logs",
    "impair": "relay between two interfaces and inject faults",
}
_ANALYSIS_EXTRA = ("scapy", "numpy", "matplotlib")


class _Parser(argparse.ArgumentParser):
    def __init__(self, prog: str | None = None, **options: object) -> None:
        # An abbreviation that works today would break when a later release adds a flag.
        super().__init__(prog, allow_abbrev=False, **options)  # type: ignore[arg-type]
        self.add_argument(
            "--debug", action="store_true", default=argparse.SUPPRESS, help="show tracebacks and the full log"
        )

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {printable(message)} (see '{self.prog} --help')\n")


class _OneLine(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return f"{record.levelname.lower()}: {printable(record.getMessage())}"


def parser_for(verb: str, prog: str | None = None) -> argparse.ArgumentParser:
    # Only the chosen verb is imported: start-up is short, and a missing extra disables only its verbs.
    module = importlib.import_module(f"trdp.cli.{verb}")
    parser = _Parser(prog or f"trdp {verb}", description=module.__doc__)
    module.configure(parser)
    parser.set_defaults(run=module.run)
    return parser


def _overview() -> argparse.ArgumentParser:
    parser = _Parser(
        "trdp",
        usage="trdp VERB [options]",
        description="TRDP (IEC 61375-2-3) and TSN process data for Linux.\n\nverbs:\n"
        + "\n".join(f"  {verb:10}{summary}" for verb, summary in VERBS.items()),
        epilog="'trdp VERB --help' lists a verb's options.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"trdp {VERSION}")
    parser.add_argument("verb", metavar="VERB", choices=VERBS, help=argparse.SUPPRESS)
    return parser


def _run(verb: str, arguments: Sequence[str], prog: str | None = None) -> int:
    debug = "--debug" in arguments
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A unit such as °C must not end a run in an ASCII locale.
        sys.stdout.reconfigure(errors="backslashreplace")
    handler = logging.StreamHandler()
    if not debug:
        handler.setFormatter(_OneLine())
    logging.basicConfig(handlers=[handler])
    logging.getLogger("trdp").setLevel(logging.DEBUG if debug else logging.WARNING)
    # A service manager's stop ends a command as Ctrl-C does: with its summary.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        parser = parser_for(verb, prog)
        args = parser.parse_args(arguments)
        try:
            status: int = args.run(args)
        except UsageError as error:
            parser.error(str(error))
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        # The reader has what it wanted, as after `| head`.
        discard(sys.stdout)
        return 0
    except KeyboardInterrupt:
        return _fail("interrupted")
    except ModuleNotFoundError as error:
        package = (error.name or "").partition(".")[0]
        if debug or package not in _ANALYSIS_EXTRA:
            raise
        return _fail(
            f"'trdp {verb}' needs {package}: install the analysis extra, with pip install '.[analysis]' "
            "in the project's folder"
        )
    except (TrdpError, OSError) as error:
        if debug:
            raise
        if isinstance(error, OSError) and error.strerror:
            return _fail(f"{error.filename}: {error.strerror}" if error.filename else error.strerror)
        return _fail(str(error))


def _fail(message: str) -> int:
    try:
        sys.stdout.flush()
    except OSError:
        discard(sys.stdout)
    print(f"error: {printable(message)}", file=sys.stderr)
    return 1


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    if arguments[:1] == ["--debug"]:
        arguments = [*arguments[1:], "--debug"]
    if not arguments or arguments[0] not in VERBS:
        _overview().parse_args(arguments[:1])
    return _run(arguments[0], arguments[1:])


def send() -> int:
    return _run("send", sys.argv[1:], "trdp-send")


def recv() -> int:
    return _run("recv", sys.argv[1:], "trdp-recv")
