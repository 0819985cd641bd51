"""A delay that is put in at a known stage must come out of the report at that stage, with its size."""

import contextlib
import os
import time

import pytest

import trdp
from guest.rig import GROUP, MS, US, now_ns

COUNT, CYCLE, DELAY = 20, 10 * MS, 2 * MS


@pytest.fixture
def run(tmp_path):
    """Sends a TSN stream between two hosts, calls `meanwhile`, and gives the stream's report."""
    from trdp.analysis import Report

    def measure(talker, listener, meanwhile=None):
        logs = tmp_path / "talker.jsonl", tmp_path / "listener.jsonl"
        with contextlib.ExitStack() as stack:
            with listener.entered():
                session = stack.enter_context(trdp.Session("eth0", timing_log=logs[1]))
                session.subscribe(1000, group=GROUP, callback=id)
            with talker.entered():
                realtime = trdp.Realtime(priority=50)
                session = stack.enter_context(trdp.Session("eth0", timing_log=logs[0], realtime=realtime))
                session.publish(1000, GROUP, cycle=CYCLE / 1e9, count=COUNT, tsn=trdp.TsnStream())
            if meanwhile:
                meanwhile()
            time.sleep((COUNT + 2) * CYCLE / 1e9)
        (stream,) = Report(logs).to_dict()["runs"][0]["streams"]
        assert (stream["received"], stream["missing_timestamps"]) == (COUNT, {})
        return stream

    return measure


def assert_blamed(stream, stage, count):
    excesses = [late["excess_ns"] for late in stream["late_telegrams"]]
    print(stage, "excess", min(excesses), "to", max(excesses))
    assert stream["late_by_stage"] == {stage: count}
    assert all(abs(excess - DELAY) < 50 * US for excess in excesses)
    others = (row for name, row in stream["stages"].items() if name not in (stage, "delivery"))
    assert all(row["max_ns"] < 100 * US for row in others)


def test_netem_on_the_sender_shows_in_the_queue(rig, run):
    rig.tc(f"qdisc add dev eth0 root netem delay {DELAY // US}us")
    assert_blamed(run(rig.sender, rig.receiver), "queue", COUNT)


def test_netem_in_a_switch_shows_in_the_network(lab, run):
    talker, switch, listener = lab.host(), lab.host(), lab.host()
    switch.ip("link add br0 type bridge mcast_snooping 0", "link set br0 up")
    for number, host in enumerate((talker, listener), 1):
        switch.ip(
            f"link add p{number} type veth peer name eth0 netns {host.name}",
            f"link set p{number} master br0 up",
        )
        host.ip(f"addr add 10.0.1.{number}/24 dev eth0", "link set eth0 up")
    switch.run("tc", *f"qdisc add dev p2 root netem delay {DELAY // US}us".split())
    assert_blamed(run(talker, listener), "network", COUNT)


def test_a_more_urgent_thread_shows_in_the_wake_up(rig, run):
    def hold_the_only_cpu():
        slot_ns = (now_ns() // CYCLE + 5) * CYCLE
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(90))
        try:
            time.sleep((slot_ns - CYCLE // 2 - now_ns()) / 1e9)
            while now_ns() < slot_ns + DELAY:
                pass
        finally:
            os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))

    assert_blamed(run(rig.sender, rig.receiver, hold_the_only_cpu), "wake_up", 1)


def test_logging_does_not_disturb_the_cycle(rig, tmp_path):
    tails = []
    for options in ({}, {"timing_log": tmp_path / "talker.jsonl"}):
        capture = rig.capture()
        with trdp.Session("eth0", realtime=trdp.Realtime(priority=50), **options) as session:
            session.publish(1000, GROUP, cycle=0.001, count=300, tsn=trdp.TsnStream(vlan=10))
            time.sleep(0.32)
        phases = sorted(frame.time_ns % MS for frame in capture.telegrams())
        print("logging" if options else "not logging", "median", phases[150], "95%", phases[285])
        # Not the worst: this kernel now and then holds its one CPU for 300 µs, with or without a log.
        tails.append(phases[285])
    assert tails[1] < tails[0] + 10 * US
