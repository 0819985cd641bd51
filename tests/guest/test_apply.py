"""apply, show and remove against a real kernel, with tc as the witness."""

import contextlib
import json
import os
import socket
import time
from pathlib import Path

import pytest

from guest.rig import MS, OCORA_1, OCORA_2, PROBE, SECOND, STREAMS, US, frame, now_ns
from trdp import tsn
from trdp._errors import NetworkError
from trdp.tsn._plan import MAX_GATE_ENTRIES

MAP = "num_tc 2 map 1 1 1 1 1 1 1 0 1 1 1 1 1 1 1 1 queues 1@0 3@1"
MQPRIO = f"qdisc add dev eth0 root handle 1: mqprio {MAP} hw 0"
TAPRIO = (
    f"qdisc add dev eth0 root handle 1: taprio {MAP} base-time 1000 "
    "sched-entry S 1 300000 sched-entry S 2 700000 clockid CLOCK_TAI"
)


def open_spans(options, priority):
    """From tc's JSON: when the gate of a socket priority is open."""
    spans, start = [], 0
    for entry in options["schedule"]:
        if int(entry["gatemask"], 16) >> options["map"][priority] & 1:
            spans.append((start, start + entry["interval"]))
        start += entry["interval"]
    return spans


@pytest.mark.parametrize(("mode", "etfs"), [("auto", 0), ("software", 0), ("assist", 4), ("etf", 1)])
def test_each_mode_is_what_tc_reports_and_what_the_dry_run_prints(rig, trdp, mode, etfs):
    default = rig.qdiscs()
    apply = "tsn", "apply", OCORA_1, "--interface", "eth0", "--mode", mode
    commands = trdp(*apply, "--dry-run").out.splitlines()
    assert rig.qdiscs() == default
    assert "installed" in trdp(*apply).out
    ours = root, *children = rig.qdiscs()
    options = root["options"]
    if mode == "etf":
        assert root["kind"] == "mqprio"
        assert [priority for priority, tc in enumerate(options["map"]) if tc == 0] == [*range(8, 16)]
    else:
        assert (root["kind"], options["clockid"], options["cycle_time"]) == ("taprio", "TAI", MS)
        assert options.get("flags") == ("0x1" if mode == "assist" else None)
        assert open_spans(options, 7) == open_spans(options, 15) == [(50 * US, 100 * US)]
        assert open_spans(options, 0) == open_spans(options, 5) == [(0, 50 * US), (100 * US, MS)]
    timed = [child["options"] for child in children if child["kind"] == "etf"]
    assert [(etf["delta"], etf["offload"]) for etf in timed] == [(200 * US, "off")] * etfs

    assert "unchanged" in trdp(*apply).out
    assert rig.qdiscs() == ours
    assert "removed" in trdp("tsn", "remove", "--interface", "eth0").out
    assert rig.qdiscs() == default
    rig.tc(*(command.removeprefix("tc ") for command in commands))
    assert rig.qdiscs() == ours


def test_show_prints_the_whole_map(rig, trdp):
    tsn.apply(OCORA_1, "eth0", mode="assist")
    lines = [" ".join(line.split()) for line in trdp("tsn", "show", "--interface", "eth0").out.splitlines()]
    assert "PCP socket priority class queue etf gate open" in lines
    assert "7 7,15 3 3 kernel, delta 200us 50us-100us" in lines
    assert "0-2 0-2,8-10 0 0 kernel, delta 200us 0s-50us 100us-1ms" in lines
    state = json.loads(trdp("tsn", "show", "--interface", "eth0", "--json").out)
    assert (state["mode"], state["gates"]["cycle_ns"], state["warnings"]) == ("assist", MS, [])


@pytest.mark.parametrize(
    ("commands", "warning"),
    [
        ([MQPRIO, "qdisc add dev eth0 parent 1:1 etf clockid CLOCK_TAI delta 1000"], "drops IGMP"),
        ([TAPRIO.replace("S 2 ", "S 32 ").replace("S 1 ", "S 128 ")], "hexadecimal"),
        ([TAPRIO + " flags 1 txtime-delay 1000"], "does not gate"),
        ([TAPRIO.replace("base-time 1000", "base-time 4000000000000000000")], "all gates are open"),
        ([MQPRIO, TAPRIO.replace("add", "replace").replace("1:", "2:")], "no traffic classes"),
    ],
)
def test_show_names_the_traps_of_a_setup_by_hand(rig, commands, warning):
    rig.tc(*commands)
    assert warning in " ".join(tsn.show("eth0")["warnings"])


def test_taprio_over_mqprio_keeps_its_classes(rig):
    rig.tc(MQPRIO)
    assert "deleted first" in tsn.apply(OCORA_1, "eth0").warnings[0]
    assert rig.qdiscs()[0]["options"]["tc"] == 4
    assert rig.passes(0) and rig.passes(7)


OLD_STATES = {
    "default": [],
    "taprio": [TAPRIO],
    "taprio with a child": [TAPRIO, "qdisc add dev eth0 parent 1:2 handle 5: pfifo limit 77"],
    "mqprio": [
        MQPRIO,
        "qdisc add dev eth0 parent 1:1 handle 5: etf clockid CLOCK_TAI delta 1234 deadline_mode",
        "qdisc add dev eth0 parent 1:4 handle 6: cbs idleslope 9000000 sendslope -1000000 hicredit 15",
    ],
    "mq": [
        "qdisc add dev eth0 root handle 1: mq",
        "qdisc add dev eth0 parent 1:1 handle 5: fq_codel target 7ms limit 500",
        "qdisc add dev eth0 parent 1:2 handle 6: bfifo limit 30000",
        "qdisc add dev eth0 parent 1:3 handle 7: pfifo_fast",
    ],
}


@pytest.mark.parametrize("old", [*OLD_STATES, "ours"])
def test_a_failed_apply_leaves_the_old_state(rig, trdp, old):
    if old == "ours":
        tsn.apply(OCORA_2, "eth0", mode="assist")
    for command in OLD_STATES.get(old, []):
        rig.tc(command)
        time.sleep(0.002)
    before = rig.qdiscs(), rig.links()
    # veth takes the VLAN device and the taprio root, and only then refuses the offloaded etf.
    failing = "--mode", "assist", "--etf-offload", "--vlan", 10, "--address", "10.0.10.1/24"
    error = trdp("tsn", "apply", OCORA_1, "--interface", "eth0", *failing, status=1).err
    assert "Specified device does not support ETF offload" in error
    assert "It is as it was before" in error
    assert (rig.qdiscs(), rig.links()) == before
    assert rig.passes()


@pytest.mark.parametrize(
    ("commands", "named"),
    [
        (
            [
                "qdisc add dev eth0 root handle 1: htb",
                "class add dev eth0 parent 1: classid 1:1 htb rate 1gbit",
            ],
            "htb",
        ),
        (
            [
                "qdisc add dev eth0 root handle 1: fq_codel",
                "filter add dev eth0 parent 1: matchall classid 1:1",
            ],
            "filters",
        ),
    ],
)
def test_a_state_that_could_not_be_restored_is_named_before_it_is_touched(rig, commands, named):
    rig.tc(*commands)
    before = rig.qdiscs()
    with pytest.raises(NetworkError, match=f"{named}.*could not be restored.*--force"):
        tsn.apply(OCORA_1, "eth0")
    assert tsn.remove("eth0") == ()
    assert rig.qdiscs() == before
    assert tsn.apply(OCORA_1, "eth0", force=True).action == "installed"


def test_checks_come_before_any_change(rig, trdp):
    tsn.apply(OCORA_2, "eth0")
    before = rig.qdiscs()
    error = trdp("tsn", "apply", OCORA_1, "--interface", "eth0", "--mode", "offload", status=1).err
    assert "does not have a PTP clock" in error
    five = tsn.plan(
        cycle="1ms", windows=[{"start": n * 1e-4, "length": 1e-4, "pcp": 7 - n} for n in range(4)]
    )
    with pytest.raises(tsn.ScheduleError, match="needs 5 transmit queues, but the interface has 4"):
        tsn.apply(five, "eth0")
    fast = tsn.plan(link_speed="25Gb/s", streams=[{"com_id": 1, "period": "1ms", "size": 8}])
    with pytest.raises(tsn.ScheduleError, match="planned for 25Gb/s, but the link runs at 10Gb/s"):
        tsn.apply(fast, "eth0")
    assert rig.qdiscs() == before
    assert rig.passes()


def test_without_privilege_show_works_and_apply_names_the_capability(rig):
    schedule = tsn.load(OCORA_2)
    tsn.apply(OCORA_1, "eth0")
    before = rig.qdiscs()
    os.seteuid(65534)
    try:
        assert tsn.show("eth0")["mode"] == "software"
        with pytest.raises(NetworkError, match=r"CAP_NET_ADMIN.*Operation not permitted.*run as root"):
            tsn.apply(schedule, "eth0")
        with pytest.raises(NetworkError, match="CAP_NET_ADMIN"):
            tsn.remove("eth0")
    finally:
        os.seteuid(0)
    assert rig.qdiscs() == before


def test_a_running_schedule_changes_at_a_cycle_boundary(rig):
    def schedule(start):
        return tsn.plan(cycle="10ms", windows=[{"start": start, "length": "1ms", "pcp": 7}])

    tsn.apply(schedule("2ms"), "eth0")
    time.sleep(0.011)
    capture, raw = rig.capture(), rig.raw(7)
    if not (child := os.fork()):
        with contextlib.suppress(OSError):
            for _ in range(500):
                raw.send(frame(PROBE))
                time.sleep(0.0004)
        os._exit(0)
    time.sleep(0.03)
    assert tsn.apply(schedule("6ms"), "eth0").action == "changed"
    os.waitpid(child, 0)
    boundary = rig.qdiscs()[0]["options"]["base_time"]
    assert boundary % (10 * MS) == 0
    before, after = (
        [p.time_ns for p in capture.probes() if (p.time_ns >= boundary) == late] for late in (0, 1)
    )
    assert after and all(6 * MS <= at % (10 * MS) <= 7 * MS + 5 * US for at in after)
    stray = [at for at in before if not 2 * MS <= at % (10 * MS) <= 3 * MS + 5 * US]
    assert len(stray) < len(before)
    # The kernel opens all gates from the request to the end of that entry, which apply keeps to 1 ms.
    assert max(stray, default=0) - min(stray, default=0) <= MS
    assert all(at % (10 * MS) >= 9 * MS or at % (10 * MS) <= 5 * US for at in stray)
    cycles = {probe.time_ns // (10 * MS) for probe in capture.probes()}
    assert len(cycles) == max(cycles) - min(cycles) + 1, "a window was skipped"
    assert tsn.apply(schedule("6ms"), "eth0").action == "unchanged"


def test_a_change_in_assist_mode_takes_effect_on_an_idle_link(rig):
    tsn.apply(OCORA_1, "eth0", mode="assist")
    assert tsn.apply(OCORA_2, "eth0", mode="assist").action == "changed"
    assert open_spans(rig.qdiscs()[0]["options"], 15) == [(0, 50 * US)]


def test_the_longest_gate_list_reads_back_beside_a_pending_one(rig):
    def schedule(length, base_time_ns=0):
        windows = [
            {"start": f"{n * 100}us", "length": length, "pcp": 7} for n in range(MAX_GATE_ENTRIES // 2)
        ]
        return tsn.plan(cycle="10ms", windows=windows, base_time_ns=base_time_ns)

    tsn.apply(schedule("40us"), "eth0")
    time.sleep(0.011)
    tsn.apply(schedule("50us", now_ns() + 60 * SECOND), "eth0")
    state = tsn.show("eth0")
    assert len(state["gates"]["entries"]) == len(state["pending_gates"]["entries"]) == MAX_GATE_ENTRIES


def test_a_path_delay_moves_the_windows(rig, trdp, tmp_path):
    (later := tmp_path / "later.toml").write_text('path_delay = "300us"\n' + Path(OCORA_1).read_text())
    trdp("tsn", "apply", later, "--interface", "eth0")
    time.sleep(0.002)
    capture = rig.capture()
    assert rig.passes(7)
    assert all(350 * US <= probe.time_ns % MS <= 405 * US for probe in capture.probes())


def test_a_vlan_device_gives_ordinary_traffic_its_pcp(rig, trdp):
    before = rig.links()
    apply = "tsn", "apply", STREAMS, "--interface", "eth0", "--vlan", 10, "--address", "10.0.10.1/24"
    assert "egress-qos-map 0:0 1:1" in trdp(*apply, "--dry-run").out
    trdp(*apply)
    assert "unchanged" in trdp(*apply).out
    capture = rig.capture()
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp:
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        for priority in (3, 5, 0):
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, priority)
            udp.sendto(b"data", ("10.0.10.255", 17224))
            time.sleep(0.003)
    assert [(sent.vlan, sent.pcp) for sent in capture.telegrams()] == [(10, 3), (10, 5), (10, 0)]
    assert tsn.show("eth0.10")["interface"] == "eth0"
    trdp("tsn", "remove", "--interface", "eth0")
    assert rig.links() == before


def test_a_vlan_device_made_by_hand_gets_the_map_and_is_not_removed(rig):
    rig.ip("link add link eth0 name train type vlan id 10")
    assert "no egress map" in tsn.show("eth0")["warnings"][0]
    schedule = tsn.loads(OCORA_1.read_text() + "[[vlan]]\nid = 10")
    with pytest.raises(NetworkError, match="ETF offload"):
        tsn.apply(schedule, "eth0", mode="etf", etf_offload=True)
    assert tsn.show("eth0")["vlans"][0]["egress"] == [0] * 16
    tsn.apply(schedule, "eth0")
    tsn.remove("eth0")
    assert tsn.show("eth0")["vlans"] == [{"name": "train", "id": 10, "egress": [*range(8)] * 2}]
