"""The sending rules and the pull pattern, on the virtual clock."""

import itertools
from collections import Counter

import pytest

import trdp
from trdp.core import sending
from trdp.engine.outbox import Phases

MS = 1_000_000


def test_a_publisher_keeps_its_cycle_and_put_does_not_disturb_it(network, a, b, taken):
    subscription, publisher = b.subscribe(1), a.publish(1, "10.0.0.2", cycle=0.01, data=b"old")
    network.run(0.015)
    publisher.put(b"newer")
    network.run(0.02)
    telegrams = taken(subscription)
    assert [(each.sequence, each.data) for each in telegrams] == list(
        enumerate([b"old"] * 2 + [b"newer"] * 2)
    )
    assert {y.received_ns - x.received_ns for x, y in itertools.pairwise(telegrams)} == {10 * MS}


def test_com_id_0_and_empty_data_are_values_and_the_size_may_change(a, b):
    subscription, publisher = b.subscribe(0), a.publish(0, "10.0.0.2", cycle=0.01)
    for size in (0, 1432, 3, 0):
        publisher.put(b"x" * size)
        assert subscription.recv(1).data == b"x" * size


def test_data_that_is_too_long_is_refused_and_the_old_data_stays(a, b):
    subscription, publisher = b.subscribe(1), a.publish(1, "10.0.0.2", cycle=0.01, data=b"old")
    with pytest.raises(trdp.ParameterError, match=r"1433 bytes.*at most 1432.*message data"):
        publisher.put(bytes(1433))
    assert subscription.recv(1).data == b"old"


@pytest.mark.parametrize(
    ("header", "seen", "most"),
    [("tsn16", ("tsn16", "plain"), 1456), ("tsn20", ("tsn20", "plain"), 1452), ("pt", ("pd", "Pt"), 1432)],
)
def test_each_tsn_header_is_sent_as_chosen_up_to_what_the_mtu_allows(a, b, header, seen, most):
    subscription = b.subscribe(1, group="239.1.1.3", vlan=10)
    publisher = a.publish(1, "239.1.1.3", tsn=trdp.TsnStream(vlan=10, header=header))
    publisher.send(bytes(most))
    telegram = subscription.recv(1)
    assert (telegram.format, telegram.type, len(telegram.data)) == (*seen, most)
    with pytest.raises(trdp.ParameterError):
        publisher.send(bytes(most + 1))


def test_tsn_slots_keep_their_phase_from_base_time_0(network, a):
    network.run(0.0123456)
    sent = network.capture()
    a.publish(1, "239.1.1.3", cycle=0.001, tsn=trdp.TsnStream(offset=50e-6, base_time_ns=0), count=5)
    network.run(1)
    assert [datagram.sent_ns % MS for datagram in sent] == [50_000] * 5


def test_a_telegram_on_demand_leaves_at_its_instant_and_a_past_one_is_reported(network, a):
    sent, now_ns = network.capture(), a.now_ns()
    publisher = a.publish(1, "239.1.1.3", tsn=trdp.TsnStream())
    publisher.send(b"second", at_ns=now_ns + 2 * MS)
    publisher.send(b"first", at_ns=now_ns + MS)
    with pytest.raises(trdp.LaunchError, match="passed 1ms ago"):
        publisher.send(b"past", at_ns=now_ns - MS)
    publisher.close()
    pdus = [(each.sent_ns - now_ns, trdp.decode(each.data)) for each in sent]
    assert [(at, pdu.sequence, pdu.data) for at, pdu in pdus] == [(MS, 0, b"first"), (2 * MS, 1, b"second")]
    assert publisher.counters()["missed_by_reason"] == {"launch_in_past": 1}


def test_many_publishers_are_spread_evenly_over_their_cycle(network, a):
    sent = network.capture()
    for com_id in range(100):
        a.publish(com_id, "239.1.1.1", cycle=0.01)
    network.run(0.0099)
    assert list(Counter(datagram.sent_ns for datagram in sent).values()) == [10] * 10


def test_slots_keep_their_shift_and_a_freed_group_is_used_again():
    phases, cycle_ns, now_ns = Phases(350_000), 4_000_000, 1_000_100_000
    slots = [phases.take(cycle_ns, now_ns) for _ in range(4)]
    assert slots == [1_000_350_000, 1_001_350_000, 1_002_350_000, 1_003_350_000]
    phases.give_back(cycle_ns, slots[2] + 7 * cycle_ns)
    assert phases.take(cycle_ns, now_ns) == slots[2]


def test_a_publisher_falls_silent_when_its_data_is_too_old(network, a, b):
    subscription, publisher = b.subscribe(1), a.publish(1, "10.0.0.2", cycle=0.01, max_age=0.025)
    network.run(0.095)
    assert (publisher.counters()["sent"], publisher.counters()["stale"]) == (3, 7)
    publisher.put(b"alive")
    network.run(0.01)
    assert (subscription.latest.sequence, subscription.latest.data) == (3, b"alive")


def test_the_producer_runs_its_lead_before_each_slot_and_may_raise(network, a, b, taken, caplog):
    calls, subscription = [], b.subscribe(1)

    def producer(launch_ns):
        calls.append(launch_ns - network.now_ns)
        return bytes([6 // (len(calls) - 3) % 256])

    a.publish(1, "10.0.0.2", cycle=0.01, producer=producer, producer_lead=0.003)
    network.run(0.045)
    assert calls == [3 * MS] * 4
    assert [telegram.data[0] for telegram in taken(subscription)] == [253, 250, 250, 6]
    assert "ZeroDivisionError" in caplog.text


def test_a_redundancy_group_starts_silent_and_restarts_its_counter_as_leader(network, a, b, taken):
    grouped, plain = b.subscribe(1), b.subscribe(2)
    a.publish(1, "10.0.0.2", cycle=0.01, redundancy_group=7)
    a.publish(2, "10.0.0.2", cycle=0.01)
    b.pull(1, "10.0.0.1")
    network.run(0.025)
    assert taken(grouped) == [] and not a.is_leader(7)
    for _ in range(2):
        a.set_leader(7)
        network.run(0.03)
        a.set_leader(7, False)
        network.run(0.03)
        assert [telegram.sequence for telegram in taken(grouped)] == [0, 1, 2]
    assert [telegram.sequence for telegram in taken(plain)] == list(range(15))
    with pytest.raises(trdp.ParameterError):
        a.set_leader(0, False)


def test_stale_topography_silences_a_publisher_until_it_is_renewed(network, a, events):
    a.set_topography(etb_topo_count=1, op_trn_topo_count=2)
    fixed = a.publish(1, "239.1.1.1", cycle=0.01, etb_topo_count=1, op_trn_topo_count=2)
    a.publish(2, "239.1.1.1", cycle=0.01, topography=True)
    a.publish(3, "239.1.1.1", cycle=0.01)
    sent = network.capture()

    def on_the_wire():
        sent.clear()
        network.run(0.02)
        return {pdu.com_id: pdu.op_trn_topo_count for pdu in (trdp.decode(each.data) for each in sent)}

    assert on_the_wire() == {1: 2, 2: 2, 3: 0}
    a.set_topography(etb_topo_count=1, op_trn_topo_count=5)
    assert on_the_wire() == {2: 5, 3: 0}
    assert (events[-1].kind, events[-1].com_id) == ("topography_mismatch", 1)
    with pytest.raises(trdp.TopographyError):
        fixed.send()
    fixed.set_topography(etb_topo_count=1, op_trn_topo_count=5)
    assert on_the_wire() == {1: 5, 2: 5, 3: 0}


def test_each_pull_has_a_new_counter_its_own_destination_and_one_reply(network, a, b, taken):
    c = network.session("10.0.0.3")
    a.publish(2, "10.0.0.2", data=b"a")
    c.publish(2, "10.0.0.2", data=b"c")
    replies, requests, sent = b.subscribe(2), a.subscribe(1), network.capture()
    for host in (1, 3, 1):
        b.pull(1, f"10.0.0.{host}", b"ask", reply_com_id=2)
        network.run(1)
    assert [(each.type, each.sequence, each.data) for each in taken(replies)] == [
        ("Pp", 0, b"a"),
        ("Pp", 0, b"c"),
        ("Pp", 1, b"a"),
    ]
    assert [(each.type, each.sequence, each.data) for each in taken(requests)] == [
        ("Pr", 0, b"ask"),
        ("Pr", 2, b"ask"),
    ]
    assert len(sent) == 6


def test_a_requester_in_the_group_that_it_asks_sets_off_nothing(network, a, b):
    for session in (a, b):
        session.subscribe(1, group="239.1.1.1")
    a.publish(1, "239.1.1.1", data=b"once")
    sent = network.capture()
    b.pull(1, "239.1.1.1", reply_address="239.1.1.1")
    network.run(10)
    assert b.subscriptions[1].recv(0).data == b"once"
    assert [(trdp.decode(each.data).type, each.destination) for each in sent] == [
        ("Pr", "239.1.1.1"),
        ("Pp", "239.1.1.1"),
    ]


def test_each_pull_clears_the_timeout_and_arms_a_fresh_one(network, b):
    subscription = b.subscribe(2, timeout=0.1)
    for count in (1, 2, 3):
        network.run(0.099)
        assert not subscription.timed_out
        network.run(0.5)
        assert subscription.timed_out and subscription.counters()["timeouts"] == count
        b.pull(2, "10.0.0.7")


def test_a_request_with_no_reply_fields_and_a_stuck_counter_is_answered_each_time(network, b, inject):
    b.publish(1, "239.1.1.1", data=b"here")
    sent = network.capture()
    inject(5, type="Pr")
    inject(5, type="Pr")
    inject(com_id=99, type="Pr")
    assert [each.destination for each in sent if each.source == "10.0.0.2"] == ["10.0.0.9"] * 2
    assert b.counters()["receive"]["dropped"] == {"no_publisher": 1}


@pytest.mark.parametrize(
    ("setting", "answered"), [("any", ["10.0.0.9", "10.0.0.66"]), ("requester", ["10.0.0.9"]), ("off", [])]
)
def test_where_pull_replies_may_be_aimed(network, inject, setting, answered):
    session = network.session("10.0.0.2", pull_replies=setting)
    session.subscribe(5)
    session.publish(1, "239.1.1.1")
    sent = network.capture()
    for address in ("10.0.0.9", "10.0.0.66", "127.0.0.1", "255.255.255.255"):
        inject(type="Pr", reply_address=address)
    assert [each.destination for each in sent if each.source == "10.0.0.2"] == answered
    assert session.counters()["receive"]["dropped"] == {"pull_refused": 4 - len(answered)}


def test_publishers_are_found_by_name_or_com_id(a):
    door = a.publish(1, "239.1.1.1", name="Door")
    assert a.publishers["Door"] is a.publishers[1] is door and list(a.publishers) == [1]
    door.close()
    assert "Door" not in a.publishers
    with pytest.raises(trdp.ClosedError):
        door.put(b"")


def test_one_publisher_too_many_is_refused(a):
    for com_id in range(sending.MAX_PUBLISHERS):
        a.publish(com_id, "239.1.1.1")
    with pytest.raises(trdp.LimitError):
        a.publish(1, "239.1.1.1")


def test_the_counter_of_the_oldest_pulled_com_id_restarts_beyond_the_limit(network, a):
    for com_id in range(sending.MAX_PULLED + 1):
        a.pull(com_id, "10.0.0.7")
    sent = network.capture()
    a.pull(5, "10.0.0.7")
    a.pull(0, "10.0.0.7")
    assert [trdp.decode(each.data).sequence for each in sent] == [1, 0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cycle": 49e-6}, "at least 50us"),
        ({"cycle": "10ms"}, "give seconds"),
        ({"data": "text"}, "give bytes"),
        ({"qos": 8}, "0 to 7"),
        ({"qos": 5, "tsn": trdp.TsnStream()}, "PCP"),
        ({"producer": print}, "needs a cycle"),
        ({"send_time": True, "data": b"1234"}, "first 8"),
    ],
)
def test_a_bad_option_is_refused_and_leaves_nothing_behind(a, options, words):
    with pytest.raises(trdp.ParameterError, match=words):
        a.publish(1, "239.1.1.1", **options)
    assert not a.publishers


def test_a_schedule_sets_the_slots_and_refuses_what_contradicts_it(network):
    schedule = trdp.tsn.plan(
        streams=[{"com_id": n, "period": "2ms", "size": 8, "pcp": 6, "vlan": 10} for n in (1, 2)]
    )
    session, sent = network.session("10.0.0.1", schedule=schedule), network.capture()
    publisher = session.publish(2, "239.1.1.3", tsn=trdp.TsnStream(), count=3)
    network.run(1)
    assert [(each.sent_ns % (2 * MS), each.vlan) for each in sent] == [(schedule.stream(2).offset_ns, 10)] * 3
    with pytest.raises(trdp.ParameterError, match="holds 8"):
        publisher.put(bytes(9))
    with pytest.raises(trdp.ParameterError, match="schedule says"):
        session.publish(1, "239.1.1.3", cycle=0.001, tsn=trdp.TsnStream())
    with pytest.raises(trdp.ParameterError, match="no place for ComId 3"):
        session.publish(3, "239.1.1.3", cycle=0.002, tsn=trdp.TsnStream(pcp=6))


def test_a_closed_session_refuses_everything_and_keeps_its_counters(network, a):
    a.publish(1, "239.1.1.1", cycle=0.01, count=3)
    network.run(1)
    a.close()
    a.close()
    for call in (lambda: a.publish(1, "239.1.1.1"), lambda: a.subscribe(1), lambda: a.pull(1, "10.0.0.2")):
        with pytest.raises(trdp.ClosedError):
            call()
    assert a.counters()["send"]["sent"] == 3


def test_a_new_follower_drops_the_telegram_that_was_waiting(network, a):
    a.set_leader(1)
    publisher, sent = a.publish(1, "239.1.1.3", tsn=trdp.TsnStream(), redundancy_group=1), network.capture()
    publisher.send(at_ns=a.now_ns() + MS)
    a.set_leader(1, False)
    network.run(1)
    assert (sent, publisher.counters()["skipped"]) == ([], 1)


@pytest.mark.parametrize("address", ["10.0.0.255", "255.255.255.255"])
def test_broadcast_is_refused(a, address):
    with pytest.raises(trdp.ParameterError, match="multicast group"):
        a.publish(1, address)


def test_a_frame_or_an_offset_that_does_not_fit_its_window_is_refused(network):
    window = {"start": "50us", "length": "50us", "pcp": [7]}
    schedule = trdp.tsn.plan(cycle="1ms", windows=[window], link_speed="100Mb/s")
    session = network.session("10.0.0.1", schedule=schedule)
    publisher = session.publish(
        1, "239.1.1.3", cycle=0.001, tsn=trdp.TsnStream(offset=50e-6), data=bytes(500)
    )
    with pytest.raises(trdp.ParameterError, match="lengthen the window"):
        publisher.put(bytes(600))
    with pytest.raises(trdp.ParameterError, match="500us is in no window of PCP 7"):
        session.publish(2, "239.1.1.3", cycle=0.001, tsn=trdp.TsnStream(offset=500e-6))
