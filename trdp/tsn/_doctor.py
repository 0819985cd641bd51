"""Whether a host is fit for TSN: one finding for each thing that it needs, with the remedy."""

import os
import re
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from trdp._units import SECOND, format_duration
from trdp.tsn._apply import explain_refusal
from trdp.tsn._nic import Nic, read_nic
from trdp.tsn._ptp import DEFAULT_SOCKET, PtpState, PtpWatch
from trdp.tsn._schedule import format_speed
from trdp.tsn._show import show

# Far below etf's delta, which is all the room that a frame has for the difference.
_PHC_TOLERANCE_NS = 10_000
_CAPABILITIES = (
    ("cap_net_raw", 13, "tagged TSN frames"),
    ("cap_net_admin", 12, "launch times and gate schedules"),
    ("cap_sys_nice", 23, "real-time priority"),
    ("cap_ipc_lock", 14, "locked memory"),
)
_ABILITIES = {
    "i210": "launch time on queues 0 and 1, no gate offload: auto mode is assist",
    "i225": "launch time and gates in hardware: auto mode is offload",
    "i226": "launch time and gates in hardware, changeable while running: auto mode is offload",
}


@dataclass(frozen=True, slots=True)
class Finding:
    check: str
    status: Literal["ok", "warning", "unknown"]
    detail: str
    remedy: str | None = None
    value: Any = None
    """What was found, for programs."""


def _finding(check: str, good: bool, detail: str, remedy: str, value: object = None) -> Finding:
    return Finding(check, "ok" if good else "warning", detail, None if good else remedy, value)


def _capabilities() -> Iterator[Finding]:
    match = re.search(r"^CapEff:\s*(\w+)", Path("/proc/thread-self/status").read_text(), re.MULTILINE)
    effective = int(match[1], 16) if match else 0
    for name, bit, use in _CAPABILITIES:
        held = bool(effective >> bit & 1)
        remedy = f"run as root, or give the service AmbientCapabilities={name.upper()}"
        yield _finding(name, held, f"{'held' if held else 'missing'}: for {use}", remedy, held)


def _card(name: str, nic: Nic, carrier: bool) -> Iterator[Finding]:
    ability = (
        f"{nic.model}, {_ABILITIES[nic.model]}" if nic.model else "no known offload: auto mode is software"
    )
    remedy = "for launch times kept by hardware, use an Intel i210, i225 or i226"
    yield _finding("driver", nic.model is not None, f"{nic.driver}: {ability}", remedy, nic.driver)
    speed = format_speed(nic.link_speed) if nic.link_speed else "an unknown speed"
    detail = f"up at {speed}" if carrier else "down"
    remedy = f"check the cable, and run 'ip link set {name} up'"
    yield _finding("link", carrier, detail, remedy, nic.link_speed)
    remedy = (
        f"a schedule needs 2 or more: 'ethtool -L {name} combined 4', or name a real NIC with --interface"
    )
    yield _finding("queues", nic.queues > 1, f"{nic.queues} for transmitting", remedy, nic.queues)
    stamps = "hardware" if nic.hardware_timestamps else "software" if nic.software_timestamps else "none"
    remedy = "gPTP needs a NIC with hardware timestamps; 'ptp4l -S' manages tens of microseconds without"
    yield _finding("timestamping", nic.hardware_timestamps, stamps, remedy, stamps)


def ahead_of_tai_ns(clock: int) -> int:
    """From the quickest of a few readings, each between two of CLOCK_TAI."""
    readings = []
    for _ in range(9):
        before, value, after = (time.clock_gettime_ns(one) for one in (time.CLOCK_TAI, clock, time.CLOCK_TAI))
        readings.append((after - before, value - (before + after) // 2))
    return min(readings)[1]


def judge_phc(device: str, ahead_ns: int) -> Finding:
    seconds = round(ahead_ns / SECOND)
    remedy = "run phc2sys, so that the system clock follows the PHC"
    if seconds and abs(seconds) < 100 and abs(ahead_ns - seconds * SECOND) <= _PHC_TOLERANCE_NS:
        remedy = (
            "whole seconds mean that the UTC offset is wrong or the NIC was reset: have the grandmaster "
            "announce a valid offset, and restart ptp4l and phc2sys"
        )
    detail = f"{device} is {format_duration(ahead_ns)} from CLOCK_TAI"
    return _finding("phc", abs(ahead_ns) <= _PHC_TOLERANCE_NS, detail, remedy, ahead_ns)


def _phc(index: int | None) -> Finding:
    if index is None:
        return Finding("phc", "warning", "the NIC has no PTP clock", "offloads need a NIC that has one")
    device = f"/dev/ptp{index}"
    try:
        with open(device, "rb", buffering=0) as file:
            # How the kernel makes a clock id of a file descriptor.
            return judge_phc(device, ahead_of_tai_ns(~file.fileno() << 3 | 3))
    except OSError as error:
        return Finding("phc", "unknown", f"{device}: {error.strerror}", "run as root")


def _tai_offset() -> Finding:
    seconds = round(-ahead_of_tai_ns(time.CLOCK_REALTIME) / SECOND)
    detail = f"CLOCK_TAI is {seconds} s ahead of UTC" + ": the offset was never set" * (not seconds)
    remedy = "phc2sys sets it once the grandmaster announces a valid UTC offset"
    return _finding("tai_offset", seconds != 0, detail, remedy, seconds)


def _ptp4l(state: PtpState) -> Finding:
    if state.port_state is None:
        remedy = "start ptp4l, name its socket with --ptp, or run as root"
    elif state.port_state in ("MASTER", "GRAND_MASTER"):
        remedy = "unless this host is meant to be the grandmaster, check the link to the one that is"
    else:
        remedy = "wait a few seconds; then check the link, the grandmaster and that both use the same profile"
    value = {"locked": state.locked, "port_state": state.port_state, "offset_ns": state.offset_ns}
    return _finding("ptp4l", state.locked, state.detail, remedy, value)


def _realtime() -> Finding:
    system = os.uname()
    realtime = "PREEMPT_RT" in system.version
    detail = f"Linux {system.release} is {'' if realtime else 'not '}PREEMPT_RT"
    remedy = "for bounded wake-up latency, boot a real-time kernel (Debian: linux-image-rt-amd64)"
    return _finding("realtime_kernel", realtime, detail, remedy, realtime)


def diagnose(interface: str, *, ptp: str | os.PathLike[str] = DEFAULT_SOCKET) -> list[Finding]:
    """Check this host and one interface. It changes nothing, though the kernel may load qdisc modules."""
    from trdp.tsn._kernel import Kernel

    findings = list(_capabilities())
    with Kernel() as kernel:
        port = kernel.port(interface)
        for kind in ("taprio", "etf", "mqprio"):
            if refusal := kernel.refusal(kind):
                status: Any = "unknown" if refusal.is_about_privilege else "warning"
                value = None if refusal.is_about_privilege else False
                findings.append(Finding(kind, status, *explain_refusal(kind, refusal), value))
            else:
                findings.append(Finding(kind, "ok", "the kernel has this qdisc", value=True))
    nic = read_nic(port.name, port.queues)
    findings += _card(port.name, nic, port.carrier)
    state = show(port.name)
    detail = "; ".join(state["warnings"]) or (
        f"{state['qdisc']} in {state['mode']} mode"
        if state["mode"]
        else "none: the kernel enforces no launch time"
    )
    remedy = f"run 'trdp tsn apply FILE --interface {port.name}'"
    findings.append(
        _finding("schedule", bool(state["mode"]) and not state["warnings"], detail, remedy, state["mode"])
    )
    return [*findings, _tai_offset(), _phc(nic.phc), _ptp4l(PtpWatch(ptp).poll()), _realtime()]
