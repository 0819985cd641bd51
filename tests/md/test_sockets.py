"""Message data on real sockets and threads, between two network namespaces."""

import contextlib
import itertools
import os
import socket
import threading
import uuid
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st

import trdp
from support import eventually, need
from trdp._units import MILLISECOND
from trdp.core import workers
from trdp.core.workers import MAX_WORKERS
from trdp.net import md_tcp
from trdp.wire.md import encode_md
from trdp.wire.stream import Framer

THERE, GROUP = "10.0.1.2", "239.0.0.1"
PORT = THERE, 17225
both = pytest.mark.parametrize("transport", ["udp", "tcp"])


def echo(request):
    return request.data


def md(session):
    return session.counters()["messages"]


def request(data=b"", com_id=1):
    return encode_md(b"Mr", uuid.uuid4().bytes, com_id, data=data)


def claiming_too_much():
    return encode_md(b"Mr", bytes(16), 1, data=bytes(65389))[:116]


@both
def test_the_largest_message_both_ways(site, transport):
    site.listen(1, echo)
    data = os.urandom(65388)
    assert site.session().request(1, THERE, data, transport=transport).data == data


@both
def test_a_thousand_requests_at_once_beside_a_stream_that_loses_nothing(site, transport):
    held, sequences = [], []

    def hold_all_then_reply(request):
        held.append(request)
        for item in held if len(held) == 1000 else ():
            item.reply(item.data)

    site.listen(1, hold_all_then_reply)
    here = site.session()
    with site.hosts[1].entered():
        site.there.subscribe(2001, callback=lambda telegram: sequences.append(telegram.sequence))
    here.publish(2001, THERE, cycle=0.010, data=b"pd")
    eventually(lambda: sequences)
    payloads = [number.to_bytes(4) * 256 for number in range(1000)]
    calls = [here.start_request(1, THERE, data, timeout=30, transport=transport) for data in payloads]
    assert [call.result().data for call in calls] == payloads
    seen = len(sequences)
    eventually(lambda: len(sequences) > seen + 3)
    so_far = sequences.copy()
    assert so_far == list(range(len(so_far)))
    assert (md(here)["calls"], md(site.there)["sessions"]) == (0, 0)


def test_with_ten_percent_loss_no_handler_runs_twice(site):
    need("nft")
    rules = "table ip lossy { chain in { type filter hook input priority 0; ip protocol udp "
    rules += "numgen random mod 10 == 0 drop; }; }\n"
    for host in site.hosts:
        host.run("nft", "-f", "-", input=rules)
    ran = Counter()
    site.listen(1, lambda request: ran.update([request.data]) or request.data)
    here = site.session()
    calls = {
        data: here.start_request(1, THERE, data, timeout=0.4) for data in map(b"%d".__mod__, range(1000))
    }
    answered = 0
    for data, call in calls.items():
        with contextlib.suppress(trdp.ReplyTimeout):
            assert call.result().data == data
            answered += 1
    assert set(ran.values()) == {1}
    # Three tries fail for 0.7 %; one try alone would for 19 %.
    assert answered > 950
    assert md(site.there)["udp"]["repeats"] > 30


@both
def test_many_threads_get_their_own_replies(site, transport):
    site.listen(1, echo)
    here, payloads = site.session(), [b"%d" % number for number in range(600)]
    with ThreadPoolExecutor(8) as pool:
        replies = pool.map(
            lambda data: here.request(1, THERE, data, timeout=None, transport=transport), payloads
        )
        assert [reply.data for reply in replies] == payloads


def test_a_stuck_listener_holds_up_nothing_else(site):
    stuck, release, order = threading.Event(), threading.Event(), []
    site.listen(1, lambda request: (stuck.set(), release.wait(30), order.append(request.data), b"late")[-1])
    site.listen(2, echo)
    here = site.session()
    calls = [here.start_request(1, THERE, b"%d" % number, timeout=30) for number in range(3)]
    assert stuck.wait(10)
    assert here.request(2, THERE, b"other").data == b"other"
    with site.hosts[1].entered():
        assert site.there.request(10, "10.0.1.1", b"its own").data == b"its own"
        subscription = site.there.subscribe(2001)
    here.publish(2001, THERE, cycle=0.010, data=b"pd")
    assert subscription.recv(timeout=10).data == b"pd"
    release.set()
    assert [call.result().data for call in calls] == [b"late"] * 3
    assert order == [b"0", b"1", b"2"]


def test_handlers_beyond_the_worker_limit_wait_while_errors_still_go_out(site):
    release, running = threading.Event(), []
    com_ids = range(100, 101 + MAX_WORKERS)
    for com_id in com_ids:
        site.listen(com_id, lambda request: (running.append(request), release.wait(30), b"")[-1])
    here = site.session()
    calls = [here.start_request(com_id, THERE, timeout=30) for com_id in com_ids]
    eventually(lambda: len(running) == MAX_WORKERS)
    with pytest.raises(trdp.ReplierError):
        here.request(1, THERE)
    assert len(running) == MAX_WORKERS
    release.set()
    assert all(call.result().data == b"" for call in calls)


def test_workers_that_a_peak_needed_end_while_requests_go_on(site, monkeypatch):
    monkeypatch.setattr(workers, "_IDLE_SECONDS", 0.2)
    together, here = threading.Barrier(5), site.session()

    def count():
        assert here.request(1, THERE, b"ping").data == b"ping"
        return sum(thread.name == "trdp-md-worker" for thread in threading.enumerate())

    site.listen(1, echo)
    before = count()
    for com_id in range(100, 105):
        site.listen(com_id, lambda request: bytes(together.wait(30)))
    for _ in range(2):
        calls = [here.start_request(com_id, THERE, timeout=30) for com_id in range(100, 105)]
        assert sorted(len(call.result().data) for call in calls) == [0, 1, 2, 3, 4]
        eventually(lambda: count() == before)


@both
def test_replying_from_another_thread_and_requesting_from_a_handler(site, transport):
    here = site.session()
    site.listen(1, lambda request: threading.Timer(0.01, request.reply, [b"later"]).start())
    site.listen(2, lambda request: site.there.request(10, request.source, b"nested").data)
    assert here.request(1, THERE, transport=transport).data == b"later"
    assert here.request(2, THERE, transport=transport).data == b"nested"


def test_closing_frees_waiting_threads_and_leaks_nothing(site):
    silent = site.udp(1, 17225)
    before = set(os.listdir("/proc/self/fd")), set(threading.enumerate())
    here = site.session()
    listener = here.listen(1, group=GROUP)
    with ThreadPoolExecutor(3) as pool:
        waits = [pool.submit(here.request, 1, THERE, timeout=None) for _ in range(2)] + [
            pool.submit(listener.recv)
        ]
        silent.read(), silent.read()
        here.close()
        assert all(isinstance(wait.exception(10), trdp.ClosedError) for wait in waits)
    eventually(
        lambda: set(os.listdir("/proc/self/fd")) <= before[0] and set(threading.enumerate()) <= before[1]
    )


def test_a_handler_may_close_its_session(site):
    site.listen(1, lambda request: (request.reply(b"bye"), site.there.close())[0])
    assert site.session().request(1, THERE).data == b"bye"
    eventually(lambda: not any(thread.name == "trdp-md-worker" for thread in threading.enumerate()))


def test_the_echo_steals_no_port_but_two_listening_sessions_collide(site):
    first, second, caller = site.session(1), site.session(1), site.session()
    assert caller.request(10, THERE, b"echo").data == b"echo"
    with site.hosts[1].entered():
        second.listen(1, echo)
        with pytest.raises(trdp.NetworkError, match="port 17225"):
            first.listen(2)
    assert caller.request(1, THERE, b"second").data == b"second"
    assert md(first)["udp"]["listeners"] == 1


def test_sessions_on_one_address_can_all_serve_a_group(site):
    sessions = site.session(1), site.session(1)
    with site.hosts[1].entered():
        for number, session in enumerate(sessions):
            session.listen(1, lambda request, number=number: bytes([number]), group=GROUP)
    raw = site.udp()
    raw.send(request(), (GROUP, 17225))
    assert {raw.pdu().data for _ in sessions} == {b"\0", b"\1"}


def test_a_forked_child_does_not_disturb_the_parent(site):
    site.listen(1, echo)
    here = site.session()
    here.request(1, THERE, transport="tcp")
    if not (child := os.fork()):
        try:
            here.request(1, THERE)
        except trdp.ClosedError:
            site.there.close()
            os._exit(0)
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0
    assert [here.request(1, THERE, b"x", transport=name).data for name in ("udp", "tcp")] == [b"x", b"x"]


def test_a_reply_sent_just_before_closing_arrives_whole(site):
    site.listen(1, lambda request: (request.reply(bytes(65388)), site.there.close())[0])
    assert len(site.session().request(1, THERE, transport="tcp").data) == 65388


def test_a_tcp_caller_steals_no_port(site):
    site.listen(1, echo)
    site.session().request(1, THERE, transport="tcp")
    site.session().listen(2, echo)
    raw = site.tcp(1)
    raw.send(request(b"mine", 2))
    assert raw.pdu().data == b"mine"


def test_bad_datagrams_are_consumed_and_counted(site):
    site.listen(1, echo)
    raw, good = site.udp(), request(b"good")
    for datagram in b"", claiming_too_much(), good[:-4], good[:9] + b"x" + good[10:], good:
        raw.send(datagram, PORT)
    assert raw.pdu().data == b"good"
    assert md(site.there)["udp"]["dropped"] == {"too_short": 1, "too_long": 1, "truncated": 1, "bad_fcs": 1}


def test_a_repeat_is_answered_from_the_cache(site):
    ran = []
    site.listen(1, lambda request: ran.append(1) or b"once")
    raw, pdu = site.udp(), trdp.decode(request())
    for pdu.sequence in 0, 0, 1:
        raw.send(pdu, PORT)
        reply = raw.pdu()
        assert (reply.data, reply.sequence) == (b"once", pdu.sequence)
    assert ran == [1]


def test_class_and_ttl_are_on_the_wire(site):
    raw, here = site.udp(1, 17225), site.session()
    raw.sock.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
    raw.sock.setsockopt(socket.IPPROTO_IP, 12, 1)  # IP_RECVTTL
    for options, marks in ({}, {0x60, 64}), ({"qos": 5, "ttl": 9}, {0xA0, 9}), ({}, {0x60, 64}):
        here.notify(1, THERE, **options)
        assert {data[0] for _, _, data in raw.sock.recvmsg(200, 200)[1]} == marks


def test_a_group_is_left_with_its_last_listener(site):
    listeners = [site.listen(com_id, group=GROUP) for com_id in (1, 2)]
    for joined in True, False:
        listeners.pop().close()
        assert (GROUP in site.hosts[1].run("ip", "maddr").stdout) == joined


def test_listeners_and_groups_come_back_with_a_new_link(lab, site):
    site.listen(1, echo, group=GROUP)
    site.listen(1, echo)
    here = site.session()
    here.request(1, THERE, transport="tcp")
    site.hosts[0].ip("link del eth0")
    lab.link(*site.hosts)

    def works():
        with contextlib.suppress(trdp.TrdpError):
            ways = (GROUP, "udp"), (THERE, "udp"), (THERE, "tcp")
            return all(
                here.request(1, to, b"x", timeout=0.2, transport=transport).data for to, transport in ways
            )

    eventually(works)


def test_a_group_is_heard_only_on_the_sessions_interface(lab, site):
    lab.link(*site.hosts, "eth1", "10.0.2")
    site.listen(1, lambda request: b"eth0", group=GROUP)
    with site.hosts[1].entered():
        other = trdp.Session("eth1")
        other.listen(1, lambda request: b"eth1", group=GROUP)
    with other, trdp.Session("eth1") as caller:
        assert caller.request(1, GROUP).data == b"eth1"
        assert site.session().request(1, GROUP).data == b"eth0"
        assert md(other)["udp"]["received"] == md(site.there)["udp"]["received"] == 1


@given(st.lists(st.binary(max_size=9), max_size=4), st.lists(st.integers(0, 500)))
def test_a_stream_gives_the_same_messages_however_it_is_cut(payloads, cuts):
    messages = [encode_md(b"Mn", bytes(16), data=data) for data in payloads]
    stream, framer, cuts = b"".join(messages), Framer(), [0, *sorted(cuts), None]
    assert [
        item for start, end in itertools.pairwise(cuts) for item in framer.feed(stream[start:end])
    ] == messages


def test_a_connection_cut_at_every_byte(site):
    site.listen(1, echo)
    raw, payloads = site.tcp(), [b"a", b"bcdef", b""]
    for cut in range(1, len(b"".join(map(request, payloads)))):
        stream = b"".join(map(request, payloads))
        raw.send(stream[:cut])
        os.sched_yield()
        raw.send(stream[cut:])
        assert [raw.pdu().data for _ in payloads] == payloads


def test_a_bad_peer_costs_only_its_own_connection(site, monkeypatch):
    monkeypatch.setattr(md_tcp, "MAX_STALL_NS", 200 * MILLISECOND)
    site.listen(1, echo)
    good, greedy, stalled, vanishing = (site.tcp() for _ in range(4))
    greedy.send(claiming_too_much())
    stalled.send(request(b"half a message")[:-3])
    vanishing.send(request()[:50])
    vanishing.sock.close()
    assert greedy.closed() and stalled.closed()
    good.send(request(b"fine"))
    assert good.pdu().data == b"fine"
    assert md(site.there)["tcp"]["dropped"] == {"too_long": 1, "stalled": 1, "truncated": 1}
    assert md(site.there)["connections"] == 1


def test_a_peer_that_has_stopped_sending_still_gets_its_reply(site):
    listener, raw = site.listen(1), site.tcp()
    raw.send(request())
    raw.sock.shutdown(socket.SHUT_WR)
    threading.Timer(0.05, listener.recv(10).reply, [b"late"]).start()
    assert raw.pdu().data == b"late"
    assert raw.closed()


def test_a_peer_that_never_reads_is_cut_off(site, monkeypatch):
    monkeypatch.setattr(md_tcp, "MAX_UNSENT_BYTES", 1 << 20)
    site.listen(1, lambda request: bytes(65388))
    site.tcp().send(b"".join(request() for _ in range(500)))
    eventually(lambda: md(site.there)["tcp"]["dropped"].get("unsent_limit"))
    assert len(site.session().request(1, THERE, transport="tcp").data) == 65388
    eventually(lambda: md(site.there)["sessions"] == 0)


def test_our_own_unsent_requests_are_limited_and_a_stall_ends_them(site, monkeypatch):
    monkeypatch.setattr(md_tcp, "MAX_UNSENT_BYTES", 1 << 20)
    monkeypatch.setattr(md_tcp, "MAX_STALL_NS", 1000 * MILLISECOND)
    site.door()
    here, calls = site.session(), []
    with pytest.raises(trdp.LimitError):
        for _ in range(1000):
            calls.append(here.start_request(1, THERE, bytes(65388), timeout=None, transport="tcp"))
    with pytest.raises(trdp.NetworkError, match="no progress"):
        calls[0].result(10)
    eventually(lambda: md(here)["calls"] == 0)


def test_at_the_connection_limit_idle_ones_give_way_and_busy_ones_do_not(site):
    listener = site.listen(1)
    idle, *busy = (site.tcp() for _ in range(md_tcp.MAX_CONNECTIONS))
    busy.append(site.tcp())
    assert idle.closed()
    for raw in busy:
        raw.send(request())
    requests = [listener.recv(10) for _ in busy]
    assert site.tcp().closed()
    for item in requests:
        item.reply(b"served")
    assert {raw.pdu().data for raw in busy} == {b"served"}


def test_a_connection_is_reused_and_closed_only_when_idle(site, monkeypatch):
    monkeypatch.setattr(md_tcp, "MAX_IDLE_NS", 50 * MILLISECOND)
    accept, here = site.door(), site.session()
    calls = [here.start_request(1, THERE, timeout=None, transport="tcp") for _ in range(2)]
    raw = accept()
    pdus = [raw.pdu(), raw.pdu()]
    with pytest.raises(trdp.TimeoutExpired, match="under way"):
        calls[0].result(0.2)
    for pdu in pdus:
        raw.send(encode_md(b"Mp", pdu.session_id, data=b"ok"))
    assert [call.result().data for call in calls] == [b"ok", b"ok"]
    assert raw.closed()


def test_a_refused_or_lost_connection_is_an_error_and_the_next_call_reconnects(site):
    here = site.session()
    for send in here.notify, here.request:
        with pytest.raises(trdp.NetworkError, match="refused"):
            send(1, THERE, transport="tcp")
    ended = []
    refused = here.start_request(1, THERE, transport="tcp", callback=ended.append)
    assert eventually(lambda: ended) == [refused]
    with pytest.raises(trdp.NetworkError, match="refused"):
        refused.result()
    accept = site.door()
    call = here.start_request(1, THERE, timeout=None, transport="tcp")
    accept().sock.close()
    with pytest.raises(trdp.NetworkError, match="TCP connection"):
        call.result(10)
    here.notify(1, THERE, b"again", transport="tcp")
    assert accept().pdu().data == b"again"
