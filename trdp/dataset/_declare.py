"""Datasets declared as dataclasses."""

import dataclasses
from typing import Any

from trdp._errors import ParameterError
from trdp.dataset._dataset import Dataset, Element

_KEY = "_trdp_dataset"


def element(
    type: str | Dataset | type, *, array_size: int = 1, unit: str = "", scale: float = 1, offset: float = 0
) -> Any:
    """Declare a dataclass field as an element; the arguments are `Element`'s. It defaults to zero."""
    kind = type if isinstance(type, str) else as_dataset(type)
    declared = Element("value", kind, array_size=array_size, unit=unit, scale=scale, offset=offset)
    if array_size or isinstance(kind, str):
        alone = Dataset("default", [declared])
        return dataclasses.field(default_factory=lambda: alone.zeros()["value"], metadata={_KEY: declared})
    return dataclasses.field(default_factory=list, metadata={_KEY: declared})


def from_class(cls: type) -> Dataset:
    """The dataset of a dataclass whose fields are made with `element`. It unmarshals to instances."""
    if not (isinstance(cls, type) and dataclasses.is_dataclass(cls)):
        raise ParameterError(f"{cls!r} is not a dataset: give a Dataset, or a dataclass of element() fields")
    # Not inherited: a subclass has more fields.
    dataset: Dataset | None = vars(cls).get(_KEY)
    if dataset is None:
        dataset = Dataset(cls.__name__, [_element_of(cls, field) for field in dataclasses.fields(cls)])
        dataset._class = cls
        setattr(cls, _KEY, dataset)
    return dataset


def _element_of(cls: type, field: dataclasses.Field[Any]) -> Element:
    if _KEY not in field.metadata:
        raise ParameterError(
            f'{cls.__name__}.{field.name} has no wire type: give it one, as in = element("UINT16")'
        )
    declared: Element = field.metadata[_KEY]
    return dataclasses.replace(declared, name=field.name)


def as_dataset(declared: Dataset | type) -> Dataset:
    return declared if isinstance(declared, Dataset) else from_class(declared)
