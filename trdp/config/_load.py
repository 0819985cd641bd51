"""Files to one `Device`."""

import gc
import os
import re
from collections.abc import Iterable, Sequence
from types import MappingProxyType

from trdp.config import _schema, _xml
from trdp.config._datasets import Datasets, Definitions, some
from trdp.config._model import ConfigError, Device, Mapped, Telegram
from trdp.config._telegrams import InterfaceReader, hosts
from trdp.config._xml import Node, Problems


def load(path: str | os.PathLike[str], *more_paths: str | os.PathLike[str]) -> Device:
    """Read device descriptions and merge them; the first names the device.

    Raises `ConfigError` only if a file cannot be read as one. Lesser faults are in `errors` and `warnings`.
    """
    # Nothing built here forms a cycle, and collections over the growing tree would cost ever more.
    collecting = gc.isenabled()
    gc.disable()
    try:
        return _device(dict.fromkeys(os.fspath(each) for each in (path, *more_paths)))
    finally:
        if collecting:
            gc.enable()


def _device(files: Iterable[str]) -> Device:
    problems = Problems()
    roots = [_root(file, problems) for file in files]
    datasets = Datasets(roots, problems)
    com_parameters = Definitions(roots, "com-parameter", problems)
    readers = [
        InterfaceReader(node, datasets, com_parameters, problems)
        for root in roots
        for node in root.listed("bus-interface")
    ]
    telegrams = tuple(telegram for reader in readers for telegram in reader.telegrams())
    _check_together(telegrams, problems)
    mapped = _mapped_devices(roots, telegrams, problems)
    return Device(
        host_name=roots[0].values.get("host-name", ""),
        leader_name=roots[0].values.get("leader-name", ""),
        interfaces=tuple(reader.interface for reader in readers),
        telegrams=telegrams,
        datasets=MappingProxyType(datasets.by_id()),
        warnings=problems.listed("warnings"),
        errors=problems.listed("errors"),
        _mapped=mapped,
    )


def _root(file: str, problems: Problems) -> Node:
    root = _xml.read(file, problems)
    if root.tag != "device":
        raise ConfigError(
            f"{file}:{root.line}: the root element is <{root.tag[:100]}>, but that of a device description "
            "is <device>: this is another format, so convert it to TCNOpen's"
        )
    _schema.check(root, problems)
    _check_names(root, problems)
    for node in root.listed("com-parameter"):
        if node.values.get("tsn") in ("true", "yes", "1"):
            problems.warn(
                node, f'tsn="{node.values["tsn"]}" leaves TSN off, as in TCNOpen: write "on" for TSN'
            )
    for node in root.all("debug"):
        if not re.fullmatch("[ADFC ]*", node.values.get("info", ""), re.IGNORECASE):
            problems.warn(node, f'info="{node.values["info"]}" has letters other than A, D, F and C')
    if services := root.listed("service"):
        problems.warn(services[0], "services are not run: describe their data as telegrams")
    return root


def _check_names(root: Node, problems: Problems) -> None:
    interfaces = root.listed("bus-interface")
    named = [(root, "host-name", 15), (root, "leader-name", 15), *((node, "name", 15) for node in interfaces)]
    named += [(node, "name", 30) for interface in interfaces for node in interface.all("telegram")]
    named += [(node, "name", 30) for node in root.listed("data-set")]
    odd = [
        (node, repr(name))
        for node, key, longest in named
        if (name := node.values.get(key))
        and not (name.isascii() and name.isidentifier() and len(name) <= longest)
    ]
    if odd:
        problems.warn(
            odd[0][0],
            "these names work here, but the schema allows only 30 letters, digits and underscores "
            f"(15 for a host or an interface): {some([name for _, name in odd])}",
        )


def _check_together(telegrams: Sequence[Telegram], problems: Problems) -> None:
    def warn(telegram: Telegram, message: str) -> None:
        problems.warn(Node("telegram", telegram.file, telegram.line, {}), message)

    by_com_id: dict[int, Telegram] = {}
    by_name: dict[tuple[str, str], Telegram] = {}
    names: dict[str, Telegram] = {}
    for telegram in telegrams:
        com_id = telegram.com_id
        first = by_com_id.setdefault(com_id, telegram)
        where = f"{first.file}:{first.line}"
        if first.dataset and telegram.dataset and not _same_layout(first, telegram):
            warn(telegram, f"ComId {com_id} has another data set at {where}, and decoding uses that one")
        elif first is not telegram and first.file == telegram.file:
            place = "this interface" if first.interface is telegram.interface else first.interface.name
            warn(telegram, f"ComId {com_id} is also on {place}, at line {first.line}")
        first = by_name.setdefault((telegram.file, telegram.name), telegram)
        if telegram.name and first.com_id != com_id:
            warn(telegram, f"the name {telegram.name} is also that of ComId {first.com_id}: rename one")
        for end in telegram.sources + telegram.destinations:
            for host in (end.host, end.redundant_host):
                if host.strip("0123456789."):
                    names.setdefault(host, telegram)
    if names:
        warn(
            next(iter(names.values())), f"these hosts need a hosts file, DNS or TCN-DNS: {some(list(names))}"
        )


def _same_layout(a: Telegram, b: Telegram) -> bool:
    assert a.dataset and b.dataset
    # Comparing every element of every pair would let a large file take quadratic time.
    return (a.dataset.id, a.dataset.max_size) == (b.dataset.id, b.dataset.max_size)


def _mapped_devices(
    roots: Sequence[Node], telegrams: Sequence[Telegram], problems: Problems
) -> dict[str, Mapped]:
    interfaces = {node.values.get("name", "") for root in roots for node in root.listed("bus-interface")}
    ends = {
        (telegram.interface.name, telegram.com_id, role, end.id): end
        for telegram in telegrams
        for role, listed in (("source", telegram.sources), ("destination", telegram.destinations))
        for end in listed
    }
    devices: dict[str, Mapped] = {}
    for device in (node for root in roots for node in root.listed("mapped-device") if not node.error):
        mapped = Mapped(_fields(device, "host-name", "leader-name"))
        if devices.setdefault(device.values["host-name"], mapped) is not mapped:
            problems.warn(
                device, f"an earlier mapped device is named {device.values['host-name']}: rename this"
            )
        for interface in device.children:
            name = interface.values.get("name", "")
            if name not in interfaces:
                problems.warn(interface, f"there is no bus interface {name!r} to map: correct the name")
            mapped.interfaces[name] = _fields(interface, "host-ip", "leader-ip")
            for telegram in interface.children:
                for node in telegram.all("mapped-source", "mapped-destination"):
                    role, com_id = node.tag.removeprefix("mapped-"), telegram.values["com-id"]
                    key = name, com_id, role, node.values.get("id", 0)
                    smis = node.children[0].values if node.children else {}
                    if key not in ends:
                        problems.warn(node, f"ComId {com_id} has no {role} with id {key[3]} to map")
                    elif smis and not ends[key].sdt:
                        problems.warn(node, f"this {role} of ComId {com_id} has no SDT parameters to map")
                    mapped.endpoints[key] = hosts(node), smis
    return devices


def _fields(node: Node, *names: str) -> dict[str, str]:
    return {name.replace("-", "_"): node.values[name] for name in names if name in node.values}
