"""Finding the SDT trailer among the elements of a dataset."""

import functools
import re

from trdp.dataset import Dataset, Element

# The widths of its fields in SDTv2 and in the two variants of SDTv4, with the version as one field or two.
_LAYOUTS = {
    (*reserved, *version, *rest)
    for reserved, rest in (((4, 2), (4, 4)), ((2,), (4, 4, 4)), ((2,), (4, 4)))
    for version in ((2,), (1, 1))
}
_NAMES = re.compile(r"sdt|trailer|vdp|safe(ty)?_?(code|seq)|(?<![a-z])ssc", re.IGNORECASE)


# Many telegrams may share one large dataset.
@functools.lru_cache(maxsize=64)
def without_trailer(dataset: Dataset, size: int) -> Dataset | None:
    """The dataset up to its trailer of `size` bytes; None if its last elements do not look like one."""
    cut, left = len(dataset.elements), size
    while cut and left > 0 and (width := dataset.elements[cut - 1].size):
        cut, left = cut - 1, left - width
    if left:
        return None
    tail = [leaf for element in dataset.elements[cut:] for leaf in _leaves(element)]
    names = " ".join(element.name for element in (*dataset.elements[cut:], *tail))
    if tuple(element.size for element in tail) not in _LAYOUTS and not _NAMES.search(names):
        return None
    return Dataset(dataset.name, dataset.elements[:cut], id=dataset.id)


def _leaves(element: Element) -> tuple[Element, ...]:
    return element.type.elements if isinstance(element.type, Dataset) else (element,)
