"""A file's bytes to a tree of nodes that know their line. Nothing else is opened; no entity is expanded."""

from __future__ import annotations

import codecs
import itertools
import re
import sys
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NoReturn
from xml.parsers import expat

from trdp.config._model import ConfigError, Problem
from trdp.dataset._layout import did_you_mean

MAX_FILE_BYTES = 32 << 20
MAX_NODES = 500_000
MAX_XML_DEPTH = 32
MAX_PROBLEMS = 1000

_PIECE = 1 << 16
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Python also has codecs that are not character sets, such as `unicode_escape`.
_CHARACTER_SETS = (
    "utf-8",
    "utf-16",
    "utf-32",
    "ascii",
    "iso",
    "cp",
    "mac",
    "koi",
    "euc",
    "shift",
    "gb",
    "big5",
)
_REMEDIES = {
    expat.errors.XML_ERROR_INVALID_TOKEN: "quote every value, write & as &amp;, and keep -- out of comments",
    expat.errors.XML_ERROR_UNDEFINED_ENTITY: "write the character itself",
    expat.errors.XML_ERROR_NO_ELEMENTS: "the file is empty or cut short",
    expat.errors.XML_ERROR_UNCLOSED_TOKEN: "the file is cut short, or a quote is missing",
}


@dataclass(slots=True, eq=False)
class Node:
    tag: str
    """In lower case and without a namespace prefix, like the names of the attributes."""
    file: str
    line: int
    values: dict[str, Any]
    children: list[Node] = field(default_factory=list)
    error: Problem | None = None
    """The first error in this node or below it."""

    def all(self, *tags: str) -> list[Node]:
        return [child for child in self.children if child.tag in tags]

    def first(self, *tags: str) -> Node | None:
        return next((child for child in self.children if child.tag in tags), None)

    def listed(self, tag: str) -> list[Node]:
        """The items of its `<tag>-list` children."""
        return [item for group in self.all(f"{tag}-list") for item in group.children]


class Problems:
    def __init__(self) -> None:
        self._found: dict[str, list[Problem]] = {"warnings": [], "errors": []}
        self._dropped = {"warnings": 0, "errors": 0}

    def suggest(self, word: str, known: Iterable[str]) -> str:
        # Finding a similar word is slow, and nobody reads the remedies of so many problems.
        return "" if any(self._dropped.values()) else did_you_mean(word, known)

    def _add(self, kind: str, node: Node, message: str) -> Problem:
        problem = Problem(node.file, node.line, message)
        if len(self._found[kind]) < MAX_PROBLEMS:
            self._found[kind].append(problem)
        else:
            self._dropped[kind] += 1
        return problem

    def warn(self, node: Node, message: str) -> None:
        self._add("warnings", node, message)

    def error(self, node: Node, message: str) -> Problem:
        problem = self._add("errors", node, message)
        node.error = node.error or problem
        return problem

    def listed(self, kind: str) -> tuple[Problem, ...]:
        found = sorted(self._found[kind], key=lambda problem: (problem.file, problem.line))
        if dropped := self._dropped[kind]:
            found.append(Problem(found[-1].file, found[-1].line, f"{dropped} more {kind} are not listed"))
        return tuple(found)


def read(file: str, problems: Problems) -> Node:
    try:
        with open(file, "rb") as stream:
            # In pieces, because one large read would allocate the limit for every file.
            pieces = itertools.islice(iter(lambda: stream.read(_PIECE), b""), MAX_FILE_BYTES // _PIECE + 1)
            data = b"".join(pieces)
    except OSError as error:
        raise ConfigError(f"{file}: {error.strerror}") from error
    if len(data) > MAX_FILE_BYTES:
        raise ConfigError(f"{file} is larger than {MAX_FILE_BYTES >> 20} MiB: split it")
    text = _decode(data, file, problems).lstrip("\ufeff")
    # The declaration has done its work, and XML would refuse the blank lines that editors leave before it.
    if declaration := re.match(r"\s*<\?xml\s[^>]{0,200}\?>", text, re.IGNORECASE):
        text = "\n" * len(re.findall("\r\n?|\n", declaration[0])) + text[declaration.end() :]
    return _parse(text.rstrip("\0\x1a"), file)


def _decode(data: bytes, file: str, problems: Problems) -> str:
    def at(offset: int) -> Node:
        return Node("", file, data.count(b"\n", 0, offset) + 1, {})

    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if not encoding and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    if not encoding:
        encoding = _declared(data, file)
        try:
            text = data.decode()
        except UnicodeDecodeError as error:
            if encoding.startswith(("utf", "ascii")):
                message = f"byte 0x{data[error.start]:02x} is not UTF-8, so the file is read as Windows-1252"
                problems.warn(at(error.start), f"{message}: save it as UTF-8, or declare its encoding")
                encoding = "cp1252"
        else:
            # Text in a code page is hardly ever valid UTF-8 by chance.
            if not encoding.startswith("utf") and not text.isascii():
                problems.warn(at(0), f"the file declares {encoding} but is UTF-8: correct the declaration")
            return text
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        raise ConfigError(
            f"{file}:{at(error.start).line}: this is not {encoding} text: save it as UTF-8"
        ) from None


def _declared(data: bytes, file: str) -> str:
    match = re.match(rb"""\s*<\?xml[^>]*?encoding\s*=\s*["']([\w.-]+)""", data[:1000], re.IGNORECASE)
    label = match[1].decode() if match else "utf-8"
    try:
        name = codecs.lookup(label).name
    except LookupError:
        name = ""
    if not name.startswith(_CHARACTER_SETS):
        raise ConfigError(
            f"{file}:1: the encoding {label} is unknown: save the file as UTF-8 and declare that"
        )
    return name


def _parse(text: str, file: str) -> Node:
    parser = expat.ParserCreate()
    stack = [Node("", file, 0, {})]
    count = 0

    def refuse(message: str) -> NoReturn:
        raise ConfigError(f"{file}:{parser.CurrentLineNumber}: {message}")

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal count
        count += 1
        if count > MAX_NODES:
            refuse(f"the file has more than {MAX_NODES} XML elements: split it")
        if len(stack) > MAX_XML_DEPTH:
            refuse(f"XML elements nest deeper than {MAX_XML_DEPTH}: look for a missing end tag")
        values = {}
        for name, value in attributes.items():
            if name.startswith(("xmlns", "xml:", "xsi:")) or name.endswith(
                ("SchemaLocation", ":schemaLocation")
            ):
                continue
            name = _plain(name)
            if name in values:
                refuse(f"<{tag}> has the attribute {name} twice: remove one")
            values[name] = value.strip()
        node = Node(_plain(tag), file, parser.CurrentLineNumber, values)
        stack[-1].children.append(node)
        stack.append(node)

    def doctype(_name: str, system: str | None, _public: str | None, subset: int) -> None:
        if system or subset:
            refuse("a DOCTYPE can define entities or name other files, and neither is read: remove it")

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: stack.pop()
    parser.StartDoctypeDeclHandler = doctype
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        cause = expat.errors.messages[error.code]
        remedy = _REMEDIES.get(cause, "correct the XML")
        raise ConfigError(f"{file}:{error.lineno}: {cause} at column {error.offset + 1}: {remedy}") from None
    # The handlers refer to the parser, and would keep the tree until a collection.
    return stack[0].children.pop()


def _plain(name: str) -> str:
    return sys.intern(name.rpartition(":")[2].lower())
