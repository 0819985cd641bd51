"""Policing on receipt, on the virtual clock."""

import pytest

from trdp import ParameterError, Pdu, Policer, TsnStream, encode
from trdp.engine import policing
from trdp.engine.policing import Floods, Meter
from trdp.testing import Faults

US, MS = 1000, 1_000_000
RECEIVER = "10.0.0.2"


def send(network, sequences, *, com_id=1, source="10.0.0.1", size=0):
    for sequence in sequences:
        datagram = encode(Pdu(com_id=com_id, sequence=sequence, data=bytes(size)))
        network.inject(datagram, source=source, destination=RECEIVER)
    network.run(0.001)


def tally(subscription):
    counters = subscription.counters()
    return counters["passed"], counters["dropped"]


def test_size(network):
    session = network.session(RECEIVER)
    policed, free = session.subscribe(1, policer=Policer(max_size=5)), session.subscribe(1)
    send(network, [0], size=5)
    send(network, [1], size=6)
    assert tally(policed) == (1, {"policed_size": 1})
    assert (policed.latest.sequence, free.latest.sequence) == (0, 1)


def test_rate_allows_the_burst_and_then_the_rate_to_each_source(network):
    subscription = network.session(RECEIVER).subscribe(1, policer=Policer(rate=100, burst=4))
    send(network, range(10))
    assert tally(subscription) == (4, {"policed_rate": 6})
    send(network, range(4), source="10.0.0.3")
    assert tally(subscription) == (8, {"policed_rate": 6})
    for sequence in range(10, 1010):
        send(network, [sequence])
    assert tally(subscription)[0] == 8 + 100


def test_a_stream_at_its_rate_passes_on_both_planes_through_jitter(network):
    policer = Policer(rate=100)
    subscription = network.session(["10.0.1.2", "10.0.2.2"]).subscribe(1, policer=policer)
    network.impair(Faults(jitter=0.05))
    network.session(["10.0.1.1", "10.0.2.1"]).publish(1, "10.0.1.2", cycle=0.01, count=500)
    network.run(6)
    assert tally(subscription) == (1000, {})


@pytest.mark.parametrize(("offset", "passed"), [(49e-6, 0), (50e-6, 10), (149e-6, 10), (150e-6, 0)])
def test_the_gate_opens_and_closes_on_the_microsecond(network, offset, passed):
    # The virtual network takes 50 µs.
    policer = Policer(gate_cycle=0.001, gate_start=100e-6, gate_length=100e-6)
    subscription = network.session(RECEIVER).subscribe(1, policer=policer)
    network.session("10.0.0.1").publish(1, RECEIVER, cycle=0.001, count=10, tsn=TsnStream(offset=offset))
    network.run(0.1)
    assert tally(subscription) == (passed, {} if passed else {"policed_gate": 10})


def test_a_gate_may_span_the_end_of_its_cycle():
    meter = Meter(Policer(gate_cycle=0.001, gate_start=900e-6, gate_length=200e-6, gate_base_time_ns=50 * US))
    assert [meter.refusal(0, 1, 0, at * US) is None for at in (949, 950, 1149, 1150)] == [
        False,
        True,
        True,
        False,
    ]


def test_a_clock_that_steps_back_does_not_close_the_meter():
    meter = Meter(Policer(rate=100, burst=1))
    assert [meter.refusal(0, 1, 0, at * MS) for at in (5000, 5001, 1000, 1010)] == [
        None,
        "policed_rate",
        None,
        None,
    ]


@pytest.mark.parametrize("policer", [Policer(rate=100), None], ids=["policed", "not subscribed"])
def test_a_flood_is_blocked_for_a_second_and_harms_nobody_else(network, policer):
    events = []
    session = network.session(RECEIVER, on_event=events.append)
    if policer:
        session.subscribe(1, policer=policer)
    beside = session.subscribe(2, timeout=0.03)
    network.session("10.0.0.1").publish(2, RECEIVER, cycle=0.01)

    def refused():
        dropped = session.counters()["receive"]["dropped"]
        return dropped.get("policed_rate", 0) + dropped.get("no_subscriber", 0)

    send(network, range(400))
    assert events == []
    send(network, range(400, 800))
    assert [(event.kind, event.com_id) for event in events] == [("flood", 1)]
    before = refused()
    send(network, range(800, 900))
    assert refused() == before
    network.run(1)
    send(network, range(900, 1000))
    assert refused() > before
    assert (beside.counters()["missed"], len(events)) == (0, 1)


def test_what_one_subscription_wants_is_never_blocked_for_another(network):
    session = network.session(RECEIVER)
    session.subscribe(1, policer=Policer(rate=1))
    everything = session.subscribe(1)
    send(network, range(1000))
    send(network, range(1000, 1010))
    assert everything.counters()["received"] == 1010


def test_subscribing_lifts_a_block(network):
    session = network.session(RECEIVER)
    session.subscribe(2)
    send(network, range(1000))
    subscription = session.subscribe(1)
    send(network, [1000])
    assert subscription.latest.sequence == 1000


@pytest.mark.parametrize(
    ("spacing_us", "backlog_ms", "com_ids", "subscribed", "blocked"),
    [
        pytest.param(2, 11, 1, [0, 9], True, id="a babbler"),
        pytest.param(2, 11, 1, [0], False, id="nobody else suffers"),
        pytest.param(2, 9, 1, [0, 9], False, id="we keep up"),
        pytest.param(50, 500, 1, [0, 9], False, id="the shortest cycle, after our own stall"),
        pytest.param(2, 500, 3, [0, 9], False, id="many streams"),
    ],
)
def test_a_wanted_stream_is_blocked_only_to_save_another(
    spacing_us, backlog_ms, com_ids, subscribed, blocked
):
    floods = Floods()
    batch = [(encode(Pdu(com_id=n % com_ids)), 7, n * spacing_us * US) for n in range(64)]
    tai_ns, enough = batch[-1][2] + backlog_ms * MS, policing.CROWDING_TELEGRAMS // 64
    found = [floods.crowding(batch, subscribed, tai_ns, 0) for _ in range(4 * enough)]
    assert [(at + 1, key) for at, key in enumerate(found) if key] == [(enough, (0, 7))] * blocked


def test_meters_are_bounded():
    meter = Meter(Policer(rate=1, burst=1))
    assert not any(meter.refusal(0, source, 0, 0) for source in range(policing.MAX_METERS + 1))
    assert (meter.refusal(0, 1, 0, 0), meter.refusal(0, 0, 0, 0)) == ("policed_rate", None)


def test_blocks_are_bounded():
    floods = Floods()
    for com_id in range(policing.MAX_BLOCKED + 1):
        blocked = [floods.unwanted(com_id, 1, 0) for _ in range(policing.FLOOD_TELEGRAMS)]
        assert blocked.count(True) == (com_id < policing.MAX_BLOCKED)


def test_suspects_are_bounded():
    floods = Floods()
    for _ in range(policing.FLOOD_TELEGRAMS - 1):
        floods.unwanted(0, 1, 0)
    for com_id in range(1, policing.MAX_SUSPECTS + 1):
        floods.unwanted(com_id, 1, 0)
    assert not floods.unwanted(0, 1, 0)


@pytest.mark.parametrize(
    "wrong",
    [
        {"max_size": -1},
        {"rate": 0},
        {"rate": float("nan")},
        {"rate": "100"},
        {"burst": 0},
        {"gate_cycle": 0.001},
        {"gate_length": 0.002, "gate_cycle": 0.001},
        {"gate_start": 0.001},
        {"gate_base_time_ns": "now", "gate_cycle": 1, "gate_length": 1},
    ],
    ids=str,
)
def test_a_bad_policer_is_refused_by_name(wrong):
    with pytest.raises(ParameterError, match=next(iter(wrong))):
        Policer(**wrong)
