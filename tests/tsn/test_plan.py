"""The planner, checked by unrolling the hyperperiod frame by frame."""

import math
import random
from datetime import timedelta
from itertools import pairwise

import pytest
from hypothesis import event, given, reject, settings
from hypothesis import strategies as st

from support import ROOT
from trdp import tsn
from trdp.tsn import ScheduleError, _place
from trdp.tsn._plan import MAX_GATE_ENTRIES

US, MS = 1000, 10**6


def stream(com_id, period="1ms", size=64, **more):
    return {"com_id": com_id, "period": period, "size": size, **more}


def window(start, length, *pcp):
    return {"start": start, "length": length, "pcp": list(pcp)}


def wire_ns(size, speed):
    """Preamble, Ethernet, tag, IPv4, UDP, the longest TRDP header, padded data, FCS and gap."""
    octets = 8 + 14 + 4 + 20 + 8 + (40 if size <= 1432 else 20) + -(-size // 4) * 4 + 4 + 12
    return -(-octets * 8 * 10**9 // speed)


def check(schedule):
    gates, cycle, speed = schedule.gates, schedule.cycle_ns, schedule.link_speed
    assert [gate.start_ns for gate in gates] == [0, *(gate.end_ns for gate in gates[:-1])]
    assert gates[-1].end_ns == cycle
    assert all(gate.length_ns * speed >= 60 * 8 * 10**9 for gate in gates)
    for priority in range(16):
        assert any(priority in gate.priorities for gate in gates)
    for priority in (0, 7):
        assert any(priority in gate.priorities and gate.length_ns >= wire_ns(60, speed) for gate in gates)
    assert schedule.hyperperiod_ns == math.lcm(cycle, *(s.period_ns for s in schedule.streams))
    frames = []
    for s in schedule.streams:
        wire = wire_ns(s.size, speed)
        assert s.offset_ns + wire <= s.deadline_ns
        for launch in range(s.offset_ns, schedule.hyperperiod_ns, s.period_ns):
            frames.append((launch, launch + wire))
            at = launch % cycle
            assert any(8 + s.pcp in g.priorities and g.start_ns < at <= g.end_ns - wire for g in gates)
    assert all(a[1] <= b[0] for a, b in pairwise(sorted(frames))), "two frames collide"


@st.composite
def requests(draw):
    periods = draw(
        st.sampled_from([(1000, 2000, 4000, 8000), (1000, 2500, 10000), (600, 1000, 1500), (250, 500)])
    )
    streams = []
    for com_id in range(draw(st.integers(1, 25))):
        period = draw(st.sampled_from(periods))
        item = stream(com_id, f"{period}us", draw(st.integers(0, 1458)), pcp=draw(st.sampled_from([5, 6, 7])))
        extra = draw(st.integers(0, 9))
        if extra == 1:
            item["offset"] = f"{draw(st.integers(0, period * US - 1))}ns"
        elif extra == 2:
            item["deadline"] = f"{draw(st.integers(period // 4, period))}us"
        streams.append(item)
    request = {"streams": streams, "link_speed": draw(st.sampled_from([10**9, 25 * 10**8, 10**9, 10**8]))}
    if draw(st.booleans()):
        cycle = math.gcd(*periods) * draw(st.sampled_from([1, 1, 2]))
        edges = sorted(draw(st.sets(st.integers(0, 10), max_size=4)))
        spans = [(f"{a * cycle * 100}ns", f"{(b - a) * cycle * 100}ns") for a, b in pairwise(edges)]
        pcps = st.sets(st.sampled_from([0, 6, 7]), min_size=1)
        request |= {"cycle": f"{cycle}us", "windows": [window(*span, *draw(pcps)) for span in spans]}
    return request | draw(st.sampled_from([{}, {"guard": 0}, {"margin": 0}, {"guard": "3us"}]))


@settings(max_examples=200)
@given(requests())
def test_no_planned_schedule_has_a_collision(request):
    try:
        schedule = tsn.plan(**request)
    except ScheduleError as error:
        event("refused")
        assert "ComId" in str(error) or "window" in str(error)
        reject()
    check(schedule)
    for asked, planned in zip(request["streams"], schedule.streams, strict=True):
        if "offset" in asked:
            assert planned.offset_ns - int(asked["offset"].removesuffix("ns")) in (0, 1)
    reordered = tsn.plan(**request | {"streams": request["streams"][::-1]})
    assert (reordered.streams[::-1], reordered.gates) == (schedule.streams, schedule.gates)


def test_500_streams_share_one_window(monkeypatch):
    monkeypatch.setattr(_place, "MAX_SEARCH_STEPS", 500_000)
    choose = random.Random(1)
    periods = ["1ms", "2ms", "5ms", "10ms", "20ms", "100ms"]
    schedule = tsn.plan(
        streams=[stream(n, choose.choice(periods), choose.randrange(400)) for n in range(500)]
    )
    check(schedule)
    (only,) = schedule.windows
    # Besides its margin, the window is little longer than the streams' share of the cycle.
    assert only.length_ns - 50 * US < 1.05 * schedule.utilisation * MS


def test_streams_of_a_long_period_take_turns_in_one_slot():
    streams = [stream(1), *(stream(n, "4ms") for n in range(2, 6))]
    schedule = tsn.plan(streams=streams)
    assert (schedule.cycle_ns, schedule.hyperperiod_ns) == (MS, 4 * MS)
    assert [s.offset_ns for s in schedule.streams] == [1, 1400, MS + 1400, 2 * MS + 1400, 3 * MS + 1400]
    assert [(gate.kind, gate.length_ns) for gate in schedule.gates] == [
        ("streams", 2 * 1400 + 50 * US),
        ("other", MS - 52800 - 12336),
        ("guard", (1500 + 42) * 8),
    ]
    assert schedule.stream(3) == schedule.streams[2]
    assert schedule.stream(9) is None


def test_the_cycle_is_the_hyperperiod_where_a_short_one_would_starve_other_traffic():
    schedule = tsn.plan(streams=[stream(1, "1ms"), stream(2, "1.25ms")], link_speed="100Mb/s")
    assert (schedule.cycle_ns, schedule.warnings) == (5 * MS, ())
    check(schedule)


def test_periods_above_the_longest_cycle_and_a_hyperperiod_beyond_counting():
    check(tsn.plan(streams=[stream(1, "10s")]))
    primes = (101, 103, 107, 109, 113, 127, 131, 137)
    schedule = tsn.plan(streams=[stream(prime, f"{prime}ms") for prime in primes])
    assert (schedule.cycle_ns, schedule.hyperperiod_ns) == (MS, None)


@pytest.mark.parametrize(("name", "start"), [("ocora-1", 50 * US), ("ocora-2", 0)])
def test_the_ocora_schedules(name, start):
    schedule = tsn.load(ROOT / "examples" / f"{name}.toml")
    check(schedule)
    assert schedule.windows == (tsn.Window(start_ns=start, length_ns=50 * US, pcp=(7,)),)
    assert (schedule.cycle_ns, schedule.opening_ns(7), schedule.opening_ns(5)) == (MS, start + 1, None)
    assert sum(gate.length_ns for gate in schedule.gates if 0 in gate.priorities) == 950 * US


def test_streams_go_into_the_window_of_their_pcp_and_others_get_their_own():
    streams = [stream(1, offset="50us"), stream(2), stream(3, pcp=6)]
    schedule = tsn.plan(cycle=timedelta(milliseconds=1), windows=[window(50e-6, 50e-6, 7)], streams=streams)
    check(schedule)
    assert [s.offset_ns for s in schedule.streams] == [50_001, 51_393, 100_001]
    assert [w.pcp for w in schedule.windows] == [(7,), (6,)]


def test_a_guard_band_wraps_round_the_cycle():
    schedule = tsn.plan(cycle="1ms", guard="30us", windows=[window("10us", "50us", 7)])
    assert [(g.kind, g.length_ns // US) for g in schedule.gates] == [
        ("guard", 10),
        ("window", 50),
        ("other", 920),
        ("guard", 20),
    ]


def test_a_path_delay_moves_gates_and_launches_together():
    near, far = (tsn.plan(streams=[stream(1)], base_time_ns=7, path_delay=delay) for delay in (0, "3us"))
    assert (far.gates, far.streams, far.base_time_ns) == (
        near.gates,
        near.streams,
        near.base_time_ns + 3 * US,
    )


def test_igmp_leaves_with_bulk_when_the_window_of_pcp_7_is_too_short_for_it():
    schedule = tsn.plan(cycle="1ms", windows=[window(0, "1us", 7)])
    assert [7 in gate.priorities for gate in schedule.gates] == [False, True]
    assert schedule.gates[0].priorities == {15}


def test_pcps_without_a_window_follow_pcp_0_when_no_gap_is_left():
    schedule = tsn.plan(cycle="1ms", windows=[window(0, "10us", 7), window("10us", "990us", 0)])
    assert schedule.gates[1].priorities == set(range(16)) - {7, 15}
    assert "PCP 7: no opening holds a full-size frame" in schedule.warnings[0]


ONE_WINDOW = {"cycle": "1ms", "windows": [window("50us", "10us", 7)]}


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({}, "the schedule is empty"),
        ({"windows": [window(0, "1us", 7)]}, "windows need a cycle"),
        (
            {"cycle": "1ms", "windows": [window("990us", "20us", 7)]},
            "window 1 ends at 1.01ms, after the cycle",
        ),
        (
            {"cycle": "1ms", "windows": [window("60us", "9us", 6), window("50us", "20us", 7)]},
            "window 1 starts at 60us and overlaps window 2",
        ),
        ({"cycle": "1ms", "windows": [window(0, "100ns", 7)]}, "the shortest frame takes 672ns"),
        ({"cycle": "1ms", "windows": [window(0, "1ms", 7)]}, "ARP and PTP could never leave"),
        (
            {**ONE_WINDOW, "streams": [stream(5, size=1400)]},
            "ComId 5: .* 12.08us is longer than a window of PCP 7",
        ),
        ({**ONE_WINDOW, "streams": [stream(5, offset="59us")]}, "ComId 5: .* does not lie within a window"),
        ({**ONE_WINDOW, "streams": [stream(5, offset="55us", pcp=6)]}, "ComId 5: .* that no window takes"),
        ({**ONE_WINDOW, "streams": [stream(5, "1.5ms")]}, "ComId 5: .* a multiple of the 1ms cycle"),
        (
            {**ONE_WINDOW, "streams": [stream(5, size=700), stream(6, size=700)]},
            "ComId 6: .* taken by ComId 5",
        ),
        (
            {"streams": [stream(1, offset=0), stream(2, "2ms", offset="1.001ms")]},
            "ComId 2: .* collides with ComId 1",
        ),
        ({"streams": [stream(1), stream(2, "1001us")]}, "ComIds 1, 2 collide at any offsets"),
        ({"streams": [stream(1, deadline="1us")]}, "ComId 1: .* does not end within its deadline of 1us"),
        ({"streams": [stream(n, deadline="3us") for n in (1, 2, 3)]}, "ComId 3: .* taken by ComIds 1, 2"),
        ({"streams": [stream(n, size=1400) for n in range(90)]}, "ComIds 0, 1, .* and 82 more need 108.7%"),
        (
            {"streams": [stream(n, size=1400) for n in range(78)]},
            "ComIds 0, 1, .* ARP and PTP could never leave",
        ),
        ({"cycle": "2s", "streams": [stream(1, "10us", 0)]}, "over 100000 launch instants"),
    ],
)
def test_an_impossible_request_is_refused_with_its_cause(request_, message):
    with pytest.raises(ScheduleError, match=message):
        tsn.plan(**request_)


def test_the_gate_list_has_a_limit():
    windows = [window(f"{n * 100}us", "50us", 7) for n in range(MAX_GATE_ENTRIES // 2)]
    assert len(tsn.plan(cycle="20ms", windows=windows).gates) == MAX_GATE_ENTRIES
    with pytest.raises(ScheduleError, match=f"has {MAX_GATE_ENTRIES + 1} entries"):
        tsn.plan(cycle="20ms", windows=[*windows, window("19ms", "1ms", 7)])


def test_the_search_has_a_limit(monkeypatch):
    monkeypatch.setattr(_place, "MAX_SEARCH_STEPS", 20)
    with pytest.raises(ScheduleError, match="takes too long"):
        tsn.plan(streams=[stream(n) for n in range(20)])
