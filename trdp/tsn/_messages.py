# mypy: disable-error-code="misc"
"""The taprio, etf and mqprio messages that pyroute2 lacks. Importing this module loads pyroute2."""

import struct
from typing import Any

from pyroute2.netlink import NLA_F_NESTED, nla, nlmsg
from pyroute2.netlink.rtnl.tcmsg import tcmsg

from trdp.tsn._qdisc import TAPRIO_MODES, ClassMap, Etf, GateList, Mqprio, Qdisc, Taprio

_HEADER_SIZE = 16
_DEADLINE_MODE, _OFFLOAD, _SKIP_SOCK_CHECK = 1, 2, 4
_SET_GATES = 0
_CODEL_TIMES = (1, 3, 7)


class _ClassMap(nla):
    fields = (("num_tc", "B"), ("map", "16B"), ("hw", "B"), ("count", "16H"), ("offset", "16H"))


class _Etf(nla):
    nla_map = ((1, "PARMS", "parms"),)

    class parms(nla):
        fields = (("delta", "i"), ("clockid", "i"), ("flags", "I"))


class _Entries(nla):
    nla_map = ((1, "ENTRY", "entry"),)

    class entry(nla):
        nla_map = (
            (1, "INDEX", "uint32"),
            (2, "CMD", "uint8"),
            (3, "MASK", "uint32"),
            (4, "INTERVAL", "uint32"),
        )


_GATE_LIST = (
    (2, "ENTRIES", "entries", NLA_F_NESTED),
    (3, "BASE_TIME", "int64"),
    (8, "CYCLE_TIME", "int64"),
    (9, "EXTENSION", "int64"),
)


class _Taprio(nla):
    nla_map = (
        *_GATE_LIST,
        (1, "PRIOMAP", "priomap"),
        (5, "CLOCKID", "int32"),
        (7, "ADMIN_SCHED", "admin"),
        (10, "FLAGS", "uint32"),
        (11, "TXTIME_DELAY", "uint32"),
        (12, "TC_ENTRY", "tc_entry", NLA_F_NESTED),
    )
    priomap = _ClassMap
    entries = _Entries

    class admin(nla):
        nla_map = _GATE_LIST
        entries = _Entries

    class tc_entry(nla):
        nla_map = ((1, "INDEX", "uint32"), (2, "MAX_SDU", "uint32"), (3, "FP", "uint32"))


_OPTIONS = {"taprio": _Taprio, "etf": _Etf, "mqprio": _ClassMap}


# Not subclasses of tcmsg or of each other: a subclass can inherit the compiled attribute map.
class _Parsed(nlmsg):
    fields = tcmsg.fields
    nla_map = ((1, "KIND", "asciiz"), (2, "OPTIONS", "options"))

    @staticmethod
    def options(message: Any, *_: object, **__: object) -> Any:
        return _OPTIONS[message.get_attr("KIND")]


class _Opaque(nlmsg):
    fields = tcmsg.fields
    nla_map = ((1, "KIND", "asciiz"), (2, "OPTIONS", "cdata"), (3, "STATS", "cdata"), (8, "STAB", "cdata"))


def payload(message: Any, attributes: list[Any], **fields: int) -> bytes:
    """A pyroute2 message without its netlink header."""
    message.update(fields, attrs=attributes)
    message.encode()
    return bytes(message.data[_HEADER_SIZE:])


def parsed(message_class: Any, data: bytes) -> Any:
    message = message_class(data)
    message.decode()
    return message


def _map_fields(classes: ClassMap) -> dict[str, Any]:
    queues = [*classes.queues, *[range(0)] * (16 - len(classes.queues))]
    return {
        "num_tc": len(classes.queues),
        "map": list(classes.classes),
        "hw": 0,
        "count": [len(span) for span in queues],
        "offset": [span.start for span in queues],
    }


def _read_map(fields: Any) -> ClassMap:
    spans = zip(fields["offset"], fields["count"][: fields["num_tc"]], strict=False)
    return ClassMap(tuple(fields["map"]), tuple(range(start, start + count) for start, count in spans))


def _nested(**attributes: object) -> dict[str, list[Any]]:
    return {"attrs": [(name, value) for name, value in attributes.items() if value is not None]}


def _taprio_attributes(taprio: Taprio, gates: GateList) -> dict[str, list[Any]]:
    entries = [("ENTRY", _nested(CMD=_SET_GATES, MASK=mask, INTERVAL=ns)) for mask, ns in gates.entries]
    options = _nested(
        CLOCKID=taprio.clock,
        FLAGS=TAPRIO_MODES.index(taprio.mode) or None,
        PRIOMAP=_map_fields(taprio.map),
        TXTIME_DELAY=taprio.txtime_delay_ns or None,
        BASE_TIME=gates.base_time_ns or None,
        CYCLE_TIME=gates.cycle_ns,
        EXTENSION=gates.extension_ns or None,
        ENTRIES={"attrs": entries},
    )
    options["attrs"] += [("TC_ENTRY", _nested(INDEX=tc, MAX_SDU=sdu, FP=fp)) for tc, sdu, fp in taprio.limits]
    return options


def _read_gates(options: Any) -> GateList | None:
    if options is None or not options.get_attr("CYCLE_TIME"):
        return None
    entries = options.get_attr("ENTRIES").get_attrs("ENTRY")
    return GateList(
        options.get_attr("BASE_TIME"),
        options.get_attr("CYCLE_TIME"),
        tuple((entry.get_attr("MASK"), entry.get_attr("INTERVAL")) for entry in entries),
        options.get_attr("EXTENSION") or 0,
    )


def _read_options(kind: str, options: Any) -> Taprio | Mqprio | Etf:
    if kind == "mqprio":
        return Mqprio(map=_read_map(options), offload=bool(options["hw"]))
    if kind == "etf":
        parms = options.get_attr("PARMS")
        return Etf(
            delta_ns=parms["delta"],
            clock=parms["clockid"],
            offload=bool(parms["flags"] & _OFFLOAD),
            skip_sock_check=bool(parms["flags"] & _SKIP_SOCK_CHECK),
            deadline_mode=bool(parms["flags"] & _DEADLINE_MODE),
        )
    return Taprio(
        mode=TAPRIO_MODES[options.get_attr("FLAGS") or 0],
        map=_read_map(options.get_attr("PRIOMAP")),
        gates=_read_gates(options),
        pending=_read_gates(options.get_attr("ADMIN_SCHED")),
        clock=options.get_attr("CLOCKID"),
        txtime_delay_ns=options.get_attr("TXTIME_DELAY") or 0,
        limits=tuple(
            (entry.get_attr("INDEX"), entry.get_attr("MAX_SDU"), entry.get_attr("FP"))
            for entry in options.get_attrs("TC_ENTRY")
        ),
    )


def _rounded_up(fq_codel_options: bytes) -> bytes:
    """fq_codel rounds its times down on the way in and again on the way out."""
    attributes = struct.iter_unpack("HHI", fq_codel_options)
    return b"".join(
        struct.pack("HHI", size, kind, value + (kind in _CODEL_TIMES)) for size, kind, value in attributes
    )


def encode_qdisc(index: int, qdisc: Qdisc) -> bytes:
    message: Any = _Parsed()
    options: Any
    match qdisc.options:
        case Taprio(gates=GateList() as gates) as taprio:
            options = _taprio_attributes(taprio, gates)
        case Mqprio(map=classes):
            options = _map_fields(classes)
        case Etf() as etf:
            flags = _DEADLINE_MODE * etf.deadline_mode | _OFFLOAD * etf.offload
            flags |= _SKIP_SOCK_CHECK * etf.skip_sock_check
            options = _nested(PARMS={"delta": etf.delta_ns, "clockid": etf.clock, "flags": flags})
        case _:
            message, options = _Opaque(), qdisc.raw_options
            if qdisc.kind == "fq_codel" and options:
                options = _rounded_up(options)
    attributes = _nested(KIND=qdisc.kind or None, OPTIONS=options)["attrs"]
    return payload(message, attributes, index=index, handle=qdisc.handle, parent=qdisc.parent)


def decode_qdisc(index: int, data: bytes) -> Qdisc | None:
    """None for a qdisc of another interface."""
    if struct.unpack_from("i", data, _HEADER_SIZE + 4)[0] != index:
        return None
    message = parsed(_Opaque, data)
    kind = message.get_attr("KIND")
    raw = message.get_attr("OPTIONS")
    packets, drops, backlog = struct.unpack_from("8xII16xI", message.get_attr("STATS") or bytes(36))
    return Qdisc(
        kind=kind,
        handle=message["handle"],
        parent=message["parent"],
        options=_read_options(kind, parsed(_Parsed, data).get_attr("OPTIONS")) if kind in _OPTIONS else None,
        raw_options=None if raw is None else bytes(raw),
        has_size_table=message.get_attr("STAB") is not None,
        packets=packets,
        drops=drops,
        backlog=backlog,
    )
