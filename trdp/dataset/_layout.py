"""A dataset compiled for marshalling: each run of fixed-size elements is one `struct` call."""

from __future__ import annotations

import itertools
import reprlib
import struct
from collections.abc import Callable, Iterable, Mapping, Sequence
from operator import itemgetter
from typing import TYPE_CHECKING, Any

from trdp.dataset._types import SIZES, TEXTS, Slot, limits, raw_slot, slot

if TYPE_CHECKING:
    from trdp.dataset._dataset import Dataset, Element

# What `struct` and the converters raise for a value that does not fit.
_UNFIT = (struct.error, TypeError, ValueError, OverflowError, KeyError)


class Fault(Exception):
    """A value or the data does not fit. The path to the field grows as this travels outwards."""

    def __init__(self, text: str, path: str = "") -> None:
        self.text, self.path = text, path

    def within(self, step: str | int) -> Fault:
        self.path = (f"[{step}]" if isinstance(step, int) else f".{step}") + self.path
        return self


def did_you_mean(word: object, choices: Iterable[str]) -> str:
    from difflib import get_close_matches

    folded = {choice.lower(): choice for choice in choices}
    close = get_close_matches(str(word)[:100].lower(), folded, 1)
    return f"did you mean {folded[close[0]]}?" if close else ""


def _unfit(value: Any, wanted: str) -> Fault:
    huge = isinstance(value, int) and value.bit_length() > 256
    return Fault(f"is {'too large' if huge else reprlib.repr(value)}: give {wanted}")


def _pack_one(item: Slot, value: Any) -> bytes:
    try:
        return struct.pack(">" + item.format, item.encode(value) if item.encode else value)
    except _UNFIT:
        raise _unfit(value, item.wanted) from None


def _each(pack: Callable[[Any], bytes], values: Iterable[Any]) -> bytes:
    parts: list[bytes] = []
    try:
        for value in values:
            parts.append(pack(value))
    except Fault as fault:
        raise fault.within(len(parts)) from None
    return b"".join(parts)


def _too_short(name: str = "") -> Fault:
    return Fault("is cut off", name and f".{name}")


class _Items:
    """The items of one element, however many there are."""

    def __init__(self, element: Element, raw: bool) -> None:
        kind = element.type
        self.text = None
        self.inner: Layout | None = None
        self.slot: Slot | None = None
        if isinstance(kind, str):
            self.least = SIZES[kind]
            self.text = None if raw else TEXTS.get(kind)
            self.slot = raw_slot(kind) if raw else slot(kind, element.scale, element.offset)
        else:
            self.least = kind._least
            self.inner = inner = kind._layout(raw)
            if kind.size is not None:
                self.slot = Slot(f"{kind.size}s", "a dict", inner.pack, lambda data: inner.unpack(data, 0)[0])

    def pack(self, values: Any, count: int | None) -> tuple[bytes, int]:
        """The bytes and the number of items. `count` is the number there must be, if that is known."""
        if self.text:
            return self._pack_text(values, count, self.text)
        if isinstance(values, str | Mapping | set) or not hasattr(values, "__len__"):
            raise _unfit(values, "a list")
        if count not in (None, len(values)):
            raise Fault(f"has {len(values)} items: give {count}")
        if self.inner:
            return _each(self.inner.pack, values), len(values)
        item = self.slot
        assert item
        if not item.encode:
            try:
                return struct.pack(f">{len(values)}{item.format}", *values), len(values)
            except _UNFIT:
                pass  # The slow way names the item.
        return _each(lambda value: _pack_one(item, value), values), len(values)

    def _pack_text(self, text: Any, count: int | None, codec: tuple[str, str]) -> tuple[bytes, int]:
        try:
            data = text if isinstance(text, bytes) and self.least == 1 else str.encode(text, *codec)
        except _UNFIT:
            raise _unfit(text, "text") from None
        length = len(data) // self.least
        if count is None:
            return data, length
        if length > count:
            units = "bytes of UTF-8" if self.least == 1 else "UTF-16 code units"
            raise Fault(f"is {length} {units}: shorten it to {count}")
        return data.ljust(count * self.least, b"\0"), count

    def unpack(self, data: bytes, at: int, count: int) -> tuple[Any, int]:
        # Checked first, so that a count from the network cannot make us loop or allocate.
        end = at + count * self.least
        if end > len(data):
            raise _too_short()
        if self.text:
            return data[at:end].decode(*self.text).partition("\0")[0], end
        if self.inner:
            values: list[Any] = []
            try:
                for _ in range(count):
                    value, at = self.inner.unpack(data, at)
                    values.append(value)
            except Fault as fault:
                raise fault.within(len(values)) from None
            return values, at
        assert self.slot
        code, decode = self.slot.format, self.slot.decode
        if code.endswith("s"):
            row: Iterable[Any] = (data[start : start + self.least] for start in range(at, end, self.least))
        else:
            row = struct.unpack_from(f">{count}{code}", data, at)
        return list(map(decode, row) if decode else row), end

    def fixed(self, count: int) -> Slot:
        assert self.slot
        if count == 1 and not self.text:
            return self.slot
        return Slot(
            f"{count * self.least}s",
            "a list",
            lambda values: self.pack(values, count)[0],
            lambda data: self.unpack(data, 0, count)[0],
        )


class _Run:
    """Neighbouring elements of fixed size."""

    def __init__(self, elements: Sequence[Element], raw: bool) -> None:
        self._names = names = [element.name for element in elements]
        self._slots = slots = [_Items(element, raw).fixed(element.array_size) for element in elements]
        self._struct = struct.Struct(">" + "".join(item.format for item in slots))
        self._get: Callable[[Any], Sequence[Any]] = (
            itemgetter(*names) if len(names) > 1 else lambda values: [values[name] for name in names]
        )
        self._encoders = [(index, item.encode) for index, item in enumerate(slots) if item.encode]
        self._decoders = [(name, item.decode) for name, item in zip(names, slots, strict=True) if item.decode]

    def pack(self, values: Mapping[str, Any]) -> bytes:
        """Raises `KeyError` if a field is missing."""
        row = self._get(values)
        try:
            if self._encoders:
                row = list(row)
                for index, encode in self._encoders:
                    row[index] = encode(row[index])
            return self._struct.pack(*row)
        except Fault as fault:
            raise fault.within(self._names[index]) from None
        except _UNFIT:
            for name, item in zip(self._names, self._slots, strict=True):
                try:
                    _pack_one(item, values[name])
                except Fault as fault:
                    raise fault.within(name) from None
            raise

    def unpack(self, data: bytes, at: int, values: dict[str, Any]) -> int:
        end = at + self._struct.size
        if end > len(data):
            ends = itertools.accumulate(struct.calcsize(">" + item.format) for item in self._slots)
            raise _too_short(self._names[sum(at + size <= len(data) for size in ends)])
        values.update(zip(self._names, self._struct.unpack_from(data, at), strict=False))
        for name, decode in self._decoders:
            values[name] = decode(values[name])
        return end


class _Variable:
    """An element whose size depends on its value."""

    def __init__(self, element: Element, counter: Element | None, raw: bool) -> None:
        self.name = element.name
        self._items = _Items(element, raw)
        self._array_size = element.array_size
        self._counter = counter

    def pack(self, values: dict[str, Any]) -> bytes:
        """Also puts the array's count into `values`."""
        value, counter, inner = values[self.name], self._counter, self._items.inner
        count = values.get(counter.name) if counter else self._array_size or None
        if counter:
            most = limits(str(counter.type))[1]
            if count is not None and not (isinstance(count, int) and 0 <= count <= min(most, 0xFFFF)):
                raise _unfit(count, f"the length of {self.name}, or leave it out").within(counter.name)
        try:
            if inner and self._array_size == 1:
                return inner.pack(value)
            data, length = self._items.pack(value, count)
        except Fault as fault:
            if counter and count is not None and not fault.path:
                fault.text += f" ({counter.name} is {count})"
            raise fault.within(self.name) from None
        if counter:
            if length > most:
                raise Fault(f"has {length} items: {counter.name} counts at most {most}").within(self.name)
            values[counter.name] = length
        return data

    def unpack(self, data: bytes, at: int, values: dict[str, Any]) -> int:
        if self._counter:
            count = values[self._counter.name]
            if count < 0:
                raise Fault(f"is {count}, which cannot be a count").within(self._counter.name)
        else:
            count = self._array_size or (len(data) - at) // self._items.least
        try:
            items, at = self._items.unpack(data, at, count)
        except Fault as fault:
            raise fault.within(self.name) from None
        values[self.name] = items[0] if self._array_size == 1 else items
        return at


class Layout:
    def __init__(self, dataset: Dataset, raw: bool) -> None:
        self._names = {element.name: None for element in dataset.elements}
        self._counts = {counter.name for counter in dataset._counters.values()}
        self._class = None if raw else dataset._class
        self._declared = dataset._class
        self._steps: list[_Run | _Variable] = []
        for fixed, group in itertools.groupby(dataset.elements, lambda element: element.size is not None):
            if fixed:
                self._steps.append(_Run(list(group), raw))
            else:
                self._steps += [_Variable(item, dataset._counters.get(item.name), raw) for item in group]
        self._variables = [step for step in self._steps if isinstance(step, _Variable)]
        self._only = None if self._variables else _Run([], raw) if not self._steps else self._steps[0]

    def as_dict(self, values: Any) -> dict[str, Any]:
        """A copy. An instance's counts are left out: they follow from its arrays."""
        if isinstance(values, Mapping):
            return dict(values)
        if self._declared and isinstance(values, self._declared):
            return {name: getattr(values, name) for name in self._names if name not in self._counts}
        raise _unfit(values, f"a dict or a {self._declared.__name__}" if self._declared else "a dict")

    def pack(self, values: Any) -> bytes:
        if self._variables or type(values) is not dict:
            values = self.as_dict(values)
        try:
            if self._only:
                data = self._only.pack(values)
            else:
                # The arrays come first, because they set the counts that stand before them.
                arrays = {step: step.pack(values) for step in self._variables}
                data = b"".join(
                    arrays[step] if isinstance(step, _Variable) else step.pack(values) for step in self._steps
                )
        except KeyError as missing:
            self.refuse_unknown(values)
            raise Fault("is missing: give every field, or start from zeros()").within(
                missing.args[0]
            ) from None
        if len(values) != len(self._names):
            self.refuse_unknown(values)
        return data

    def refuse_unknown(self, names: Iterable[Any]) -> None:
        for name in names:
            if name not in self._names:
                known = ", ".join(itertools.islice(self._names, 10)) + ", ..." * (len(self._names) > 10)
                remedy = did_you_mean(name, self._names) or f"the fields are {known}"
                raise Fault(f"is not a field: {remedy}").within(str(name))

    def unpack(self, data: bytes, at: int) -> tuple[Any, int]:
        values: dict[str, Any] = {}
        for step in self._steps:
            at = step.unpack(data, at, values)
        return self._class(**values) if self._class else values, at
