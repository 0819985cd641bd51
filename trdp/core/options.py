"""Checks on the options that publishers and subscriptions have in common."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from trdp._errors import ParameterError
from trdp._units import U32, in_range
from trdp.engine.topography import Topography

if TYPE_CHECKING:
    from trdp.dataset import Dataset


def check_options(call: str, options: Mapping[str, Any], known: type) -> None:
    for name in options.keys() - known.__annotations__.keys():
        raise TypeError(f"{call}() has no option {name!r}: it has {', '.join(known.__annotations__)}")


def hook(options: Mapping[str, Any], name: str, awaited: bool = False) -> Callable[[Any], Any] | None:
    function: Callable[[Any], Any] | None = options.get(name)
    if function is not None and not callable(function):
        raise ParameterError(f"{name} is {function!r}: give a function")
    if not awaited and inspect.iscoroutinefunction(function):
        raise ParameterError(f"{name} is a coroutine function, which would never run: give a plain one")
    return function


def as_list(value: Any) -> list[Any]:
    """An option that takes one value, several or None."""
    return [] if value is None else list(value) if isinstance(value, list | tuple | set) else [value]


def topography_of(options: Mapping[str, Any]) -> Topography:
    return Topography(*(in_range(options.get(name, 0), name, 0, U32) for name in Topography._fields))


def dataset_of(dataset: Any) -> "Dataset | None":
    if dataset is None:
        return None
    from trdp.dataset._declare import as_dataset

    return as_dataset(dataset)


class _Named(Protocol):
    @property
    def name(self) -> str | None: ...

    @property
    def com_id(self) -> int | None: ...


T = TypeVar("T", bound=_Named)


class Directory(Mapping[int | str | None, T]):
    """Publishers or subscriptions, by ComId or by name. Its keys are the ComIds; the oldest counts."""

    def __init__(self, things: str) -> None:
        self._things = things
        self._by_key: dict[int | str | None, list[T]] = {}

    def _keys(self, item: T) -> list[int | str | None]:
        return [item.com_id, item.name] if item.name else [item.com_id]

    def _add(self, item: T) -> None:
        for key in self._keys(item):
            self._by_key.setdefault(key, []).append(item)

    def _remove(self, item: T) -> None:
        for key in self._keys(item):
            self._by_key[key].remove(item)
            if not self._by_key[key]:
                del self._by_key[key]

    def all(self, key: int | str | None = None) -> list[T]:
        """Every one with this ComId or name, or every one there is."""
        keys = list(self) if key is None else [key]
        return [item for each in keys for item in self._by_key.get(each, ())]

    def __getitem__(self, key: int | str | None) -> T:
        for item in self._by_key.get(key, ()):
            return item
        raise KeyError(f"none of the session's {self._things} has the name or ComId {key!r}")

    def __iter__(self) -> Iterator[int | None]:
        return iter([key for key in list(self._by_key) if not isinstance(key, str)])

    def __len__(self) -> int:
        return sum(1 for _ in self)
