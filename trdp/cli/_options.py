"""Argument types and the options that mean the same in every verb."""

import argparse
from collections.abc import Callable

from trdp._errors import ParameterError, TrdpError
from trdp._units import U32, parse_duration

DEFAULT_CYCLE_NS = 10_000_000


class UsageError(TrdpError):
    """Options that contradict each other: exit status 2."""


def duration(text: str) -> int:
    """Nanoseconds."""
    try:
        return parse_duration(text)
    except ParameterError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def positive_duration(text: str) -> int:
    if not (ns := duration(text)):
        raise argparse.ArgumentTypeError("give a duration above 0")
    return ns


def number(low: int, high: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        try:
            value = int(text, 16 if text.lower().startswith("0x") else 10)
        except ValueError:
            value = low - 1
        if not low <= value <= high:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {low} to {high}")
        return value

    return parse


def pair(shape: str) -> Callable[[str], tuple[str, str]]:
    def parse(text: str) -> tuple[str, str]:
        left, equals, right = text.partition("=")
        if not (left.strip() and equals):
            raise argparse.ArgumentTypeError(f"{text!r} is not of the form {shape}")
        return left.strip(), right

    return parse


com_id = number(0, U32)
port = number(1, 65535)


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object a line")


def add_limits(parser: argparse.ArgumentParser, things: str = "telegrams") -> None:
    parser.add_argument("--count", type=number(1, 1 << 62), metavar="N", help=f"stop after N {things}")
    parser.add_argument("--duration", type=positive_duration, metavar="5s", help="stop after this time")
