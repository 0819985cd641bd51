"""When telegrams reach the wire: through etf, through gates, and under bulk traffic."""

import json
import time

import pytest

import trdp as stack
from guest.rig import GROUP, MS, OCORA_1, SECOND, STREAMS, US
from support import eventually, json_lines
from trdp import tsn
from trdp._errors import LaunchError

SEND = "send", "--interface", "eth0", "--com-id", 1000, "--to", GROUP, "--size", 64, "--tsn", "--vlan", 10
DELTA = 200 * US
# What a frame takes from the gate to the capture.
EDGE = 5 * US


def summary(result):
    return json_lines(result.out, "summary")[0]


def figures(name, **values):
    """Shown by `pytest -rP`; docs/tsn.md quotes them."""
    print(name, json.dumps(values))


def test_etf_releases_each_frame_at_its_launch_time_less_delta(rig, trdp):
    tsn.apply(OCORA_1, "eth0", mode="etf")
    capture = rig.capture()
    sent = summary(trdp(*SEND, "--cycle", "1ms", "--offset", "700us", "--count", 1000, "--json"))
    frames = capture.telegrams()
    late = sorted((frame.time_ns - (700 * US - DELTA) + MS // 2) % MS - MS // 2 for frame in frames)
    figures("etf", **sent, received=len(frames), least=late[0], median=late[len(late) // 2], most=late[-1])
    assert (sent["mode"], sent["sent"]) == ("kernel", 1000)
    assert len(frames) + sent["missed"] == 1000
    assert late[0] >= 0
    assert sum(ns <= 20 * US for ns in late) >= 990
    assert {(frame.vlan, frame.pcp) for frame in frames} == {(10, 7)}


def test_a_launch_time_is_kept_and_one_in_the_past_is_reported(rig):
    tsn.apply(OCORA_1, "eth0", mode="etf")
    capture = rig.capture()
    with stack.Session("eth0") as session:
        event = session.publish(1001, GROUP, tsn=stack.TsnStream(vlan=10))
        with pytest.raises(LaunchError, match="launch time passed"):
            event.send(b"late", at_ns=session.now_ns() - MS)
        launch = session.now_ns() + 20 * MS
        event.send(b"good", at_ns=launch)
        time.sleep(0.03)
        counters = event.counters()
    (frame,) = capture.telegrams()
    assert 0 <= frame.time_ns - (launch - DELTA) <= 20 * US
    assert (counters["sent"], counters["missed_by_reason"]) == (2, {"launch_in_past": 1})


@pytest.mark.parametrize(
    ("apply", "offset", "reason"),
    [
        (("--mode", "etf", "--delta", "1ns"), "700us", "launch_missed"),
        (("--mode", "assist"), "700us", "launch_refused"),
    ],
    ids=["too late in etf", "outside the window"],
)
def test_frames_that_the_qdisc_drops_are_counted_and_the_run_goes_on(rig, trdp, apply, offset, reason):
    trdp("tsn", "apply", OCORA_1, "--interface", "eth0", *apply)
    capture = rig.capture()
    sent = summary(trdp(*SEND, "--cycle", "1ms", "--offset", offset, "--count", 50, "--json", status=1))
    assert (sent["sent"], sent["missed_by_reason"], capture.telegrams()) == (50, {reason: 50}, [])


def test_without_a_qdisc_the_thread_keeps_the_time_and_says_so(rig, trdp):
    capture = rig.capture()
    result = trdp(*SEND, "--cycle", "1ms", "--offset", "700us", "--count", 50, "--rt-priority", 50, "--json")
    assert summary(result)["mode"] == "thread"
    assert "no etf or gate holds the frames" in result.err
    assert [700 * US <= frame.time_ns % MS < 750 * US for frame in capture.telegrams()] == [True] * 50


def run_under_bulk(rig, trdp, count):
    """The share of telegrams inside schedule 1's window, and the number of bulk frames there."""
    capture = rig.capture(1 << 20)
    with rig.bulk():
        sent = summary(
            trdp(
                *SEND,
                "--schedule",
                OCORA_1,
                "--cycle",
                "1ms",
                "--count",
                count,
                "--rt-priority",
                50,
                "--json",
            )
        )
    phases = sorted(frame.time_ns % MS for frame in capture.telegrams())
    bulk = capture.bulk_ns()
    inside = sum(50 * US <= phase <= 100 * US for phase in phases)
    intruders = sum(50 * US + EDGE <= ns % MS < 100 * US for ns in bulk)
    on_the_edge = sum(50 * US <= ns % MS < 50 * US + EDGE for ns in bulk)
    figures(
        "bulk",
        **sent,
        inside=inside,
        first=phases[0],
        last=phases[-1],
        bulk=len(bulk),
        intruders=intruders,
        edge=on_the_edge,
    )
    assert len(bulk) > 50 * count, "the bulk traffic is too thin to prove anything"
    return inside / count, intruders


def test_schedule_1_keeps_its_window_for_telegrams_under_saturating_bulk(rig, trdp):
    trdp("tsn", "apply", OCORA_1, "--interface", "eth0", "--mode", "software")
    share, intruders = run_under_bulk(rig, trdp, 2000)
    assert share >= 0.99
    assert intruders == 0


def test_the_same_run_without_the_schedule_fails_that_check(rig, trdp):
    _, intruders = run_under_bulk(rig, trdp, 200)
    assert intruders > 0


@pytest.mark.parametrize("mode", ["software", "assist"])
def test_planned_streams_leave_in_their_slots_beside_ordinary_process_data(rig, mode):
    schedule = tsn.load(STREAMS)
    tsn.apply(schedule, "eth0", mode=mode)
    capture = rig.capture()
    with stack.Session("eth0", schedule=STREAMS, realtime=stack.Realtime(priority=50)) as session:
        publishers = [
            session.publish(
                s.com_id, GROUP, data=bytes(s.size), tsn=stack.TsnStream(), count=100 * MS // s.period_ns
            )
            for s in schedule.streams
        ]
        session.publish(5, "10.0.1.2", cycle=0.0031, data=b"v1", count=30)
        assert {publisher.timing.mode for publisher in publishers} == {"kernel"}
        eventually(lambda: time.sleep(0.05) or session.counters()["send"]["sent"] == 190)
    frames = capture.telegrams()
    assert len(frames) == 190
    for stream in schedule.streams:
        # veth has no launch-time hardware, so etf lets each frame go `delta` early.
        release = stream.offset_ns - DELTA * (mode == "assist")
        own = [frame for frame in frames if frame.vlan and frame.com_id == stream.com_id]
        assert len(own) == 100 * MS // stream.period_ns
        assert max((frame.time_ns - release) % stream.period_ns for frame in own) <= 30 * US
        assert {(frame.vlan, frame.pcp) for frame in own} == {(10, stream.pcp)}


def test_an_offset_given_in_the_file_is_kept_inside_a_software_window(rig):
    schedule = tsn.loads(
        OCORA_1.read_text() + '[[stream]]\ncom_id = 1\nperiod = "1ms"\nsize = 0\noffset = "70us"'
    )
    capture = rig.capture()
    with stack.Session(
        "eth0", schedule=schedule, apply_schedule=True, realtime=stack.Realtime(priority=50)
    ) as session:
        session.publish(1, GROUP, tsn=stack.TsnStream(vlan=10), count=20)
        time.sleep(30 * MS / SECOND)
    assert [70 * US <= frame.time_ns % MS <= 100 * US for frame in capture.telegrams()] == [True] * 20


def test_a_launch_at_the_very_opening_of_a_window_is_taken_in_assist_mode(rig):
    tsn.apply(OCORA_1, "eth0", mode="assist")
    capture = rig.capture()
    with stack.Session("eth0") as session:
        stream = stack.TsnStream(vlan=10, pcp=7, offset=50e-6)
        brake = session.publish(1000, GROUP, cycle=0.001, tsn=stream, count=50)
        eventually(lambda: brake.counters()["sent"] == 50)
    assert (brake.counters()["missed"], len(capture.telegrams())) == (0, 50)


def test_telegrams_stuck_behind_stopped_gates_are_reported(rig, trdp):
    tsn.apply(OCORA_1, "eth0", mode="software")
    time.sleep(0.01)
    rig.receiver.ip("link set eth0 down")
    time.sleep(1.1)
    rig.receiver.ip("link set eth0 up")
    time.sleep(1.1)
    result = trdp(*SEND, "--cycle", "10ms", "--count", 150, status=1)
    assert "telegrams pile up on eth0" in result.err
    assert "the gates have stopped" in result.err
