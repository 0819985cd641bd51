"""Two planes, a flood and a hung application, on real sockets. With `-s` each prints its figures."""

import contextlib
import itertools
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

import trdp
from lab import TRDP, wait_for_line
from support import eventually, json_lines
from trdp import sdt

GROUP = "239.1.1.1"


def two_planes(lab):
    """Plane eth0 crosses a bridge, and plane eth1 a relay that delays it by 5 ms."""
    a, middle, b = lab.host(), lab.host(), lab.host()
    middle.ip("link add br0 type bridge mcast_snooping 0", "link set br0 up")
    for (number, host), plane in itertools.product(enumerate((a, b), 1), (0, 1)):
        port = f"p{plane}{number}"
        middle.ip(f"link add {port} type veth peer name eth{plane} netns {host.name}", f"link set {port} up")
        host.ip(f"addr add 10.0.{plane + 1}.{number}/24 dev eth{plane}", f"link set eth{plane} up")
    middle.ip("link set p01 master br0", "link set p02 master br0")
    wait_for_line(middle.start(*TRDP, "impair", "--interface=p11", "--interface=p12", "--delay=5ms"))
    return a, middle, b


def test_10_000_telegrams_survive_each_plane_being_cut(lab):
    a, middle, b = two_planes(lab)
    events, got = [], {1: [], 2: []}

    def keep(telegram):
        got[telegram.com_id].append(telegram.sequence)

    def pass_telegrams(count):
        target = len(got[1]) + count
        eventually(lambda: len(got[1]) >= target, 60)

    def reported(kind, interface, since):
        return any((event.kind, event.interface) == (kind, interface) for event in events[since:])

    with contextlib.ExitStack() as stack:
        with b.entered():
            receiver = stack.enter_context(trdp.Session(["eth0", "eth1"], on_event=events.append))
            receiver.subscribe(1, group=GROUP, callback=keep)
            receiver.subscribe(2, group=GROUP, vlan=10, callback=keep)
        with a.entered():
            sender = stack.enter_context(trdp.Session(["eth0", "eth1"]))
            publishers = [
                sender.publish(1, GROUP, cycle=0.001),
                sender.publish(2, GROUP, cycle=0.001, tsn=trdp.TsnStream(vlan=10)),
            ]
        for interface, host, cut, restore in (
            ("eth0", middle, "link set p01 nomaster", "link set p01 master br0"),
            ("eth1", middle, "link set p12 down", "link set p12 up"),
            ("eth0", a, "link set eth0 down", "link set eth0 up"),
            ("eth1", a, "link set eth1 down", "link set eth1 up"),
        ):
            pass_telegrams(1200)
            eventually(lambda: all(plane["alive"] for plane in receiver.counters()["planes"].values()))
            for command, kind in (cut, "plane_down"), (restore, "plane_up"):
                since = len(events)
                host.ip(command)
                eventually(lambda: reported(kind, interface, since))  # noqa: B023
                pass_telegrams(400)
        eventually(lambda: min(map(len, got.values())) >= 10_000, 60)
        for publisher in publishers:
            publisher.close()
        eventually(lambda: all(len(each) > max(each) for each in got.values()))
        counters = receiver.counters()
    print({com_id: len(each) for com_id, each in got.items()}, counters["planes"])
    print([(event.kind, event.interface) for event in events])
    for sequences in got.values():
        assert sorted(sequences) == list(range(len(sequences)))
    assert counters["receive"]["missed"] == 0


def test_the_commands_take_two_interfaces_and_sdt(lab):
    a, _, b = two_planes(lab)
    options = "--com-id=1", "--interface=eth0", "--interface=eth1", "--json", "--sdt-smi=7"
    options += "--sdt-tx-period=20ms", "--sdt-n-rxsafe=50"
    receiver = b.start(*TRDP, "recv", *options, "--count=20", "--duration=60s")
    wait_for_line(receiver)
    a.start(*TRDP, "send", *options, "--to=10.0.1.2", "--cycle=20ms", "--text=safe", "--duration=60s")
    output = receiver.communicate(timeout=70)[0]
    assert [each["data"] for each in json_lines(output, "telegram")] == [b"safe".hex()] * 20
    assert json_lines(output, "sdt_safe")
    assert all(plane["received"] for plane in json_lines(output, "summary")[0]["planes"].values())


# Segmentation offload makes 64 datagrams of each call, far more than a receiver in Python can read.
FLOODER = """
import itertools, socket, sys, time, trdp
size = len(trdp.encode(trdp.Pdu(data=bytes(64))))
bursts = [
    b"".join(trdp.encode(trdp.Pdu(com_id=666, sequence=64 * n + m, data=bytes(64))) for m in range(64))
    for n in range(64)
]
if sys.argv[2] == "malformed":
    bursts = [burst.replace(b"Pd", b"??") for burst in bursts]
sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
sock.setsockopt(socket.SOL_UDP, 103, size)
sock.connect(("10.0.1.2", 17224))
print("flooding", file=sys.stderr, flush=True)
sent, end = 0, time.monotonic() + float(sys.argv[1])
for burst in itertools.islice(itertools.cycle(bursts), 1_000_000):
    sent += sock.send(burst) // size
    if time.monotonic() > end:
        break
print(sent)
"""


def resident_kb():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") // 1024


@pytest.mark.parametrize("flooded", ["policed", "not subscribed", "subscribed", "malformed"])
def test_a_flood_does_not_starve_the_subscription_beside_it(lab, flooded):
    seconds = float(os.environ.get("FLOOD_SECONDS", 2.5))
    a, b = lab.pair()
    arrivals, events = [], []
    with contextlib.ExitStack() as stack:
        with b.entered():
            receiver = stack.enter_context(trdp.Session("eth0", on_event=events.append))
            if flooded in ("policed", "subscribed"):
                receiver.subscribe(666, policer=trdp.Policer(rate=100) if flooded == "policed" else None)
        with a.entered():
            stack.enter_context(trdp.Session("eth0")).publish(1, "10.0.1.2", cycle=0.01)
        with b.entered():
            beside = receiver.subscribe(1, timeout=0.1, callback=lambda each: arrivals.append(each))
        eventually(lambda: arrivals)
        timeouts_before = beside.counters()["timeouts"]
        flooder = a.start(sys.executable, "-c", FLOODER, seconds, flooded)
        wait_for_line(flooder, "flooding")
        time.sleep(0.5)
        early_kb = resident_kb()
        sent = int(flooder.communicate(timeout=seconds + 60)[0])
        grown_kb = resident_kb() - early_kb
        seen = len(arrivals)
        eventually(lambda: len(arrivals) > seen + 1)
        counters, totals = beside.counters(), receiver.counters()["receive"]
    # A gap between the kernel's timestamps, with nothing missed, is a stall of the sender's host.
    stalls = sum(
        b.received_ns - a.received_ns > 90e6 and b.sequence - a.sequence == 1
        for a, b in itertools.pairwise(arrivals)
    )
    print(f"{flooded}: {sent / seconds:.0f} a second, grew {grown_kb} kB, {stalls} stalls", counters, totals)
    assert counters["timeouts"] - timeouts_before <= stalls and counters["missed"] < counters["received"] / 10
    assert grown_kb < 2048
    assert "flood" in {event.kind for event in events} and totals["dropped"]["kernel"] > sent / 2


# It hangs with the interpreter lock held, so none of its Python threads runs again.
HANGER = """
import ctypes, select, sys, time, trdp, trdp.sdt
publisher = trdp.Session("eth0").publish(1, "10.0.1.2", cycle=0.01, sdt=trdp.sdt.Parameters(7))
due = time.monotonic()
while not select.select([sys.stdin], [], [], max(0, (due := due + 0.05) - time.monotonic()))[0]:
    publisher.put(time.monotonic_ns().to_bytes(8))
ctypes.PyDLL(None).sleep(100)
"""


def test_a_hung_application_is_seen_although_its_native_sender_runs_on(lab):
    a, b = lab.pair()
    lost, fresh = [], []
    with b.entered(), trdp.Session("eth0") as session:
        subscription = session.subscribe(
            1,
            sdt=sdt.Parameters(7, tx_period=0.05, n_rxsafe=5),
            callback=lambda telegram: fresh.append((int.from_bytes(telegram.data), time.monotonic_ns())),
            on_event=lambda event: event.kind == "sdt_lost" and lost.append(time.monotonic_ns()),
        )
        application = a.start(sys.executable, "-c", HANGER, stdin=subprocess.PIPE)
        eventually(lambda: len(fresh) > 5 and subscription.safe, 60)
        application.stdin.close()
        eventually(lambda: subscription.sdt_reason == "timeout" and lost and lost[-1] > fresh[-1][1])
        received, given = subscription.counters()["received"], len(fresh)
        eventually(lambda: subscription.counters()["received"] > received + 30)
        assert (subscription.safe, subscription.latest.valid, len(fresh)) == (False, False, given)
    # tests/sdt/test_session.py asserts these times, on the virtual clock.
    print(
        "lost", *(f"{(lost[-1] - ns) / 1e6:.1f}" for ns in fresh[-1]), "ms after the last put, and delivery"
    )
