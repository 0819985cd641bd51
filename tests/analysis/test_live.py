"""record, replay and monitor on veth pairs. One host replays a file, and the other watches."""

import shlex
import signal
import socket
import subprocess

import pytest
from scapy.layers.inet import IP, UDP, fragment
from scapy.layers.l2 import CookedLinux, Dot1AD, Dot1Q, Ether

import trdp.config
from lab import TRDP, wait_for_line
from support import ROOT, VECTORS, eventually, json_lines, need
from trdp import ParameterError, Pdu, encode
from trdp.analysis import read_capture
from trdp.analysis._dissect import Dissector
from trdp.analysis._pcap import Frame, Recording
from trdp.analysis._replay import Pacer
from trdp.analysis._streams import Streams
from trdp.net.capture import MAX_PORTS
from trdp.sdt import Parameters
from trdp.sdt._channel import Sealer

MS = 10**6
DOOR = ROOT / "examples" / "door.xml"


def listening(host, *arguments):
    process = host.start(*TRDP, *arguments)
    wait_for_line(process)
    return process


def udp_socket(host, address):
    with host.entered():
        sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    sock.bind(address)
    sock.settimeout(10)
    return sock


def test_a_replay_is_recorded_unchanged_and_tshark_opens_it(lab, tmp_path, pcap, ethernet):
    need("tshark")
    a, b = lab.pair()
    link, telegram = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02"), encode(Pdu(com_id=1))
    ip = IP(src="10.0.1.1", dst="10.0.1.2")
    large = ip / UDP(sport=17225, dport=9) / encode(Pdu(format="md", type="Mp", data=bytes(3000)))
    frames = [
        ethernet(telegram),
        ethernet(telegram, vlan=10, pcp=7),
        ethernet(b"a bad frame", vlan=0, pcp=5),
        bytes(link / Dot1AD(vlan=3) / Dot1Q(vlan=4) / ip / UDP(sport=1, dport=20548) / telegram),
        *(bytes(link / piece) for piece in fragment(large)),
    ]
    recorders = [
        listening(host, "record", tmp_path / name, "--interface", "eth0", "--json")
        for host, name in ((a, "out.pcapng"), (b, "in.pcapng"))
    ]
    source = pcap([ethernet(b"not TRDP", port=53, source_port=9), *frames])
    ports = ["--port", "53", "--port", "17224", "--port", "17225", "--port", "20548"]
    assert (
        json_lines(a.run(*TRDP, "replay", source, "--interface", "eth0", "--json", *ports).stdout)[0]["sent"]
        == 6
    )
    for recorder, name in zip(recorders, ("out.pcapng", "in.pcapng"), strict=True):
        recorder.send_signal(signal.SIGINT)
        assert json_lines(recorder.communicate()[0])[0]["frames"] == len(frames)
        assert all(frame in (tmp_path / name).read_bytes() for frame in frames)
    command = [
        "tshark",
        "-r",
        tmp_path / "in.pcapng",
        "-Tfields",
        "-eframe.interface_name",
        "-evlan.priority",
    ]
    shown = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert shown[:3] == ["eth0\t", "eth0\t7", "eth0\t5"] and len(shown) == len(frames)


def test_a_senders_own_capture_replays_although_its_checksums_were_left_to_the_nic(lab, tmp_path):
    a, b = lab.pair()
    recorder = listening(a, "record", tmp_path / "own.pcapng", "--interface", "eth0", "--count", 1)
    telegram = encode(Pdu(com_id=1, data=b"odd"))
    with udp_socket(b, ("", 17224)) as receiver, udp_socket(a, ("", 0)) as sender:
        sender.sendto(telegram, ("10.0.1.2", 17224))
        assert receiver.recv(100) == telegram and recorder.wait() == 0
        a.run(*TRDP, "replay", tmp_path / "own.pcapng", "--interface", "eth0")
        assert receiver.recvfrom(100) == (telegram, ("10.0.1.1", sender.getsockname()[1]))


def test_replay_reaches_sockets_from_cooked_captures_with_to_and_on_loopback(lab, pcap, tmp_path):
    a, b = lab.pair()
    telegram = encode(Pdu(com_id=1))
    path = pcap(
        [CookedLinux() / IP(src="10.0.1.9", dst="10.0.1.2") / UDP(sport=9, dport=17224) / telegram], 113
    )
    recorder = listening(b, "record", tmp_path / "lo.pcapng")
    with udp_socket(b, ("", 17224)) as receiver:
        for host, options, source in (
            (a, "eth0", "10.0.1.9"),
            (a, "eth0 --to 10.0.1.2", "10.0.1.1"),
            (b, "lo", "127.0.0.1"),
        ):
            host.run(*TRDP, "replay", path, "--interface", *options.split())
            data, (address, _) = receiver.recvfrom(100)
            assert (data, address) == (telegram, source)
    recorder.terminate()
    assert recorder.wait() == 0 and len(list(read_capture(tmp_path / "lo.pcapng"))) == 1


def test_replay_says_what_it_left_out_and_what_the_kernel_refused(lab):
    a, _ = lab.pair()
    a.ip("link set eth0 mtu 1000")
    result = a.run(
        *TRDP, "replay", VECTORS / "md.pcap", "--interface=eth0", "--speed=100", "--json", check=False
    )
    assert json_lines(result.stdout)[0]["left_out"] == {"refused": 2, "tcp": 27}
    assert result.returncode == 1 and "MTU" in result.stderr


def test_replay_needs_a_named_interface(cli):
    status, _, err = cli("replay", VECTORS / "md.pcap")
    assert status == 2 and "--interface" in err


def test_replay_keeps_the_captures_clock_and_goes_on_where_that_jumps_back(monkeypatch):
    now = [500]
    monkeypatch.setattr("time.monotonic_ns", lambda: now[0])
    pacer = Pacer(2)
    assert [pacer.due_ns(9000 * MS + n * MS) for n in (0, 10, 30)] == [500, 500 + 5 * MS, 500 + 15 * MS]
    now[0] = 16 * MS
    assert [pacer.due_ns(n * MS) for n in (100, 104)] == [16 * MS, 18 * MS]


def test_rotation_keeps_the_last_files_whole_and_never_touches_an_earlier_runs(tmp_path, ethernet):
    (tmp_path / "r-00007.pcapng").write_text("an earlier run")
    recording = Recording(tmp_path / "r.pcapng", ["eth0"], rotate_bytes=1000, rotate_ns=1000 * MS, keep=3)
    for n in range(30):
        recording.add(n * MS + 2000 * MS * (n == 29), "eth0", ethernet(encode(Pdu(sequence=n))))
    recording.close()
    old, *files = sorted(tmp_path.iterdir())
    assert old.read_text() == "an earlier run" and all(file.stat().st_size <= 1000 for file in files)
    sequences = [[each.pdu.sequence for each in read_capture(file)] for file in files]
    assert sequences == [list(range(21, 28)), [28], [29]]
    with pytest.raises(ParameterError, match="exists already"):
        Recording(old, ["eth0"])


def test_record_names_a_full_disk_too_many_ports_and_a_removed_interface(lab, tmp_path):
    a, _ = lab.pair()
    assert "/dev/full: No space left" in a.run(*TRDP, "record", "/dev/full", check=False).stderr
    ports = [f"--port={n + 1}" for n in range(MAX_PORTS + 1)]
    assert "too many" in a.run(*TRDP, "record", tmp_path / "a", *ports, check=False).stderr
    recorder = listening(a, "record", tmp_path / "a", "--interface", "eth0")
    a.ip("link del eth0")
    assert "has been removed" in recorder.communicate(timeout=20)[1]


@pytest.fixture
def watch(ethernet):
    """The figures of one stream at `now_ms`, after telegrams given as (millisecond, counter, data)."""

    def run(telegrams, now_ms, sdt=None):
        streams = Streams(lambda *_: sdt)
        pdus = ((ms, Pdu(sequence=n, data=b"".join(data))) for ms, n, *data in telegrams)
        for each in Dissector().read(Frame(ms * MS, 1, None, ethernet(encode(pdu))) for ms, pdu in pdus):
            streams.add(each)
        return streams.sorted()[0].figures(now_ms * MS)

    return run


def test_cycle_jitter_and_age_are_measured_across_a_loss(watch):
    figures = watch([(0, 0), (10, 1), (22, 2), (30, 3), (60, 6), (70, 7)], 75)
    assert [figures[key] for key in ("cycle_ns", "jitter_ns", "age_ns", "missed")] == [
        10 * MS,
        2 * MS,
        5 * MS,
        2,
    ]


@pytest.mark.parametrize(
    ("counters", "missed", "duplicates", "restarts"),
    [
        ([2**32 - 2, 2**32 - 1, 0, 2], 1, 0, 0),
        ([1, 3, 2, 4, 2, 4], 0, 2, 0),
        ([8, 9, 0, 0, 1], 0, 1, 1),
        ([2**31 + 5, 0, 1], 0, 0, 1),
        ([900, 3, 4], 0, 0, 1),
    ],
)
def test_wraps_reordering_and_restarts_are_not_losses(watch, counters, missed, duplicates, restarts):
    figures = watch(enumerate(counters), 10)
    assert (figures["missed"], figures["duplicates"], figures["restarts"]) == (missed, duplicates, restarts)


def test_the_sdt_state_is_that_of_a_sink(watch):
    sdt = Parameters(5, tx_period=0.01)
    sealer = Sealer(sdt, 0)
    telegrams = [(10 * n, n, sealer.seal(b"data")) for n in range(10)]
    assert watch(telegrams, 96, sdt)["sdt_safe"]
    assert watch(telegrams, 200, sdt)["sdt_reason"] == "timeout"
    assert watch(telegrams, 96, Parameters(6, tx_period=0.01))["sdt_reason"] == "safety_code"


def test_the_monitor_takes_no_telegram_from_an_application(lab):
    a, b = lab.pair()
    monitor = listening(
        b, "monitor", "--interface=eth0", "--count=20", "--json", "--refresh=1h", "--sdt-smi=1"
    )
    with udp_socket(b, ("", 17224)) as application, udp_socket(a, ("", 0)) as sender:
        for n in range(0, 40, 2):
            sender.sendto(telegram := encode(Pdu(com_id=5, sequence=n)), ("10.0.1.2", 17224))
            assert application.recv(100) == telegram
    stream, summary = json_lines(monitor.communicate()[0])
    assert (stream["com_id"], stream["source"], stream["count"], stream["missed"]) == (5, "10.0.1.1", 20, 19)
    assert (stream["sdt_safe"], summary["not_captured"]) == (False, 0)


def test_the_monitor_in_a_terminal_of_80_columns(lab, tmp_path, pcap, ethernet):
    need("tmux")
    a, b = lab.pair()

    def tmux(*arguments):
        return b.run("tmux", "-u", "-f", "/dev/null", "-S", tmp_path / "tmux", *arguments).stdout

    def screen_with(text):
        return eventually(lambda: text in (screen := tmux("capture-pane", "-p")) and screen, 30)

    command = shlex.join([*TRDP, "monitor", "--interface=eth0", f"--config={DOOR}", "--duration=60s"])
    tmux("new-session", "-d", "-x80", "-y24", f"{command}; echo status $?; read line")
    try:
        screen_with("no telegram yet")
        dataset = trdp.config.load(DOOR).telegram(2002).dataset
        data = dataset.marshal({"release": True, "speed": 12.5})
        pdus = [Pdu(com_id=2002, sequence=n, data=data) for n in (0, 1, 5)]
        pdus += [Pdu(com_id=4_000_000_000 + n, data=b"\x1b[2J[red]") for n in range(30)]
        a.run(
            *TRDP,
            "replay",
            pcap(ethernet(encode(pdu), source=0xC0A86464) for pdu in pdus),
            "--interface=eth0",
        )
        lines = screen_with("of 31").splitlines()
        assert lines[1].split() == [
            "ComId",
            "source",
            "type",
            "count",
            "cycle",
            "jitter",
            "lost",
            "age",
            "SDT",
        ]
        cells = lines[2].split()
        assert cells[:4] == ["2002", "192.168.100.100", "Pd", "3"] and cells[6] == "3"
        assert "DoorCommand  release=true  speed=12.5 km/h" in lines[3]
        tmux("send-keys", "Space", "Space", "Down")
        assert "4000000029" in screen_with("streams 22 to 31 of 31")
        tmux("resize-window", "-x130", "-y40")
        screen_with("SDT  values")
        tmux("send-keys", "q")
        assert "4000000029" in screen_with("status 0")
    finally:
        tmux("kill-server")
