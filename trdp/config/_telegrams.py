"""The telegrams of one bus interface, each with what it inherits."""

from dataclasses import replace
from typing import Any

from trdp._errors import ParameterError
from trdp._units import U32
from trdp.config._datasets import Datasets, Definitions
from trdp.config._model import BusInterface, Endpoint, SdtParameter, Telegram
from trdp.config._trailer import without_trailer
from trdp.config._xml import Node, Problems
from trdp.dataset import Dataset
from trdp.wire.pdu import MAX_DATA, MD_PORT, PD_PORT

_MD_COM_PARAMETER = 2


def _values(node: Node, tag: str) -> dict[str, Any]:
    child = node.first(tag)
    return child.values if child else {}


def _seconds(microseconds: int) -> float | None:
    return None if microseconds in (0, U32) else microseconds / 1_000_000


def hosts(node: Node) -> dict[str, str]:
    """The fields of an `Endpoint` that a source or destination node gives."""
    fields = {}
    if uri := node.values.get("uri1") or node.values.get("uri"):
        fields["user"], fields["host"] = uri
    if uri := node.values.get("uri2"):
        fields["redundant_host"] = uri[1]
    return {name: "" if text == "0.0.0.0" else text for name, text in fields.items()}


def _endpoint(node: Node) -> Endpoint:
    safe = node.first("sdt-parameter", "sdtv4-parameter")
    return Endpoint(
        id=node.values.get("id", 0),
        name=node.values.get("name", ""),
        sdt=_sdt(safe) if safe and not safe.error else None,
        **{"host": ""} | hosts(node),
    )


def _sdt(node: Node) -> SdtParameter:
    values = {name.replace("-", "_"): value for name, value in node.values.items()}
    values |= {name: values[name] / 1000 for name in ("rx_period", "tx_period")}
    if node.tag == "sdtv4-parameter":
        return SdtParameter(protocol=4, **values)
    # The schema writes version 1.0 as 256; files in use give the main version alone.
    udv = values.pop("udv")
    values["udv_main"], values["udv_sub"] = divmod(udv, 256) if udv > 255 else (udv, 0)
    return SdtParameter(protocol=2, **{"cm_thr": 43, "lmi_max": 40} | values)


class InterfaceReader:
    def __init__(
        self, node: Node, datasets: Datasets, com_parameters: Definitions, problems: Problems
    ) -> None:
        self._node, self._datasets, self._com_parameters, self._problems = (
            node,
            datasets,
            com_parameters,
            problems,
        )
        self._process = _values(node, "trdp-process")
        self._defaults = {kind: _values(node, f"{kind}-com-parameter") for kind in ("pd", "md")}
        own = node.values.get("host-ip")
        self.interface = BusInterface(
            name=node.values.get("name", ""),
            network_id=node.values.get("network-id", 0),
            host_ip=None if own == "0.0.0.0" else own,
            leader_ip=node.values.get("leader-ip"),
            port=self._defaults["pd"].get("port") or PD_PORT,
            md_port=self._defaults["md"].get("udp-port") or MD_PORT,
            md_tcp_port=self._defaults["md"].get("tcp-port") or MD_PORT,
        )

    def telegrams(self) -> list[Telegram]:
        return [self._telegram(node) for node in self._node.all("telegram") if "com-id" in node.values]

    def _warn(self, node: Node, text: str) -> None:
        self._problems.warn(node, f"ComId {node.values['com-id']} {text}")

    def _error(self, node: Node, text: str) -> None:
        self._problems.error(node, f"ComId {node.values['com-id']} is disabled: {text}")

    def _telegram(self, node: Node) -> Telegram:
        dataset = self._dataset(node)
        kind = self._kind(node, dataset)
        link = self._defaults[kind] | self._com_parameter(node)
        sources, destinations = self._endpoints(node)
        sends, receives = self._direction(node, kind, sources, destinations)
        telegram = Telegram(
            com_id=node.values["com-id"],
            name=node.values.get("name", ""),
            kind=kind,
            interface=self.interface,
            sends=sends,
            receives=receives,
            sources=sources,
            destinations=destinations,
            dataset=dataset,
            qos=link.get("qos", 5 if kind == "pd" else 3),
            ttl=link.get("ttl") or 64,
            vlan=link.get("vlan") or self._process.get("vlan-id") or None,
            tsn=kind == "pd" and link.get("tsn") == "on",
            file=node.file,
            line=node.line,
            **(self._pd(node, link) if kind == "pd" else self._md(node, link)),
        )
        if dataset and dataset._least > (most := MAX_DATA[telegram._format]):
            self._error(
                node,
                f"dataset {dataset.name} is {dataset._least} bytes, but process data carries at most {most}: "
                "split it across two ComIds, or send it as message data",
            )
        if node.first("sdtv4-srv-inst-parameter"):
            self._warn(node, "has SDTv4 parameters for service instances, which are not applied")
        self._check_sdt(node, telegram)
        error = node.error or self._node.error
        return replace(telegram, error=error) if error else telegram

    def _check_sdt(self, node: Node, telegram: Telegram) -> None:
        remarks: dict[str, None] = {}
        for end in telegram.sources + telegram.destinations:
            try:
                safe = end.sdt.parameters() if end.sdt else None
            except ParameterError as error:
                self._error(node, f"its SDT parameters cannot be used: {error}")
                continue
            if safe:
                remarks |= {f"has doubtful SDT parameters: {text}": None for text in safe.warnings}
            if safe and telegram.dataset and not without_trailer(telegram.dataset, safe.trailer_size):
                remarks[
                    "has SDT parameters, but its data set does not end in a trailer, so it runs without SDT "
                    f"unless that is turned on: add an element sdt_trailer of {safe.trailer_size} UINT8"
                ] = None
            elif safe and telegram.dataset and (telegram.dataset.size or 0) % 4:
                remarks["has SDT, which pads its data to a multiple of 4 bytes: pad the data set too"] = None
        for remark in remarks:
            self._warn(node, remark)

    def _dataset(self, node: Node) -> Dataset | None:
        id = node.values.get("data-set-id")
        if not id:
            return None
        definition = self._datasets.definitions.find(node, id)
        if definition is None:
            self._error(node, f"data set {id} is not defined: add it, or load the file that has it as well")
            return None
        if definition.error:
            self._error(node, f"data set {id} is broken: see {definition.error.file}:{definition.error.line}")
        return self._datasets.built[definition]

    def _com_parameter(self, node: Node) -> dict[str, Any]:
        id = node.values.get("com-parameter-id")
        definition = self._com_parameters.find(node, id) if id is not None else None
        if definition is None:
            # 1 and 2 stand for the defaults of process and message data.
            if id and id > _MD_COM_PARAMETER:
                self._warn(
                    node, f"names com-parameter {id}, which is not defined: its interface's values apply"
                )
            return {}
        if error := definition.error:
            self._error(node, f"com-parameter {id} is broken: see {error.file}:{error.line}")
        return definition.values

    def _kind(self, node: Node, dataset: Dataset | None) -> str:
        pd, md = node.first("pd-parameter"), node.first("md-parameter")
        if pd and md:
            self._warn(node, "has both <pd-parameter> and <md-parameter>, and is taken as process data")
        if pd or md:
            return "pd" if pd else "md"
        large = dataset and dataset._least > MAX_DATA["pd"]
        kind = "md" if large or node.values.get("com-parameter-id") == _MD_COM_PARAMETER else "pd"
        taken = "message data" if kind == "md" else "process data at the interface's cycle-time"
        self._warn(node, f"has neither <pd-parameter> nor <md-parameter>, and is taken as {taken}: add one")
        return kind

    def _pd(self, node: Node, inherited: dict[str, Any]) -> dict[str, Any]:
        parameter = node.first("pd-parameter")
        own = parameter.values if parameter else {"cycle": self._process.get("cycle-time", 10_000)}
        if parameter and "cycle" not in own and not parameter.error:
            self._warn(node, 'has no cycle, so it is not sent cyclically: add one, or cycle="0"')
        cycle = _seconds(own.get("cycle", 0))
        timeout = _seconds(own.get("timeout") or inherited.get("timeout-value") or 100_000)
        received = node.values.get("type") != "source" and (node.first("source") or "type" in node.values)
        if received and cycle and timeout and timeout <= cycle:
            self._warn(
                node, "has a timeout no longer than its cycle, so it will time out: allow three cycles"
            )
        return {
            "cycle": cycle,
            "timeout": timeout,
            "timeout_behavior": (inherited | own).get("validity-behavior", "zero"),
            "redundancy_group": own.get("redundant", 0),
        }

    def _md(self, node: Node, inherited: dict[str, Any]) -> dict[str, Any]:
        values = inherited | {name: value for name, value in _values(node, "md-parameter").items() if value}
        return {
            "timeout": _seconds(values.get("reply-timeout") or 5_000_000),
            "confirm_timeout": _seconds(values.get("confirm-timeout") or 1_000_000),
            "transport": values.get("protocol", "udp"),
            "retries": values.get("retries", 2),
        }

    def _endpoints(self, node: Node) -> tuple[tuple[Endpoint, ...], tuple[Endpoint, ...]]:
        children = node.all("source", "destination")
        tags = [child.tag for child in children]
        if tags != sorted(tags, reverse=True):
            self._warn(node, "has a destination before a source, which the schema forbids: swap them")
        sources, destinations = [], []
        for child in children:
            end = _endpoint(child)
            if child.tag == "source" and end.multicast:
                self._warn(node, f"has the group {end.host} as a source, and joins it: make it a destination")
                sources.append(replace(end, host=""))
                destinations.append(end)
            elif child.tag == "source":
                if "uri1" not in child.values and not child.error:
                    self._warn(node, "has a source without uri1, so any sender is accepted: add it")
                sources.append(end)
            elif end.host:
                destinations.append(end)
        return tuple(sources), tuple(destinations)

    def _direction(
        self, node: Node, kind: str, sources: tuple[Endpoint, ...], destinations: tuple[Endpoint, ...]
    ) -> tuple[bool, bool]:
        declared, own = node.values.get("type"), self.interface.host_ip
        unicast = [end.host for end in destinations if not end.multicast]
        if declared == "source" and sources and not destinations and kind == "pd":
            self._warn(node, 'has type="source" (this device sends) but only sources: is the type reversed?')
        elif declared == "sink" and not sources and len(unicast) > 1 and own not in unicast:
            self._warn(
                node, 'has type="sink" (this device receives) but only destinations: is the type reversed?'
            )
        elif not sources and not destinations and declared != "sink" and not node.error:
            self._warn(node, "has no source or destination: add one, or it serves only for decoding")
        if declared:
            return declared != "sink", declared != "source"
        # Without a type, the device's own address says which end it is.
        from_us = bool(sources) and all(end.host == own for end in sources)
        to_us = bool(destinations) and all(end.host == own for end in destinations)
        if from_us != to_us:
            return from_us, to_us
        return bool(destinations and node.first("destination")), bool(sources)
