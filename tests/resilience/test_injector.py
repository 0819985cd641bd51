"""Each fault does to a stream what its name says."""

import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from trdp import DecodeError, ParameterError, Pdu, decode, encode, sdt
from trdp.engine import faults as module
from trdp.engine.faults import PROBABILITIES, Faults, Injector

CYCLE = 10_000_000


def telegram(n, com_id=1, **more):
    return encode(Pdu(**{"com_id": com_id, "sequence": n, "data": n.to_bytes(4)} | more))


def drain(injector, until_ns=1 << 62):
    while injector.deadline_ns is not None and (at := injector.deadline_ns) <= until_ns:
        yield from ((at, datagram) for datagram, _ in injector.due(at))


def through(faults, count=1000, make=telegram):
    """(instant, datagram) of all that leaves, and the counters."""
    injector, out = Injector(faults), []
    for n in range(count):
        injector.feed(make(n), n * CYCLE, None)
        out += drain(injector, (n + 1) * CYCLE - 1)
    out += drain(injector)
    return out, injector.counters()


def sequences(out):
    return [decode(datagram).sequence for _, datagram in out]


def payloads(out):
    return [int.from_bytes(decode(datagram).data) for _, datagram in out]


def test_no_faults_change_nothing():
    assert through(Faults())[0] == [(n * CYCLE, telegram(n)) for n in range(1000)]


def test_a_seed_repeats_and_another_differs():
    def run(seed):
        return through(Faults(seed=seed, jitter=0.02, **dict.fromkeys(PROBABILITIES, 0.05)))

    assert run(1) == run(1) != run(2)


def test_a_stream_meets_the_same_faults_whatever_runs_beside_it_but_its_twin_does_not():
    faults = Faults(loss=0.5)
    injector = Injector(faults)
    for n in range(200):
        injector.feed(telegram(n, com_id=2), n, "other")
        injector.feed(telegram(n), n, "a")
        injector.feed(telegram(n), n, "b")
    out = injector.due(200)
    a, b = ([datagram for datagram, tag in out if tag == plane] for plane in "ab")
    assert a == [datagram for _, datagram in through(faults, 200)[0]] != b


@pytest.mark.parametrize(("burst", "mean_run"), [(1, 1.11), (5, 5)])
def test_loss_has_its_share_and_its_runs(burst, mean_run):
    out, counters = through(Faults(loss=0.1, loss_burst=burst), 20_000)
    runs = [b - a - 1 for a, b in itertools.pairwise(sequences(out)) if b - a > 1]
    assert 20_000 - len(out) == counters["loss"] == pytest.approx(2000, rel=0.15)
    assert sum(runs) / len(runs) == pytest.approx(mean_run, rel=0.15)


def test_duplication_and_babble_add_copies():
    assert sequences(through(Faults(duplication=1), 3)[0]) == [0, 0, 1, 1, 2, 2]
    out, counters = through(Faults(babble=3), 2)
    assert [at for at, _ in out] == [n * CYCLE // 4 for n in range(8)]
    assert (sequences(out), counters["babble"]) == ([0] * 4 + [1] * 4, 6)


def test_repetition_sends_an_earlier_telegram():
    seen = sequences(through(Faults(repetition=1))[0])
    assert seen[1::2] == list(range(1, 1000))
    assert {n - old for n, old in zip(seen[1::2], seen[2::2], strict=True)} == set(range(1, 17))


def test_insertion_adds_a_well_formed_stranger():
    out, _ = through(Faults(insertion=1), 3)
    assert sequences(out) == [0, 1, 1, 2, 2, 3]
    assert payloads(out)[::2] == [0, 1, 2] and min(payloads(out)[1::2]) > 3


def test_resequencing_lets_the_successor_overtake():
    out, counters = through(Faults(resequencing=1, start=0.02, stop=0.03), 5)
    assert (sequences(out), counters["resequencing"]) == ([0, 1, 3, 2, 4], 1)


def test_corruption_flips_one_to_three_bits_of_data_or_header():
    assert {(n ^ got).bit_count() for n, got in enumerate(payloads(through(Faults(corruption=1))[0]))} == {
        1,
        2,
        3,
    }
    for _, datagram in through(Faults(header_corruption=1, renumber=True))[0]:
        with pytest.raises(DecodeError):
            decode(datagram)


def test_masquerade_keeps_the_trailer_plausible():
    source = sdt.Source(1)
    vdps = [source.seal(b"mine") for _ in range(50)]
    out, _ = through(Faults(masquerade=1), 50, lambda n: telegram(n, data=vdps[n]))
    for vdp, (_, datagram) in zip(vdps, out, strict=True):
        forged = decode(datagram).data
        assert forged[:4] != vdp[:4] and forged[4:-4] == vdp[4:-4]


def test_delay_and_jitter_keep_the_order():
    out, _ = through(Faults(delay=0.005, jitter=0.03))
    delays = [at - n * CYCLE for n, (at, _) in enumerate(out)]
    assert sequences(out) == list(range(1000))
    assert 5e6 <= min(delays) < 10e6 and 33e6 < max(delays) <= 35e6


def test_a_stall_ends_in_a_burst_and_drift_grows():
    out, _ = through(Faults(stall=1, stall_time=0.035, start=0.01, stop=0.02), 6)
    assert [at / CYCLE for at, _ in out] == [0, 4.5, 4.5, 4.5, 4.5, 5]
    assert [at / CYCLE for at, _ in through(Faults(drift=0.5, start=0.01), 4)[0]] == [0, 1, 2.5, 4]


def test_omission_outage_crash_and_stuck():
    assert sequences(through(Faults(omit_every=3), 7)[0]) == [0, 1, 3, 4, 6]
    assert sequences(through(Faults(outages=[(0.01, 0.02), (0.05, 0.01)]), 7)[0]) == [0, 3, 4, 6]
    out, _ = through(Faults(start=0.03, crash=0.02, stop=0.06), 8)
    assert (sequences(out), payloads(out)) == ([0, 1, 2, 0, 1, 2], [0, 1, 2, 5, 6, 7])
    assert sequences(through(Faults(stuck=True, start=0.02, stop=0.05), 7)[0]) == [0, 1, 2, 2, 2, 5, 6]


@pytest.mark.parametrize(
    "form", [{}, {"format": "tsn16", "type": "safe"}, {"format": "tsn20", "type": "plain"}]
)
def test_renumbering_hides_faults_from_the_sequence_counter(form):
    faults = Faults(stuck=True, start=0.02, stop=0.05, renumber=True)
    out, _ = through(faults, 7, lambda n: telegram(n, **form))
    assert (sequences(out), payloads(out)) == (list(range(7)), [0, 1, 2, 2, 2, 5, 6])


def test_the_wireless_link_loses_and_jitters():
    out, counters = through(Faults.wireless(seed=3), 5000)
    assert 50 < counters["loss"] < 200 and counters["stall"]
    assert sequences(out) == sorted(sequences(out))


def test_other_com_ids_pass():
    out, _ = through(Faults(loss=1, com_ids=[0]), 4, lambda n: telegram(n, com_id=n % 2))
    assert sequences(out) == [1, 3]


@given(st.binary(max_size=200))
def test_what_is_not_trdp_passes_at_once(datagram):
    assert through(Faults(loss=1, delay=1), 1, lambda _: datagram)[0] == [(0, datagram)]


@pytest.mark.parametrize("size", [0, 1, 65388])
def test_every_fault_copes_with_any_size_of_message(size):
    faults = Faults(renumber=True, **dict.fromkeys(PROBABILITIES, 0.5))
    out, counters = through(faults, 40, lambda n: telegram(n, format="md", type="Mn", data=bytes(size)))
    extra = sum(counters[name] for name in ("duplication", "repetition", "insertion"))
    assert len(out) == counters["forwarded"] == 40 - counters["loss"] + extra


def test_held_datagrams_are_bounded_in_number():
    injector = Injector(Faults(delay=1, babble=module.MAX_BABBLE))
    for n in range(66):
        injector.feed(telegram(n), n, None)
    counters = injector.counters()
    assert (counters["held"], counters["overflow"]) == (module.MAX_HELD, 66 * 1001 - module.MAX_HELD)


def test_held_datagrams_are_bounded_in_bytes():
    injector = Injector(Faults(delay=1))
    big = telegram(0, format="md", type="Mn", data=bytes(60_000))
    for n in range(module.MAX_HELD_BYTES // len(big) + 1):
        injector.feed(big, n, None)
    assert injector.counters()["overflow"] == 1
    injector.due(1 << 40)
    injector.feed(big, 1 << 40, None)
    assert injector.counters()["held"] == 1


def test_streams_are_bounded():
    _, counters = through(Faults(), module.MAX_STREAMS + 1, lambda n: telegram(0, com_id=n))
    assert (counters["streams_forgotten"], counters["forwarded"]) == (1, module.MAX_STREAMS + 1)


@pytest.mark.parametrize(
    "wrong",
    [
        {"loss": 2},
        {"loss": "1%"},
        {"corruption": float("nan")},
        {"loss_burst": 0.5},
        {"loss_burst": 2, "loss": 0.9},
        {"delay": -1},
        {"stop": 1, "start": 1},
        {"babble": module.MAX_BABBLE + 1},
        {"outages": (1, 2)},
        {"com_ids": 5},
        {"seed": None},
    ],
    ids=str,
)
def test_bad_faults_are_refused_by_name(wrong):
    with pytest.raises(ParameterError, match=next(iter(wrong))):
        Faults(**wrong)
