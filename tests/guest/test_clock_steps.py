"""The wall clock and CLOCK_TAI step under a running session. Only ever on the guest kernel."""

import contextlib
import ctypes
import itertools
import struct
import time
from pathlib import Path

import pytest

import trdp
from guest.rig import GROUP, MS, SECOND, US, now_ns
from support import eventually

CYCLE_NS = 10 * MS
OFFSET_NS = 3 * MS
V1, TSN, PRODUCED = 1, 2, 3
DAY = 86400 * SECOND


def only_in_the_guest():
    # Not left to a fixture or a skip: these tests would set a real machine's clock.
    if not Path("/run/busybox").exists() or "QEMU" not in Path("/proc/cpuinfo").read_text():
        pytest.exit("refusing to step this machine's clock: use tools/guest-kernel")


def step_wall_clock(step_ns):
    """CLOCK_TAI moves with it."""
    only_in_the_guest()
    time.clock_settime_ns(time.CLOCK_REALTIME, time.time_ns() + step_ns)


def step_tai_alone(step_ns):
    """As when phc2sys first sets the offset from UTC."""
    only_in_the_guest()
    offset = round((now_ns() - time.time_ns() + step_ns) / SECOND)
    # struct timex with ADJ_TAI, which takes the offset from `constant`.
    assert (
        ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(struct.pack("I44xq", 0x80, offset), 208)) >= 0
    )


@contextlib.contextmanager
def running(rig):
    """A sender of three streams, and a receiver that notes on the monotonic clock when each telegram came."""
    events, heard = [], {com_id: [] for com_id in (V1, TSN, PRODUCED)}

    def keep(telegram):
        heard[telegram.com_id].append((time.monotonic_ns(), telegram))

    quiet = {"statistics": False, "on_event": events.append}
    with contextlib.ExitStack() as stack:
        with rig.receiver.entered():
            receiver = stack.enter_context(trdp.Session("eth0", **quiet))
            for com_id in heard:
                receiver.subscribe(com_id, group=GROUP, callback=keep)
        sender = stack.enter_context(trdp.Session("eth0", realtime=trdp.Realtime(priority=50), **quiet))
        timed = {"cycle": CYCLE_NS / SECOND, "tsn": trdp.TsnStream(offset=OFFSET_NS / SECOND)}
        sender.publish(V1, GROUP, cycle=CYCLE_NS / SECOND, max_age=30)
        sender.publish(TSN, GROUP, **timed)
        sender.publish(PRODUCED, GROUP, producer=lambda launch_ns: launch_ns.to_bytes(8), **timed)
        with rig.receiver.entered():
            for com_id in heard:
                receiver.subscribe(com_id, group=GROUP, timeout=0.05)
        yield sender, events, heard


def check_step(step, step_ns, sender, events, heard):
    time.sleep(0.03)
    for collected in (events, *heard.values()):
        collected.clear()
    time.sleep(0.03)
    started_ns = time.monotonic_ns()
    call = sender.start_request(9, "10.0.1.77", timeout=0.06, retries=0)
    step(step_ns)
    with pytest.raises(trdp.ReplyTimeout):
        call.result(1)
    assert 60 * MS <= time.monotonic_ns() - started_ns < 70 * MS
    for com_id, arrivals in heard.items():
        gaps = [b[0] - a[0] for a, b in itertools.pairwise(arrivals)]
        assert len(gaps) >= 6
        if com_id == V1:
            assert all(abs(gap - CYCLE_NS) < 2 * MS for gap in gaps)
        else:
            # One interval takes up the change of phase: no burst, and no more than one slot's silence.
            assert sum(abs(gap - CYCLE_NS) > 2 * MS for gap in gaps) <= 1
            assert CYCLE_NS // 2 - MS < min(gaps) <= max(gaps) < 2 * CYCLE_NS + MS
            assert 0 <= arrivals[-1][1].received_ns % CYCLE_NS - OFFSET_NS < 200 * US
        assert abs(arrivals[-1][1].received_ns - now_ns()) < 2 * CYCLE_NS
    produced = heard[PRODUCED][-1][1]
    assert 0 <= produced.received_ns - int.from_bytes(produced.data) < 200 * US
    assert sender.counters()["send"]["skipped"] < 20
    eventually(lambda: events)
    assert {event.kind for event in events} == {"clock_step"}


@pytest.mark.parametrize(
    ("step", "size_ns"),
    [
        (step_wall_clock, 4 * MS),
        (step_wall_clock, 8 * MS),
        (step_wall_clock, 365 * DAY + 7 * MS),
        (step_tai_alone, 37 * SECOND),
    ],
)
def test_cycles_and_timeouts_hold_across_a_step_each_way(rig, step, size_ns):
    with running(rig) as state:
        try:
            check_step(step, size_ns, *state)
        except BaseException:
            step(-size_ns)
            raise
        check_step(step, -size_ns, *state)


def test_a_waiting_telegram_keeps_its_instant_or_is_skipped(rig):
    with trdp.Session("eth0", statistics=False, echo=False, on_event=id) as session:
        publisher, capture = session.publish(TSN, GROUP, tsn=trdp.TsnStream()), rig.capture(1024)
        passed_ns, ahead_ns = now_ns() + 5 * SECOND, now_ns() + 10 * SECOND + 300 * MS
        for at_ns in (passed_ns, ahead_ns):
            publisher.send(at_ns=at_ns)
        step_wall_clock(10 * SECOND)
        try:
            eventually(lambda: publisher.counters()["sent"])
            (telegram,) = capture.telegrams()
        finally:
            step_wall_clock(-10 * SECOND)
        assert 0 <= telegram.time_ns - ahead_ns < MS
        assert publisher.counters()["skipped"] == 1
