"""Two planes on the virtual clock: each telegram once, whatever one plane does, and the truth about each."""

import random

import pytest

from trdp import Pdu, TsnStream, decode, encode
from trdp.engine.planes import MAX_HISTORY, MAX_SKEW_NS, MergedRun
from trdp.engine.sequence import Verdict
from trdp.testing import Faults

SENDER, RECEIVER, THIRD = ([f"10.0.1.{host}", f"10.0.2.{host}"] for host in (1, 2, 3))
GROUP = "239.1.1.1"
WRAP = 1 << 32
KINDS = {
    "v1": {},
    "tsn16": {"tsn": TsnStream(vlan=10)},
    "tsn20": {"tsn": TsnStream(header="tsn20")},
    "pt": {"tsn": TsnStream(header="pt")},
}


class Rig:
    def __init__(self, network, **options):
        self.network, self.events, self.got = network, [], []
        self.session = network.session(RECEIVER, on_event=self.events.append)
        self.subscription = self.session.subscribe(1, group=GROUP, callback=self.got.append, **options)

    @property
    def sequences(self):
        return [telegram.sequence for telegram in self.got]

    @property
    def news(self):
        return [(event.kind, event.interface) for event in self.events]

    def copy(self, plane, sequence, data=b""):
        datagram = encode(Pdu(com_id=1, sequence=sequence % WRAP, data=data))
        self.network.inject(datagram, source=SENDER[plane], destination=GROUP, plane=plane)

    def play(self, script):
        """`a5 b5`: counter 5 on the first plane, and 1 ms later on the second."""
        for word in script.split():
            self.copy("ab".index(word[0]), int(word[1:]))
            self.network.run(0.001)
        return self.sequences


@pytest.fixture(params=KINDS)
def stream(request, network):
    """A rig that gets 1,000 telegrams at 1 ms."""
    options = KINDS[request.param]
    rig = Rig(network, timeout=0.05, vlan=options["tsn"].vlan if options else None)
    network.session(SENDER).publish(1, GROUP, cycle=0.001, count=1000, **options)
    return rig


def test_both_copies_are_the_same_and_leave_together(network, stream):
    sent = network.capture()
    network.run(1.01)
    a, b = ([(each.sent_ns, each.data) for each in sent if each.plane == plane] for plane in (0, 1))
    assert a == b and [decode(data).sequence for _, data in a] == stream.sequences == list(range(1000))
    assert stream.session.counters()["planes"] == {
        "eth0": {"alive": True, "received": 1000, "first": 1000, "missed": 0},
        "eth1": {"alive": True, "received": 1000, "first": 0, "missed": 0},
    }
    assert (stream.subscription.counters()["duplicates"], stream.events) == (1000, [])


@pytest.mark.parametrize("slow", [0, 1])
def test_each_plane_cut_in_turn_with_one_delayed(network, stream, slow):
    network.impair(Faults(delay=0.0075), plane=slow)
    for plane in 0, 1:
        network.run(0.2)
        with network.cut(plane=plane):
            network.run(0.2)
            assert not stream.session.counters()["planes"][f"eth{plane}"]["alive"]
    network.run(0.21)
    assert sorted(stream.sequences) == list(range(1000))
    assert stream.news == [(kind, name) for name in ("eth0", "eth1") for kind in ("plane_down", "plane_up")]
    assert (stream.subscription.counters()["missed"], stream.subscription.latest.sequence) == (0, 999)


def test_only_what_both_planes_lose_is_missed(network):
    rig = Rig(network)
    network.impair(Faults(seed=1, loss=0.2, jitter=0.004, start=0.001, stop=1.99))
    network.session(SENDER).publish(1, GROUP, cycle=0.001, count=2000)
    network.run(2.1)
    assert len(set(rig.sequences)) == len(rig.sequences) == 2000 - rig.subscription.counters()["missed"]
    assert 2000 - len(rig.sequences) == pytest.approx(2000 * 0.2 * 0.2, rel=0.3)
    assert rig.events == []


def test_a_late_first_copy_is_delivered_but_is_never_the_latest(network):
    rig = Rig(network)
    assert rig.play("a1 b1 a3 b2") == [1, 3, 2]
    assert (rig.subscription.latest.sequence, rig.got[-1].interface) == (3, "eth1")


def test_the_history_window_has_an_edge(network):
    rig = Rig(network)
    assert rig.play(f"a1 b1 a{MAX_HISTORY + 2} b2 b3") == [1, MAX_HISTORY + 2, 3]
    assert rig.subscription.counters()["dropped"] == {"out_of_order": 1}


@pytest.mark.parametrize(
    ("script", "expected", "restarts"),
    [
        pytest.param("a0 a1 b0 b1 a2", [0, 1, 2], 0, id="a second 0 is no restart"),
        pytest.param("a-2 a-1 b-2 a0 b-1 a1 b0 b1", [WRAP - 2, WRAP - 1, 0, 1], 0, id="wrap"),
        pytest.param("a-2 b-2 a1 b-1 b0 b1", [WRAP - 2, 1, WRAP - 1, 0], 0, id="wrap inside a gap"),
        pytest.param("a50 b50 a0 b0 b1 a1", [50, 0, 1], 1, id="restart"),
        pytest.param("a50 b50 a51 a52 a0 b51 a1 b52 b0 b1 b2", [50, 51, 52, 0, 1, 2], 1, id="one trails"),
        pytest.param("a50 b50 a0 b1 a1 b2", [50, 0, 1, 2], 1, id="the slow plane loses the 0"),
        pytest.param("a50 b50 a1 b0 b1 a2 a3", [50, 0, 1, 2, 3], 1, id="the fast plane loses the 0"),
        pytest.param("a50 a51 a0 b50 a1 b51 b0 a2", [50, 51, 0, 1, 2], 1, id="slow plane not yet heard"),
        pytest.param("a1 b1 a50 a0 a1 a2 a3 b3 b4", [1, 50, 0, 1, 2, 3, 4], 1, id="dead plane comes back"),
        pytest.param("a50 b50 a0 b0 a1 b1 b0 a0", [50, 0, 1, 0], 2, id="twice"),
        pytest.param("a50 b50 a51 a0 b51 a1 a0 b0 b1 b0 a1", [50, 51, 0, 1, 0, 1], 2, id="twice, trailing"),
    ],
)
def test_restarts_and_the_wrap(network, script, expected, restarts):
    rig = Rig(network)
    assert rig.play(script) == expected
    counters = rig.subscription.counters()
    assert counters["restarts"] == restarts


def test_after_a_timeout_any_counter_is_a_restart(network):
    rig = Rig(network, timeout=0.1)
    rig.play("a50 b50")
    network.run(0.2)
    assert rig.play("a7 a8 b7 b8 b9") == [50, 7, 8, 9]


def test_a_plane_that_trails_by_more_than_the_timeout_repeats_nothing(network):
    rig = Rig(network, timeout=0.01)
    rig.play("a0 a1 a2")
    network.run(0.1)
    assert rig.play("b0 b1 b2 b3") == [0, 1, 2, 3]


def test_a_copy_that_trails_too_long_is_taken_for_a_restart(network):
    rig = Rig(network)
    rig.play("a5")
    network.run(MAX_SKEW_NS / 1e9)
    assert rig.play("b5") == [5, 5]


def test_random_skew_cuts_and_restarts():
    """A 20 ms cycle, one plane up to 8 cycles behind, and at least one good plane for every telegram."""
    cycle_ns = 20_000_000
    for seed in range(300):
        chance = random.Random(seed)
        delays = chance.sample([0, chance.randrange(8 * cycle_ns)], 2)
        sequence, age, dead, owed, copies = chance.choice([0, 700, WRAP - 60]), 0, None, [], []
        for n in range(400):
            if chance.random() < 0.03:
                dead = chance.choice([None, 0, 1])
            if restart := (age > 60 and 60 < sequence < 1000 and chance.random() < 0.02):
                sequence = age = 0
                # Counters cannot order two lives, so what is in flight on one plane alone may be lost.
                del owed[-9:]
            copies += [(n * cycle_ns + delays[plane], plane, sequence, n) for plane in {0, 1} - {dead}]
            owed += [n] * (restart or age > 8)
            sequence, age = (sequence + 1) % WRAP, age + 1
        (at_ns, plane, sequence, n), *rest = sorted(copies)
        run, got = MergedRun(sequence, plane, at_ns), [n]
        for at_ns, plane, sequence, n in rest:
            verdict, _ = run.judge(sequence, plane, at_ns, 50 * cycle_ns)
            got += [n] * (verdict not in (Verdict.DUPLICATE, Verdict.OUT_OF_ORDER))
        assert len(got) == len(set(got)) and set(owed) <= set(got), f"seed {seed}"


def test_a_plane_that_never_worked_is_reported(network, stream):
    network.cut(plane=1)
    network.run(0.1)
    assert stream.news == [("plane_down", "eth1")]


def test_a_sender_that_stops_blames_no_plane(network, stream):
    network.run(3)
    assert stream.news == [("timeout", None)]


def test_a_sender_with_one_port_blames_no_plane(network):
    rig = Rig(network)
    network.session(SENDER).publish(1, GROUP, cycle=0.5)
    network.run(1)
    network.session(THIRD[0]).publish(1, GROUP, cycle=0.01)
    network.run(3)
    assert rig.events == [] and len(rig.got) > 300


def test_one_senders_dead_port_is_reported_although_the_plane_lives(network):
    rig = Rig(network)
    for device in SENDER, THIRD:
        network.session(device).publish(1, GROUP, cycle=0.01)
    network.run(0.1)
    with network.cut(source=THIRD[1]):
        network.run(2)
    network.run(0.1)
    assert rig.news == [("path_down", "eth1"), ("path_up", "eth1")]
    assert rig.events[0].com_id == 1 and THIRD[0] in rig.events[0].message

    # A whole plane is one event, and not one for each sender.
    with network.cut(plane=0):
        network.run(2)
    network.run(2)
    assert rig.news[2:] == [("plane_down", "eth0"), ("plane_up", "eth0")]


@pytest.mark.parametrize("second", ["10.0.2.1", "10.0.2.77"])
def test_unicast_and_the_source_filter_know_a_devices_two_addresses(network, second):
    twins = {} if second in SENDER else {SENDER[0]: second}
    subscription = network.session(RECEIVER, twins=twins).subscribe(1, source=SENDER[0])
    network.session([SENDER[0], second]).publish(1, RECEIVER[0], cycle=0.01, count=20)
    network.run(0.1)
    network.cut(plane=0)
    network.run(0.2)
    assert [subscription.recv(0).sequence for _ in range(20)] == list(range(20))
    assert subscription.counters()["received"] == 20 and subscription.latest.interface == "eth1"


@pytest.mark.parametrize("dead", [None, 0, 1])
def test_a_pull_is_answered_once(network, dead):
    network.session(SENDER).publish(1, RECEIVER[0], data=b"pull")
    asker = network.session(RECEIVER)
    subscription = asker.subscribe(1)
    if dead is not None:
        network.cut(plane=dead)
    for _ in range(3):
        asker.pull(1, SENDER[0])
        network.run(0.1)
    assert subscription.counters()["received"] == 3
