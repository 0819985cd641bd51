"""What a dataset is: its elements, the rules they must keep, and the sizes that follow."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from types import MappingProxyType
from typing import Any

from trdp._errors import DecodeError, ParameterError
from trdp._units import U32, in_range
from trdp.dataset._layout import Fault, Layout, did_you_mean
from trdp.dataset._types import COUNTS, NUMBERS, SIZES, TYPES, limits
from trdp.wire.pdu import MAX_DATA

MAX_SIZE = MAX_DATA["md"]
MAX_DEPTH = 32
MAX_FACTOR = 1e30


@dataclass(frozen=True, slots=True)
class Element:
    """One field. Its value is the number on the wire times `scale`, plus `offset`."""

    name: str
    type: str | Dataset
    """A type's name, such as `UINT16`, or a nested dataset."""
    _: KW_ONLY
    array_size: int = 1
    """0 makes a variable array, counted by the nearest integer of up to 32 bits before it."""
    unit: str = ""
    scale: float = 1
    offset: float = 0

    def __post_init__(self) -> None:
        if not self.name or not isinstance(self.name, str):
            raise ParameterError(f"an element is named {self.name!r}: give it a text as its name")
        what = f"element {self.name}"
        if isinstance(self.type, Dataset):
            if not self.type.elements:
                raise ParameterError(f"{what} nests {self.type.name}, which is empty: remove it")
            if self.type._open_ended:
                raise ParameterError(
                    f"{what} nests {self.type.name}, whose last array has no count: put an integer before it"
                )
        elif not isinstance(self.type, str) or self.type not in TYPES:
            remedy = did_you_mean(self.type, TYPES) or f"use a Dataset or one of {', '.join(TYPES)}"
            raise ParameterError(f"{what} has the unknown type {self.type!r}: {remedy}")
        in_range(self.array_size, f"the array size of {what}", 0, MAX_SIZE)
        if (self.scale, self.offset) == (1, 0):
            return
        if self.type not in NUMBERS:
            raise ParameterError(f"{what} is not a number: remove its scale and offset")
        for name, value in (("scale", self.scale), ("offset", self.offset or 1)):
            if type(value) not in (int, float) or not 1 / MAX_FACTOR <= abs(value) <= MAX_FACTOR:
                raise ParameterError(f"the {name} of {what} is {value!r}: give a number from 1e-30 to 1e30")

    @property
    def size(self) -> int | None:
        """Bytes on the wire; None if that depends on the value."""
        item = SIZES[self.type] if isinstance(self.type, str) else self.type.size
        return item * self.array_size if item and self.array_size else None


class Dataset:
    """The layout of a telegram's data. It does not change, and is compiled at its first use."""

    def __init__(self, name: str, elements: Iterable[Element], *, id: int = 0) -> None:
        self._name = name
        self._id = in_range(id, f"the id of dataset {name}", 0, U32)
        self._elements = tuple(elements)
        self._class: type | None = None
        self._layouts: dict[bool, Layout] = {}
        self._counters: dict[str, Element] = {}
        self._open_ended = False
        self._depth = 1
        self._least = self._most = 0
        try:
            self._measure()
        except ParameterError as error:
            raise ParameterError(f"dataset {name}: {error}") from None
        self._fixed = all(element.size is not None for element in self._elements)

    def _measure(self) -> None:
        names = set()
        counter = None
        for element in self._elements:
            if not isinstance(element, Element):
                raise ParameterError(f"{element!r} is not an Element")
            if element.name in names:
                raise ParameterError(f"two elements are named {element.name}: rename one")
            names.add(element.name)
            kind, most_items = element.type, element.array_size
            if isinstance(kind, str):
                least = most = SIZES[kind]
            else:
                least, most = kind._least, kind._most
                self._depth = max(self._depth, kind._depth + 1)
            if not most_items:
                most_items = self._count(element, counter)
            elif most_items == 1 and isinstance(kind, str) and kind in COUNTS:
                counter = element
            self._least += least * element.array_size
            self._most = min(self._most + most * most_items, MAX_SIZE)
        if self._depth > MAX_DEPTH:
            raise ParameterError(f"it nests {self._depth} levels: flatten it to {MAX_DEPTH}")
        if self._least > MAX_SIZE:
            raise ParameterError(
                f"it is {self._least} bytes, but no telegram carries over {MAX_SIZE}: split it"
            )

    def _count(self, array: Element, counter: Element | None) -> int:
        """Note what counts a variable array, and give the most items it can have."""
        if counter:
            if (counter.scale, counter.offset) != (1, 0):
                raise ParameterError(f"{counter.name} counts {array.name}: remove its scale and offset")
            self._counters[array.name] = counter
            return limits(str(counter.type))[1]
        if array is not self._elements[-1] or (isinstance(array.type, Dataset) and array.type.size is None):
            raise ParameterError(
                f"the variable array {array.name} has no count: put an integer of up to 32 bits before it"
            )
        self._open_ended = True
        return MAX_SIZE

    @property
    def name(self) -> str:
        return self._name

    @property
    def id(self) -> int:
        return self._id

    @property
    def elements(self) -> tuple[Element, ...]:
        return self._elements

    @property
    def size(self) -> int | None:
        """Bytes on the wire; None if that depends on the values."""
        return self._least if self._fixed else None

    @property
    def max_size(self) -> int:
        """The most bytes that its counts allow, up to what message data can carry."""
        return self._most

    @property
    def units(self) -> Mapping[str, str]:
        """The unit of each element that has one."""
        return MappingProxyType({element.name: element.unit for element in self._elements if element.unit})

    def _layout(self, raw: bool) -> Layout:
        if raw not in self._layouts:
            self._layouts[raw] = Layout(self, raw)
        return self._layouts[raw]

    def _refused(self, fault: Fault) -> ParameterError:
        return ParameterError(f"{self._name}{fault.path} {fault.text}")

    def marshal(self, values: Any, *, raw: bool = False) -> bytes:
        """The bytes for a dict, or an instance of the declaring class. `raw` takes the wire's own numbers."""
        try:
            data = self._layout(raw).pack(values)
        except Fault as fault:
            raise self._refused(fault) from None
        if len(data) > MAX_SIZE:
            raise ParameterError(
                f"{self._name} is {len(data)} bytes, but no telegram carries over {MAX_SIZE}: shorten it"
            )
        return data

    def unmarshal(self, data: bytes | bytearray | memoryview, *, raw: bool = False) -> Any:
        """The values in `data`; bytes after them are ignored. `raw` gives the wire's own numbers."""
        try:
            return self._layout(raw).unpack(bytes(data), 0)[0]
        except Fault as fault:
            size = f" ({self._least} bytes)" if self._fixed else ""
            raise DecodeError(
                "bad_dataset",
                f"{len(data)} bytes do not hold dataset {self._name}{size}: {fault.path[1:]} {fault.text}",
            ) from None

    def zeros(self) -> Any:
        """The values of data that is all zero bytes, with variable arrays empty."""
        return self.unmarshal(bytes(self._least))

    def merge(self, values: Any, changes: Any) -> Any:
        """`values` with the fields in `changes` replaced, in nested datasets too; neither is altered.

        A dict in place of a list changes single items, as in `{"doors": {2: {"closed": True}}}`.
        """
        try:
            return self._merge(values, changes)
        except Fault as fault:
            raise self._refused(fault) from None

    def _merge(self, values: Any, changes: Any) -> Any:
        if not isinstance(changes, Mapping):
            return changes
        layout = self._layout(False)
        layout.refuse_unknown(changes)
        merged = layout.as_dict(values)
        for array, counter in self._counters.items():
            if array in changes:
                merged.pop(counter.name, None)
        for name, change in changes.items():
            if isinstance(change, Mapping):
                element = next(element for element in self._elements if element.name == name)
                try:
                    change = _merge_element(element, merged.get(name), change)
                except Fault as fault:
                    raise fault.within(name) from None
            merged[name] = change
        return merged

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Dataset):
            return NotImplemented
        return (self._name, self._id, self._elements) == (other._name, other._id, other._elements)

    def __hash__(self) -> int:
        return hash((self._name, self._id))

    def __repr__(self) -> str:
        return f"<Dataset {self._name}, id {self._id}, {len(self._elements)} elements>"


def _merge_element(element: Element, value: Any, changes: Mapping[Any, Any]) -> Any:
    nested = element.type if isinstance(element.type, Dataset) else None
    if element.array_size == 1 or isinstance(value, str) or not isinstance(value, Iterable):
        # Where a dict cannot be right, marshalling will say what is.
        return nested._merge(value, changes) if nested and element.array_size == 1 else changes
    items = list(value)
    for index, change in changes.items():
        if not isinstance(index, int) or not 0 <= index < len(items):
            raise Fault(f"has {len(items)} items, numbered from 0: there is no item {index!r}")
        try:
            items[index] = nested._merge(items[index], change) if nested else change
        except Fault as fault:
            raise fault.within(index) from None
    return items
