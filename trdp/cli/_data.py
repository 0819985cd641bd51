"""The options that give a telegram its data."""

import argparse
from typing import TYPE_CHECKING

from trdp.cli._options import number, pair

if TYPE_CHECKING:
    from trdp.dataset import Dataset


def _hex(text: str) -> bytes:
    try:
        return bytes.fromhex(text.removeprefix("0x").replace(":", " "))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not hexadecimal: give two digits a byte, as in 01ff"
        ) from None


def add_data(parser: argparse.ArgumentParser, title: str = "data (default: none)") -> argparse._ArgumentGroup:
    """Gives `args.data`, bytes or None, and `args.set`, as pairs."""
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
        "--set",
        type=pair("NAME=VALUE"),
        action="append",
        metavar="NAME=VALUE",
        help="with --config; repeatable",
    )
    return data


def data_from_set(args: argparse.Namespace, dataset: "Dataset", com_id: int) -> bytes:
    """Zeros, but for what `--set` gives."""
    from trdp.cli._values import Values

    values = Values({com_id: dataset}, {})
    values.change(dict(args.set or ()), text=True)
    return dataset.marshal(values.current[com_id])
