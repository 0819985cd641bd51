"""The options that give a telegram its data."""

import argparse
import json
from typing import Any

from trdp.cli._options import number


def _hex(text: str) -> bytes:
    try:
        return bytes.fromhex(text.removeprefix("0x").replace(":", " "))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not hexadecimal: give two digits a byte, as in 01ff"
        ) from None


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"{text!r} sets nothing: write it as name=value")
    try:
        return name, json.loads(value)
    except (ValueError, RecursionError):
        return name, value


def add_data(parser: argparse.ArgumentParser, title: str = "data (default: none)") -> argparse._ArgumentGroup:
    """Gives `args.data`, bytes or None, and `args.set`, for `values_from`."""
    data = parser.add_argument_group(title)
    one = data.add_mutually_exclusive_group()
    one.add_argument("--hex", dest="data", type=_hex, metavar="01ff")
    one.add_argument(
        "--text", dest="data", type=lambda text: text.encode(errors="surrogateescape"), metavar="T"
    )
    one.add_argument(
        "--size", dest="data", type=lambda text: bytes(number(0, 65535)(text)), metavar="N", help="N zeros"
    )
    one.add_argument(
        "--set", type=_setting, action="append", metavar="NAME=VALUE", help="with --config; repeatable"
    )
    return data


def values_from(args: argparse.Namespace) -> dict[str, Any]:
    """What `--set` gives, with `a.b` as a field of a nested dataset."""
    values: dict[str, Any] = {}
    for path, value in args.set or ():
        *outer, name = path.split(".")
        inner = values
        for part in outer:
            if not isinstance(inner.get(part), dict):
                inner[part] = {}
            inner = inner[part]
        inner[name] = value
    return values
