"""The host runs out of descriptors, threads or disk."""

import contextlib
import itertools
import json
import os
import resource
import subprocess
import threading

import pytest

import trdp
from faults.devices import MESSAGE, PULLED, UNICAST, Device, held, talk
from lab import TRDP
from support import eventually, json_lines
from trdp import Session


@contextlib.contextmanager
def descriptors_left(count):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    highest = max(map(int, os.listdir("/proc/self/fd")))
    resource.setrlimit(resource.RLIMIT_NOFILE, (highest + count + 2, limits[1]))
    with contextlib.ExitStack() as taken:
        taken.callback(resource.setrlimit, resource.RLIMIT_NOFILE, limits)
        fillers = []
        with contextlib.suppress(OSError):
            while True:
                fillers.append(os.dup(0))
        for _ in range(count):
            os.close(fillers.pop())
        for filler in fillers:
            taken.callback(os.close, filler)
        yield


@contextlib.contextmanager
def threads_left(count):
    """Root is exempt from the limit on processes, so this is the refusal that Python would pass on."""
    start, left = threading.Thread.start, iter(range(count))

    def limited(thread):
        if next(left, None) is None:
            raise RuntimeError("can't start new thread")
        start(thread)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(threading.Thread, "start", limited)
        yield


SHORTAGES = {"ulimit -n": descriptors_left, "ulimit -u": threads_left}


def with_ever_more(remedy, step, after_failure=lambda: None):
    """Run `step` with nothing left, then one more each time, so that it fails at every point it can."""
    for count in itertools.count():
        try:
            with SHORTAGES[remedy](count):
                return step(), count
        except trdp.NetworkError as error:
            assert remedy in str(error)
        after_failure()


@pytest.mark.parametrize(
    ("remedy", "threaded"), [("ulimit -n", True), ("ulimit -n", False), ("ulimit -u", True)]
)
def test_opening_fails_cleanly_at_every_point(hosts, tmp_path, remedy, threaded):
    logs = (tmp_path / f"{number}.jsonl" for number in itertools.count())
    with hosts[0].entered():
        before = held()
        session, failures = with_ever_more(
            remedy,
            lambda: Session("eth0", threaded=threaded, timing_log=next(logs)),
            lambda: eventually(lambda: not held() - before),
        )
    session.close()
    assert failures >= 3


@pytest.mark.parametrize("remedy", SHORTAGES)
def test_each_use_fails_cleanly_at_every_point_and_then_works(hosts, device, remedy):
    b = device(2)
    with hosts[0].entered():
        a = Device(1, echo=False, statistics=False)
        a.host, session = hosts[0], a.session
        with session:
            calls = [
                lambda: session.pull(PULLED, "10.0.1.2"),
                lambda: session.request(MESSAGE, "10.0.1.2"),
                # The peer shares our limit, and can accept only afterwards.
                lambda: session.start_request(MESSAGE, "10.0.1.2", transport="tcp"),
            ]
            failures = sum(with_ever_more(remedy, step)[1] for step in a.steps() + calls)
            assert failures >= 3
            counters = session.counters()
            assert (counters["send"]["publishers"], counters["receive"]["subscriptions"]) == (4, 4)
            talk(a, b)
            with pytest.raises(trdp.ReplyTimeout):
                session.request(MESSAGE, "10.0.1.77", timeout=0.01, retries=0)


def test_a_fresh_process_gets_our_error_even_where_an_import_fails(hosts):
    program = """if True:
        import resource, sys, trdp
        from trdp import Session, TsnStream
        for limit in range(3, 99):
            resource.setrlimit(resource.RLIMIT_NOFILE, (limit, 99))
            try:
                with Session("eth0", echo=False, statistics=False) as session:
                    session.publish(1, "239.1.1.1", cycle=1, tsn=TsnStream(vlan=2))
                    session.subscribe(1)
                    session.listen(1, print)
                sys.exit()
            except trdp.NetworkError as error:
                assert "ulimit -n" in str(error), error
        sys.exit("it never worked")
    """
    hosts[0].run(TRDP[0], "-c", program)


@pytest.mark.parametrize("left", [0, 1, 2])
def test_a_change_of_address_without_descriptors_is_made_up_for(device, left):
    a, b = device(1), device(2)
    talk(a, b)
    with a.host.start("ip", "-batch", "-", stdin=subprocess.PIPE) as ip, descriptors_left(left):
        ip.stdin.write("addr flush dev eth0\naddr add 10.0.1.9/24 dev eth0\naddr show dev eth0\n")
        ip.stdin.flush()
        threading.Event().wait(0.3)
    eventually(lambda: a.session.address == "10.0.1.9")
    b.hears(UNICAST, "10.0.1.9")
    with a.host.entered():
        a.reaches(b)
    with b.host.entered():
        assert b.session.request(MESSAGE, "10.0.1.9", b"x", timeout=3).data == b"x"


@pytest.fixture
def small_disk(lab, tmp_path):
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=16k", "small", tmp_path], check=True)
    yield tmp_path
    subprocess.run(["umount", "--lazy", tmp_path], check=True)


def test_a_full_disk_stops_the_log_and_nothing_else(small_disk, device):
    a, b = device(1, timing_log=small_disk / "log"), device(2)
    assert "No space left" in a.told("log_failed")[0].message
    talk(a, b)
    assert a.session.counters()["timing_log"]["dropped"] > 0
    a.session.close()
    assert len(a.told("log_failed")) == 1
    *whole, _ = (small_disk / "log").read_text().split("\n")
    assert len([json.loads(line) for line in whole]) > 10


def test_a_command_whose_log_fills_the_disk_says_so_and_sends_all(small_disk, hosts):
    send = "send", "--interface", "eth0", "--com-id", 1, "--to", "239.1.1.1", "--cycle", "1ms", "--count", 200
    result = hosts[0].run(*TRDP, *send, "--timing-log", small_disk / "log", "--json", check=False)
    assert "No space left" in json_lines(result.stdout, "log_failed")[0]["message"]
    assert json_lines(result.stdout, "summary")[0]["sent"] == 200


def test_a_sender_that_outruns_its_log_does_not_hold_up_the_session(hosts, tmp_path, monkeypatch):
    with hosts[0].entered(), Session("eth0", timing_log=tmp_path / "log", threaded=False) as session:
        publisher = session.publish(1, "239.1.1.1", cycle=0.001)
        sent_by_then = []

        def sent():
            return publisher._stream.counts()[0]

        def slowly(*record):
            """Takes as long as two new telegrams."""
            sent_by_then.append(sent())
            eventually(lambda: sent() >= sent_by_then[-1] + 2)
            assert len(sent_by_then) <= sent_by_then[0] + 1

        eventually(sent)
        with monkeypatch.context() as patch:
            patch.setattr(session._log, "sent", slowly)
            session.counters()
        assert sent_by_then
