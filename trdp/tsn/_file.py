"""The schedule file, and the same keys given as Python values."""

import codecs
import difflib
import ipaddress
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any

from trdp._errors import ParameterError
from trdp._units import MAX_NS, SECOND, U32, Duration, format_duration, in_range, parse_duration, to_ns
from trdp.tsn._device import device_streams
from trdp.tsn._place import Demand
from trdp.tsn._plan import MAX_CYCLE_NS, MAX_GATE_ENTRIES, Request, make_schedule
from trdp.tsn._schedule import Schedule, ScheduleError, Vlan, Window, telegram_ns
from trdp.wire.pdu import MAX_DATA

VERSION = 1
MAX_FILE_BYTES = 1 << 20
MAX_STREAMS = 2000
MAX_VLANS = 64
_DEFAULT_SPEED = 10**9
_SPEEDS = range(10**6, 10**12 + 1)
_TOP_KEYS = (
    *("version", "cycle", "base_time", "path_delay", "link_speed", "guard", "margin", "device"),
    *("window", "stream", "vlan"),
)
_STREAM_KEYS = ("com_id", "period", "size", "pcp", "vlan", "offset", "deadline", "name")


def _speed(value: object) -> int:
    match = re.fullmatch(r"\s*([0-9]{1,9}(?:\.[0-9]{1,9})?)\s*([MG])(?:b/s|bit/s|bit|bps)\s*", str(value))
    if match:
        value = int(Fraction(match[1]) * (10**6 if match[2] == "M" else 10**9))
    if not isinstance(value, int) or value not in _SPEEDS:
        raise ScheduleError(f'link_speed is {value!r}: write it as in "100Mb/s", "1Gb/s" or "2.5Gb/s"')
    return value


class _Table:
    """One table of the file. Its errors name the place."""

    def __init__(self, values: object, place: str, keys: tuple[str, ...], *, from_text: bool) -> None:
        self.place, self._from_text = place, from_text
        if not isinstance(values, Mapping):
            raise self.error(f"give a table with the keys {', '.join(keys)}")
        self.values = {key: value for key, value in values.items() if value is not None}
        for key in values:
            if key not in keys:
                close = difflib.get_close_matches(str(key).lower()[:40], keys, 1)
                remedy = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(keys)}"
                if place and key in _TOP_KEYS:
                    remedy = "move it above the first [[table]]"
                raise self.error(f"unknown key {str(key)[:40]!r}: {remedy}")

    def error(self, message: object) -> ScheduleError:
        return ScheduleError(f"{self.place}: {message}" if self.place else str(message))

    def require(self, *keys: str) -> None:
        if missing := [key for key in keys if key not in self.values]:
            raise self.error(f"{missing[0]!r} is missing: give {', '.join(keys)}")

    def number(self, key: str, low: int, high: int, default: int = -1) -> int:
        try:
            return in_range(self.values.get(key, default), key, low, high)
        except ParameterError as error:
            raise self.error(error) from None

    def duration(self, key: str, *, low: int = 0, high: int = MAX_NS) -> int | None:
        if (value := self.values.get(key)) is None:
            return None
        # In a file a bare number could be meant in any unit.
        if self._from_text and not isinstance(value, str) and (value != 0 or value is False):
            raise self.error(f'{key} is {value!r}: write a duration with its unit, in quotes, as in "50us"')
        try:
            ns = parse_duration(value) if isinstance(value, str) else to_ns(value, "it")
        except ParameterError as error:
            raise self.error(f"{key}: {error}") from None
        if not low <= ns <= high:
            bound = "more than 0" if ns < low else f"at most {format_duration(high)}"
            raise self.error(f"{key} is {format_duration(ns)}: give {bound}")
        return ns

    def text(self, key: str) -> str | None:
        if not isinstance(value := self.values.get(key), str | None):
            raise self.error(f"{key} is {value!r}: give text in quotes")
        return value

    def tables(self, key: str, keys: tuple[str, ...], most: int) -> list["_Table"]:
        items = self.values.get(key, [])
        if not isinstance(items, list):
            raise self.error(f"{key} is not a list of tables: start each with [[{key}]], in double brackets")
        if len(items) > most:
            raise self.error(f"there are {len(items)} {key}s, and the most is {most}: use fewer")
        return [
            _Table(item, f"{key} {n}", keys, from_text=self._from_text) for n, item in enumerate(items, 1)
        ]


def _window(table: _Table) -> Window:
    table.require("start", "length", "pcp")
    given = table.values["pcp"]
    pcps = given if isinstance(given, list | tuple | set | frozenset | range) else [given]
    if not pcps or not all(type(pcp) is int and 0 <= pcp <= 7 for pcp in pcps):
        raise table.error(
            f"pcp is {given!r}: list priorities from 0 to 7, as in [7]; this is not a gate mask"
        )
    return Window(
        start_ns=table.duration("start") or 0,
        length_ns=table.duration("length", low=1) or 0,
        pcp=tuple(sorted(set(pcps))),
    )


def _demand(table: _Table, link_speed: int) -> Demand:
    table.require("com_id", "period", "size")
    com_id = table.number("com_id", 0, U32)
    table.place += f" (ComId {com_id})"
    period = table.duration("period", low=1, high=3600 * SECOND) or 0
    size = table.number("size", 0, MAX_DATA["tsn16"])
    return Demand(
        com_id=com_id,
        period_ns=period,
        size=size,
        pcp=table.number("pcp", 0, 7, default=7),
        vlan=table.number("vlan", 0, 4094) if "vlan" in table.values else None,
        name=table.text("name"),
        offset_ns=table.duration("offset"),
        deadline_ns=table.duration("deadline", low=1, high=period) or period,
        wire_ns=telegram_ns(size, link_speed),
    )


def _vlan(table: _Table) -> Vlan:
    table.require("id")
    name, address = table.text("name"), table.text("address")
    if name is not None and not re.fullmatch(r"\w[\w.-]{0,14}", name, re.ASCII):
        raise table.error(f"name is {name!r}: use up to 15 letters, digits, dots and dashes")
    try:
        if address is not None:
            address = str(ipaddress.IPv4Interface(address if "/" in address else ""))
    except ValueError:
        raise table.error(f"address is {address!r}: write it with its prefix, as in 10.0.10.1/24") from None
    return Vlan(id=table.number("id", 1, 4094), name=name, address=address)


def _refuse_repeats(numbers: Iterable[int], table: str, what: str) -> None:
    seen: dict[int, int] = {}
    for place, number in enumerate(numbers, 1):
        if seen.setdefault(number, place) != place:
            raise ScheduleError(f"{table}s {seen[number]} and {place} both have {what} {number}: keep one")


def _add_device(top: _Table, path: Path) -> None:
    """A [[stream]] with the ComId of one of the device's telegrams adds to it: a deadline, an offset."""
    given = [table.values for table in top.tables("stream", _STREAM_KEYS, MAX_STREAMS)]
    found = {stream["com_id"]: stream for stream in device_streams(path)}
    merged = [found.pop(s["com_id"], {}) | s if type(s.get("com_id")) is int else s for s in given]
    top.values["stream"] = [*merged, *found.values()]


def _from_values(values: Mapping[str, Any], *, from_text: bool, folder: Path = Path()) -> Schedule:
    version = values.get("version", VERSION)
    if type(version) is not int or version != VERSION:
        remedy = (
            "upgrade trdp" if type(version) is int and version > VERSION else f"write version = {VERSION}"
        )
        raise ScheduleError(f"version is {version!r}, and this release reads version {VERSION}: {remedy}")
    top = _Table(values, "", _TOP_KEYS, from_text=from_text)
    link_speed = _speed(top.values.get("link_speed", _DEFAULT_SPEED))
    if (device := top.text("device")) is not None:
        _add_device(top, folder / device)
    request = Request(
        cycle_ns=top.duration("cycle", low=1, high=MAX_CYCLE_NS),
        base_time_ns=top.duration("base_time") or 0,
        path_delay_ns=top.duration("path_delay", high=SECOND) or 0,
        link_speed=link_speed,
        guard_ns=top.duration("guard", high=MAX_CYCLE_NS),
        margin_ns=top.duration("margin", high=MAX_CYCLE_NS),
        windows=[
            _window(table) for table in top.tables("window", ("start", "length", "pcp"), MAX_GATE_ENTRIES)
        ],
        demands=[_demand(table, link_speed) for table in top.tables("stream", _STREAM_KEYS, MAX_STREAMS)],
        vlans=[_vlan(table) for table in top.tables("vlan", ("id", "name", "address"), MAX_VLANS)],
    )
    _refuse_repeats((demand.com_id for demand in request.demands), "stream", "ComId")
    _refuse_repeats((vlan.id for vlan in request.vlans), "vlan", "id")
    return make_schedule(request)


def plan(
    *,
    cycle: Duration | str | None = None,
    windows: Iterable[Mapping[str, Any]] = (),
    streams: Iterable[Mapping[str, Any]] = (),
    vlans: Iterable[Mapping[str, Any]] = (),
    link_speed: int | str | None = None,
    base_time_ns: int = 0,
    path_delay: Duration | str | None = None,
    guard: Duration | str | None = None,
    margin: Duration | str | None = None,
) -> Schedule:
    """Plan from values. Windows, streams and VLANs are dicts with the keys of the schedule file.

    A duration is seconds, a timedelta or text such as "50us"; `link_speed` is bits a second or text.
    """
    values = {"cycle": cycle, "link_speed": link_speed, "path_delay": path_delay, "guard": guard}
    tables = {"window": list(windows), "stream": list(streams), "vlan": list(vlans)}
    base_time = f"{in_range(base_time_ns, 'base_time_ns', 0, MAX_NS - 1)}ns"
    return _from_values({**values, **tables, "margin": margin, "base_time": base_time}, from_text=False)


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text.removeprefix("\ufeff"))
    except RecursionError:
        raise ScheduleError("it is nested too deeply to be a schedule") from None
    except ValueError as error:
        hint = '; durations need quotes, as in "50us"' * ("Expected newline" in str(error))
        raise ScheduleError(f"it is not valid TOML: {error}{hint}") from None


def loads(text: str) -> Schedule:
    """Plan from the text of a schedule file."""
    return _from_values(_parse(text), from_text=True)


def _decode(raw: bytes) -> str:
    try:
        return raw.decode("utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ScheduleError(f"line {line} is not UTF-8: save the file as UTF-8") from None


def _values_in(path: Path) -> dict[str, Any]:
    if path.suffix.lower() == ".xml":
        return {"device": path.name}
    with path.open("rb") as file:
        raw = file.read(MAX_FILE_BYTES + 1)
    if len(raw) > MAX_FILE_BYTES:
        raise ScheduleError(f"it is larger than {MAX_FILE_BYTES} bytes, the most for a schedule file")
    return _parse(_decode(raw))


def read(path: str | os.PathLike[str], overrides: Mapping[str, Any]) -> Schedule:
    """`load`, with top-level keys of the file replaced, as the command line does."""
    try:
        return _from_values({**_values_in(Path(path)), **overrides}, from_text=True, folder=Path(path).parent)
    except OSError as error:
        raise ScheduleError(
            f"{os.fspath(path)}: {error.strerror}: give the path of a schedule file"
        ) from None
    except ScheduleError as error:
        raise ScheduleError(f"{os.fspath(path)}: {error}") from None


def load(path: str | os.PathLike[str]) -> Schedule:
    """Plan from a schedule file or a device description (.xml). One file always gives one plan."""
    return read(path, {})
