"""Relay frames between two interfaces, and inject seeded faults into the TRDP telegrams among them."""

import argparse
import contextlib
from typing import Any

from trdp._errors import ParameterError
from trdp._units import SECOND, U32
from trdp.cli import _options
from trdp.cli._options import UsageError, number
from trdp.cli._output import emit, note, write_line
from trdp.engine.faults import MAX_BABBLE, Faults
from trdp.net.interface import find_interface
from trdp.net.relay import Relay


def _share(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 <= (share := float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)) <= 1:
            return share
    raise argparse.ArgumentTypeError(f"{text!r} is not a share: write it as in 2% or 0.02")


def _seconds(text: str) -> float:
    return _options.duration(text) / SECOND


def _outage(text: str) -> tuple[float, float]:
    begin, plus, length = text.partition("+")
    if not plus:
        raise argparse.ArgumentTypeError(f"{text!r} is not an outage: write beginning+length, as in 2s+500ms")
    return _seconds(begin), _seconds(length)


# A field of Faults: its type, its placeholder and its help.
_FAULTS: dict[str, tuple[Any, str, str]] = {
    "seed": (number(0, 2**64 - 1), "N", "the same seed gives the same faults (default 0)"),
    "start": (_seconds, "1s", "begin this long after the first telegram"),
    "stop": (_seconds, "5s", "end this long after the first telegram"),
    "loss": (_share, "2%", "delete telegrams"),
    "loss_burst": (float, "N", "lose them in runs of this mean length"),
    "duplication": (_share, "2%", "send a telegram twice"),
    "repetition": (_share, "2%", "send an earlier telegram again"),
    "insertion": (_share, "2%", "add a telegram with random data"),
    "resequencing": (_share, "2%", "send a telegram after its successor"),
    "corruption": (_share, "2%", "flip bits of the data"),
    "header_corruption": (_share, "2%", "flip bits of the TRDP header"),
    "masquerade": (_share, "2%", "replace the data with a stranger's"),
    "delay": (_seconds, "5ms", "delay every telegram"),
    "jitter": (_seconds, "5ms", "add a random delay up to this"),
    "stall": (_share, "1%", "hold all telegrams for the stall time"),
    "stall_time": (_seconds, "100ms", "the length of a stall"),
    "drift": (_share, "1%", "let the delay grow by this share of the time passed"),
    "omit_every": (number(1, U32), "N", "omit every N-th telegram"),
    "babble": (number(1, MAX_BABBLE), "N", "add N copies of every telegram"),
    "crash": (_seconds, "1s", "silence the sender for this long, then restart its counter"),
}
_SWITCHES = {
    "stuck": "repeat one telegram in place of all that follow",
    "renumber": "rewrite sequence counters, so that only SDT can see the faults",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--interface", action="append", required=True, metavar="IF", help="give it twice")
    parser.add_argument("--one-way", action="store_true", help="harm only what enters the first interface")
    parser.add_argument(
        "--com-id", dest="com_ids", action="append", type=_options.com_id, metavar="N", help="harm only these"
    )
    _options.add_limits(parser)
    _options.add_json(parser)
    group = parser.add_argument_group("faults")
    group.add_argument("--wireless", action="store_true", help="start from a lossy, jittery link with stalls")
    for name, (kind, placeholder, text) in _FAULTS.items():
        group.add_argument("--" + name.replace("_", "-"), type=kind, metavar=placeholder, help=text)
    group.add_argument(
        "--outage", dest="outages", action="append", type=_outage, metavar="2s+500ms", help="pass no telegram"
    )
    for name, text in _SWITCHES.items():
        group.add_argument(f"--{name}", action="store_true", help=text)


def run(args: argparse.Namespace) -> int:
    if len(args.interface) != 2:
        raise UsageError("a relay has two sides: give --interface twice")
    names = *_FAULTS, *_SWITCHES, "com_ids", "outages"
    given = {name: value for name in names if (value := getattr(args, name)) is not None}
    try:
        faults = Faults.wireless(**given) if args.wireless else Faults(**given)
    except ParameterError as error:
        raise UsageError(str(error)) from None
    first, second = map(find_interface, args.interface)
    with Relay(first, second, faults, one_way=args.one_way) as relay:
        with contextlib.suppress(KeyboardInterrupt):
            note(f"listening on {first.name} and {second.name}, seed {faults.seed}")
            relay.run(duration_ns=args.duration, count=args.count)
        counters = relay.counters()
    if args.json:
        emit({"event": "summary", "seed": faults.seed} | counters)
    else:
        shown = {
            name: count for name, count in counters.items() if count or name in ("received", "forwarded")
        }
        write_line(", ".join(f"{name.replace('_', ' ')} {count}" for name, count in shown.items()))
    return 0
