import contextlib
import socket
import struct
import threading

import pytest
from hypothesis import given
from hypothesis import strategies as st

import trdp
from support import eventually, need
from trdp.core import names
from trdp.testing import Network
from trdp.wire import train


def status(etb, op, spoil=0):
    head = b"\1\0\0\0" + b"\0\2\2\0" + b"IC346".ljust(32, b"\0") + op.to_bytes(4)
    return head + struct.pack(">IIBBxx", trdp.sdt.sc32(head) ^ spoil, etb, 1, 1) + bytes(16)


class Ecsp:
    """The train's switch: it publishes the status and answers TCN-DNS."""

    def __init__(self, session, cycle=1, **known):
        self.known, self.requests, self.mute = known, [], False
        self.status = session.publish(100, "239.255.0.0", cycle=cycle, data=status(11, 12))
        session.listen(140, self.answer, reply_com_id=141)

    def answer(self, request):
        self.requests.append(data := request.data)
        address = self.known.get(data[32:112].rstrip(b"\0").decode())
        entry = struct.pack(">xxh4s4x", 0 if address else -1, socket.inet_aton(address or "0.0.0.0"))
        return None if self.mute else data[:112] + entry + bytes(16)


@pytest.fixture
def network():
    with Network() as made:
        yield made


def counters(session):
    return session.etb_topo_count, session.op_trn_topo_count


def test_an_inauguration_refuses_stale_telegrams_and_traffic_resumes(network):
    ecsp, events = Ecsp(network.session("10.0.0.1"), door="10.0.0.3"), []
    found = trdp.Names(tcn_dns=True)
    sender = network.session("10.0.0.2", follow_train=True, names=found, on_event=events.append)
    old, new = (network.session(f"10.0.0.{n}", follow_train=True) for n in (3, 4))
    at_old, at_new = old.subscribe(1), new.subscribe(1)
    sender.publish(1, "app@door", cycle=0.01, topography=True)
    sender.publish(2, "10.0.0.3", cycle=0.01, topography=True)
    network.run(1.5)
    assert counters(sender) == (11, 12) and (at_old.latest.op_trn_topo_count, at_new.latest) == (12, None)
    assert len(ecsp.requests[-1]) == 140 and ecsp.requests[-1][20:32].hex() == "0000000b0000000cff000001"

    # The name server is slow to come back, and the door now has another address.
    ecsp.known["door"], ecsp.mute = "10.0.0.4", True
    sent = network.capture()
    ecsp.status.put(status(21, 22))
    network.run(4)
    assert counters(sender) == counters(new) == (21, 22)
    assert at_old.latest.op_trn_topo_count == 12 and at_new.latest is None
    assert 399 <= sum(trdp.decode(each.data).com_id == 2 for each in sent) <= 401
    stale = trdp.encode(trdp.Pdu(com_id=1, etb_topo_count=11, op_trn_topo_count=12))
    network.inject(stale, source="10.0.0.9", destination="10.0.0.4")
    network.run(0.01)
    assert at_new.latest is None and at_new.counters()["dropped"] == {"bad_topography": 1}

    ecsp.mute = False
    network.run(8)
    assert (at_new.latest.etb_topo_count, at_old.latest.etb_topo_count) == (21, 11)
    kinds = [event.kind for event in events if event.kind != "topography_mismatch"]
    assert kinds[-1] == "names_resolved" and "name_failed" in kinds and kinds.count("topography") == 2


def test_a_source_filter_follows_its_name(network):
    ecsp = Ecsp(network.session("10.0.0.1"), door="10.0.0.3")
    session = network.session("10.0.0.2", follow_train=True, names=trdp.Names(tcn_dns="10.0.0.1"))
    heard = session.subscribe(1, source="door")
    for host in (3, 4):
        network.session(f"10.0.0.{host}").publish(1, "10.0.0.2", cycle=0.01)
    network.run(1.5)
    assert heard.latest.source == "10.0.0.3"
    ecsp.known["door"] = "10.0.0.4"
    ecsp.status.put(status(21, 22))
    network.run(1.5)
    assert heard.latest.source == "10.0.0.4"


def test_a_bad_checksum_or_silence_takes_the_counters_away(network):
    ecsp, events = Ecsp(network.session("10.0.0.1")), []
    session = network.session("10.0.0.2", follow_train=True, on_event=events.append)
    for data, expected in ((status(1, 2), (1, 2)), (b"\1", (1, 2)), (status(3, 4, spoil=1), (3, 0))):
        ecsp.status.put(data)
        network.run(2)
        assert counters(session) == expected
    assert [event.kind for event in events].count("bad_train_status") == 2
    ecsp.status.close()
    network.run(3.9)
    assert counters(session) == (3, 0)
    network.run(1.2)
    assert counters(session) == (0, 0)


def test_names_are_cached_up_to_a_limit_and_renewed_a_few_at_a_time(network, monkeypatch):
    monkeypatch.setattr(names, "MAX_NAMES", names.MAX_LOOKUPS + 1)
    hosts = [f"host{n}" for n in range(names.MAX_NAMES + 1)]
    ecsp = Ecsp(network.session("10.0.0.1"), **dict.fromkeys(hosts, "10.0.0.9"))
    session = network.session("10.0.0.2", names=trdp.Names(tcn_dns="10.0.0.1"))
    for host in (*hosts, hosts[-1].upper(), hosts[0]):
        session.notify(1, host)
    assert len(ecsp.requests) == len(hosts) + 1
    with pytest.raises(trdp.ParameterError, match="nobody is unknown"):
        session.notify(1, "nobody")
    ecsp.requests, ecsp.mute = [], True
    session.set_topography(etb_topo_count=1, op_trn_topo_count=1)
    network.run(1)
    assert len(ecsp.requests) == names.MAX_LOOKUPS


HOSTS = "# Wagen für Türen\n::1 localhost\n\n10.0.0.7\tDoor.Car1 door  # first\n10.0.0.8 door\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
def test_a_hosts_file_comes_first_however_it_was_saved(network, tmp_path, encoding):
    (tmp_path / "hosts").write_text(HOSTS, encoding, newline="\r\n")
    ecsp, sent = Ecsp(network.session("10.0.0.1"), door="10.0.0.9"), network.capture()
    session = network.session("10.0.0.2", names=trdp.Names(hosts_file=tmp_path / "hosts", tcn_dns="10.0.0.1"))
    session.notify(1, "door")
    session.notify(1, "me@DOOR.car1")
    assert [each.destination for each in sent if each.port == 17225] == ["10.0.0.7"] * 2 and not ecsp.requests


@pytest.mark.parametrize(
    ("text", "message"),
    [("\ndoor 10.0.0.7", ":2: 'door' is not an IPv4"), ("10.0.0.7", ":1: write"), (None, "over 4 MiB")],
)
def test_a_bad_hosts_file_is_refused(tmp_path, text, message):
    (tmp_path / "hosts").write_text(text or "#" * (names.MAX_HOSTS_BYTES + 1))
    with pytest.raises(trdp.ParameterError, match=message):
        names.read_hosts(tmp_path / "hosts")


def test_names_resolve_through_a_real_dns_server(lab):
    need("dnsmasq")
    a, b = lab.pair()
    records = [
        "--host-record=door.car1.train,10.0.1.2",
        "--cname=alias.train,door.car1.train",
        "--local=/train/",
    ]
    server = b.start("dnsmasq", "--no-daemon", "--conf-file=/dev/null", "--no-resolv", "--no-hosts", *records)
    assert "started" in server.stderr.readline()
    with b.entered():
        sink = trdp.Session("eth0")
        heard = sink.subscribe(1)
    with sink, a.entered(), trdp.Session("eth0", names=trdp.Names(dns_server="10.0.1.2")) as session:
        session.publish(1, "Alias.train", cycle=0.01)
        assert heard.recv(10).source == "10.0.1.1"
        with pytest.raises(trdp.ParameterError, match="is unknown"):
            session.publish(2, "other.train")


def test_a_silent_dns_server_stalls_no_process_data(lab):
    with lab.host().entered(), socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", 5353))
        server.settimeout(10)
        found, heard = trdp.Names(dns_server="127.0.0.1:5353", timeout=20), []

        def answer_once_telegrams_have_come():
            query, asker = server.recvfrom(512)
            before = len(heard)
            eventually(lambda: len(heard) > before + 3)
            record = b"\xc0\x0c" + struct.pack(">HHIH", 1, 1, 0, 4)
            reply = query[:2] + b"\x81\x80\0\1\0\1" + query[8:] + record
            server.sendto(bytes([reply[0] ^ 1]) + reply[1:] + bytes([10, 0, 0, 1]), asker)
            server.sendto(reply + bytes([127, 0, 0, 1]), asker)

        with trdp.Session(names=found, threaded=False) as session:
            session.subscribe(1, callback=heard.append)
            session.publish(1, "127.0.0.1", cycle=0.005)
            (thread := threading.Thread(target=answer_once_telegrams_have_come)).start()
            session.publish(2, "slow")
            thread.join()
        with (
            trdp.Session(names=trdp.Names(dns_server="127.0.0.1:5353", timeout=0.02)) as session,
            pytest.raises(trdp.NetworkError, match="does not answer"),
        ):
            session.publish(2, "slow")
        assert server.recv(512) == server.recv(512)


@given(st.binary(max_size=200))
def test_no_reply_can_crash_the_decoders(noise):
    query = train.dns_query(1, "a.b")
    with contextlib.suppress(trdp.DecodeError):
        assert train.dns_answer(query, b"\0\1\x81\x80\0\1\xff\xff" + query[8:] + noise) != 0
    with contextlib.suppress(trdp.DecodeError):
        assert all(train.tcn_dns_reply(noise).values())
    with contextlib.suppress(trdp.DecodeError):
        assert train.decode_status(noise).etb_topo_count == int.from_bytes(noise[48:52])


def test_an_inauguration_on_real_sockets_redirects_a_running_publisher(lab):
    switch, *devices = lab.bridge(4)
    options = {"follow_train": True, "names": trdp.Names(tcn_dns=True, timeout=20)}
    with contextlib.ExitStack() as stack:
        heard = []
        for host in devices[1:]:
            with host.entered():
                heard.append(stack.enter_context(trdp.Session("eth0", **options)).subscribe(1))
        with switch.entered():
            ecsp = Ecsp(stack.enter_context(trdp.Session("eth0")), cycle=0.02, door="10.0.1.3")
        with devices[0].entered():
            stack.enter_context(trdp.Session("eth0", **options)).publish(
                1, "door", cycle=0.005, topography=True
            )
        assert heard[0].recv(10).op_trn_topo_count == 12
        ecsp.known["door"] = "10.0.1.4"
        ecsp.status.put(status(21, 22))
        assert heard[1].recv(10).op_trn_topo_count == 22
        assert heard[0].latest.op_trn_topo_count == 12
