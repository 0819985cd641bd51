"""The data sets of all the files, each built after those it nests."""

import re
from collections.abc import Iterator, Sequence

from trdp._errors import ParameterError
from trdp.config._xml import Node, Problems
from trdp.dataset import Dataset, Element
from trdp.dataset._types import NUMBERS, TYPES

_BY_NUMBER = {number: name for name, (number, _) in reversed(TYPES.items())}
# TCNOpen matches parts of names, so files in use have these.
_SHORT_NAMES = {
    "BOOL": "BOOL8",
    "BITSET": "BITSET8",
    "ANTIVALENT": "ANTIVALENT8",
    "CHAR": "CHAR8",
    "REAL": "REAL32",
}
_LAST_TYPE_NUMBER = 30
_FIRST_USER_ID = 1000
_TCNOPEN_DEPTH = 5


class Definitions:
    """Nodes that others refer to by id. A file's own comes before another file's."""

    def __init__(self, roots: Sequence[Node], tag: str, problems: Problems) -> None:
        self._own: dict[tuple[str, int], Node] = {}
        self.first: dict[int, Node] = {}
        for node in (node for root in roots for node in root.listed(tag) if "id" in node.values):
            id = node.values["id"]
            own = self._own.setdefault((node.file, id), node)
            self.first.setdefault(id, node)
            if own is node:
                continue
            again = f"<{tag}> {id} is defined again after line {own.line}"
            if _alike(own, node):
                problems.warn(node, f"{again}: remove one")
            else:
                own.error = problems.error(node, f"{again}, differently: remove one, or give it another id")

    def __iter__(self) -> Iterator[Node]:
        return iter(self._own.values())

    def find(self, user: Node, id: int) -> Node | None:
        return self._own.get((user.file, id)) or self.first.get(id)


def _alike(a: Node, b: Node) -> bool:
    return (
        a.values == b.values
        and len(a.children) == len(b.children)
        and all(map(_alike, a.children, b.children))
    )


class Datasets:
    def __init__(self, roots: Sequence[Node], problems: Problems) -> None:
        self._problems = problems
        self.definitions = Definitions(roots, "data-set", problems)
        self.built: dict[Node, Dataset | None] = {}
        for node in self.definitions:
            if node not in self.built:
                self._visit(node)
        for node in self.definitions:
            first = self.definitions.first[node.values["id"]]
            if first is not node and not _alike(first, node):
                problems.warn(
                    node,
                    f"data set {node.values['id']} differs from that in {first.file}: each file uses its own",
                )

    def by_id(self) -> dict[int, Dataset]:
        return {id: dataset for id, node in self.definitions.first.items() if (dataset := self.built[node])}

    def _nested(self, element: Node) -> Node | None:
        number = _number(element)
        return self.definitions.find(element, number) if number and number > _LAST_TYPE_NUMBER else None

    def _visit(self, start: Node) -> None:
        """Depth first without recursion: a file may chain any number of sets."""
        path = {start: iter(start.children)}
        while path:
            node = next(reversed(path))
            for element in path[node]:
                inner = self._nested(element)
                if inner in path:
                    node.error = self._problems.error(
                        element, f"data set {inner.values['id']} contains itself: break the cycle here"
                    )
                elif inner and inner not in self.built:
                    path[inner] = iter(inner.children)
                    break
            else:
                path.popitem()
                self.built[node] = None if node.error else self._build(node)

    def _build(self, node: Node) -> Dataset | None:
        id, warn = node.values["id"], self._problems.warn
        elements = []
        for child, name in zip(node.children, self._names(node), strict=True):
            try:
                elements.append(self._element(child, name))
            except ParameterError as error:
                problem = self._problems.error(child, f"data set {id}: {error}")
                node.error = node.error or problem
        if node.error:
            return None
        try:
            dataset = Dataset(node.values.get("name", str(id)), elements, id=id)
        except ParameterError as error:
            self._problems.error(node, str(error))
            return None
        if id < _FIRST_USER_ID:
            warn(node, f"data set id {id} is below {_FIRST_USER_ID}, among those kept for the standard")
        if dataset._depth > _TCNOPEN_DEPTH:
            warn(
                node,
                f"data set {id} nests {dataset._depth} levels, but TCNOpen marshals only {_TCNOPEN_DEPTH}",
            )
        self._check_arrays(node, dataset)
        self._check_offsets(node, dataset)
        return dataset

    def _names(self, node: Node) -> list[str]:
        """Values go by name, so each element needs its own."""
        given = [child.values.get("name", "") for child in node.children]
        taken, renamed = set(given), []
        names: dict[str, None] = {}
        for position, name in enumerate(given, 1):
            if not name or name in names:
                name = f"{name or 'element'}_{position}"
                while name in taken:
                    name += "_"
                taken.add(name)
                renamed.append(name)
            names[name] = None
        if renamed:
            self._problems.warn(
                node,
                f"data set {node.values['id']} has elements with a repeated name or none, "
                f"which are named by position: {some(renamed)}",
            )
        return list(names)

    def _element(self, node: Node, name: str) -> Element:
        values, kind = node.values, self._type(node, name)
        scale, offset = values.get("scale", 1), values.get("offset", 0)
        if not scale:
            self._problems.warn(node, f"the scale of {name} is 0, which is read as unscaled: remove it")
            scale = 1
        if (scale, offset) != (1, 0) and kind not in NUMBERS:
            self._problems.warn(node, f"{name} is not a number, so its scale and offset are ignored")
            scale, offset = 1, 0
        size, unit = values.get("array-size", 1), values.get("unit", "")
        return Element(name, kind, array_size=size, unit=unit, scale=scale, offset=offset)

    def _type(self, node: Node, name: str) -> str | Dataset:
        number = _number(node)
        if number is None:
            word = node.values["type"].upper()
            if (word := _SHORT_NAMES.get(word, word)) in TYPES:
                return str(word)
            hint = "give CHAR8 with an array-size" if "STR" in word else self._problems.suggest(word, TYPES)
            raise ParameterError(f"{name} has the unknown type {word}: {hint or 'give one such as UINT16'}")
        if number in _BY_NUMBER:
            return _BY_NUMBER[number]
        if number <= _LAST_TYPE_NUMBER:
            raise ParameterError(f"{name} has the undefined type {number}: give 1 to 16, or a data set's id")
        inner = self._nested(node)
        if inner is None:
            raise ParameterError(f"{name} nests data set {number}, which is not defined: add it")
        if dataset := self.built[inner]:
            return dataset
        raise ParameterError(f"{name} nests data set {number}, which is broken: see line {inner.line}")

    def _check_arrays(self, node: Node, dataset: Dataset) -> None:
        before = None
        for child, element in zip(node.children, dataset.elements, strict=True):
            counter = dataset._counters.get(element.name)
            if not element.array_size and (not counter or counter is not before):
                reading = f"is counted by {counter.name}" if counter else "takes the rest of the data"
                self._problems.warn(
                    child,
                    f"the variable array {element.name} has no count just before it, so it {reading}; "
                    "other stacks may differ: add a count",
                )
            before = element

    def _check_offsets(self, node: Node, dataset: Dataset) -> None:
        position, matches = 0, []
        for child, element in zip(node.children, dataset.elements, strict=True):
            if position and child.values.get("offset") == position:
                matches.append(child)
            position += element.size or 0
        if len(matches) > 1:
            self._problems.warn(
                matches[0],
                f"the offsets in data set {dataset.id} look like byte positions, "
                "but an offset is added to the value: remove them if so",
            )


def _number(element: Node) -> int | None:
    text = element.values.get("type", "")
    return int(text) if re.fullmatch(r"\+?[0-9]+", text) else None


def some(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")
