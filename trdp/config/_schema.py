"""The vocabulary of a device description. `check` holds a tree against it and converts every value."""

import math
import re
from collections.abc import Callable
from typing import Any, TypeAlias

from trdp._errors import ParameterError
from trdp._units import U32, ip_number, ip_text
from trdp.config._xml import Node, Problems
from trdp.dataset._dataset import MAX_SIZE

MAX_VALUE_LENGTH = 1000

# Raises ValueError with the remedy.
_Convert: TypeAlias = Callable[[str], Any]


def _whole(low: int, high: int, unit: str = "") -> Callable[[str], int]:
    def convert(text: str) -> int:
        if re.fullmatch(r"[+-]?[0-9]+|0[xX][0-9a-fA-F]+", text):
            value = int(text, 16 if "x" in text.lower() else 10)
            if low <= value <= high:
                return value
        raise ValueError(f"give a whole number{unit and ' of '}{unit} from {low} to {high}")

    return convert


def _real(text: str) -> float:
    if re.fullmatch(r"[+-]?[0-9]{1,30}", text):
        return int(text)
    if re.fullmatch(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?", text) and math.isfinite(
        float(text)
    ):
        return float(text)
    raise ValueError("give a number with a decimal point, as in 0.01")


def _word(*words: str) -> _Convert:
    def convert(text: str) -> str:
        if text.lower() not in words:
            raise ValueError(f"give one of {', '.join(words)}")
        return text.lower()

    return convert


def _address(text: str) -> str:
    # Padded addresses such as 010.000.001.001 are decimal, as TCNOpen reads them.
    try:
        return ip_text(ip_number(re.sub(r"\b0{1,2}(?=[0-9])", "", text)))
    except ParameterError:
        raise ValueError("give an IPv4 address, as in 10.0.0.1") from None


def _uri(text: str) -> tuple[str, str]:
    user, _, host = (part.strip() for part in text.rpartition("@"))
    if re.fullmatch(r"[0-9.]+", host):
        return user, _address(host)
    if not re.fullmatch(r"[\w.-]{1,253}", host, re.ASCII):
        raise ValueError("give an IPv4 address or a host name, after user@ if there is a user")
    return user, host


_U8, _U16, _U32 = _whole(0, 255), _whole(0, 0xFFFF), _whole(0, U32)
_US, _MS = _whole(0, U32, "microseconds"), _whole(1, 0xFFFF, "milliseconds")
_QOS, _VLAN = _whole(0, 7), _whole(0, 4094)
_VALIDITY, _PROTOCOL = _word("zero", "keep"), _word("udp", "tcp")
_SWITCH = _word("on", "off", "yes", "no", "true", "false", "1", "0")


def _text(names: str) -> dict[str, _Convert]:
    """Attributes that are names, or that mean nothing to this stack."""
    return dict.fromkeys(names.split(), str)


_SMI = {"smi1*": _U32, "smi2": _U32}
_SAFE = _SMI | {
    "rx-period*": _MS,
    "tx-period*": _MS,
    "n-rxsafe": _whole(1, 255),
    "n-guard": _whole(1, 0xFFFF),
}
_SAFE |= {"proto-var": _whole(1, 2)}
_SAFE |= {f"safe-{part}": _U16 for part in ("func-id", "func-vers", "channel-id", "channel-vers")}
_SDT4 = _SAFE | {"udv-main*": _whole(1, 255), "udv-sub": _U8}
_INTERFACE: dict[str, _Convert] = {"name": str, "host-ip": _address, "leader-ip": _address}
_MD = {"reply-timeout": _US, "confirm-timeout": _US, "protocol": _PROTOCOL} | _text("marshall callback")
_PD = {"validity-behavior": _VALIDITY} | _text("marshall callback")
_SOURCE: dict[str, _Convert] = {"id": _U32, "name": str, "uri1": _uri, "uri2": _uri}
_SDT_TAGS = "sdt-parameter? sdtv4-parameter?"

# Tag: its attributes (* if it is useless without), and its children (? if there may be only one).
_VOCABULARY: dict[str, tuple[dict[str, _Convert], str]] = {
    "device": (
        _text("host-name leader-name type"),
        "device-configuration debug bus-interface-list mapped-device-list com-parameter-list data-set-list "
        "service-list",
    ),
    "device-configuration": (_text("memory-size"), "mem-block-list"),
    "mem-block": (_text("size preallocate"), ""),
    "debug": (_text("file-name file-size level info"), ""),
    "bus-interface": (
        _INTERFACE | {"network-id": _U8},
        "trdp-process? pd-com-parameter? md-com-parameter? telegram",
    ),
    "trdp-process": ({"cycle-time": _US, "vlan-id": _VLAN} | _text("blocking traffic-shaping priority"), ""),
    "pd-com-parameter": (_PD | {"port": _U16, "timeout-value": _US, "qos": _QOS, "ttl": _U8}, ""),
    "md-com-parameter": (
        _MD
        | {"udp-port": _U16, "tcp-port": _U16, "retries": _U8, "qos": _QOS, "ttl": _U8}
        | _text("connect-timeout num-sessions"),
        "",
    ),
    "telegram": (
        {"com-id*": _U32, "data-set-id": _U32, "com-parameter-id": _U32}
        | {"type": _word("source", "sink", "source-sink")}
        | _text("name create"),
        "pd-parameter? md-parameter? source destination sdtv4-srv-inst-parameter",
    ),
    "pd-parameter": (_PD | {"cycle": _US, "timeout": _US, "redundant": _U32, "offset-address": str}, ""),
    "md-parameter": (_MD, ""),
    "source": (_SOURCE, _SDT_TAGS),
    "destination": ({"id": _U32, "name": str, "uri*": _uri}, _SDT_TAGS),
    "sdt-parameter": (
        _SAFE | {"udv*": _whole(1, 0xFFFF), "cm-thr": _whole(1, U32), "lmi-max": _whole(1, 0xFFFF)},
        "",
    ),
    "sdtv4-parameter": (_SDT4, ""),
    "sdtv4-srv-inst-parameter": (_SDT4 | {"instance-id*": _U32}, ""),
    "com-parameter": (
        {"id*": _U32, "qos": _QOS, "ttl": _U8, "retries": _U8, "vlan": _VLAN, "tsn": _SWITCH},
        "",
    ),
    "data-set": ({"id*": _U32, "name": str}, "element"),
    "element": (
        {"array-size": _whole(0, MAX_SIZE), "scale": _real, "offset": _real} | _text("type* name unit"),
        "",
    ),
    "mapped-device": (_text("host-name* leader-name"), "mapped-bus-interface"),
    "mapped-bus-interface": (_INTERFACE, "mapped-telegram"),
    "mapped-telegram": (
        {"com-id*": _U32, "name": str},
        "mapped-pd-parameter? mapped-source mapped-destination",
    ),
    "mapped-pd-parameter": (_text("offset-address"), ""),
    "mapped-source": (_SOURCE, "mapped-sdt-parameter?"),
    "mapped-destination": ({"id": _U32, "name": str, "uri": _uri}, "mapped-sdt-parameter?"),
    "mapped-sdt-parameter": (_SMI, ""),
    "service": (_text("name id ttl dummyservice"), "event field method service-device telegramref"),
    "event": (_text("id com-id type name"), ""),
    "field": (_text("id com-id name"), ""),
    "method": (_text("id com-id reply-com-id confirm name"), ""),
    "service-device": (_text("src-uri dst-uri red-uri"), "instance"),
    "instance": (_text("id dst-uri name"), ""),
    "telegramref": (_text("id com-id src-id dst-id"), ""),
}
_VOCABULARY |= {
    f"{tag}-list": ({}, tag)
    for tag in ("mem-block", "bus-interface", "mapped-device", "com-parameter", "data-set", "service")
}
_RULES = {
    tag: (
        {name.rstrip("*"): convert for name, convert in attributes.items()},
        [name[:-1] for name in attributes if name.endswith("*")],
        {child.rstrip("?"): child.endswith("?") for child in children.split()},
    )
    for tag, (attributes, children) in _VOCABULARY.items()
}


def check(node: Node, problems: Problems) -> None:
    """Afterwards the tree holds only known nodes and usable values, and each node knows its first error."""
    _check_attributes(node, problems)
    allowed = _RULES[node.tag][2]
    known: list[Node] = []
    seen = set()
    for child in node.children:
        if child.tag not in allowed:
            remedy = problems.suggest(child.tag, allowed) or "remove it"
            problems.warn(child, f"<{child.tag[:100]}> is unknown in <{node.tag}> and ignored: {remedy}")
            continue
        check(child, problems)
        if allowed[child.tag] and child.tag in seen:
            problems.error(child, f"<{node.tag}> has a second <{child.tag}>: keep one")
        seen.add(child.tag)
        known.append(child)
        # One broken telegram leaves its interface working.
        if child.tag != "telegram":
            node.error = node.error or child.error
    node.children = known


def _check_attributes(node: Node, problems: Problems) -> None:
    converters, required, _ = _RULES[node.tag]
    given, node.values = node.values, {}
    if node.tag == "source" and "uri" in given and "uri1" not in given:
        problems.warn(node, "uri in <source> is read as uri1, though TCNOpen ignores it: rename it uri1")
        given["uri1"] = given.pop("uri")
    for name, text in given.items():
        convert = converters.get(name)
        if convert is None:
            remedy = problems.suggest(name, converters) or "remove it"
            problems.warn(
                node, f"the attribute {name[:100]} of <{node.tag}> is unknown and ignored: {remedy}"
            )
        elif len(text) > MAX_VALUE_LENGTH:
            problems.error(node, f"{name} of <{node.tag}> is over {MAX_VALUE_LENGTH} characters: shorten it")
        elif text:
            try:
                node.values[name] = value = convert(text)
            except ValueError as remedy:
                problems.error(node, f'{name}="{text}" in <{node.tag}> cannot be used: {remedy}')
                continue
            if isinstance(value, int) and "x" in text.lower():
                problems.warn(node, f'{name}="{text}" is read as {value}, but as 0 by TCNOpen: write {value}')
        elif name not in required and convert not in (str, _address, _uri):
            problems.warn(node, f"{name} of <{node.tag}> is empty, so its default applies: fill or remove it")
    for name in required:
        if not given.get(name):
            problems.error(node, f"<{node.tag}> has no {name}: add it")
