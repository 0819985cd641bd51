"""A running session among links that flap, qdiscs that change and clocks that move."""

import contextlib
import ctypes
import json
import struct
import time

import pytest

import trdp as stack
from guest.rig import GROUP, MS, OCORA_1, OCORA_2, SECOND, US, now_ns
from support import ROOT, eventually, need
from trdp import tsn
from trdp.tsn._ptp import PtpWatch

STREAM = {"cycle": 0.001, "tsn": stack.TsnStream(vlan=10)}
REALTIME = stack.Realtime(priority=50)
IGMP = 2


class Events(list):
    def wait(self, kind):
        """The first event of this kind. It and those before it are used up."""
        event = eventually(lambda: next((event for event in self if event.kind == kind), None))
        del self[: self.index(event) + 1]
        return event


def phases(rig):
    """Within the millisecond, of the telegrams of the next 30 ms."""
    time.sleep(0.005)
    capture = rig.capture(1024)
    time.sleep(0.03)
    return [frame.time_ns % MS for frame in capture.telegrams()]


def in_window(rig, start=50 * US):
    seen = phases(rig)
    return len(seen) >= 29 and all(start <= phase <= start + 50 * US for phase in seen)


def test_after_a_link_flap_the_gates_run_and_groups_are_joined_again(rig):
    events = Events()
    with stack.Session(
        "eth0", schedule=OCORA_1, apply_schedule=True, on_event=events.append, realtime=REALTIME
    ) as session:
        session.publish(1000, GROUP, **STREAM)
        subscription = session.subscribe(2000, group="239.1.1.9")
        assert in_window(rig)
        # The reports of the first join are repeated within a second.
        time.sleep(1.1)
        capture = rig.capture()
        rig.flap()
        events.wait("link_down")
        events.wait("link_up")
        assert in_window(rig)
        assert rig.passes()
        assert capture.frames(lambda frame: frame.ip_protocol == IGMP)
        with rig.receiver.entered(), stack.Session("eth0") as peer:
            peer.publish(2000, "239.1.1.9", cycle=0.01, data=b"back")
            assert subscription.recv(timeout=1).data == b"back"


def test_gates_that_a_child_qdisc_froze_are_restarted(rig):
    with stack.Session("eth0", schedule=OCORA_1, apply_schedule=True, realtime=REALTIME) as session:
        session.publish(1000, GROUP, **STREAM)
        rig.tc("qdisc add dev eth0 parent 7d00:1 pfifo limit 50")
        time.sleep(0.1)
        assert in_window(rig)


def test_a_changed_qdisc_changes_the_timing_mode(rig):
    events = Events()
    with stack.Session("eth0", on_event=events.append, realtime=REALTIME) as session:
        publisher = session.publish(1000, GROUP, **STREAM)
        assert publisher.timing.mode == "thread"
        tsn.apply(OCORA_1, "eth0")
        assert "gate holds" in events.wait("timing_mode").message
        assert publisher.timing.mode == "kernel"
        assert in_window(rig)
        tsn.apply(OCORA_2, "eth0")
        assert in_window(rig, 0)
        tsn.apply(OCORA_1, "eth0", mode="etf")
        eventually(lambda: "etf releases" in publisher.timing.detail)
        assert in_window(rig, 800 * US)
        events.clear()
        tsn.remove("eth0")
        assert "no etf or gate" in events.wait("timing_mode").message
        assert publisher.timing.mode == "thread"
        assert in_window(rig, 0)


def step_clock(seconds):
    time.clock_settime_ns(time.CLOCK_REALTIME, time.time_ns() + seconds * SECOND + 300 * US)


@pytest.mark.parametrize("mode", ["software", "assist", "etf"])
def test_a_stream_survives_steps_of_the_clock(rig, mode):
    events = Events()
    options = {"schedule": OCORA_1, "apply_schedule": True, "on_event": events.append, "realtime": REALTIME}
    with stack.Session("eth0", **options) as session:
        tsn.apply(OCORA_1, "eth0", mode=mode)
        session.publish(1000, GROUP, **STREAM)
        for seconds in (5, -5):
            assert rig.passes()
            step_clock(seconds)
            events.wait("clock_step")
            assert in_window(rig, 50 * US if mode == "software" else 850 * US)
        assert rig.passes()


@pytest.mark.parametrize("mode", ["software", "assist"])
def test_a_step_back_stops_traffic_until_apply_runs_again(rig, mode):
    tsn.apply(OCORA_1, "eth0", mode=mode)
    step_clock(5)
    assert rig.passes()
    step_clock(-5)
    assert not (rig.passes(0) and rig.passes(7))
    assert tsn.apply(OCORA_1, "eth0", mode=mode).action == "restarted"
    assert rig.passes(0) and rig.passes(7)


@contextlib.contextmanager
def tai_offset(seconds):
    def adjust(value):
        # struct timex with ADJ_TAI, which takes the offset from `constant`.
        timex = ctypes.create_string_buffer(struct.pack("I44xq", 0x80, value), 208)
        assert ctypes.CDLL(None).adjtimex(timex) >= 0

    adjust(seconds)
    try:
        yield
    finally:
        adjust(0)


def findings(trdp, *options):
    report = json.loads(trdp("doctor", "--interface", "eth0", "--json", *options).out)
    return {finding["check"]: finding for finding in report["findings"]}


def test_launch_times_count_on_tai_and_doctor_shows_its_offset(rig, trdp):
    found = findings(trdp)
    assert [found[check]["status"] for check in ("taprio", "etf", "mqprio", "queues")] == ["ok"] * 4
    assert (found["tai_offset"]["status"], found["schedule"]["status"]) == ("warning", "warning")
    with tai_offset(37):
        assert round((now_ns() - time.time_ns()) / SECOND) == 37
        tsn.apply(OCORA_1, "eth0", mode="assist")
        found = findings(trdp)
        assert (found["tai_offset"]["value"], found["tai_offset"]["status"]) == (37, "ok")
        assert (found["schedule"]["value"], found["schedule"]["status"]) == ("assist", "ok")
        with stack.Session("eth0", schedule=OCORA_1, realtime=REALTIME) as session:
            session.publish(1000, GROUP, **STREAM)
            assert in_window(rig, 850 * US)


def ptp4l(host, socket_path, *options):
    """The shipped gPTP settings, as far as veth allows."""
    changes = (
        "-m -S --neighborPropDelayThresh 1000000 --domainNumber 5"
        " --logAnnounceInterval -3 --logMinPdelayReqInterval -3 --freq_est_interval 0"
        " --pi_proportional_const 0.5 --pi_integral_const 0.5"
        # Both ends share one clock, so the servo may move it by no more than one part in a billion.
        " --max_frequency 1 --first_step_threshold 0 --step_threshold 0"
    )
    settings = "-f", ROOT / "examples" / "linuxptp" / "gptp.cfg", "--uds_address", socket_path
    return host.start("ptp4l", "-i", "eth0", *settings, *changes.split(), *options)


@pytest.mark.parametrize("mode", ["software", "assist"])
def test_ptp_passes_the_qdiscs_and_is_reported_locked_then_lost(rig, trdp, tmp_path, mode):
    need("ptp4l")
    tsn.apply(OCORA_1, "eth0", mode=mode)
    events, own = Events(), tmp_path / "own"
    master = ptp4l(rig.receiver, tmp_path / "master", "--gmCapable", 1, "--priority1", 246)
    follower = ptp4l(rig.sender, own)
    try:
        # ptp4l starts over if it changes state while a peer delay request is under way.
        eventually(lambda: time.sleep(0.1) or PtpWatch(own).poll().locked, 30)
        assert PtpWatch(tmp_path / "master").poll().port_state == "MASTER"
        if mode != "software":
            return
        found = findings(trdp, "--ptp", own)["ptp4l"]
        assert (found["status"], found["value"]["port_state"]) == ("ok", "SLAVE")
        assert abs(found["value"]["offset_ns"]) < 100 * US
        with stack.Session("eth0", ptp=own, on_event=events.append):
            events.wait("sync_locked")
            master.kill()
            assert "not locked" in events.wait("sync_lost").message
        found = findings(trdp, "--ptp", own)["ptp4l"]
        assert (found["status"], found["value"]["locked"]) == ("warning", False)
        assert found["value"]["port_state"] not in (None, "SLAVE")
    finally:
        for process in (master, follower):
            process.kill()
            print(*process.communicate())
