"""The live state of an interface, with the whole way from PCP to gate."""

import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from trdp._units import SECOND
from trdp.tsn._nic import read_nic
from trdp.tsn._qdisc import ClassMap, Etf, GateList, Mqprio, Qdisc, Taprio, etf_on, on_queue, root_of
from trdp.tsn._schedule import TIMED

_IGMP_PRIORITY = 7

if TYPE_CHECKING:
    from trdp.tsn._kernel import Kernel, Link


def _gate_list(gates: GateList | None) -> dict[str, Any] | None:
    if gates is None:
        return None
    entries, start = [], 0
    for mask, length in gates.entries:
        classes = [tc for tc in range(mask.bit_length()) if mask >> tc & 1]
        entries.append({"start_ns": start, "length_ns": length, "mask": mask, "classes": classes})
        start += length
    return {"base_time_ns": gates.base_time_ns, "cycle_ns": gates.cycle_ns, "entries": entries}


def _classes(qdiscs: Sequence[Qdisc], class_map: ClassMap, gates: GateList | None) -> list[dict[str, Any]]:
    rows = []
    for tc, queues in enumerate(class_map.queues):
        priorities = [priority for priority, mapped in enumerate(class_map.classes) if mapped == tc]
        etf = etf_on(qdiscs, queues)
        children = [child for queue in queues if (child := on_queue(qdiscs, queue))]
        rows.append(
            {
                "class": tc,
                "pcp": sorted({priority % TIMED for priority in priorities}),
                "priorities": priorities,
                "queues": list(queues),
                "etf_delta_ns": etf.delta_ns if etf else None,
                "etf_offload": bool(etf and etf.offload),
                "windows": [list(span) for span in gates.openings(tc)] if gates else None,
                "drops": sum(child.drops for child in children) if children else None,
            }
        )
    return rows


def _traps(options: Taprio | Mqprio, classes: list[dict[str, Any]]) -> list[str]:
    """The silent failures of qdiscs that were set up by hand."""
    if not classes:
        return ["the qdisc has no traffic classes, as after replacing mqprio with taprio: apply it again"]
    found = []
    assist = isinstance(options, Taprio) and options.mode == "assist"
    for priority, traffic in ((0, "ARP and PTP"), (_IGMP_PRIORITY, "IGMP")):
        row = classes[options.map.classes[priority]]
        if row["windows"] == []:
            found.append(f"the gate of priority {priority} never opens, so {traffic} cannot leave")
        elif row["etf_delta_ns"] is not None and not assist:
            found.append(f"priority {priority} leads to an etf queue, which drops {traffic}")
    if assist:
        found += [
            f"class {row['class']} has no etf, so txtime-assist does not gate it"
            for row in classes
            if row["etf_delta_ns"] is None
        ]
    if isinstance(options, Taprio) and (gates := options.newest):
        if any(mask >> len(classes) for mask, _ in gates.entries):
            found.append("a gate mask opens a class that does not exist: tc reads masks as hexadecimal")
        if (
            options.gates is None
            and gates.base_time_ns > time.clock_gettime_ns(time.CLOCK_TAI) + gates.cycle_ns
        ):
            found.append("the base time lies ahead: until then all gates are open")
    return found


STOPPED = "frames wait and none leaves, so the gates have stopped: run 'trdp tsn apply' again"


def _stopped(kernel: "Kernel", port: "Link", root: Qdisc | None) -> bool:
    """Software taprio stops at a link flap and says nothing."""
    if not (root and root.backlog and isinstance(root.options, Taprio) and (gates := root.options.gates)):
        return False
    time.sleep(2 * gates.cycle_ns / SECOND + 0.1)
    later = root_of(kernel.qdiscs(port))
    return bool(later and later.backlog and later.packets == root.packets)


def show(interface: str) -> dict[str, Any]:
    """The qdiscs, class map and VLAN devices of `interface`, as `trdp tsn show --json` prints them."""
    from trdp.tsn._kernel import Kernel

    with Kernel() as kernel:
        port = kernel.port(interface)
        qdiscs, vlans = kernel.qdiscs(port), kernel.vlans(port)
        stopped = _stopped(kernel, port, root_of(qdiscs))
    nic = read_nic(port.name, port.queues)
    root = root_of(qdiscs)
    options = root.options if root else None
    taprio = options if isinstance(options, Taprio) else None
    gates, pending = (taprio.gates, taprio.pending) if taprio else (None, None)
    classes, warnings = [], []
    if isinstance(options, Taprio | Mqprio):
        classes = _classes(qdiscs, options.map, gates or pending)
        warnings = _traps(options, classes) + [STOPPED] * stopped
    elif isinstance(options, Etf):
        warnings = ["etf is the root qdisc, so it drops ARP, PTP and IGMP"]
    warnings += [
        f"{link.name} has no egress map, so its frames all carry PCP 0" for link in vlans if not link.egress
    ]
    return {
        "interface": port.name,
        "driver": nic.driver,
        "nic": nic.model,
        "queues": nic.queues,
        "link_speed": nic.link_speed,
        "carrier": port.carrier,
        "qdisc": root.kind if root else None,
        "mode": taprio.mode if taprio else "etf" if any(q.kind == "etf" for q in qdiscs) else None,
        "gates": _gate_list(gates),
        "pending_gates": _gate_list(pending),
        "classes": classes,
        "packets": root.packets if root else 0,
        "drops": root.drops if root else 0,
        "backlog": root.backlog if root else 0,
        "vlans": [
            {"name": link.name, "id": link.vlan, "egress": [link.egress.get(p, 0) for p in range(2 * TIMED)]}
            for link in vlans
        ],
        "warnings": warnings,
    }
