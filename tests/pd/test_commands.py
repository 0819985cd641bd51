"""trdp-send, trdp-recv and trdp demo, as processes."""

import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

import trdp
from lab import TRDP, wait_for_line
from support import json_lines, need, run_trdp
from trdp.cli.recv import MAX_LATENCY_STREAMS
from trdp.wire.send_time import pack_send_time

NO_CAPABILITIES = ("setpriv", "--bounding-set=-all", "--inh-caps=-all")


def receiver(host, *arguments, prefix=()):
    process = host.start(*prefix, *TRDP, "recv", *arguments)
    wait_for_line(process)
    return process


@pytest.mark.parametrize(
    ("sending", "receiving", "seen"),
    [
        ("--to 10.0.1.2 --etb-topo-count 3", "", {"format": "pd", "type": "Pd", "etb_topo_count": 3}),
        (
            "--to 239.1.1.3 --tsn --header pt",
            "--group 239.1.1.3 --com-id 2001",
            {"format": "pd", "type": "Pt"},
        ),
        (
            "--to 239.1.1.3 --tsn --vlan 10 --offset 50us --base-time 0.0002",
            "--group 239.1.1.3 --vlan 10",
            {"format": "tsn16", "vlan": 10},
        ),
    ],
)
def test_what_is_sent_on_one_host_is_printed_on_the_other(lab, sending, receiving, seen):
    a, b = lab.pair()
    listener = receiver(b, *f"--interface eth0 --json --count 5 {receiving}".split())
    sent = a.run(*TRDP, *f"send --interface eth0 --com-id 2001 --hex 01ff --count 5 --json {sending}".split())
    *telegrams, summary = json_lines(listener.communicate(timeout=60)[0])
    expected = {"event": "telegram", "com_id": 2001, "source": "10.0.1.1", "data": "01ff"} | seen
    assert [each["sequence"] for each in telegrams if each.items() >= expected.items()] == list(range(5))
    assert summary.items() >= {"event": "summary", "received": 5, "missed": 0, "duplicates": 0}.items()
    assert json_lines(sent.stdout)[-1].items() >= {"sent": 5, "missed": 0, "mode": "thread"}.items()
    assert listener.returncode == 0


def test_readable_output_keeps_foreign_text_harmless_and_ctrl_c_gives_the_summary(lab):
    host = lab.host()
    listener = receiver(host)
    host.run(*TRDP, "send", "--com-id", 1, "--to", "127.0.0.1", "--text", "hello", "--count", 1)
    host.run(*TRDP, "send", "--com-id", 2, "--to", "127.0.0.1", "--text", "\x1b[2J", "--count", 1)
    assert listener.stdout.readline() == 'Pd  ComId 1  seq 0  from 127.0.0.1  5 bytes  "hello"\n'
    assert listener.stdout.readline() == "Pd  ComId 2  seq 0  from 127.0.0.1  4 bytes  1b5b324a\n"
    listener.send_signal(signal.SIGINT)
    assert listener.stdout.read() == "received 2, missed 0, duplicates 0, timeouts 0, dropped 0\n"
    assert listener.wait() == 0


def test_a_silence_is_an_event_and_an_unmet_count_a_failure(lab):
    result = lab.host().run(
        *TRDP, *"recv --com-id 7 --timeout 10ms --duration 1s --count 1 --json".split(), check=False
    )
    assert json_lines(result.stdout)[0] == {"event": "timeout", "com_id": 7}
    assert result.returncode == 1


def test_without_capabilities_tsn_goes_over_udp_and_says_so(lab):
    need("setpriv")
    host = lab.host()
    listener = receiver(host, "--vlan", 10, "--count", 3, "--quiet", prefix=NO_CAPABILITIES)
    sent = host.run(
        *NO_CAPABILITIES, *TRDP, *"send --com-id 1 --to 127.0.0.1 --tsn --vlan 10 --count 3".split()
    )
    assert "no CAP_NET_RAW, so without the tag of VLAN 10" in sent.stderr
    assert listener.communicate(timeout=60)[0].startswith("received 3, missed 0")
    refused = host.run(
        *NO_CAPABILITIES, *TRDP, *"send --com-id 1 --to 127.0.0.1 --rt-priority 50".split(), check=False
    )
    assert refused.returncode == 1 and "CAP_SYS_NICE" in refused.stderr


@pytest.mark.parametrize(
    ("command", "status", "words"),
    [
        ("send --com-id 1 --to 127.0.0.1 --interface eth9", 1, "no interface 'eth9'"),
        ("send --com-id 1 --to 127.0.0.1 --size 1433", 1, "at most 1432"),
        ("send --com-id 1 --to 10.0.0.2", 1, "not on loopback"),
        ("send --com-id 1 --to 127.0.0.1 --cycle 10", 2, "50us, 10ms"),
        ("send --com-id 1 --to 127.0.0.1 --hex 1", 2, "two digits"),
        ("send --com-id 1 --to 127.0.0.1 --vlan 10", 2, "add --tsn"),
        ("send --com-id 1", 2, "--to"),
        ("recv --group 10.0.0.1", 1, "no multicast group"),
        ("sned", 2, "invalid choice"),
    ],
)
def test_an_error_is_one_line_with_cause_and_remedy(lab, command, status, words):
    result = lab.host().run(*TRDP, *command.split(), check=False)
    assert (result.returncode, result.stdout) == (status, "")
    assert result.stderr.startswith("error: ") and result.stderr.count("\n") == 1 and words in result.stderr


def test_a_second_receiver_is_told_that_the_port_is_in_use(lab):
    host = lab.host()
    receiver(host)
    result = host.run(*TRDP, "recv", check=False)
    assert result.returncode == 1 and "already in use" in result.stderr


@pytest.mark.parametrize("script", ["trdp-send", "tdrp-send", "trdp-recv"])
def test_the_console_scripts_are_installed(script):
    text = subprocess.check_output([Path(sys.executable).with_name(script), "--help"], text=True)
    assert "--com-id" in text


def test_the_demo_shows_both_streams_and_their_timing_mode():
    streams = json_lines(run_trdp("demo", "--duration", "0.5s", "--json", check=True).stdout)
    assert [(each["format"], each["mode"]) for each in streams] == [("pd", "thread"), ("tsn16", "thread")]
    assert all(each["received"] > 1 and each["period_error_ns"]["max"] > 0 for each in streams)


def test_latency_is_kept_for_a_limited_number_of_streams(lab):
    host, count = lab.host(), MAX_LATENCY_STREAMS + 1
    listener = receiver(host, "--latency", "--quiet", "--json", "--count", count)
    with host.entered(), socket.socket(type=socket.SOCK_DGRAM) as sock:
        for com_id in range(count):
            pdu = trdp.Pdu(com_id=com_id, data=pack_send_time(time.time_ns()))
            sock.sendto(trdp.encode(pdu), ("127.0.0.1", 17224))
    [summary] = json_lines(listener.communicate(timeout=60)[0])
    assert (summary["received"], len(summary["latency"])) == (count, MAX_LATENCY_STREAMS)


def test_a_healthy_run_on_two_planes_passes_the_reports_thresholds(lab, tmp_path):
    a, b = lab.pair()
    lab.link(a, b, "eth1", "10.0.2")
    logs, both = (
        (tmp_path / "sent", tmp_path / "received"),
        "--interface eth0 --interface eth1 --count 20".split(),
    )
    listener = receiver(b, *both, "--group", "239.1.1.1", "--timing-log", logs[1])
    a.run(*TRDP, "send", *both, "--com-id", 1, "--to", "239.1.1.1", "--timing-log", logs[0])
    assert "received 20, missed 0" in listener.communicate(timeout=60)[0]
    assert run_trdp("report", *logs, "--max-latency", "10s", "--max-late", 100).returncode == 0
    assert run_trdp("report", *logs, "--max-latency", "1ns").returncode == 1
