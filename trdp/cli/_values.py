"""Values for telegrams, from `--set` and from JSON lines on standard input."""

import json
import os
import re
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime
from typing import Any

from trdp._errors import ClosedError, ParameterError, TrdpError
from trdp.cli._output import note
from trdp.dataset import Dataset, Element
from trdp.dataset._layout import did_you_mean
from trdp.dataset._types import TEXTS

MAX_LINE_BYTES = 1 << 20
_WORDS = {"true": True, "on": True, "yes": True, "false": False, "off": False, "no": False}


class Values:
    """The current values of each ComId. A change is made whole, or not at all."""

    def __init__(self, datasets: Mapping[int, Dataset], names: Mapping[str, int]) -> None:
        self._datasets = datasets
        self._com_ids = {str(com_id): com_id for com_id in datasets}
        self._com_ids |= {name: com_id for name, com_id in names.items() if com_id in datasets}
        self.current = {com_id: dataset.zeros() for com_id, dataset in datasets.items()}
        self._owners: dict[str, list[int]] = {}
        for com_id, dataset in datasets.items():
            for element in dataset.elements:
                self._owners.setdefault(element.name, []).append(com_id)

    def _locate(self, key: str) -> tuple[int, list[str]]:
        """The ComId that a key such as `DoorStatus.leaves[0].gap` means, and the path within it."""
        steps = (
            [key] if key in self._owners or key in self._com_ids else re.split(r"\]?\.|\[", key.rstrip("]"))
        )
        head = steps[0]
        owners = self._owners.get(head, [])
        if head in self._com_ids and (steps[1:] or not owners):
            return self._com_ids[head], steps[1:]
        if len(owners) == 1:
            return owners[0], steps
        if owners:
            raise ParameterError(f"{head} is in {len(owners)} telegrams: say which, as in {owners[0]}.{key}")
        remedy = did_you_mean(head, [*self._owners, *self._com_ids]) or "trdp config check --json lists them"
        raise ParameterError(f"{head[:100]} is not a field or a telegram that is sent: {remedy}")

    def change(self, changes: Mapping[str, Any], *, text: bool = False) -> list[int]:
        """With `text`, the values are as typed on a command line. Gives the ComIds that were changed."""
        pending: dict[int, dict[str, Any]] = {}
        for key, value in changes.items():
            com_id, path = self._locate(key)
            dataset = self._datasets[com_id]
            nested = _nest(dataset, path, value, text)
            if not isinstance(nested, dict):
                raise ParameterError(f"{key} is a telegram: give one of its fields, as in {key}.NAME")
            pending[com_id] = dataset.merge(pending.get(com_id, self.current[com_id]), nested)
        for com_id, values in pending.items():
            self._datasets[com_id].marshal(values)
        self.current |= pending
        return list(pending)


def _nest(dataset: Dataset, path: list[str], value: Any, text: bool) -> Any:
    """`value` inside the dicts that lead to it."""
    keys: list[str | int] = []
    inside: Dataset | str = dataset
    element, array = None, False
    for step in path:
        if array and re.fullmatch("[0-9]{1,9}", step):
            keys.append(int(step))
            array = False
            continue
        keys.append(step)
        # A name that is not there is reported when the values are merged.
        fields = inside.elements if isinstance(inside, Dataset) else ()
        element = next((each for each in fields if each.name == step), None)
        inside, array = (element.type, element.array_size != 1) if element else ("", False)
    if text:
        value = _parse(value, element, array)
    for key in reversed(keys):
        value = {key: value}
    return value


def _parse(text: str, element: Element | None, array: bool) -> Any:
    """What cannot be read stays text, and marshalling then says what the field takes."""
    if element and element.type in TEXTS:
        return text
    word = text.strip().lower()
    if array and not word.startswith("["):
        return [_parse(item, element, False) for item in text.split(",")] if word else []
    readers: list[Callable[[str], Any]] = [int, float, json.loads, datetime.fromisoformat]
    for read in [lambda digits: int(digits, 0)] if word.startswith(("0x", "0b")) else readers:
        try:
            return read(text.strip())
        except (ValueError, RecursionError):
            continue
    return _WORDS.get(word, text)


def _changes(line: bytes) -> dict[str, Any]:
    try:
        given = json.loads(line)
    except (ValueError, RecursionError) as error:
        raise ParameterError(f"it is not JSON: {error}") from None
    if not isinstance(given, dict):
        raise ParameterError('give an object, as in {"closed": true}')
    # What `trdp recv --json` prints can be sent again.
    if "com_id" in given and isinstance(given.get("values"), dict):
        return {str(given["com_id"]): given["values"]}
    return {} if isinstance(given.get("event"), str) and given.keys() & {"com_id", "received"} else given


def _input_lines() -> Iterator[bytes | None]:
    """None stands for a line that is too long. Unbuffered: a thread in `sys.stdin` would hang the exit."""
    pending, too_long = b"", False
    while True:
        try:
            piece = os.read(0, 1 << 16)
        except OSError:
            piece = b""
        *lines, pending = (pending + (piece or b"\n")).split(b"\n")
        for line in lines:
            yield None if too_long or len(line) > MAX_LINE_BYTES else line
            too_long = False
        if len(pending) > MAX_LINE_BYTES:
            pending, too_long = b"", True
        if not piece:
            return


def follow_input(apply: Callable[[dict[str, Any]], None]) -> None:
    """Apply each line of standard input as it comes. A bad one is reported and changes nothing."""

    def follow() -> None:
        for number, line in enumerate(_input_lines(), 1):
            try:
                if line is None:
                    raise ParameterError(f"it is over {MAX_LINE_BYTES} bytes")
                if line.strip():
                    apply(_changes(line))
            except ClosedError:
                return
            except TrdpError as error:
                note(f"warning: line {number} of the input is ignored: {error}")

    # A background job that reads its terminal would be stopped, and its telegrams with it.
    signal.signal(signal.SIGTTIN, signal.SIG_IGN)
    threading.Thread(target=follow, name="trdp-input", daemon=True).start()
