"""The ways in which Linux TSN fails silently, each shown to be there and then to be avoided."""

import socket
import time

import pytest

from guest.rig import GROUP, MS, OCORA_1, STREAMS, US, now_ns, send_at
from support import eventually
from trdp import tsn
from trdp.tsn._launch import LaunchPath, launch_path, restart_gates

IGMP = 2


def etf_by_hand(priority):
    classes = " ".join("0" if p == priority else "1" for p in range(16))
    return (
        f"qdisc add dev eth0 root handle 1: mqprio num_tc 2 map {classes} queues 1@0 3@1 hw 0",
        "qdisc add dev eth0 parent 1:1 etf clockid CLOCK_TAI delta 200000",
    )


def join_and_arp(rig):
    """Whether an IGMP report gets out, and whether ARP does."""
    rig.ip("neigh flush dev eth0")
    capture = rig.capture()
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp:
        membership = socket.inet_aton(GROUP) + socket.inet_aton("10.0.1.1")
        udp.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
        udp.sendto(b"hello", ("10.0.1.2", 17224))
        time.sleep(0.05)
        return any(frame.ip_protocol == IGMP for frame in capture.frames()), bool(capture.telegrams())


@pytest.mark.parametrize(("priority", "expected"), [(7, (False, True)), (0, (True, False))])
def test_etf_on_an_ordinary_priority_drops_joins_or_arp(rig, priority, expected):
    rig.tc(*etf_by_hand(priority))
    assert join_and_arp(rig) == expected


@pytest.mark.parametrize("mode", ["software", "assist", "etf"])
@pytest.mark.parametrize("file", [OCORA_1, STREAMS], ids=["windows", "streams"])
def test_multicast_joins_and_arp_survive(rig, file, mode):
    tsn.apply(file, "eth0", mode=mode)
    time.sleep(0.002)
    assert join_and_arp(rig) == (True, True)


def test_software_gates_freeze_after_a_link_flap_until_they_are_sent_again(rig):
    tsn.apply(OCORA_1, "eth0")
    assert rig.passes()
    before = rig.qdiscs()
    for restart in (lambda: restart_gates("eth0"), lambda: tsn.apply(OCORA_1, "eth0").action == "restarted"):
        rig.flap()
        assert not rig.passes()
        assert restart()
        time.sleep(0.003)
        assert rig.passes(0) and rig.passes(7)
        assert rig.qdiscs() == before


@pytest.mark.parametrize("mode", ["assist", "etf"])
def test_the_other_modes_need_no_restart(rig, mode):
    tsn.apply(OCORA_1, "eth0", mode=mode)
    rig.flap()
    assert not restart_gates("eth0")
    assert rig.passes()


@pytest.mark.parametrize("mode", ["software", "assist"])
def test_planned_launch_times_are_taken_and_the_opening_instant_is_not(rig, mode):
    schedule = tsn.load(STREAMS)
    tsn.apply(schedule, "eth0", mode=mode)
    time.sleep(0.002)
    capture = rig.capture()
    sockets = {pcp: rig.raw(launch_path("eth0", pcp).priority, timed=True) for pcp in (6, 7)}
    start = (now_ns() // (10 * MS) + 2) * 10 * MS
    with pytest.raises(OSError, match="No buffer space"):
        send_at(sockets[7], start + schedule.windows[0].start_ns)
    for stream in schedule.streams:
        send_at(sockets[stream.pcp], start + stream.offset_ns, 86 + stream.size)
    time.sleep(0.04)
    assert len(capture.probes()) == len(schedule.streams)


def test_without_etf_a_launch_time_is_ignored_and_the_path_says_so(rig):
    assert launch_path("eth0", 7) == LaunchPath(priority=7)
    capture, launch = rig.capture(), now_ns() + 50 * MS
    send_at(rig.raw(7, timed=True), launch)
    assert capture.probes()[0].time_ns < launch - 40 * MS


@pytest.mark.parametrize("priority", [None, 3, 7])
def test_the_launch_path_finds_the_priority_that_reaches_etf(rig, priority):
    if priority is None:
        tsn.apply(OCORA_1, "eth0", mode="etf")
    else:
        rig.tc(*etf_by_hand(priority))
    rig.ip("link add link eth0 name eth0.10 type vlan id 10")
    path = launch_path("eth0.10", 7)
    assert path == LaunchPath(priority=priority or 15, etf_delta_ns=200 * US)
    assert launch_path("eth0", 7, priority=1) == LaunchPath(priority=1)
    capture, launch = rig.capture(), now_ns() + 10 * MS
    send_at(rig.raw(path.priority, timed=True), launch)
    time.sleep(0.02)
    assert 0 <= capture.probes()[0].time_ns - (launch - 200 * US) <= 20 * US


def test_process_data_does_not_wait_behind_bulk(rig):
    tsn.apply(tsn.plan(cycle="1ms", windows=[{"start": 0, "length": "950us", "pcp": 7}]), "eth0")
    with rig.bulk():
        eventually(lambda: tsn.show("eth0")["backlog"] > 50_000, 1)
        assert rig.passes(5)
