import csv
import gzip
import io
import os
import pty
import random
import struct
import subprocess
import sys
import tracemalloc
from itertools import pairwise
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scapy.layers.inet import IP, TCP, UDP, fragment
from scapy.layers.l2 import CookedLinux, CookedLinuxV2, Dot1AD, Dot1Q, Ether
from scapy.packet import Raw

import trdp
import trdp.config
from lab import TRDP
from support import ROOT, VECTORS, json_lines, need, vectors
from trdp import Pdu, encode
from trdp.analysis import _packets, _pcap, _streams, _tcp, read_capture
from trdp.analysis._dissect import Dissector
from trdp.cli._capture import PROGRESS_FROM

SAMPLES = Path(__file__).parent / "samples"
LINK = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
HOSTS = IP(src="10.0.1.1", dst="10.0.1.2")
PD = encode(Pdu(com_id=7, sequence=3, data=b"abc"))


def message(com_id, size=200):
    return encode(Pdu(format="md", type="Mn", com_id=com_id, data=bytes(size)))


def segment(sequence, data=b"", flags="PA", port=40000):
    return LINK / HOSTS / TCP(sport=port, dport=17225, seq=sequence % 2**32, flags=flags) / Raw(data)


def seen(path):
    return [each.pdu.com_id if each.pdu else each.error.reason for each in read_capture(path)]


def tshark(path, *fields):
    need("tshark")
    command = ["tshark", "-r", path, "-T", "fields", *(f"-e{field}" for field in fields)]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    return [line.split("\t") for line in lines]


@pytest.mark.parametrize(("name", "count"), [("md.pcap", 36), ("pd-tsn.pcap", 111)])
def test_recorded_traffic_gives_the_payloads_that_wireshark_reassembles(name, count):
    rows = tshark(VECTORS / name, "frame.number", "ip.src", "udp.payload", "tcp.payload")
    expected = [(int(n), ip, trdp.decode(bytes.fromhex(udp + tcp))) for n, ip, udp, tcp in rows if udp + tcp]
    assert [(each.frame, each.source, each.pdu) for each in read_capture(VECTORS / name)] == expected
    assert len(expected) == count


def test_the_largest_message_and_tcp_are_in_the_json(cli):
    status, out, _ = cli("decode", "--json", VECTORS / "md.pcap")
    telegrams = json_lines(out, "telegram")
    assert status == 0 and max(len(each["data"]) for each in telegrams) == 2 * 65388
    over_tcp = {(each["type"], each["data"]) for each in telegrams if each["transport"] == "tcp"}
    recorded = [
        each["fields"] for each in vectors("md") if each.get("transport", {}).get("protocol") == "tcp"
    ]
    assert recorded and {(fields["msgType"], fields["data"]) for fields in recorded} <= over_tcp
    assert json_lines(out, "summary")[0]["received"] == 36


def test_a_recording_made_by_version_1_still_decodes(cli):
    _, out, _ = cli("decode", "--json", SAMPLES / "recording.pcapng")
    assert json_lines(out) == json_lines((SAMPLES / "recording.jsonl").read_text())


@pytest.mark.parametrize(
    ("link_type", "link", "vlan"),
    [
        (1, LINK / Dot1Q(vlan=10, prio=7), 10),
        (1, LINK / Dot1AD(vlan=3) / Dot1Q(vlan=10, prio=7), 10),
        (113, CookedLinux(proto=0x800), None),
        (113, CookedLinux(proto=0x8100) / Dot1Q(vlan=10, prio=7), 10),
        (276, CookedLinuxV2(proto=0x800), None),
        (276, CookedLinuxV2(proto=0x8100) / Dot1Q(vlan=10, prio=7), 10),
        (0, Raw(b"\2\0\0\0"), None),
        (101, Raw(), None),
    ],
)
@pytest.mark.parametrize("order", "<>")
def test_link_types_and_tags(pcap, link_type, link, vlan, order):
    frame = bytes(link / HOSTS / UDP(sport=1, dport=20548) / PD) + b"trailer"
    (each,) = read_capture(pcap([frame], link_type, order))
    assert (each.pdu.data, each.vlan, each.pcp, each.time_ns) == (b"abc", vlan, vlan and 7, 18 * 10**17)


@pytest.mark.parametrize("kind", ["pcapng", "nsecpcap"])
def test_files_that_wireshark_writes_give_the_same_gzipped_too(tmp_path, kind):
    need("editcap")
    subprocess.run(["editcap", "-F", kind, VECTORS / "md.pcap", tmp_path / "a"], check=True)
    (tmp_path / "b").write_bytes(gzip.compress((tmp_path / "a").read_bytes()))
    expected = list(read_capture(VECTORS / "md.pcap"))
    assert list(read_capture(tmp_path / "a")) == list(read_capture(tmp_path / "b")) == expected


@pytest.mark.parametrize("path", [VECTORS / "pd-tsn.pcap", SAMPLES / "recording.pcapng"])
def test_a_file_cut_anywhere_gives_its_whole_records_and_a_warning(tmp_path, caplog, path):
    whole, data = list(read_capture(path)), path.read_bytes()
    counts = []
    for size in range(len(data) - 200, len(data)):
        (tmp_path / "cut").write_bytes(data[:size])
        caplog.clear()
        got = list(read_capture(tmp_path / "cut"))
        assert got == whole[: len(got)]
        # Only a cut exactly between two records cannot be noticed.
        assert ("cut off" in caplog.text) != (bool(counts) and len(got) > counts[-1]) or not counts
        counts.append(len(got))
    assert counts[-1] == len(whole) - 1


def test_a_record_beyond_the_limit_ends_the_file_with_a_warning(pcap, ethernet, caplog):
    path = pcap([ethernet(PD)])
    path.write_bytes(path.read_bytes() + struct.pack("<4I", 0, 0, _pcap.MAX_RECORD + 1, 0))
    assert seen(path) == [7] and "damaged after 1 whole frames" in caplog.text


def test_too_many_interfaces_end_the_file_with_a_warning(tmp_path, caplog):
    _pcap.Recording(tmp_path / "a", [f"e{n}" for n in range(_pcap.MAX_INTERFACES + 1)]).close()
    assert seen(tmp_path / "a") == [] and "more than 1024 interfaces" in caplog.text


@pytest.mark.parametrize(("content", "words"), [(b"", "is empty"), (b"<xml/>", "is not a capture")])
def test_another_kind_of_file_is_refused_in_one_line(cli, tmp_path, content, words):
    (tmp_path / "a").write_bytes(content)
    status, _, err = cli("decode", tmp_path / "a")
    assert status == 1 and words in err and err.count("\n") == 1


def test_bad_frames_are_marked_and_decoding_goes_on(cli, pcap, ethernet):
    other = ethernet(b"not ours", port=53)
    path = pcap([ethernet(PD[:9] + b"?" + PD[10:]), other, b"", ethernet(PD)[:-6], ethernet(PD)])
    status, out, _ = cli("decode", "--json", path)
    assert [(e["event"], e.get("frame"), e.get("reason")) for e in json_lines(out)[:-1]] == [
        ("bad_frame", 1, "bad_fcs"),
        ("bad_frame", 4, "cut_by_capture"),
        ("telegram", 5, None),
    ]
    assert status == 0 and json_lines(out)[-1]["dropped"] == {"bad_fcs": 1, "cut_by_capture": 1}
    assert "BAD FRAME  from 10.0.1.1 to 239.1.1.1  the header checksum is wrong" in cli("decode", path)[1]


def test_other_ports_are_suggested_and_can_be_named(cli, pcap, ethernet):
    path = pcap([ethernet(PD, port=5000)])
    assert "--port" in cli("decode", path)[2]
    assert "ComId 7" in cli("decode", path, "--port", 5000)[1]


def pieces(com_id):
    packet = IP(src="10.0.1.1", dst="10.0.1.2", id=com_id) / UDP(sport=1, dport=17225) / message(com_id, 3000)
    return [bytes(LINK / piece) for piece in fragment(packet, 1000)]


def test_fragments_may_be_mixed_repeated_or_missing(pcap):
    frames = pieces(1) + pieces(2) + pieces(2)[1:2]
    random.Random(1).shuffle(frames)
    assert sorted(seen(pcap(frames))) == [1, 2]
    assert seen(pcap(pieces(1)[:1] + pieces(1)[2:] + pieces(2))) == [2, "fragments_missing"]


def test_unfinished_datagrams_are_given_up_when_too_many_or_too_old(pcap):
    first = pieces(0)[0]
    starts = [first[:18] + n.to_bytes(2) + first[20:] for n in range(1000, 1000 + _packets.MAX_FRAGMENTED)]
    assert seen(pcap(starts + pieces(1)))[:3] == ["fragments_missing", 1, "fragments_missing"]
    assert seen(pcap(pieces(1), step_us=11_000_000)) == ["fragments_missing"]
    tiny = fragment(HOSTS / UDP(sport=1, dport=17225) / message(1, 8 * _packets.MAX_FRAGMENTS), 8)
    assert seen(pcap(LINK / piece for piece in tiny)) == ["fragments_missing"]


@pytest.mark.parametrize("start", [1000, 2**32 - 300])
def test_tcp_may_be_split_merged_reordered_and_repeated(pcap, start):
    data = b"".join(message(com_id, 201) for com_id in range(5))
    cuts = [0, 3, 100, 130, 900, 1000, len(data)]
    parts = [segment(start + a, data[a:b]) for a, b in pairwise(cuts)]
    overlap = segment(start + 50, data[50:500])
    frames = [segment(start - 1, flags="S"), *(parts[i] for i in (1, 0, 0, 3)), overlap, parts[5], *parts]
    assert seen(pcap(frames)) == [0, 1, 2, 3, 4]


def test_tcp_finds_the_next_message_after_a_late_start_a_gap_and_a_cut(pcap):
    data = b"".join(message(com_id) for com_id in range(5))
    frames = [segment(10, data[10:700]), segment(800, data[800:-20])]
    assert seen(pcap(frames)) == ["bad_version", 1, "tcp_gap", 3, "truncated"]


def test_a_tcp_gap_is_given_up_once_acknowledged_or_beyond_the_limits(pcap, ethernet):
    size = len(message(0))
    reply = LINK / IP(src="10.0.1.2", dst="10.0.1.1") / TCP(sport=17225, dport=40000, ack=3 * size, flags="A")
    frames = [segment(0, message(0)), segment(2 * size, message(2)), reply, ethernet(PD)]
    assert seen(pcap(frames)) == [0, "tcp_gap", 2, 7]
    for data_size, count in ((200, _tcp.MAX_HELD_SEGMENTS + 1), (60000, _tcp.MAX_HELD_BYTES // 60000 + 1)):
        data = message(1, data_size)
        held = [segment(2 * size + n * len(data), data) for n in range(count)]
        assert seen(pcap([frames[0], *held, ethernet(PD)])) == [0, "tcp_gap", *[1] * count, 7]


def test_the_oldest_tcp_flow_makes_room(pcap, ethernet):
    frames = [segment(0, message(1)[:150], port=30000 + n) for n in range(_tcp.MAX_FLOWS + 1)]
    assert seen(pcap([*frames, ethernet(PD)]))[:3] == ["truncated", 7, "truncated"]


@settings(max_examples=150)
@given(st.sampled_from([VECTORS / "md.pcap", SAMPLES / "recording.pcapng"]), st.integers(0, 2**32))
def test_no_damage_to_a_file_raises_anything(path, seed):
    data, choose = bytearray(path.read_bytes()), random.Random(seed)
    for _ in range(choose.randrange(1, 30)):
        data[choose.choice([1, -1]) * choose.randrange(5, min(len(data) - 4, 5000))] = choose.randrange(256)
    streams = _streams.Streams()
    for each in Dissector().read(_pcap.read_frames(io.BufferedReader(io.BytesIO(data)), "damaged")):
        assert (each.pdu is None) != (each.error is None)
        streams.add(each)


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ("--com-id 4000", 4),
        ("--type Mq --type Mc", 8),
        ("--source 10.0.1.3", 2),
        ("--destination 239.1.2.5", 4),
        ("--type pd", 0),
        ("--vlan 1", 0),
        ("--count 3", 3),
    ],
)
def test_filters(cli, options, count):
    assert len(cli("decode", VECTORS / "md.pcap", *options.split())[1].splitlines()) == count


def test_named_values_in_every_form_and_foreign_text_stays_text(cli, pcap, ethernet):
    config = ROOT / "examples" / "door.xml"
    dataset = trdp.config.load(config).telegram(2001).dataset
    data = dataset.marshal(dataset.merge(dataset.zeros(), {"temperature": -2.5, "label": "=1\x1b[2J"}))
    path = pcap(ethernet(encode(Pdu(com_id=2001, sequence=n, data=d))) for n, d in ((1, data), (4, b"\1")))
    good, short, summary = json_lines(cli("decode", path, "--config", config, "--json")[1])
    assert (good["name"], good["values"]["temperature"], summary["missed"]) == ("DoorStatus", -2.5, 2)
    assert "values" not in short and "DoorStatus" in short["error"]
    text = cli("decode", path, "--config", config)[1]
    assert "temperature=-2.5 °C" in text and "\x1b" not in text
    rows = list(
        csv.DictReader(io.StringIO(cli("decode", path, "--config", config, "--csv", "--com-id", 2001)[1]))
    )
    assert (rows[0]["values.temperature"], rows[0]["values.label"]) == ("-2.5", "'=1\\x1b[2J")


def test_memory_does_not_grow_with_the_frames_even_if_each_is_a_new_stream(cli, pcap, ethernet):
    peaks = []
    for count in (_streams.MAX_STREAMS + 1, 3 * _streams.MAX_STREAMS):
        path = pcap(ethernet(encode(Pdu(com_id=1000 + n))) for n in range(count))
        tracemalloc.start()
        (summary,) = json_lines(cli("decode", "--quiet", "--json", path)[1])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert (summary["received"], summary["streams_evicted"]) == (count, count - _streams.MAX_STREAMS)
    assert peaks[1] < 1.2 * peaks[0]


def test_a_large_file_shows_progress_on_a_terminal(pcap, ethernet):
    path = pcap([ethernet(message(1, 60000))] * (PROGRESS_FROM // 60000 + 1))
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm"}
    subprocess.run([*TRDP, "decode", "--quiet", path], stderr=theirs, env=environment, check=True)
    shown = os.read(ours, 1 << 16)
    os.close(ours), os.close(theirs)
    assert b"frames.pcap" in shown and b"%" in shown


def test_without_the_extra_captures_decode_and_the_report_says_what_to_install():
    hide = (
        "import sys; sys.modules.update(scapy=None, numpy=None, matplotlib=None); import trdp.cli.main as m; "
    )
    hide += "[m.parser_for(verb) for verb in ('monitor', 'record', 'replay')]; sys.exit(m.main())"
    with open(VECTORS / "md.pcap") as file:
        decoded = subprocess.run([sys.executable, "-c", hide, "decode", "-"], stdin=file, capture_output=True)
    assert decoded.stdout.count(b"\n") == 36
    refused = subprocess.run([sys.executable, "-c", hide, "report", "a"], capture_output=True, text=True)
    assert refused.returncode == 1 and "install the analysis extra" in refused.stderr
