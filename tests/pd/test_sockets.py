"""Process data on real sockets, in network namespaces."""

import os
import select
import socket
import subprocess
import sys
import threading
import time

import pytest

import trdp
from support import eventually
from trdp.net import inputs, outlets
from trdp.net._native import lib
from trdp.wire.frame import parse_udp, split_ethernet
from trdp.wire.send_time import pack_send_time

SECOND = 10**9


@pytest.fixture
def pair(lab):
    """Two hosts. The test runs on the first."""
    a, b = lab.pair()
    with a.entered():
        yield a, b


@pytest.fixture
def opened():
    sessions = []

    def open_session(host, interface="eth0", **options):
        with host.entered():
            sessions.append(trdp.Session(interface, **options))
        return sessions[-1]

    yield open_session
    for session in sessions:
        session.close()


def subscribe(host, session, *arguments, **options):
    with host.entered():
        return session.subscribe(*arguments, **options)


def tap(host):
    """The UDP frames that leave a host's eth0, as they are on the wire."""
    with host.entered():
        sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        sock.bind(("eth0", 3))
    sock.settimeout(10)

    def frames():
        with sock:
            while True:
                frame = sock.recv(2000)
                kind, tci, at = split_ethernet(frame)
                if kind == 0x0800 and frame[at + 9] == 17:
                    yield frame, tci, at

    return frames()


@pytest.mark.parametrize("destination", ["10.0.1.2", "239.1.1.1"])
def test_v1_and_tagged_tsn_arrive_side_by_side_with_kernel_timestamps(pair, opened, destination):
    a, b = opened(pair[0]), opened(pair[1], "10.0.1.2")
    group = destination if destination.startswith("239") else None
    plain, tagged = subscribe(pair[1], b, 1, group=group), subscribe(pair[1], b, 2, group=group, vlan=10)
    other_vlan, untagged = (
        subscribe(pair[1], b, 2, group=group, vlan=11),
        subscribe(pair[1], b, 2, group=group),
    )
    before_ns = a.now_ns()
    a.publish(1, destination, cycle=0.002, data=b"v1", count=20)
    brake = a.publish(2, destination, cycle=0.002, data=b"tsn", count=20, tsn=trdp.TsnStream(vlan=10))
    for subscription, data in ((plain, b"v1"), (tagged, b"tsn")):
        telegrams = [subscription.recv(10) for _ in range(20)]
        assert [(each.sequence, each.data, each.source) for each in telegrams] == [
            (n, data, "10.0.1.1") for n in range(20)
        ]
        assert before_ns < telegrams[0].received_ns < telegrams[-1].received_ns < a.now_ns()
    assert (brake.timing.mode, brake.timing.transport, brake.counters()["sent"]) == ("thread", "raw", 20)
    assert other_vlan.latest is untagged.latest is None
    assert b.counters()["receive"]["dropped"] == {}


@pytest.mark.parametrize("header", ["tsn16", "tsn20", "pt"])
def test_the_native_sender_stamps_counter_send_time_and_both_checksums(pair, opened, header):
    frames, session = tap(pair[0]), opened(pair[0])
    tsn = trdp.TsnStream(vlan=10, pcp=6, header=header, offset=50e-6)
    session.publish(1, "239.129.1.3", cycle=0.001, data=bytes(8) + b"odd", tsn=tsn, send_time=True, count=300)
    for sequence, (frame, tci, at) in zip(range(300), frames, strict=False):
        pdu = trdp.decode(parse_udp(frame, at, verify=True).payload)
        assert (frame[:6].hex(), tci, frame[at + 1]) == ("01005e010103", 6 << 13 | 10, 6 << 5)
        assert frame[at + 26 : at + 28] != b"\0\0"
        assert (pdu.sequence, pdu.data[8:], int.from_bytes(pdu.data[4:8]) % 1000) == (sequence, b"odd", 0)
    assert pack_send_time(time.time_ns() - 60 * SECOND) < pdu.data[:8] <= pack_send_time(time.time_ns())


def test_the_class_sets_dscp_and_socket_priority(pair, opened):
    frames, session = tap(pair[0]), opened(pair[0])
    publisher = session.publish(1, "239.1.1.1", cycle=0.01, ttl=9)
    frame, _, at = next(frames)
    assert (frame[at + 1], frame[at + 8]) == (0xA0, 9)
    assert publisher._stream.legs[0].outlet.socket.getsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY) == 5


def test_no_payload_is_torn_while_threads_put(pair, opened):
    subscription = subscribe(pair[1], opened(pair[1]), 1, queue=3000)
    publisher = opened(pair[0]).publish(1, "10.0.1.2", cycle=0.0001, data=b"\x01" * 5, count=2000)

    def put(first):
        while publisher.counters()["sent"] < 2000:
            for value in range(first, 256, 2):
                publisher.put(bytes([value]) * (5 * value))

    threads = [threading.Thread(target=put, args=(first,)) for first in (1, 2)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    payloads = {subscription.recv(10).data for _ in range(2000)}
    assert len(payloads) > 1
    assert all(data == data[:1] * (5 * data[0]) for data in payloads)


def test_telegrams_keep_leaving_while_python_holds_the_gil(pair, opened):
    import ctypes

    publisher = opened(pair[0]).publish(1, "239.1.1.1", cycle=0.005)
    subscription = subscribe(pair[1], opened(pair[1]), 1, group="239.1.1.1")
    start_ns = time.clock_gettime_ns(time.CLOCK_TAI)
    # A PyDLL call keeps the GIL.
    ctypes.PyDLL(None).usleep(500_000)
    publisher.close()
    stamps = [subscription.recv(10).received_ns - start_ns for _ in range(5)]
    assert stamps[-1] < SECOND // 2


def test_no_shot_leaves_before_its_instant_and_a_burst_of_sends_loses_none(pair, opened):
    a, subscription = opened(pair[0]), subscribe(pair[1], opened(pair[1]), 1, queue=2000)
    publisher = a.publish(1, "10.0.1.2", tsn=trdp.TsnStream())
    for number in range(1000):
        publisher.send(number.to_bytes(2))
    assert [int.from_bytes(subscription.recv(10).data) for _ in range(1000)] == list(range(1000))
    at_ns = a.now_ns() + SECOND // 4
    publisher.send(b"timed", at_ns=at_ns)
    a.close()
    if not publisher.counters()["skipped"]:
        assert subscription.recv(10).received_ns >= at_ns


def test_one_waiting_shot_too_many_is_refused(pair, opened):
    session = opened(pair[0])
    publisher, at_ns = session.publish(1, "239.1.1.3", tsn=trdp.TsnStream()), session.now_ns() + 1000 * SECOND
    for _ in range(lib.TRDP_MAX_SHOTS):
        publisher.send(b"", at_ns=at_ns)
    with pytest.raises(trdp.LimitError):
        publisher.send(b"", at_ns=at_ns)
    publisher.close()
    with session.publish(2, "239.1.1.3", tsn=trdp.TsnStream()) as other:
        other.send(b"")
    assert (publisher.counters()["sent"], other.counters()["sent"]) == (0, 1)


def test_leadership_and_data_age_work_in_the_native_sender(pair, opened):
    a, subscription = opened(pair[0]), subscribe(pair[1], opened(pair[1]), 1)
    publisher = a.publish(1, "10.0.1.2", cycle=0.002, redundancy_group=1)
    for data in (b"first", b"second"):
        publisher.put(data)
        a.set_leader(1)
        assert next(each for each in subscription if each.data == data).sequence == 0
        assert subscription.recv(10).sequence == 1
        a.set_leader(1, False)
    ageing = a.publish(2, "10.0.1.2", cycle=0.002, max_age=0.01)
    sent = eventually(lambda: (counters := ageing.counters())["stale"] and counters)["sent"]
    eventually(lambda: ageing.counters()["stale"] > 20)
    assert ageing.counters()["sent"] == sent


def test_a_dead_or_deaf_destination_costs_another_nothing(pair, opened):
    a, subscription = opened(pair[0]), subscribe(pair[1], opened(pair[1]), 1)
    for host in range(100, 120):
        a.publish(2, f"10.0.1.{host}", cycle=0.001, data=bytes(1432))
    deaf = a.publish(3, "10.0.1.1", cycle=0.001, count=100)
    live = a.publish(1, "10.0.1.2", cycle=0.001, count=500)
    assert [subscription.recv(10).sequence for _ in range(500)] == list(range(500))
    assert live.counters()["missed"] == deaf.counters()["missed"] == 0


def test_multicast_keeps_to_the_interface_of_its_session(lab, pair, opened):
    lab.link(*pair, "eth1", "10.0.2")
    heard = {
        name: subscribe(pair[1], opened(pair[1], name), 1, group="239.1.1.1") for name in ("eth0", "eth1")
    }
    for name in heard:
        opened(pair[0], name).publish(1, "239.1.1.1", cycle=0.002, data=name.encode())
    for name, subscription in heard.items():
        assert {subscription.recv(10).data for _ in range(20)} == {name.encode()}


def test_a_group_is_left_when_its_last_user_goes(pair, opened):
    session = opened(pair[0])
    first, second = (session.subscribe(com_id, group="239.1.1.1") for com_id in (1, 2))
    for subscription in (first, second):
        assert "239.1.1.1" in pair[0].run("ip", "maddr").stdout
        subscription.close()
    assert "239.1.1.1" not in pair[0].run("ip", "maddr").stdout


def test_hundreds_of_groups_work_up_to_the_limit(pair, opened):
    a, b = opened(pair[0]), opened(pair[1])
    groups = [f"239.1.{n >> 8}.{n & 255}" for n in range(inputs.MAX_SCOPES)]
    subscriptions = [subscribe(pair[1], b, 1, group=group) for group in groups]
    with pytest.raises(trdp.LimitError):
        subscribe(pair[1], b, 1, group="239.2.0.0")
    for group in groups:
        a.publish(1, group, cycle=0.05, data=group.encode(), count=1)
    assert [each.recv(10).data.decode() for each in subscriptions] == groups
    assert len(a._sending.outputs.outlets.open) == outlets.MAX_CONNECTED_GROUPS + 1


def test_a_pull_is_answered_over_real_sockets(pair, opened):
    a, b = opened(pair[0]), opened(pair[1])
    with pair[1].entered():
        b.publish(2, "10.0.1.1", data=b"state")
    subscription = a.subscribe(2)
    a.pull(1, "10.0.1.2", reply_com_id=2)
    assert subscription.recv(10).data == b"state"


def test_bad_datagrams_on_a_real_socket_do_not_hold_up_the_good_one(pair, opened):
    session = opened(pair[1])
    subscription, good = subscribe(pair[1], session, 1), trdp.encode(trdp.Pdu(com_id=1, data=b"good"))
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        for datagram in (b"", good + bytes(60000), good):
            sock.sendto(datagram, ("10.0.1.2", 17224))
    assert subscription.recv(10).data == b"good"
    assert session.counters()["receive"]["dropped"] == {"too_short": 1, "too_long": 1}


def test_a_unicast_port_has_one_owner_and_a_session_that_only_sends_yields_it(pair, opened):
    sender, receiver = opened(pair[0], "lo"), opened(pair[0], "lo")
    subscription = receiver.subscribe(1)
    sender.publish(1, "127.0.0.1", cycle=0.002)
    assert [subscription.recv(10).sequence for _ in range(5)] == list(range(5))
    with pytest.raises(trdp.NetworkError, match=r"port 17224 of 127.0.0.1: address already in use: stop"):
        sender.subscribe(2)
    subscription.close()
    assert sender.subscribe(1).recv(10).com_id == 1


def test_what_the_host_refuses_is_explained(pair, opened):
    with pytest.raises(trdp.NetworkError, match="no interface 'eth9': use one of lo, eth0"):
        trdp.Session("eth9")
    with pytest.raises(trdp.NetworkError, match=r"not an address of this host.*10.0.1.1 \(eth0\)"):
        trdp.Session("10.0.1.77")
    with pytest.raises(trdp.ParameterError, match="not on loopback"):
        opened(pair[0], "lo").publish(1, "10.0.1.2")
    with pytest.raises(trdp.NetworkError, match="does not answer ARP"):
        opened(pair[0]).publish(1, "10.0.1.77", tsn=trdp.TsnStream(vlan=10))
    with pytest.raises(trdp.NetworkError, match="CPU 4000 is not available"):
        trdp.Session(realtime=trdp.Realtime(cpu=4000))
    pair[0].ip("link set eth0 mtu 1000")
    with pytest.raises(trdp.ParameterError, match="MTU"):
        opened(pair[0]).publish(1, "10.0.1.2", data=bytes(1000))


def test_realtime_settings_reach_the_senders_thread_and_no_other(pair, opened):
    cpu = min(os.sched_getaffinity(0))
    session = opened(pair[0], realtime=trdp.Realtime(priority=10, cpu=cpu))
    thread = lib.trdp_sender_thread(session._sending.outputs.sender)
    assert (os.sched_getscheduler(thread), os.sched_getaffinity(thread)) == (os.SCHED_FIFO, {cpu})
    assert os.sched_getscheduler(0) == os.SCHED_OTHER


def test_an_application_can_own_the_loop(pair, opened):
    got, events, threads = [], [], threading.active_count()
    session = opened(pair[0], "lo", threaded=False, on_event=events.append)
    session.subscribe(1, callback=got.append, timeout=0.2)
    session.publish(1, "127.0.0.1", cycle=0.002, count=5)
    while len(got) < 5 or not session.subscriptions[1].timed_out:
        deadline_ns = session.next_deadline_ns
        select.select([session], [], [], max(0, deadline_ns - time.monotonic_ns()) / SECOND)
        session.process()
    assert [telegram.sequence for telegram in got] == list(range(5))
    assert events[-1].kind == "timeout" and threading.active_count() == threads


def test_a_callback_may_close_its_session_and_a_waiting_reader_is_released(pair, opened):
    session = opened(pair[0], "lo")
    idle = session.subscribe(2)
    session.subscribe(1, callback=lambda telegram: session.close())
    session.publish(1, "127.0.0.1", cycle=0.05)
    with pytest.raises(trdp.ClosedError):
        idle.recv(10)


def test_importing_and_opening_a_session_loads_nothing_heavy(lab):
    heavy = "{'pyroute2', 'rich', 'scapy', 'numpy', 'asyncio'}"
    program = f"import sys, trdp; trdp.Session().publish(1, '127.0.0.1'); print({heavy} & set(sys.modules))"
    assert lab.host().run(sys.executable, "-c", program, stdin=subprocess.DEVNULL).stdout == "set()\n"


def test_the_native_sender_drops_a_followers_waiting_telegram(pair, opened):
    session = opened(pair[0])
    session.set_leader(1)
    publisher = session.publish(1, "239.1.1.3", tsn=trdp.TsnStream(), redundancy_group=1)
    publisher.send(at_ns=session.now_ns() + SECOND // 2)
    session.set_leader(1, False)
    assert eventually(lambda: publisher.counters()["skipped"]) == 1
    assert publisher.counters()["sent"] == 0


def test_the_port_is_yielded_to_a_later_program_and_taken_back_after_it(pair, opened):
    device, asking = opened(pair[0]), opened(pair[1])
    device.publish(2, "10.0.1.2", data=b"state")
    replies = subscribe(pair[1], asking, 2)

    def after_a_pull(condition):
        with pair[1].entered():
            asking.pull(2, "10.0.1.1")
        return condition()

    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as other:
        other.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        other.bind(("", 17224))
        assert eventually(lambda: after_a_pull(lambda: select.select([other], [], [], 0.05)[0]))
    answered = device.counters()["send"]["pull_replies"]
    assert eventually(lambda: after_a_pull(lambda: replies.counters()["received"] > answered))


def test_a_callback_that_exits_stops_nothing_and_one_that_hangs_leaves_no_data_valid(pair, opened):
    session, release = opened(pair[0], "lo"), threading.Event()
    session.subscribe(1, callback=lambda telegram: sys.exit())
    session.subscribe(2, callback=lambda telegram: release.wait(30))
    watched = session.subscribe(1, timeout=0.2)
    session.publish(1, "127.0.0.1", cycle=0.005)
    assert [watched.recv(10).sequence for _ in range(3)] == [0, 1, 2]
    session.publish(2, "127.0.0.1").send()
    assert eventually(lambda: not watched.latest.valid)
    release.set()


@pytest.mark.parametrize("threaded", [True, False])
def test_closing_from_another_thread_releases_the_reader_and_then_the_port(pair, opened, threaded):
    session = opened(pair[0], threaded=threaded)
    subscription, closer = session.subscribe(1), threading.Timer(0.1, session.close)
    closer.start()
    assert list(subscription) == []
    session.close()
    assert opened(pair[0]).subscribe(1).com_id == 1


def test_a_signal_handler_may_close_the_session_in_the_middle_of_any_call(lab):
    program = """
import signal, trdp
for n in range(60):
    session = trdp.Session(threaded=n % 4 > 0)
    publisher = session.publish(1, "127.0.0.1", cycle=0.001)
    session.listen(1, lambda request: b"")
    signal.signal(signal.SIGALRM, lambda *_: (publisher if n % 3 else session).close())
    signal.setitimer(signal.ITIMER_REAL, 0.002 + n * 1e-5)
    try:
        while True:
            publisher.put(b"x")
            if n % 10 == 0:
                session.request(1, "127.0.0.1")
    except trdp.ClosedError:
        session.close()
print("done")
"""
    assert lab.host().run(sys.executable, "-c", program).stdout == "done\n"


def test_traces_that_nobody_collects_are_dropped_and_counted(pair, opened, tmp_path):
    session = opened(pair[0], threaded=False, timing_log=tmp_path / "log")
    count = lib.TRDP_MAX_TRACES // 64 + 1
    streams = [session.publish(n, "239.1.1.1", cycle=0.001, count=count)._stream for n in range(64)]
    eventually(lambda: all(stream.counts()[0] == count for stream in streams), timeout=60)
    eventually(lambda: session.process(0.01) or session.counters()["timing_log"]["dropped"] >= 64)
