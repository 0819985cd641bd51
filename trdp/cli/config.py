"""Check XML device descriptions: list telegrams, sizes and bandwidth, and report each problem."""

import argparse
import dataclasses
from collections.abc import Sequence
from typing import Any

from trdp._units import format_duration, printable, to_ns
from trdp.cli._output import emit, write_line
from trdp.config import ConfigError, Device, Telegram, load
from trdp.config._trailer import without_trailer
from trdp.dataset import Dataset


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("action", choices=["check"], help="exit with 1 if there is an error")
    parser.add_argument("files", nargs="+", metavar="FILE", help="several files are merged")
    parser.add_argument("--strict", action="store_true", help="exit with 1 on a warning too")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(args: argparse.Namespace) -> int:
    try:
        device = load(*args.files)
    except ConfigError as error:
        if args.json:
            problem = {
                "file": args.files[0] if len(args.files) == 1 else None,
                "line": None,
                "message": str(error),
            }
            emit({"telegrams": [], "datasets": [], "warnings": [], "errors": [problem]})
        raise
    if args.json:
        emit(_report(device))
    else:
        write_line("\n".join(printable(line) for line in _lines(device)))
    return int(bool(device.errors or (args.strict and device.warnings)))


def _report(device: Device) -> dict[str, Any]:
    return {
        "host_name": device.host_name,
        "interfaces": [dataclasses.asdict(interface) | rates for interface, rates in _loads(device).items()],
        "mapped_devices": list(device.mapped_devices),
        "telegrams": [_telegram(telegram) for telegram in device.telegrams],
        "datasets": [_dataset(dataset) for dataset in device.datasets.values()],
        "warnings": [dataclasses.asdict(problem) for problem in device.warnings],
        "errors": [dataclasses.asdict(problem) for problem in device.errors],
    }


def _telegram(telegram: Telegram) -> dict[str, Any]:
    dataset = telegram.dataset
    return {field.name: getattr(telegram, field.name) for field in dataclasses.fields(telegram)} | {
        "interface": telegram.interface.name,
        "sources": [dataclasses.asdict(end) for end in telegram.sources],
        "destinations": [dataclasses.asdict(end) for end in telegram.destinations],
        "dataset": dataset.id if dataset else None,
        "size": dataset.size if dataset else None,
        "max_size": telegram.max_size,
        "bits_per_second": telegram.bits_per_second,
        "error": telegram.error.message if telegram.error else None,
    }


def _dataset(dataset: Dataset) -> dict[str, Any]:
    elements = [
        {field.name: getattr(element, field.name) for field in dataclasses.fields(element)}
        | {"type": element.type if isinstance(element.type, str) else element.type.id}
        for element in dataset.elements
    ]
    sizes = {"size": dataset.size, "max_size": dataset.max_size}
    return {"id": dataset.id, "name": dataset.name, **sizes, "elements": elements}


def _loads(device: Device) -> dict[Any, dict[str, float]]:
    """The cyclic traffic of each interface, with every destination and source counted."""
    loads = {
        face: {"sent_bits_per_second": 0.0, "received_bits_per_second": 0.0} for face in device.interfaces
    }
    for telegram in device.telegrams:
        if (rate := telegram.bits_per_second) and not telegram.error:
            rates = loads[telegram.interface]
            rates["sent_bits_per_second"] += rate * telegram.sends * len(telegram.destinations)
            rates["received_bits_per_second"] += rate * telegram.receives * max(len(telegram.sources), 1)
    return loads


def _rate(bits_per_second: float) -> str:
    return (
        f"{bits_per_second / 1e6:.2f} Mbit/s"
        if bits_per_second >= 1e6
        else f"{bits_per_second / 1e3:.1f} kbit/s"
    )


def _row(telegram: Telegram) -> list[str]:
    dataset, rate = telegram.dataset, telegram.bits_per_second
    roles = ["send"] * telegram.sends + ["receive"] * telegram.receives
    notes = [f"from {end.host}" for end in telegram.sources if end.host]
    notes += [f"to {end.host}" for end in telegram.destinations]
    notes += [f"VLAN {telegram.vlan}"] if telegram.vlan else []
    if telegram.sdt and not telegram.error:
        bare = dataset and not without_trailer(dataset, telegram.sdt.parameters().trailer_size)
        notes.append("SDT off: no trailer" if bare else f"SDTv{telegram.sdt.protocol}")
    return [
        str(telegram.com_id),
        printable(telegram.name),
        "TSN" if telegram.tsn else telegram.kind.upper(),
        "disabled" if telegram.error else "+".join(roles) or "-",
        format_duration(to_ns(telegram.cycle, "cycle")) if telegram.cycle else "-",
        printable(dataset.name) if dataset else "-",
        f"{'<=' * (dataset.size is None)}{telegram.max_size}" if dataset else "-",
        _rate(rate) if rate else "-",
        ", ".join(notes),
    ]


def _table(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [min(max(map(len, column)), 32) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _lines(device: Device) -> list[str]:
    loads = _loads(device)
    heading = ["ComId", "Name", "Kind", "Role", "Cycle", "Dataset", "Bytes", "Bandwidth", "Addresses"]
    rows = {interface: [heading] for interface in loads}
    for telegram in device.telegrams:
        rows[telegram.interface].append(_row(telegram))
    lines = []
    for interface, rates in loads.items():
        sent, received = map(_rate, rates.values())
        address = interface.host_ip or "no host-ip"
        lines += [f"{interface.name} ({address}, port {interface.port}): sends {sent}, receives {received}"]
        lines += [*_table(rows[interface]), ""]
    if device.mapped_devices:
        lines.append(f"mapped devices: {', '.join(device.mapped_devices)}")
    for level, problems in (("warning", device.warnings), ("error", device.errors)):
        lines += [f"{problem.file}:{problem.line}: {level}: {problem.message}" for problem in problems]
    counted = (device.telegrams, "telegram"), (device.datasets, "dataset")
    found = (device.warnings, "warning"), (device.errors, "error")
    summary = ", ".join(_count(len(things), noun) for things, noun in (*counted, *found))
    return [*lines, f"{device.host_name or 'device'}: {summary}"]
