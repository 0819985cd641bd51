"""`trdp impair` between network namespaces, with the kernel checking every checksum."""

import dataclasses
import os
import socket
import threading

import pytest

from lab import TRDP, wait_for_line
from support import json_lines, run_trdp
from trdp import Pdu, decode, encode
from trdp.cli.main import parser_for
from trdp.engine.faults import Faults, Injector
from trdp.wire.frame import Envelope, multicast_mac, parse_udp, split_ethernet

PORT = 17224


class Wire:
    """10.0.1.1 and 10.0.1.2, with a relay between them."""

    def __init__(self, lab):
        self.a, self.middle, self.b = lab.host(), lab.host(), lab.host()
        for number, host in enumerate((self.a, self.b), 1):
            lab.link(self.middle, host, f"eth{number}", None)
            host.ip(f"addr add 10.0.1.{number}/24 dev eth{number}")
        self.sockets = []

    def start(self, *options):
        self.relay = self.middle.start(
            *TRDP, "impair", "--interface=eth1", "--interface=eth2", "--json", *options
        )
        wait_for_line(self.relay)

    def socket(self, host, *kind, bind=None):
        with host.entered():
            self.sockets.append(sock := socket.socket(*kind or (socket.AF_INET, socket.SOCK_DGRAM)))
        sock.settimeout(10)
        if bind:
            sock.bind(bind)
        return sock

    def udp(self):
        """Two sockets that have exchanged a datagram, so ARP has crossed the relay."""
        near, far = self.socket(self.a, bind=("", PORT)), self.socket(self.b, bind=("", PORT))
        near.connect(("10.0.1.2", PORT))
        far.connect(("10.0.1.1", PORT))
        near.send(b"not TRDP")
        assert far.recv(100) == b"not TRDP"
        return near, far

    def summary(self, *, stop=True):
        if stop:
            self.relay.terminate()
        output, errors = self.relay.communicate(timeout=20)
        assert (self.relay.returncode, errors) == (0, "")
        return json_lines(output, "summary")[0]


@pytest.fixture
def wire(lab):
    made = Wire(lab)
    yield made
    for sock in made.sockets:
        sock.close()


def telegram(sequence, com_id=1):
    return encode(Pdu(com_id=com_id, sequence=sequence, data=b"payload %03d" % sequence))


def test_the_relay_injects_the_faults_that_its_seed_gives_in_memory(wire):
    injector = Injector(Faults(seed=7, loss=0.2, corruption=0.2, duplication=0.1))
    for sequence in range(100):
        injector.feed(telegram(sequence), 0, None)
    expected = [datagram for datagram, _ in injector.due(0)]

    wire.start("--seed=7", "--loss=20%", "--corruption=0.2", "--duplication=10%", "--count=100")
    near, far = wire.udp()
    for sequence in range(100):
        near.send(telegram(sequence))
    assert [far.recv(2000) for _ in expected] == expected
    summary = wire.summary(stop=False)
    assert injector.counters().items() <= summary.items()
    assert min(summary["loss"], summary["corruption"], summary["duplication"], summary["other_frames"]) > 0


def test_other_traffic_passes_a_link_that_loses_every_telegram(wire):
    wire.start("--loss=100%")
    near, far = wire.udp()
    near.send(telegram(0))
    fragmented = os.urandom(9000)
    near.send(fragmented)
    assert far.recv(10000) == fragmented

    # TCP over veth comes in oversized segments with unfinished checksums.
    server = wire.socket(wire.b, socket.AF_INET, socket.SOCK_STREAM, bind=("", 80))
    server.listen()
    client = wire.socket(wire.a, socket.AF_INET, socket.SOCK_STREAM)
    client.connect(("10.0.1.2", 80))
    bulk = os.urandom(1 << 20)
    sender = threading.Thread(target=client.sendall, args=(bulk,))
    sender.start()
    with server.accept()[0] as connection, connection.makefile("rb") as stream:
        assert stream.read(len(bulk)) == bulk
    sender.join()
    summary = wire.summary()
    assert (summary["loss"], summary["send_failed"]) == (1, 0)


def test_one_way_and_com_id_choose_what_is_harmed(wire):
    wire.start("--loss=1", "--one-way", "--com-id=1")
    near, far = wire.udp()
    near.send(telegram(0, com_id=1))
    near.send(telegram(1, com_id=2))
    far.send(telegram(2, com_id=1))
    assert (decode(far.recv(2000)).sequence, decode(near.recv(2000)).sequence) == (1, 2)


def test_count_waits_for_delayed_telegrams_and_the_relay_survives_a_link_restart(wire):
    wire.start("--delay=200ms", "--count=1")
    wire.middle.ip("link set eth1 down", "link set eth1 up")
    near, far = wire.udp()
    near.send(telegram(5))
    assert far.recv(2000) == telegram(5)
    assert wire.summary(stop=False)["delay"] == 1


def test_a_tagged_tsn_frame_keeps_its_vlan_priority_and_addresses(wire):
    wire.start("--corruption=1")
    group = 0xEF010103
    envelope = Envelope(
        source_mac=b"\x02" * 6,
        destination_mac=multicast_mac(group),
        source=0x0A000101,
        destination=group,
        source_port=5,
        port=PORT,
        vlan=10,
        pcp=7,
        ttl=9,
    )
    datagram = encode(Pdu(format="tsn16", type="plain", com_id=1000, data=bytes(8)))
    tap = wire.socket(wire.b, socket.AF_PACKET, socket.SOCK_RAW, bind=("eth2", 3))
    tap.setsockopt(263, 8, 1)  # PACKET_AUXDATA: the kernel hands the tag over beside the frame.
    wire.socket(wire.a, socket.AF_PACKET, socket.SOCK_RAW, bind=("eth1", 0)).send(
        envelope.headers(datagram) + datagram
    )
    frame = b""
    while frame[6:12] != envelope.source_mac:
        frame, notes, _, _ = tap.recvmsg(2000, 100)
    damaged = parse_udp(frame, split_ethernet(frame)[2]).payload
    assert damaged[:16] == datagram[:16] and damaged != datagram
    assert frame == dataclasses.replace(envelope, vlan=None).headers(damaged) + damaged
    assert memoryview(notes[0][2]).cast("H")[8] == 7 << 13 | 10


def test_every_fault_has_an_option():
    options = vars(parser_for("impair").parse_args(["--interface=a"]))
    assert {field.name for field in dataclasses.fields(Faults)} <= options.keys()


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ("", 2, "give --interface twice"),
        ("--interface=lo --loss=5", 2, "as in 2% or 0.02"),
        ("--interface=lo --outage=2s", 2, "beginning+length"),
        ("--interface=lo --start=2s --stop=1s", 2, "later stop"),
        ("--interface=lo", 1, "two different interfaces"),
        ("--interface=absent0", 1, "there is no interface"),
    ],
)
def test_mistakes_get_one_line(arguments, status, words):
    result = run_trdp("impair", "--interface=lo", *arguments.split())
    assert (result.returncode, result.stderr.count("\n")) == (status, 1)
    assert words in result.stderr
