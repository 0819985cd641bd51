"""SDTv2 against recordings of TCNOpen's library, step by step."""

import uuid

import pytest

from support import vectors
from trdp import ParameterError, sdt

VECTORS = vectors("sdt2")

# Where we depart from the library: {trace: {step: (validity, reason, counters)}}, worked out from the rules.
DECIDED = {
    # Q2. At step 4 the counter should be fffffffc + 4 = 0 and is ffffffff: a lag of 1, below the window
    # of 3. So that step is fresh too, rx is one higher from there on, and lmg stays 0.
    "ssc_wrap_with_lag": {step: ("FRESH", "OK", [step - 1, 0, 0, 0, 1, 0, 0, 0]) for step in range(4, 8)},
    # Q4. The initial VDP starts a guard time of 5, so the shift at step 2 is too soon. It starts the guard
    # time again, which outlasts the trace. Step 3 synchronises; steps 4 and 5 count, but are not released.
    "redundancy_early_first_shift": {
        step: ("ERROR", "REDUNDANCY", [rx, 0, 1, 0, 0, 0, 0, 0])
        for step, rx in {2: 1, 3: 1, 4: 2, 5: 3}.items()
    },
}


def number(text):
    return None if text is None else int(text, 16)


def test_sc32():
    assert sdt.sc32(b"123456789") == 0xC683B9E5
    for case in VECTORS["sc32"]:
        assert sdt.sc32(bytes.fromhex(case["data"]), number(case["start"])) == number(case["crc"])


def test_sid_from_bytes_or_uuid():
    for case in VECTORS["sid"]:
        for consist in bytes.fromhex(case["uuid"]), uuid.UUID(case["uuid"]):
            assert sdt.sid(case["smi"], consist, case["stc"]) == number(case["sid"])


def test_uuid_with_a_zero_byte_is_used_whole_unless_told():
    for case in VECTORS["sid_zero_octet"]:
        arguments = case["smi"], uuid.UUID(case["uuid"]), case["stc"]
        assert sdt.sid(*arguments) == number(case["sid_full"])
        assert sdt.sid(*arguments, truncate_uuid=True) == number(case["sid_truncated"])
        parameters = sdt.Parameters(case["smi"], consist_uuid=arguments[1], truncate_uuid=True)
        assert parameters.sids(case["stc"]) == (number(case["sid_truncated"]),)


def test_source():
    for case in VECTORS["vdp"]:
        source = sdt.Source(number(case["sid"]), version=case["udv"], ssc=case["ssc"])
        assert source.seal(bytes.fromhex(case["payload"])).hex() == case["vdp"]
        assert source.ssc == case["next_ssc"]


@pytest.mark.parametrize("case", VECTORS["vdp_rejected"], ids=str)
def test_source_refuses(case):
    with pytest.raises(ParameterError, match={"SIZE": "bytes", "PARAM": "version"}[case["error"]]):
        sdt.Source(1, version=case["udv"]).seal(bytes(case["payload_length"]))


def test_only_traces_marked_q2_or_q4_depart_from_the_recording():
    assert DECIDED.keys() == {
        trace["name"] for trace in VECTORS["traces"] if {"Q2", "Q4"} & {*trace["quirks"]}
    }


@pytest.mark.parametrize("trace", VECTORS["traces"], ids=lambda trace: trace["name"])
def test_sink(trace):
    given = trace["params"]
    sink = sdt.Sink(
        number(given["sid1"]),
        redundant_sid=number(given["sid2"]),
        version=given["udv"],
        rx_period=given["rx_period"] / 1000,
        tx_period=given["tx_period"] / 1000,
        **{name: given[name] for name in ("n_rxsafe", "n_guard", "cm_thr", "lmi_max")},
    )
    for index, step in enumerate(trace["steps"]):
        if "new_sids" in step:
            sink.set_sids(*map(number, step["new_sids"]))
        vdp = bytes.fromhex(step["vdp"])
        sample = sink.sample(vdp)
        counters = [sink.counters()[name] for name in VECTORS["counter_names"]]
        recorded = step["validity"], step["errno"], step["counters"]
        expected = DECIDED.get(trace["name"], {}).get(index, recorded)
        assert (sample.validity.name, sample.reason.name, counters) == expected, f"step {index}"
        assert sample.data == (vdp[:-16] if expected[0] == "FRESH" else None)
