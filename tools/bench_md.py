"""Message data round trips beside a bare Python socket echo, between two network namespaces. Needs root.

Each replier is a process of its own. The contenders take turns in short rounds, so that they meet the same
load. The bare echo is two blocking sockets that bounce as many bytes as the message has on the wire.

Where the two ends run matters more than anything they do, so they are pinned. On two CPUs, as on two devices,
each end sleeps and is woken. On one CPU nothing ever sleeps, and the time is that of the code alone.
"""

import argparse
import contextlib
import json
import os
import socket
import statistics
import sys
import threading
import time
from collections.abc import Callable, Mapping

import trdp
from lab import Lab, wait_for_line
from trdp.wire.pdu import HEADER_SIZE, padded

REPLIER = "10.0.1.2"
COM_ID = 3000
BARE_PORT = 17300
_ROUND = 200
Trip = Callable[[], object]


def _bare_udp(sock: socket.socket) -> None:
    while True:
        sock.sendto(*sock.recvfrom(65536))


def serve(kind: str) -> None:
    """The repliers' side. It runs until it is killed."""
    if kind == "trdp":
        trdp.Session(REPLIER).listen(COM_ID, lambda request: request.data)
        print("listening", file=sys.stderr, flush=True)
        threading.Event().wait()
    udp = socket.socket(type=socket.SOCK_DGRAM)
    udp.bind((REPLIER, BARE_PORT))
    threading.Thread(target=_bare_udp, args=(udp,), daemon=True).start()
    door = socket.create_server((REPLIER, BARE_PORT))
    print("listening", file=sys.stderr, flush=True)
    stream, _ = door.accept()
    stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    while chunk := stream.recv(65536):
        stream.sendall(chunk)


def _bare_trips(message: bytes, stack: contextlib.ExitStack) -> tuple[Trip, Trip]:
    udp = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    tcp = stack.enter_context(socket.create_connection((REPLIER, BARE_PORT)))
    tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def over_udp() -> object:
        udp.sendto(message, (REPLIER, BARE_PORT))
        return udp.recvfrom(65536)

    def over_tcp() -> object:
        tcp.sendall(message)
        return tcp.recv(len(message), socket.MSG_WAITALL)

    return over_udp, over_tcp


def time_trips(trips: Mapping[str, Trip], count: int) -> dict[str, dict[str, float]]:
    """The median and the 99th percentile of each, in microseconds. A first round warms up and is left out."""
    samples: dict[str, list[int]] = {name: [] for name in trips}
    clock = time.perf_counter_ns
    for _ in range(1 + -(-count // _ROUND)):
        for name, trip in trips.items():
            for _ in range(_ROUND):
                start = clock()
                trip()
                samples[name].append(clock() - start)
    cuts = {name: statistics.quantiles(taken[_ROUND:], n=100) for name, taken in samples.items()}
    return {name: {"median_us": cut[49] / 1000, "p99_us": cut[98] / 1000} for name, cut in cuts.items()}


def round_trips(count: int = 10_000, size: int = 64, cpus: int = 2) -> dict[str, dict[str, float]]:
    """Figures for `bare_udp` and `bare_tcp`, and for `udp` and `tcp` with their `ratio` to those."""
    allowed = sorted(os.sched_getaffinity(0))
    if len(allowed) < cpus:
        raise SystemExit(f"error: {cpus} CPUs are needed, but only {len(allowed)} can be used")
    data = bytes(size)
    with Lab() as lab, contextlib.ExitStack() as stack:
        caller, replier = lab.pair()
        # Processes and threads inherit the CPU of the thread that starts them.
        stack.callback(os.sched_setaffinity, 0, allowed)
        os.sched_setaffinity(0, [allowed[-cpus]])
        for kind in "trdp", "bare":
            wait_for_line(replier.start(sys.executable, __file__, "--serve", kind))
        os.sched_setaffinity(0, allowed[-1:])
        stack.enter_context(caller.entered())
        session = stack.enter_context(trdp.Session("eth0"))
        bare_udp, bare_tcp = _bare_trips(bytes(HEADER_SIZE["md"] + padded(size)), stack)
        trips: dict[str, Trip] = {
            "bare_udp": bare_udp,
            "udp": lambda: session.request(COM_ID, REPLIER, data),
            "bare_tcp": bare_tcp,
            "tcp": lambda: session.request(COM_ID, REPLIER, data, transport="tcp"),
        }
        figures = time_trips(trips, count)
    for name in "udp", "tcp":
        figures[name]["ratio"] = figures[name]["median_us"] / figures[f"bare_{name}"]["median_us"]
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--count", type=int, default=10_000, help="round trips of each kind")
    parser.add_argument("--size", type=int, default=64, help="data bytes each way")
    parser.add_argument("--cpus", type=int, choices=(1, 2), default=2, help="for the two ends")
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--serve", choices=("trdp", "bare"), help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.serve:
        return serve(args.serve)
    figures = round_trips(args.count, args.size, args.cpus)
    if args.json:
        return print(json.dumps(figures))
    for name, row in figures.items():
        ratio = f"  {row['ratio']:.2f} times the bare echo" if "ratio" in row else ""
        print(f"{name:9} median {row['median_us']:7.1f} us  p99 {row['p99_us']:8.1f} us{ratio}")


if __name__ == "__main__":
    main()
