"""The process is stopped, terminated or forked, or loses the reader of its output."""

import itertools
import os
import signal
import subprocess
import time

import pytest

import trdp
from faults.devices import (
    CYCLE,
    CYCLE_NS,
    CYCLIC,
    MESSAGE,
    MULTICAST,
    UNICAST,
    group,
    groups_of,
    held,
    slot_ns,
    talk,
)
from lab import TRDP, wait_for_line
from support import ROOT, eventually, json_lines

SEND = "send", "--interface", "eth0", "--com-id", MULTICAST, "--to", group(2), "--cycle", "10ms"
RECEIVE = "recv", "--interface", "eth0", "--group", group(1)


def application(host, body):
    """Device 1 in a process of its own."""
    start = "import signal, sys, time\nfrom faults.devices import Device\nsession = Device(1).start().session"
    ready = "def ready(): print('listening', file=sys.stderr, flush=True)"
    paths = {"PYTHONPATH": f"{ROOT / 'tests'}:{ROOT / 'tools'}"}
    process = host.start(TRDP[0], "-c", "\n".join([start, ready, body]), env=os.environ | paths)
    wait_for_line(process)
    return process


def stop(process):
    process.send_signal(signal.SIGSTOP)
    os.waitid(os.P_PID, process.pid, os.WSTOPPED)


def test_after_a_stop_the_missed_slots_are_skipped_and_what_arrived_is_read(hosts, device):
    b = device(2)
    process = application(
        hosts[0],
        """if True:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        try:
            ready()
            time.sleep(60)
        except KeyboardInterrupt:
            print(session.counters()["send"]["skipped"], session.counters()["receive"]["missed"])
        """,
    )
    b.hears(UNICAST, "10.0.1.1")
    stop(process)
    stopped_ns = time.time_ns()
    with b.host.entered():
        call = b.session.start_request(MESSAGE, "10.0.1.1", b"asked meanwhile")
    time.sleep(40 * CYCLE)
    continued_ns = time.time_ns()
    process.send_signal(signal.SIGCONT)
    for com_id in CYCLIC:
        b.hears(com_id, "10.0.1.1")
        heard = b.heard[com_id].copy()
        assert not [each for each in heard if stopped_ns < slot_ns(each) < continued_ns - CYCLE_NS]
        assert all(second.sequence == first.sequence + 1 for first, second in itertools.pairwise(heard))
    assert call.result().data == b"asked meanwhile"
    process.terminate()
    skipped, missed = map(int, process.communicate(timeout=20)[0].split())
    assert skipped >= 38 * len(CYCLIC) and missed == 0


@pytest.mark.parametrize(
    ("handler", "status"),
    [
        ("signal.SIG_DFL", -signal.SIGTERM),
        ("lambda *_: sys.exit(3)", 3),
        ("lambda *_: session.close()", 0),
    ],
)
def test_sigterm_ends_an_application_and_frees_its_ports_and_groups(hosts, device, handler, status):
    body = f"signal.signal(signal.SIGTERM, {handler})\nwaited = session.subscribe(9)\nready()\nlist(waited)"
    process = application(hosts[0], body)
    assert groups_of(hosts[0])
    eventually(lambda: "futex" in open(f"/proc/{process.pid}/wchan").read())  # noqa: SIM115
    process.terminate()
    assert (process.communicate(timeout=20)[1], process.returncode) == ("", status)
    assert not groups_of(hosts[0])
    device(1)


@pytest.mark.parametrize(("command", "ready"), [(SEND, "sending"), (RECEIVE, "listening")])
def test_sigterm_ends_a_command_with_its_summary_and_a_whole_log(hosts, tmp_path, command, ready):
    process = hosts[0].start(*TRDP, *command, "--json", "--timing-log", tmp_path / "log")
    wait_for_line(process, ready)
    process.terminate()
    output, errors = process.communicate(timeout=20)
    assert (process.returncode, errors) == (0, "") and json_lines(output, "summary")
    assert json_lines((tmp_path / "log").read_text())[-1]["record"] == "end"


def in_the_child(a, before, listener, call):
    session = a.session
    publisher, subscription = session.publishers[UNICAST], session.subscriptions[UNICAST]
    assert not {
        item for item in held() - before if isinstance(item, tuple) and not item[1].startswith("net:")
    }
    for use in (
        lambda: publisher.put(bytes(8)),
        publisher.send,
        lambda: session.publish(1, "10.0.1.2"),
        lambda: session.subscribe(1),
        lambda: session.pull(1, "10.0.1.2"),
        lambda: session.request(MESSAGE, "10.0.1.2"),
        lambda: session.listen(1),
        session.subscriptions[9].recv,
        listener.recv,
        call.result,
    ):
        with pytest.raises(trdp.ClosedError):
            use()
    assert session.counters()["send"]["sent"]
    for thing in (publisher, subscription, listener, session):
        thing.close()
    with trdp.Session("eth0") as own:
        assert own.request(MESSAGE, "10.0.1.2", b"child").data == b"child"


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_holds_nothing_and_disturbs_nothing(device, tmp_path):
    before = held()
    a, b = device(1, timing_log=tmp_path / "log", ptp=tmp_path / "ptp4l"), device(2)
    talk(a, b)
    with a.host.entered():
        a.session.subscribe(9)
        listener = a.session.listen(9)
        call = a.session.start_request(MESSAGE, "10.0.1.77", timeout=None)
        # Device 2's session is closed in the child too.
        if not (child := os.fork()):
            try:
                signal.signal(signal.SIGALRM, signal.default_int_handler)
                signal.alarm(20)
                in_the_child(a, before, listener, call)
            except BaseException as error:
                (tmp_path / "failure").write_text(str(pytest.ExceptionInfo.from_exception(error).getrepr()))
            finally:
                os._exit(0)
    assert os.waitpid(child, 0)[1] == 0
    assert not (tmp_path / "failure").exists(), (tmp_path / "failure").read_text()
    talk(a, b)
    assert b.session.counters()["receive"]["duplicates"] == 0
    a.session.close()
    assert [record.get("record") for record in json_lines((tmp_path / "log").read_text())].count("end") == 1


@pytest.mark.parametrize("form", [(), ("--json",)])
def test_a_receiver_ends_quietly_when_its_reader_has_gone(hosts, device, form):
    device(2)
    process = hosts[0].start(*TRDP, *RECEIVE, *form)
    wait_for_line(process)
    assert process.stdout.readline()
    process.stdout.close()
    with process:
        assert process.wait(20) == 0 and not process.stderr.read()
    assert not groups_of(hosts[0])


def test_a_sender_sends_all_though_nobody_reads_its_output(hosts, device):
    b = device(2)
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer) as closed:
        process = hosts[0].start(*TRDP, *SEND, "--count", 5, stdout=closed, stderr=subprocess.STDOUT)
    assert process.wait(20) == 0
    eventually(lambda: len(b.heard[MULTICAST]) == 5)


def test_a_receiver_whose_output_is_a_full_disk_says_so(hosts, device):
    device(2)
    with open("/dev/full", "w") as full:
        process = hosts[0].start(*TRDP, *RECEIVE, stdout=full)
    assert process.communicate(timeout=20)[1].splitlines()[1:] == ["error: No space left on device"]
    assert process.returncode == 1
