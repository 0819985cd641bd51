"""The element types, and how one value of each becomes what `struct` packs."""

import enum
import math
import struct
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import Any

# Name: number in the standard, struct format. Of the names that share a number, the first loses nothing.
TYPES = {
    "BITSET8": (1, "B"),
    "BOOL8": (1, "B"),
    "ANTIVALENT8": (1, "B"),
    "CHAR8": (2, "B"),
    "UTF8": (2, "B"),
    "UTF16": (3, "H"),
    "INT8": (4, "b"),
    "INT16": (5, "h"),
    "INT32": (6, "i"),
    "INT64": (7, "q"),
    "UINT8": (8, "B"),
    "UINT16": (9, "H"),
    "UINT32": (10, "I"),
    "UINT64": (11, "Q"),
    "REAL32": (12, "f"),
    "REAL64": (13, "d"),
    "TIMEDATE32": (14, "I"),
    "TIMEDATE48": (15, "6s"),
    "TIMEDATE64": (16, "8s"),
}
SIZES = {name: struct.calcsize(">" + code) for name, (_, code) in TYPES.items()}
NUMBERS = frozenset(name for name in TYPES if name.startswith(("INT", "UINT", "REAL")))
COUNTS = frozenset({"BITSET8", "INT8", "INT16", "INT32", "UINT8", "UINT16", "UINT32"})
# Bytes that are not valid text survive a round trip.
TEXTS = {
    "CHAR8": ("utf-8", "surrogateescape"),
    "UTF8": ("utf-8", "surrogateescape"),
    "UTF16": ("utf-16-be", "surrogatepass"),
}
_TICKS = {"TIMEDATE48": (struct.Struct(">IH"), 65536), "TIMEDATE64": (struct.Struct(">II"), 1_000_000)}


class Antivalent(enum.IntEnum):
    """An ANTIVALENT8, numbered as on the wire. Only `TRUE` is true in a condition."""

    ERROR = 0
    FALSE = 1
    TRUE = 2
    UNDEFINED = 3

    def __bool__(self) -> bool:
        return self is Antivalent.TRUE


@dataclass(frozen=True, slots=True)
class Slot:
    """One argument of a `struct` call. Without a converter the value passes as it is."""

    format: str
    wanted: str
    """What to tell a caller whose value does not fit."""
    encode: Callable[[Any], Any] | None = None
    decode: Callable[[Any], Any] | None = None


def limits(kind: str) -> tuple[int, int]:
    bits = 8 * SIZES[kind]
    return (-(1 << bits - 1), (1 << bits - 1) - 1) if kind.startswith("INT") else (0, (1 << bits) - 1)


def raw_slot(kind: str) -> Slot:
    code = TYPES[kind][1]
    if kind in _TICKS:
        pair = _TICKS[kind][0]
        return Slot(
            code, "seconds and a fraction, as a pair", lambda v: pair.pack(*v), lambda b: list(pair.unpack(b))
        )
    if kind.startswith("REAL"):
        return Slot(code, f"a number that fits {kind}")
    return Slot(code, "a whole number from {} to {}".format(*limits(kind)))


def slot(kind: str, scale: float, offset: float) -> Slot:
    if kind == "BOOL8":
        return Slot("B", "true or false", {0: 0, 1: 1}.__getitem__, bool)
    if kind == "ANTIVALENT8":
        return Slot("B", "true, false or an Antivalent from 0 to 3", _to_antivalent, _from_antivalent)
    if kind.startswith("TIMEDATE"):
        return _time_slot(kind)
    if (scale, offset) == (1, 0):
        return raw_slot(kind)
    if kind.startswith("REAL"):
        plain = raw_slot(kind)
        return Slot(plain.format, plain.wanted, lambda v: (v - offset) / scale, lambda r: r * scale + offset)
    return _scaled_slot(kind, scale, offset)


def _to_antivalent(value: Any) -> int:
    # True equals 1, which on the wire means false.
    return value + 1 if isinstance(value, bool) else Antivalent(value)


def _from_antivalent(raw: int) -> Antivalent:
    return Antivalent(min(raw, 3))


def _time_slot(kind: str) -> Slot:
    """Unix seconds. A float holds 32 bits of seconds and 20 of fraction, so a round trip is exact."""
    wanted = "Unix seconds from 0 to 4294967295, or a datetime with a time zone"
    if kind == "TIMEDATE32":
        return Slot("I", wanted, lambda value: math.floor(_seconds(value)))
    pair, ticks = _TICKS[kind]

    def encode(value: Any) -> bytes:
        seconds, fraction = divmod(_seconds(value), 1)
        return pair.pack(*divmod(int(seconds) * ticks + round(fraction * ticks), ticks))

    def decode(data: bytes) -> Any:
        seconds, fraction = pair.unpack(data)
        return (seconds * ticks + fraction) / ticks

    return Slot(TYPES[kind][1], wanted, encode, decode)


def _seconds(value: Any) -> Any:
    return value.timestamp() if isinstance(value, datetime) and value.tzinfo else value


def _scaled_slot(kind: str, scale: float, offset: float) -> Slot:
    from fractions import Fraction

    # In whole numbers, so that 3 at scale 0.1 is 0.3 and not 0.30000000000000004.
    exact_scale, exact_offset = Fraction(str(scale)), Fraction(str(offset))
    unit = math.lcm(exact_scale.denominator, exact_offset.denominator)
    step, start = int(exact_scale * unit), int(exact_offset * unit)

    def encode(value: Any) -> Any:
        if isinstance(value, int):
            return (2 * (value * unit - start) + step) // (2 * step)
        return math.floor((value - offset) / scale + 0.5)

    def decode(raw: int) -> float:
        return raw * step + start if unit == 1 else (raw * step + start) / unit

    low, high = sorted(map(decode, limits(kind)))
    return Slot(TYPES[kind][1], f"a number from {low} to {high}", encode, decode)
