"""Durations, checked numbers and addresses, as callers and files give them."""

import math
import re
import socket
from datetime import timedelta
from typing import TypeAlias

from trdp._errors import ParameterError

Duration: TypeAlias = float | timedelta

SECOND = 1_000_000_000
MILLISECOND = 1_000_000
U32 = 0xFFFFFFFF

# Sums of two such values still fit the 64 bits of the kernel and the native sender.
MAX_NS = 1 << 62
_UNIT_NS = {"ns": 1, "us": 1000, "µs": 1000, "μs": 1000, "ms": MILLISECOND, "s": SECOND}
_UNIT_NS |= {"min": 60 * SECOND, "h": 3600 * SECOND}


def to_ns(duration: Duration, name: str) -> int:
    """Seconds or a timedelta as nanoseconds; never negative."""
    if isinstance(duration, timedelta):
        ns = duration // timedelta(microseconds=1) * 1000
    elif isinstance(duration, int | float) and not isinstance(duration, bool) and abs(duration) < math.inf:
        ns = round(min(max(duration, -1), MAX_NS) * SECOND)
    else:
        raise ParameterError(f"{name} is {duration!r}: give seconds as a finite number, or a timedelta")
    if not 0 <= ns < MAX_NS:
        raise ParameterError(f"{name} is {duration!r}: give a duration from 0 to 100 years")
    return ns


def parse_duration(text: str) -> int:
    """A text such as `50us` or `0.5s` as nanoseconds, exactly."""
    match = re.fullmatch(r"\s*(?=\.?[0-9])([0-9]{0,20})(?:\.([0-9]{0,20}))?\s*([a-zµμ]+)\s*", text)
    if not match or match[3] not in _UNIT_NS:
        raise ParameterError(
            f"{text!r} is not a duration: write a number and a unit, as in 50us, 10ms or 0.5s"
        )
    fraction = match[2] or ""
    ns, rest = divmod(int(match[1] + fraction) * _UNIT_NS[match[3]], 10 ** len(fraction))
    if rest:
        raise ParameterError(f"{text!r} is finer than a nanosecond: round it")
    if ns >= MAX_NS:
        raise ParameterError(f"{text!r} is too long: give a duration from 0 to 100 years")
    return int(ns)


def format_duration(ns: int) -> str:
    """The shortest exact text that `parse_duration` reads back (with a sign if negative)."""
    for unit in ("s", "ms", "us"):
        whole, rest = divmod(abs(ns), _UNIT_NS[unit])
        if whole:
            digits = f"{rest:0{len(str(_UNIT_NS[unit])) - 1}d}".rstrip("0")
            return f"{'-' * (ns < 0)}{whole}{'.' * bool(digits)}{digits}{unit}"
    return f"{ns}ns" if ns else "0s"


def in_range(value: int, name: str, low: int, high: int) -> int:
    if not isinstance(value, int) or isinstance(value, bool) or not low <= value <= high:
        raise ParameterError(f"{name} is {value!r}: give a whole number from {low} to {high}")
    return value


def ip_number(address: str) -> int:
    try:
        return int.from_bytes(socket.inet_pton(socket.AF_INET, address))
    except (OSError, TypeError, ValueError):
        raise ParameterError(f"{address!r} is not an IPv4 address: write it as in 10.0.0.1") from None


def ip_text(number: int) -> str:
    return socket.inet_ntoa(number.to_bytes(4))


def is_multicast(number: int) -> bool:
    return number >> 28 == 14


def printable(text: str) -> str:
    """Foreign text with its control characters escaped, so that it cannot drive a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
