"""One run of each measurement, for any contender, between two fresh network namespaces."""

import contextlib
import itertools
import os
import socket
import statistics
import struct
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from lab import Host, Lab, wait_for_line

TOOLS = Path(__file__).parent.parent
SENDER, RECEIVER, PORT = "10.0.1.1", "10.0.1.2", 17224
_SO_RCVBUFFORCE, _SO_TIMESTAMPNS = 33, 35
_WARM_UP = 0.5
Command = Sequence[str]
Figures = dict[str, float]


class Work(NamedTuple):
    streams: int
    size: int
    cycle_us: int


class Program:
    """A contender in one role. It runs until the lab closes."""

    def __init__(self, host: Host, command: Command, role: str, work: Work, own: str, peer: str) -> None:
        self.process = host.start(*command, role, *work, own, peer, stdin=subprocess.PIPE, cwd=TOOLS)
        wait_for_line(self.process)

    def cpu_ns(self) -> int:
        """All its threads, kernel time included."""
        return time.clock_gettime_ns(~self.process.pid << 3 | 2)

    def count(self) -> int:
        assert self.process.stdin and self.process.stdout
        print(file=self.process.stdin, flush=True)
        return int(self.process.stdout.readline())

    def resident_mb(self) -> float:
        pages = int(Path(f"/proc/{self.process.pid}/statm").read_text().split()[1])
        return pages * os.sysconf("SC_PAGE_SIZE") / 1e6


def _sent(pid: int) -> int:
    """UDP datagrams that have left the namespace of this process."""
    names, values = [
        line.split() for line in Path(f"/proc/{pid}/net/snmp").read_text().splitlines() if "Udp:" in line
    ]
    return int(values[names.index("OutDatagrams")])


@contextlib.contextmanager
def _pair() -> Iterator[tuple[Host, Host]]:
    with Lab() as lab:
        yield lab.pair()


@contextlib.contextmanager
def _capture(host: Host, address: str = RECEIVER) -> Iterator[socket.socket]:
    """A socket that is read only afterwards, so that no sender pays for waking a reader."""
    with host.entered():
        sock = socket.socket(type=socket.SOCK_DGRAM)
    with sock:
        sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 256 << 20)
        sock.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        sock.bind((address, PORT))
        sock.setblocking(False)
        yield sock


def _stamps(sock: socket.socket, after_ns: int = 0) -> list[int]:
    stamps = []
    with contextlib.suppress(BlockingIOError):
        while True:
            seconds, ns = struct.unpack("ll", sock.recvmsg(1, 64)[1][0][2])
            stamps.append(seconds * 10**9 + ns)
    return [stamp for stamp in stamps if stamp >= after_ns]


def _captured(command: Command, role: str, work: Work, seconds: float) -> tuple[list[int], int]:
    with _pair() as (a, b), _capture(b) as sock:
        sender = Program(a, command, role, work, SENDER, RECEIVER)
        time.sleep(_WARM_UP)
        start_ns, cpu_ns = time.time_ns(), sender.cpu_ns()
        time.sleep(seconds)
        cpu_ns = sender.cpu_ns() - cpu_ns
        sender.process.kill()
        return _stamps(sock, start_ns), cpu_ns


def period(command: Command, role: str, seconds: float) -> Figures:
    stamps, cpu_ns = _captured(command, role, Work(1, 64, 1000), seconds)
    cuts = statistics.quantiles([abs(b - a - 10**6) / 1000 for a, b in itertools.pairwise(stamps)], n=100)
    return {"median_us": cuts[49], "p99_us": cuts[98], "core_percent": cpu_ns / seconds / 1e7}


def spread(command: Command, work: Work) -> Figures:
    """The share of a cycle's telegrams that its busiest millisecond has, in the median cycle."""
    stamps, _ = _captured(command, "send", work, 0.5)
    per_ms, cycle_ms = Counter(stamp // 10**6 for stamp in stamps), work.cycle_us // 1000
    starts = range(min(per_ms), max(per_ms) - cycle_ms, cycle_ms)
    busiest = [max(per_ms[ms] for ms in range(start, start + cycle_ms)) for start in starts]
    return {"busiest_percent": 100 * statistics.median(busiest) / work.streams}


def sending(command: Command, sink: Command, work: Work, seconds: float) -> Figures:
    with _pair() as (a, b):
        Program(b, sink, "receive", work, RECEIVER, SENDER)
        sender = Program(a, command, "send", work, SENDER, RECEIVER)
        time.sleep(_WARM_UP)
        cpu_ns, sent = sender.cpu_ns(), _sent(sender.process.pid)
        time.sleep(seconds)
        cpu_ns, sent = sender.cpu_ns() - cpu_ns, _sent(sender.process.pid) - sent
        return {"cpu_us": cpu_ns / sent / 1000, "per_second": sent / seconds}


def receiving(
    command: Command, role: str, source: Command, work: Work, poll_us: int, seconds: float
) -> Figures:
    with _pair() as (a, b):
        receiver = Program(b, command, role, work._replace(cycle_us=poll_us), RECEIVER, SENDER)
        witness = Program(a, source, "receive", work, SENDER, RECEIVER)
        sender = Program(a, source, "send", work, SENDER, RECEIVER)
        time.sleep(_WARM_UP)
        count, cpu_ns = receiver.count(), receiver.cpu_ns()
        time.sleep(seconds)
        cpu_ns, count = receiver.cpu_ns() - cpu_ns, receiver.count() - count
        sender.process.kill()
        time.sleep(0.3)
        return {"cpu_us": cpu_ns / count / 1000, "lost": _sent(witness.process.pid) - receiver.count()}


def round_trip(command: Command) -> Figures:
    """Each end on a CPU of its own, as on two devices."""
    first, second, *_ = (("taskset", "-c", str(cpu), *command) for cpu in sorted(os.sched_getaffinity(0)) * 2)
    work = Work(3000, 64, 0)
    with _pair() as (a, b):
        Program(b, first, "reply", work._replace(streams=0), RECEIVER, SENDER)
        times = a.run(*second, "call", *work, SENDER, RECEIVER, cwd=TOOLS).stdout.split()
        return {"median_us": statistics.median(map(int, times[200:])) / 1000}


def start_up(ours: bool) -> Figures:
    """Until the first telegram arrives; for the bare interpreter, until it has ended."""
    script = Path(sys.executable).with_name("trdp-send"), "--com-id", "1", "--to", "127.0.0.1", "--count", "1"
    with Lab() as lab, _capture(host := lab.host(), "127.0.0.1") as sock, host.entered():
        times = []
        for _ in range(5):
            start_ns = time.time_ns()
            subprocess.run(
                script if ours else [sys.executable, "-c", "pass"], check=True, capture_output=True
            )
            times.append((_stamps(sock)[0] if ours else time.time_ns()) - start_ns)
        return {"ms": statistics.median(times) / 1e6}


def memory(command: Command, work: Work, seconds: float) -> Figures:
    with _pair() as (a, b):
        first = Program(a, command, "both", work, SENDER, RECEIVER)
        Program(b, command, "both", work, RECEIVER, SENDER)
        time.sleep(2)
        early = first.resident_mb()
        time.sleep(seconds)
        return {"mb": first.resident_mb(), "growth_mb": first.resident_mb() - early}


def shortest_cycle(command: Command) -> Figures:
    """10,000 slots of 100 µs in the guest, whose clock counts instructions and so never stalls."""
    arguments = ["slots", *map(str, Work(10_000, 64, 100)), "127.0.0.1", "127.0.0.2"]
    result = subprocess.check_output([TOOLS / "guest-kernel", *command, *arguments], cwd=TOOLS, text=True)
    return {"unserved_percent": 100 - 100 * float(result)}
