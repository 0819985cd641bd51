"""What each card gets, and that our netlink requests are the ones tc sends."""

import re
import shlex
import struct
from dataclasses import replace

import pytest

from support import ROOT, need
from trdp import tsn
from trdp.tsn import ScheduleError
from trdp.tsn._layout import MAX_DELTA_NS, lay_out
from trdp.tsn._messages import encode_qdisc
from trdp.tsn._nic import MODELS, Nic, model_of
from trdp.tsn._qdisc import tc_command

US, MS, NOW = 1000, 10**6, 10**18
OCORA_1, STREAMS = (tsn.load(ROOT / "examples" / f"{name}.toml") for name in ("ocora-1", "streams"))


def card(model, **changes):
    nic = Nic(driver=MODELS.get(model, model), model=model if model in MODELS else None, queues=4, phc=0)
    return replace(nic, **{"link_speed": 10**9} | changes)


def windows(*spans, **more):
    tables = [{"start": f"{start}us", "length": "50us", "pcp": pcp} for start, pcp in spans]
    return tsn.plan(cycle="1ms", windows=tables, **more)


def open_at(taprio, priority):
    """The instants of the cycle, in microseconds from time 0, at which a priority may send."""
    gates = taprio.gates
    spans = gates.openings(taprio.map.classes[priority])
    return {(gates.base_time_ns + at) % MS // US for start, end in spans for at in range(start, end, US)}


@pytest.mark.parametrize(
    ("driver", "device", "mode"),
    [
        ("igb", 0x1533, "assist"),
        ("igb", 0x1539, "software"),  # i211
        ("igb", 0x1521, "software"),  # i350
        ("igc", 0x15F3, "offload"),
        ("igc", 0x125C, "offload"),
        ("e1000e", 0x1533, "software"),
    ],
)
def test_auto_mode_follows_the_driver(driver, device, mode):
    nic = replace(card(driver), model=model_of(driver, device))
    assert lay_out(OCORA_1, nic, "auto", NOW).mode == mode


def test_an_unknown_igc_part_gets_the_rules_of_the_i225():
    assert [model_of("igc", device) for device in (0x15F3, 0x125C, None)] == ["i225", "i226", "i225"]


def test_an_i210_uses_only_its_two_timed_queues():
    root, *children = lay_out(OCORA_1, card("i210"), "auto", NOW).qdiscs
    assert root.options.map.queues == (range(1), range(1, 2))
    assert root.options.map.classes[15] == 0
    assert [child.parent & 0xFFFF for child in children] == [1, 2]
    for etf in (child.options for child in children):
        assert etf.offload and etf.skip_sock_check and etf.delta_ns < root.options.txtime_delay_ns


def test_an_i210_in_etf_mode_launches_from_queue_0():
    _, etf = lay_out(OCORA_1, card("i210"), "etf", NOW).qdiscs
    assert (etf.parent & 0xFFFF, etf.options.offload, etf.options.skip_sock_check) == (1, True, False)


@pytest.mark.parametrize("model", ["i225", "i226"])
def test_the_list_is_turned_so_that_igc_opens_each_queue_once(model):
    taprio = lay_out(OCORA_1, card(model), "auto", NOW).qdiscs[0].options
    assert (taprio.mode, taprio.clock, taprio.gates.base_time_ns) == ("offload", None, 50 * US)
    assert [length for _, length in taprio.gates.entries] == [50 * US, 950 * US]
    assert open_at(taprio, 15) == open_at(taprio, 7) == set(range(50, 100))
    assert open_at(taprio, 0) == set(range(1000)) - set(range(50, 100))


@pytest.mark.parametrize("schedule", [OCORA_1, STREAMS, windows((0, 7), (50, 6))])
@pytest.mark.parametrize("mode", ["offload", "etf"])
def test_no_frame_without_a_launch_time_meets_etf(schedule, mode):
    root, *children = lay_out(schedule, card("i226"), mode, NOW).qdiscs
    timed = {(child.parent & 0xFFFF) - 1 for child in children}
    assert root.options.map.classes[15] in timed
    assert timed.isdisjoint(root.options.map.classes[:8])


def test_untimed_frames_give_up_their_window_when_queues_run_out():
    layout = lay_out(windows((0, 7), (50, 6)), card("i226"), "auto", NOW)
    taprio = layout.qdiscs[0].options
    assert open_at(taprio, 6) == open_at(taprio, 0) == set(range(100, 1000))
    assert (open_at(taprio, 14), open_at(taprio, 7)) == (set(range(50, 100)), set(range(50)))
    assert "PCP 6 without a launch time" in layout.warnings[0]


def test_only_the_i226_takes_a_future_base_time():
    later = windows((0, 7), base_time_ns=NOW + MS)
    assert lay_out(later, card("i226"), "auto", NOW).qdiscs[0].options.gates.base_time_ns == NOW + MS
    with pytest.raises(ScheduleError, match="i225 refuses a base time in the future"):
        lay_out(later, card("i225"), "auto", NOW)


@pytest.mark.parametrize(
    ("schedule", "nic", "options", "message"),
    [
        (OCORA_1, card("i210"), {"mode": "offload"}, "has no taprio offload"),
        (windows((0, 7), (50, 6)), card("i210"), {}, "times only queues 0 and 1"),
        (OCORA_1, card("i210"), {"delta_ns": MAX_DELTA_NS + 1}, "less than 0.5s"),
        (OCORA_1, card("igb"), {"mode": "etf", "etf_offload": True}, "only the i210 has launch time"),
        (windows((0, 7), (500, 7)), card("i225"), {}, "opens each queue once a cycle.*--mode assist"),
        (windows((0, 7), (500, 6)), card("i226"), {}, "the gate of PCP 0, 1, .* opens more often"),
        (OCORA_1, card("i226"), {"delta_ns": MS + 1}, "this cycle or the next"),
        (OCORA_1, card("i210", queues=1), {}, "needs 2 transmit queues.*ethtool -L"),
        (STREAMS, card("i210", link_speed=10**8), {}, 'set link_speed = "100Mb/s"'),
        (STREAMS, card("i210", link_speed=None), {}, "bring the link up"),
        (OCORA_1, card("i210", link_speed=10**7), {}, "ARP, PTP or IGMP no opening"),
        (OCORA_1, card("i210"), {"mode": "fast"}, "use one of auto, software"),
    ],
)
def test_a_card_s_rules_are_checked_before_anything_is_sent(schedule, nic, options, message):
    with pytest.raises(ScheduleError, match=message):
        lay_out(schedule, nic, **{"mode": "auto", "now_ns": NOW} | options)


NESTS = {"etf": {(2,)}, "mqprio": set(), "taprio": {(2,), (2, 2), (2, 2, 1)}}


def attributes(data, nests, path=()):
    """Sorted by type, as the kernel reads them, and with their padding."""
    found = []
    while data:
        length, kind = struct.unpack_from("HH", data)
        here, end = (*path, kind & 0x3FFF), length + 3 & ~3
        found.append((kind, attributes(data[4:end], nests, here) if here in nests else data[4:end]))
        data = data[end:]
    return sorted(found, key=lambda attribute: attribute[0])


@pytest.mark.parametrize(
    ("schedule", "model", "mode"),
    [
        (OCORA_1, "i225", "offload"),
        (STREAMS, "i226", "offload"),
        (OCORA_1, "i210", "assist"),
        (OCORA_1, "i210", "etf"),
        (STREAMS, "i210", "software"),
    ],
)
def test_our_requests_are_those_of_tc(lab, schedule, model, mode):
    need("strace", "tc")
    host = lab.host()
    for qdisc in lay_out(schedule, card(model), mode, NOW).qdiscs:
        command = shlex.split(tc_command("lo", qdisc))
        trace = host.run("strace", "-e", "trace=sendmsg", "-e", "write=all", *command, check=False).stderr
        dump = trace.rpartition("bytes in buffer 0")[2]
        sent = bytes.fromhex("".join(re.findall(r"^ \| \w{5}  (.{48})", dump, re.MULTILINE)))[16:]
        ours = encode_qdisc(1, qdisc)
        assert ours[:20] == sent[:20]
        assert attributes(ours[20:], NESTS[qdisc.kind]) == attributes(sent[20:], NESTS[qdisc.kind])
