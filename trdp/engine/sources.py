"""The source filter of subscriptions and listeners."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from trdp._errors import ParameterError
from trdp._units import ip_number

Source: TypeAlias = str | Sequence[str] | None
"""An address or name, an inclusive range such as `10.0.0.1-10.0.0.9`, a list of those, or None for any."""
Ranges: TypeAlias = tuple[tuple[int, int], ...]


def source_ranges(source: Source, resolve: Callable[[str], int]) -> Ranges:
    """No ranges means any source."""
    if source is None:
        return ()
    items = [source] if isinstance(source, str) else source
    if not isinstance(items, Sequence) or not items or not all(isinstance(item, str) for item in items):
        raise ParameterError(f"source is {source!r}: give an address, a range, a list of those, or None")
    return tuple(_range(item, resolve) for item in items)


def _range(text: str, resolve: Callable[[str], int]) -> tuple[int, int]:
    first, dash, last = text.partition("-")
    if dash and not text.strip("0123456789.- "):
        low, high = ip_number(first.strip()), ip_number(last.strip())
        if low > high:
            raise ParameterError(f"source range {text!r} is empty: put the lower address first")
        return low, high
    address = resolve(text)
    return address, address


def in_ranges(ranges: Ranges, address: int) -> bool:
    for low, high in ranges:
        if low <= address <= high:
            return True
    return not ranges
