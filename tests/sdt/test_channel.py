"""Parameters, the two ends that a session makes from them, and the check of message data."""

import argparse
import dataclasses
import itertools
import uuid
from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from trdp import ParameterError, TrdpError, sdt
from trdp.cli._options import UsageError
from trdp.cli._sdt import add_sdt, sdt_from
from trdp.sdt._channel import PROBATION, Checker, Sealer

SAFE = sdt.Parameters(7, tx_period=0.01)


def changed(**changes):
    return dataclasses.replace(SAFE, **changes)


def established(parameters=SAFE, count=20):
    sealer, checker = Sealer(parameters, 0), Checker(parameters, 0)
    vdps = [sealer.seal(n.to_bytes(4)) for n in range(count)]
    assert [checker.sample(vdp) for vdp in vdps] == [None, *(vdp[:4] for vdp in vdps[1:])]
    assert (checker.safe, checker.reason) == (True, "ok")
    return sealer, checker, vdps


def reasons(checker, vdps):
    return [(checker.sample(vdp), checker.reason)[1] for vdp in vdps]


def test_from_nothing_to_safe_with_padding():
    sealer, checker = Sealer(SAFE, 0), Checker(changed(rx_period=timedelta(milliseconds=10)), 0)
    assert (checker.period_ns, checker.safe, sealer.tsn_type) == (10_000_000, False, "safe")
    assert reasons(checker, [None, sealer.seal(b"a")]) == ["no_data", "initial"]
    assert checker.sample(sealer.seal(b"a")) == b"a\0\0\0"


def test_a_frozen_source_is_a_timeout_after_n_rxsafe_samples():
    _, checker, vdps = established()
    assert reasons(checker, [vdps[-1]] * 6) == ["ok"] * 2 + ["timeout"] * 4


def test_a_new_topography_changes_the_sid_at_both_ends():
    sealer, checker, _ = established()
    checker.set_stc(5)
    assert reasons(checker, [sealer.seal(b"")]) == ["safety_code"]
    sealer.set_stc(5)
    assert reasons(checker, [sealer.seal(b""), sealer.seal(b"")]) == ["initial", "ok"]


@pytest.mark.parametrize(("parameters", "stc"), [(SAFE, 0), (changed(stc=9), 5)])
def test_an_unchanged_sid_disturbs_nothing(parameters, stc):
    sealer, checker, _ = established(parameters)
    checker.set_stc(stc)
    assert checker.sample(sealer.seal(b"next")) == b"next"


def test_the_redundant_source_takes_over_without_losing_the_safe_state():
    _, checker, _ = established(changed(redundant_smi=8, n_guard=10))
    standby = Sealer(changed(smi=8), 0)
    assert [(checker.sample(standby.seal(b"data")), checker.safe) for _ in range(2)] == [
        (None, True),
        (b"data", True),
    ]


def test_old_vdps_after_a_timeout_fool_a_bare_sink_but_not_a_subscription():
    _, checker, vdps = established()
    replay = [vdps[-1]] * 3 + vdps[5 : 5 + 1 + PROBATION]
    sink = sdt.Sink(*SAFE.sids(0), rx_period=0.01, tx_period=0.01)
    assert [sink.sample(vdp).validity for vdp in vdps + replay][-1] is sdt.Validity.FRESH
    assert [checker.sample(vdp) for vdp in replay] == [None] * len(replay)
    assert (checker.safe, checker.reason, checker.counters()["rewound"]) == (False, "rewound", PROBATION)


def test_a_restarted_source_is_believed_after_its_probation():
    _, checker, vdps = established(count=100)
    restarted = Sealer(SAFE, 0)
    seen = reasons(checker, [vdps[-1]] * 3 + [restarted.seal(b"") for _ in range(PROBATION + 3)])
    assert seen[3:] == ["initial", *["rewound"] * PROBATION, "ok", "ok"]


@given(st.lists(st.binary(max_size=64), max_size=10), st.booleans())
def test_arbitrary_bytes_are_never_fresh(junk, several):
    checker = Checker({0: changed(protocol=4)} if several else SAFE, 0)
    assert not any(checker.sample(vdp) is not None or checker.safe for vdp in junk)


def test_a_perfect_source_stays_safe_at_any_phase_unless_there_is_a_warning(caplog):
    for rx, tx, n_rxsafe in itertools.product((1, 2, 3, 10), (1, 2, 3, 5, 7, 10), (1, 2, 3, 5, 16)):
        parameters = changed(rx_period=rx, tx_period=tx, n_rxsafe=n_rxsafe)
        for phase in range(tx):
            caplog.clear()
            sealer, checker = Sealer(parameters, 0), Checker(parameters, 0)
            assert len(caplog.records) == len(parameters.warnings)
            vdps = [sealer.seal(b"data") for _ in range(60 * rx // tx + 2)]
            seen = reasons(checker, (vdps[(n * rx + phase) // tx] for n in range(60)))
            if not parameters.warnings:
                assert set(seen[tx + 1 :]) == {"ok"}, (rx, tx, n_rxsafe, phase)
            elif "never" in parameters.warnings[0] and phase == 0:
                assert "ok" not in seen, (rx, tx, n_rxsafe)


def test_a_window_of_one_is_warned_about_with_a_remedy_that_works():
    assert "raise n_rxsafe to 5 or more" in changed(rx_period=0.004).warnings[0]
    assert changed(rx_period=0.004, n_rxsafe=5).warnings == SAFE.warnings == sdt.Parameters(1).warnings == []


@pytest.mark.parametrize(
    "wrong",
    [
        {"smi": -1},
        {"redundant_smi": 7},
        {"version": 0},
        {"sub_version": 256},
        {"consist_uuid": "text"},
        {"consist_uuid": bytes(15)},
        {"stc": 1 << 32},
        {"tx_period": 0},
        {"rx_period": "1s"},
        {"n_rxsafe": 0},
        {"n_guard": 0},
        {"cm_thr": 0},
        {"lmi_max": 0},
        {"protocol": 3},
        {"variant": 1},
        {"variant": 3, "protocol": 4},
        {"safe_func_id": 1 << 16, "protocol": 4},
        {"truncate_uuid": True, "protocol": 4},
        {"make_sid": 5},
        {"make_sid": lambda smi, stc: sdt.SidV4(1)},
    ],
    ids=lambda wrong: next(iter(wrong)),
)
def test_bad_parameters_are_refused_by_name(wrong):
    with pytest.raises(ParameterError, match=next(iter(wrong))):
        changed(**wrong)


def test_a_sink_needs_a_period_and_real_parameters():
    with pytest.raises(ParameterError, match="give tx_period"):
        Checker(sdt.Parameters(1), 0)
    with pytest.raises(ParameterError, match=r"give a trdp\.sdt\.Parameters"):
        Sealer(7, 0)


def test_each_message_stands_alone():
    vdp = sdt.seal_message(SAFE, 3, b"ping")
    assert vdp == sdt.Source(sdt.sid(7, bytes(16), 3), ssc=0).seal(b"ping")
    assert (
        sdt.open_message(SAFE, 3, vdp) == sdt.open_message(changed(smi=6, redundant_smi=7), 3, vdp) == b"ping"
    )


@pytest.mark.parametrize(
    ("vdp", "reason", "words"),
    [
        (b"ping", "size", "4 bytes"),
        (b"ping" + bytes(16), "safety_code", "does not use SDT"),
        (sdt.seal_message(changed(smi=8), 0, b"ping"), "safety_code", "another SMI"),
        (sdt.seal_message(SAFE, 1, b"ping"), "safety_code", "topography"),
        (sdt.seal_message(changed(version=2), 0, b"ping"), "version", "2, not 1"),
    ],
)
def test_a_bad_message_says_why(vdp, reason, words):
    with pytest.raises(TrdpError, match=words) as caught:
        sdt.open_message(SAFE, 0, vdp)
    assert caught.value.reason == reason


def test_an_all_zero_message_is_not_safe_even_under_the_sid_that_fits_it():
    with pytest.raises(sdt.SdtError):
        sdt.open_message(changed(make_sid=lambda smi, stc: 0), 0, bytes(20))


def from_options(text, cycle_ns=None):
    parser = argparse.ArgumentParser()
    add_sdt(parser)
    return sdt_from(parser.parse_args(text.split()), cycle_ns)


def test_command_line_options():
    consist = uuid.UUID(int=5)
    assert from_options("") is None
    assert from_options("--sdt-smi 7", 10_000_000) == SAFE
    assert from_options("--sdt-smi 0").tx_period == 0.01
    assert from_options(
        f"--sdt-smi 7 --sdt-tx-period 10ms --sdt-protocol v4-short --sdt-consist-uuid {consist} --sdt-stc 0",
        1,
    ) == changed(protocol=4, variant=1, consist_uuid=consist, stc=0)
    with pytest.raises(UsageError, match="--sdt-version needs --sdt-smi"):
        from_options("--sdt-version 2")
    with pytest.raises(UsageError, match="SDTv4"):
        from_options("--sdt-smi 7 --sdt-safe-func-id 1")
