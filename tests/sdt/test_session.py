"""`sdt=` on a session, on the virtual clock."""

import itertools
from dataclasses import replace

import pytest

from trdp import ParameterError, TimeoutExpired, TsnStream, decode, sdt
from trdp.dataset import Dataset, Element
from trdp.testing import Faults, Network

CYCLE, MS = 0.01, 1_000_000
SAFE = sdt.Parameters(100, tx_period=CYCLE)
GROUP = "239.1.1.1"


@pytest.fixture
def network():
    with Network() as made:
        yield made


@pytest.fixture
def ends(network):
    return network.session("10.0.0.1"), network.session("10.0.0.2")


def work(network, publisher, cycles, data=b"data"):
    for _ in range(cycles):
        publisher.put(data)
        network.run(CYCLE)


@pytest.mark.parametrize(
    ("tsn", "kind"),
    [
        (None, "Pd"),
        (TsnStream(), "safe"),
        (TsnStream(header="tsn20"), "safe"),
        (TsnStream(header="pt"), "Pt"),
    ],
)
@pytest.mark.parametrize("parameters", [SAFE, replace(SAFE, protocol=4, variant=1)], ids=["v2", "v4"])
def test_the_application_sees_only_the_validated_payload(network, ends, tsn, kind, parameters):
    sent = network.capture()
    subscription = ends[1].subscribe(1, group=GROUP, sdt=parameters)
    publisher = ends[0].publish(1, GROUP, cycle=CYCLE, tsn=tsn, sdt=parameters)
    network.run(0.1)
    assert (sent, subscription.safe, subscription.sdt_reason) == ([], False, "no_data")
    work(network, publisher, 5, b"abcde")
    assert (subscription.safe, subscription.sdt_reason) == (True, "ok")
    assert subscription.latest.data == subscription.recv(0).data == b"abcde\0\0\0"
    wire = decode(sent[0].data)
    assert (wire.type, len(wire.data)) == (kind, 8 + parameters.trailer_size)


@pytest.mark.parametrize("phase_ms", range(10))
@pytest.mark.parametrize("n_rxsafe", [3, 8])
def test_a_hung_application_is_seen_in_time_although_telegrams_still_come(network, ends, phase_ms, n_rxsafe):
    parameters, events = replace(SAFE, n_rxsafe=n_rxsafe), []
    publisher = ends[0].publish(1, GROUP, cycle=CYCLE, sdt=parameters)
    network.run(phase_ms / 1000)
    subscription = ends[1].subscribe(
        1,
        group=GROUP,
        sdt=parameters,
        timeout=0.02,
        callback=lambda _: events.append(("fresh", network.now_ns)),
        on_event=lambda event: events.append((event.kind, network.now_ns)),
    )
    work(network, publisher, 10)
    last_put_ns = network.now_ns - 10 * MS
    network.run(1)
    (before, fresh_ns), (last, lost_ns) = events[-2:]
    assert (before, last, subscription.sdt_reason) == ("fresh", "sdt_lost", "timeout")
    assert lost_ns - fresh_ns == n_rxsafe * 10 * MS
    assert lost_ns - last_put_ns <= (n_rxsafe + 2) * 10 * MS + 50_000  # The virtual network takes 50 µs.
    assert subscription.counters()["received"] > 100 and not subscription.timed_out
    assert (subscription.latest.valid, subscription.latest.data) == (False, bytes(4))
    work(network, publisher, 4)
    assert subscription.safe and subscription.latest.data == b"data"


def test_a_new_topography_changes_the_sid(network, ends):
    subscription = ends[1].subscribe(1, group=GROUP, sdt=SAFE)
    publisher = ends[0].publish(1, GROUP, cycle=CYCLE, sdt=SAFE)
    reasons = []
    for session in ends[1], ends[0]:
        work(network, publisher, 5)
        reasons.append(subscription.sdt_reason)
        session.set_topography(etb_topo_count=1, op_trn_topo_count=2)
    work(network, publisher, 5)
    assert [*reasons, subscription.sdt_reason] == ["ok", "safety_code", "ok"]


@pytest.mark.parametrize(
    ("theirs", "reason"),
    [
        (None, "size"),
        (replace(SAFE, smi=101), "safety_code"),
        (replace(SAFE, consist_uuid=b"another consist!"), "safety_code"),
        (replace(SAFE, protocol=4), "safety_code"),
        (replace(SAFE, version=2), "version"),
    ],
)
def test_a_mismatch_gives_no_data_and_says_why(network, ends, theirs, reason):
    subscription = ends[1].subscribe(1, group=GROUP, sdt=SAFE)
    work(network, ends[0].publish(1, GROUP, cycle=CYCLE, sdt=theirs), 10)
    assert (subscription.sdt_reason, subscription.latest) == (reason, None)
    with pytest.raises(TimeoutExpired):
        subscription.recv(0)


def test_redundant_sources_may_take_turns_but_not_talk_at_once(network, ends):
    events = []
    parameters = replace(SAFE, redundant_smi=101, n_guard=20)
    subscription = ends[1].subscribe(1, group=GROUP, sdt=parameters, on_event=events.append)

    def start(session, smi):
        return session.publish(
            1, GROUP, cycle=CYCLE, sdt=replace(SAFE, smi=smi), producer=lambda _: smi.to_bytes(4)
        )

    with start(ends[0], 100):
        network.run(0.5)
    start(network.session("10.0.0.3"), 101)
    network.run(0.5)
    assert [event.kind for event in events] == ["sdt_safe"] and subscription.latest.data[-1] == 101
    network.impair(Faults(jitter=0.009))
    start(ends[0], 100)
    network.run(0.5)
    assert subscription.sdt_reason == "redundancy"


def test_values_of_a_dataset(network, ends):
    speed = Dataset("Speed", [Element("kmh", "UINT16")])
    subscription = ends[1].subscribe(1, group=GROUP, sdt=SAFE, dataset=speed)
    work(network, ends[0].publish(1, GROUP, cycle=CYCLE, sdt=SAFE, dataset=speed), 5, {"kmh": 80})
    assert subscription.latest.values == {"kmh": 80}


def test_several_vdps_in_one_tsn_frame(network, ends):
    several = {com_id: replace(SAFE, smi=com_id, protocol=4) for com_id in (2001, 2002)}
    parts = {2001: b"door", 2002: b"brake on"}
    subscription = ends[1].subscribe(0, group=GROUP, sdt=several)
    work(network, ends[0].publish(0, GROUP, cycle=CYCLE, tsn=TsnStream(), sdt=several), 5, sdt.pack(parts))
    assert (subscription.latest.type, sdt.unpack(subscription.latest.data)) == ("multi_safe", parts)
    with pytest.raises(ParameterError, match="ComId 0"):
        ends[0].publish(5, GROUP, tsn=TsnStream(), sdt=several)


def test_the_safe_state_holds_while_either_plane_is_cut(network):
    events, numbers = [], itertools.count()
    # Losing the faster plane looks to the sink like a delay of the skew, so its window must cover that.
    parameters = replace(SAFE, n_rxsafe=5)
    network.session(["10.0.1.2", "10.0.2.2"]).subscribe(
        1, group=GROUP, sdt=parameters, on_event=events.append
    )
    network.session(["10.0.1.1", "10.0.2.1"]).publish(
        1, GROUP, cycle=CYCLE, sdt=parameters, producer=lambda _: next(numbers).to_bytes(4)
    )
    network.impair(Faults(delay=0.03), plane=1)
    for plane in 0, 1, 0:
        network.run(0.5)
        with network.cut(plane=plane):
            network.run(0.5)
    assert [event.kind for event in events] == ["sdt_safe"]


def test_message_data(network, ends):
    seen = []
    ends[1].listen(3000, lambda request: seen.append(request.data) or b"pong", sdt=SAFE)
    assert ends[0].request(3000, "10.0.0.2", b"ping", timeout=1, sdt=SAFE).data == b"pong"
    ends[0].notify(3000, "10.0.0.2", b"fake", sdt=replace(SAFE, smi=101))
    ends[0].notify(3000, "10.0.0.2", b"bare" + bytes(16))
    with network.impair(Faults(corruption=1)):
        ends[0].notify(3000, "10.0.0.2", b"bent", sdt=SAFE)
    network.run(0.1)
    assert seen == [b"ping"]
    network.impair(Faults(corruption=1), source="10.0.0.2")
    with pytest.raises(sdt.SdtError, match="safety code"):
        ends[0].request(3000, "10.0.0.2", b"ping", timeout=1, sdt=SAFE)


def test_a_channel_that_never_becomes_safe_says_why_once(network, ends):
    events = []
    subscription = ends[1].subscribe(1, group=GROUP, sdt=replace(SAFE, smi=101), on_event=events.append)
    network.run(1)
    assert events == []
    ends[0].publish(1, GROUP, cycle=CYCLE, sdt=SAFE, producer=lambda _: b"data")
    with pytest.raises(TimeoutExpired, match="SDT says safety_code"):
        subscription.recv(1)
    assert [(event.kind, event.message[-11:]) for event in events] == [("sdt_lost", "safety_code")]


@pytest.mark.parametrize(
    ("puts", "kinds", "reason"),
    [(9, ["sdt_safe"], "ok"), (1, ["sdt_lost"], "timeout")],
    ids=["live", "frozen"],
)
def test_a_sink_that_samples_often_starts_with_no_false_alarm(network, ends, puts, kinds, reason):
    events, often = [], replace(SAFE, rx_period=CYCLE / 4, n_rxsafe=12)
    subscription = ends[1].subscribe(1, group=GROUP, sdt=often, on_event=events.append)
    publisher = ends[0].publish(1, GROUP, cycle=CYCLE, sdt=often)
    work(network, publisher, 1)
    assert (events, subscription.sdt_reason) == ([], "initial")
    work(network, publisher, puts - 1)
    network.run((9 - puts) * CYCLE)
    assert ([event.kind for event in events], subscription.sdt_reason) == (kinds, reason)


@pytest.mark.parametrize(
    ("cycle", "producer", "warned"),
    [(0.1, None, True), (0.005, None, False), (0.005, bytes, True), (CYCLE, bytes, False)],
)
def test_a_cycle_that_cannot_keep_a_sink_safe_is_warned_about(ends, caplog, cycle, producer, warned):
    ends[0].publish(1, GROUP, cycle=cycle, sdt=SAFE, producer=producer)
    assert ("tx_period is 10ms" in caplog.text) == warned
