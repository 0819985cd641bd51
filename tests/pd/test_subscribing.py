"""The receiving rules, on the virtual clock."""

import asyncio
import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

import trdp
from trdp.engine import delivery, receiver
from trdp.testing import Network

TOP = 2**32 - 1


@pytest.mark.parametrize(
    ("sent", "delivered", "counts"),
    [
        ([5, 6, 7], [5, 6, 7], {}),
        ([0, 0, 1, 1], [0, 1], {"duplicates": 2}),
        ([1, 4], [1, 4], {"missed": 2}),
        ([1, 3, 2, 4], [1, 3, 4], {"missed": 1, "dropped": {"out_of_order": 1}}),
        ([TOP - 1, TOP, 0, 1], [TOP - 1, TOP, 0, 1], {}),
        ([TOP, 1], [TOP, 1], {"missed": 1}),
        ([500, 0, 1], [500, 0, 1], {"restarts": 1}),
        ([0x90000000, 0, 1], [0x90000000, 0, 1], {"restarts": 1}),
    ],
)
def test_sequence_supervision(b, inject, taken, sent, delivered, counts):
    subscription = b.subscribe(1)
    for sequence in sent:
        inject(sequence)
    assert [telegram.sequence for telegram in taken(subscription)] == delivered
    quiet = dict.fromkeys(("missed", "duplicates", "restarts", "timeouts", "overflowed"), 0)
    assert subscription.counters() == {"received": len(delivered), "dropped": {}} | quiet | counts


def test_after_a_timeout_any_counter_is_a_restart_and_no_loss(network, b, inject, taken):
    subscription = b.subscribe(1, timeout=0.1)
    inject(500)
    inject(3)
    network.run(0.1)
    inject(4)
    assert [telegram.sequence for telegram in taken(subscription)] == [500, 4]
    assert (subscription.counters()["restarts"], subscription.counters()["missed"]) == (1, 0)


def test_counters_are_kept_per_source_com_id_and_type(b, inject, taken):
    subscription = b.subscribe(None)
    for source, com_id, kind in itertools.product(["10.0.0.8", "10.0.0.9"], [1, 2], ["Pd", "Pp"]):
        inject(7, source=source, com_id=com_id, type=kind)
    assert len(taken(subscription)) == 8


@given(st.integers(1000, TOP), st.lists(st.integers(0, 30), min_size=1, max_size=40))
def test_whatever_arrives_nothing_is_delivered_twice_or_backwards(start, steps):
    steps = [step for step in steps if (start + step) & TOP]
    with Network() as network:
        got = []
        subscription = network.session("10.0.0.2", echo=False).subscribe(1, callback=got.append)
        for step in steps:
            datagram = trdp.encode(trdp.Pdu(com_id=1, sequence=(start + step) & TOP, data=bytes([step])))
            network.inject(datagram, source="10.0.0.9", destination="10.0.0.2")
        network.run(0.001)
        expected = sorted(set(itertools.accumulate(steps, max)))
        assert [telegram.data[0] for telegram in got] == expected
        assert subscription.counters()["missed"] == sum(y - x - 1 for x, y in itertools.pairwise(expected))


def test_a_timeout_runs_from_subscribing_and_is_reported_once_for_each_outage(network, b, inject, events):
    own = []
    subscription = b.subscribe(1, timeout=0.1, on_event=own.append)
    network.run(0.099)
    assert not subscription.timed_out
    network.run(0.001)
    assert subscription.timed_out and subscription.latest is None
    network.run(5)
    for sequence in range(10):
        inject(sequence)
        network.run(0.09)
    assert not subscription.timed_out
    network.run(5)
    assert [(event.kind, event.com_id) for event in events] == [
        ("timeout", 1),
        ("resumed", 1),
        ("timeout", 1),
    ]
    assert own == events


@pytest.mark.parametrize(("behavior", "data"), [("zero", b"\0\0"), ("keep", b"on")])
def test_after_a_timeout_the_data_is_zero_or_kept(network, b, inject, behavior, data):
    subscription = b.subscribe(1, timeout=0.1, timeout_behavior=behavior)
    inject(data=b"on")
    assert (subscription.latest.data, subscription.latest.valid) == (b"on", True)
    network.run(0.1)
    assert (subscription.latest.data, subscription.latest.valid) == (data, False)
    assert subscription.recv().data == b"on"


def test_a_callback_gets_every_telegram_or_only_the_changes(network, b, inject):
    every, changes = [], []
    b.subscribe(1, callback=every.append)
    subscription = b.subscribe(1, callback=changes.append, changes_only=True, timeout=0.1)
    for sequence, data in enumerate([b"a", b"a", b"b", b"b"]):
        inject(sequence, data=data)
    assert subscription.latest.sequence == 3
    network.run(0.2)
    inject(4, data=b"b")
    assert [telegram.sequence for telegram in every] == [0, 1, 2, 3, 4]
    assert [telegram.sequence for telegram in changes] == [0, 2, 4]


def test_a_raising_callback_is_logged_and_stops_nothing(b, inject, caplog):
    got = []
    b.subscribe(1, callback=lambda telegram: 1 / 0)
    b.subscribe(1, callback=got.append)
    inject(0)
    inject(1)
    assert len(got) == 2
    assert caplog.text.count("ZeroDivisionError") == 2


@pytest.mark.parametrize(
    ("source", "heard"),
    [
        ("10.0.0.5", [5]),
        ("10.0.0.4-10.0.0.6", [4, 5, 6]),
        (["10.0.0.3", "10.0.0.7"], [3, 7]),
        (None, range(3, 8)),
    ],
)
def test_source_filters(b, inject, taken, source, heard):
    subscription = b.subscribe(1, source=source)
    for host in range(3, 8):
        inject(source=f"10.0.0.{host}")
    assert [telegram.source for telegram in taken(subscription)] == [f"10.0.0.{host}" for host in heard]


def test_a_subscription_hears_its_groups_and_pull_replies_but_nothing_else(b, inject, taken):
    grouped, plain = b.subscribe(1, group=["239.1.1.1", "239.1.1.2"]), b.subscribe(1)
    b.subscribe(2, group="239.1.1.3")
    for sequence, destination in enumerate(["239.1.1.1", "239.1.1.2", "239.1.1.3", "10.0.0.2"]):
        inject(sequence, destination=destination)
    inject(4, type="Pp")
    assert [telegram.sequence for telegram in taken(grouped)] == [0, 1, 4]
    assert [telegram.sequence for telegram in taken(plain)] == [3, 4]


def test_bad_datagrams_are_counted_by_reason_and_the_good_one_behind_them_arrives(network, b):
    subscription = b.subscribe(1)
    good = trdp.encode(trdp.Pdu(com_id=1, data=b"good"))
    other = trdp.encode(trdp.Pdu(com_id=2))
    message = trdp.encode(trdp.Pdu(format="md", type="Mn", com_id=1))
    for datagram in (b"", b"\xff" + good[1:], good[:42], good + bytes(2000), bytes(40), other, message, good):
        network.inject(datagram, source="10.0.0.9", destination="10.0.0.2")
    assert subscription.recv(0.01).data == b"good"
    reasons = "too_short bad_fcs truncated too_long bad_version no_subscriber bad_type"
    assert b.counters()["receive"]["dropped"] == dict.fromkeys(reasons.split(), 1)


@pytest.mark.parametrize(
    ("device", "wanted", "telegram", "arrives"),
    [
        ((0, 0), (0, 0), (0, 0), True),
        ((0, 0), (0, 0), (1, 0), False),
        ((1, 2), (0, 0), (1, 2), True),
        ((1, 2), (0, 0), (0, 2), True),
        ((1, 2), (0, 0), (1, 3), False),
        ((1, 2), (7, 8), (0, 0), True),
        ((1, 2), (1, 8), (1, 2), False),
        ((1, 2), (1, 0), (1, 2), True),
    ],
)
def test_both_topography_checks(b, inject, events, device, wanted, telegram, arrives):
    b.set_topography(etb_topo_count=device[0], op_trn_topo_count=device[1])
    subscription = b.subscribe(1, etb_topo_count=wanted[0], op_trn_topo_count=wanted[1])
    everything = b.subscribe(None)
    for sequence in range(2):
        inject(sequence, etb_topo_count=telegram[0], op_trn_topo_count=telegram[1])
    assert (subscription.latest is not None) == arrives
    assert subscription.counters()["dropped"] == ({} if arrives else {"bad_topography": 2})
    assert [event.kind for event in events].count("topography_mismatch") == (not arrives)
    assert everything.counters()["received"] == 2


def test_recv_gives_up_after_its_timeout_and_iteration_ends_at_close(network, b, inject):
    subscription, start_ns = b.subscribe(1), network.now_ns
    with pytest.raises(trdp.TimeoutExpired, match="ComId 1 within 250ms"):
        subscription.recv(0.25)
    assert network.now_ns - start_ns == 250_000_000
    inject(0)
    subscription.close()
    inject(1)
    assert [telegram.sequence for telegram in subscription] == [0]
    assert b.counters()["receive"]["received"] == 1


def test_a_full_queue_drops_the_oldest_and_counts_it(b, inject, taken):
    subscription, short = b.subscribe(1), b.subscribe(1, queue=2)
    for sequence in range(delivery.MAX_QUEUE + 1):
        inject(sequence)
    assert taken(subscription)[0].sequence == subscription.counters()["overflowed"] == 1
    assert [telegram.sequence for telegram in taken(short)] == [delivery.MAX_QUEUE - 1, delivery.MAX_QUEUE]


def test_queues_that_nobody_reads_share_one_budget(b, inject, taken):
    subscriptions = [b.subscribe(1) for _ in range(64)]
    assert taken(subscriptions[0]) == []
    for sequence in range(100):
        inject(sequence)
    assert len(taken(subscriptions[0])) == 100
    assert sum(100 - each.counters()["overflowed"] for each in subscriptions[1:]) <= delivery.MAX_UNREAD


@pytest.mark.parametrize(
    ("com_id", "limit"), [(1, receiver.MAX_SOURCES), (None, receiver.MAX_STREAMS_OF_ANY)]
)
def test_sources_beyond_the_limit_are_dropped_until_others_fall_silent(network, b, inject, com_id, limit):
    subscription, datagram = b.subscribe(com_id), trdp.encode(trdp.Pdu(com_id=1))
    for host in range(limit + 1):
        network.inject(datagram, source=f"10.1.{host >> 8}.{host & 255}", destination="10.0.0.2")
    network.run(1.1)
    assert subscription.counters()["dropped"] == {"too_many_sources": 1}
    inject(source="10.2.0.1")
    assert subscription.latest.source == "10.2.0.1"


def test_one_subscription_too_many_is_refused(b):
    for com_id in range(receiver.MAX_SUBSCRIPTIONS):
        b.subscribe(com_id)
    with pytest.raises(trdp.LimitError):
        b.subscribe(1)
    b.subscriptions[0].close()
    assert b.subscribe(1).com_id == 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"group": "10.0.0.1"}, "no multicast group"),
        ({"group": "nonsense"}, "not an IPv4 address"),
        ({"source": "10.0.0.9-10.0.0.1"}, "lower address first"),
        ({"timeout": -1}, "timeout"),
        ({"timeout_behavior": "hold"}, "'zero' or 'keep'"),
        ({"vlan": 4095}, "vlan"),
        ({"group": 5}, "give a string"),
        ({"callback": asyncio.sleep}, "never run"),
        ({"callback": 5}, "give a function"),
        ({"queue": 2**20 + 1}, "queue"),
    ],
)
def test_a_bad_option_is_refused_and_leaves_nothing_behind(b, options, words):
    with pytest.raises(trdp.ParameterError, match=words):
        b.subscribe(1, **options)
    assert not b.subscriptions


def test_a_misspelt_option_is_not_ignored(b):
    with pytest.raises(TypeError, match="timeuot"):
        b.subscribe(1, timeuot=1)


def test_a_subscription_that_is_only_polled_stops_queueing_until_it_is_read(b, inject, taken):
    subscription = b.subscribe(1)
    for sequence in range(2000):
        inject(sequence)
        assert subscription.latest.sequence == sequence
    assert subscription.recv(0).sequence == 1999
    inject(2000)
    assert [telegram.sequence for telegram in taken(subscription)] == [2000]
    assert subscription.counters()["overflowed"] == 0


def test_our_own_multicast_is_no_drop(network, a):
    a.subscribe(1, group="239.1.1.1")
    a.publish(2, "239.1.1.1", cycle=0.01)
    network.run(0.1)
    assert a.counters()["receive"]["dropped"] == {}


STEPS = st.sampled_from(["next"] * 6 + "same jump zero corrupt cut source wait topography renew size".split())


@given(st.lists(STEPS, max_size=40))
def test_the_shortcut_for_repeated_headers_changes_no_result(steps):
    def outcome(remember):
        with Network() as network, pytest.MonkeyPatch.context() as patch:
            if not remember:
                patch.setattr(receiver.Receiver, "_remember", lambda *_: None)
            got, events = [], []
            session = network.session("10.0.0.2", echo=False, etb_topo_count=1, on_event=events.append)
            subscription = session.subscribe(1, timeout=0.1, callback=got.append)
            sequence = 0
            for step in steps:
                sequence = 0 if step == "zero" else sequence + {"same": 0, "jump": 5}.get(step, 1)
                data = b"longer data" if step == "size" else b"data"
                datagram = trdp.encode(trdp.Pdu(com_id=1, sequence=sequence, etb_topo_count=1, data=data))
                datagram = {"corrupt": datagram[:36] + bytes(8), "cut": datagram[:-1]}.get(step, datagram)
                if step == "topography":
                    session.set_topography(etb_topo_count=3 - session.etb_topo_count, op_trn_topo_count=0)
                if step == "renew":
                    subscription.set_topography(etb_topo_count=sequence % 3, op_trn_topo_count=0)
                network.inject(datagram, source=f"10.0.0.{8 + (step == 'source')}", destination="10.0.0.2")
                network.run(0.2 if step == "wait" else 0.01)
            return [(each.source, each.sequence, each.data) for each in got], events, session.counters()

    assert outcome(True) == outcome(False)


def test_shortcuts_are_forgotten_at_their_limit(network, b):
    subscription = b.subscribe(1, queue=0)
    for n in range(receiver.MAX_SHORTCUTS + 1):
        datagram = trdp.encode(trdp.Pdu(com_id=1, sequence=n, service_id=n))
        network.inject(datagram, source="10.0.0.9", destination="10.0.0.2")
    network.run(0.001)
    assert subscription.counters()["received"] == receiver.MAX_SHORTCUTS + 1
    assert sum(map(len, b._receiving.receiver._shortcuts.values())) == 1


@pytest.mark.parametrize(("after", "missed", "restarts"), [(60, 50, 0), (50_000, 0, 1)])
def test_a_silence_is_loss_only_if_the_counter_fits_the_senders_pace(
    network, b, inject, after, missed, restarts
):
    subscription = b.subscribe(1, timeout=0.1)
    for sequence in range(10):
        inject(sequence)
        network.run(0.01)
    network.run(0.5)
    inject(after)
    assert subscription.counters().items() >= {"missed": missed, "restarts": restarts}.items()


@pytest.mark.parametrize("kind", ["Pr", "Pe"])
def test_a_request_or_an_error_is_delivered_but_does_not_pass_for_data(network, b, inject, taken, kind):
    subscription = b.subscribe(1, timeout=0.1, timeout_behavior="keep")
    inject(data=b"data")
    network.run(0.2)
    inject(type=kind, reply_com_id=9)
    assert [telegram.type for telegram in taken(subscription)] == ["Pd", kind]
    assert (subscription.latest.data, subscription.latest.valid) == (b"data", False)
