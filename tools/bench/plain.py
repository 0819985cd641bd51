"""The baseline: what a plain Python socket loop does with the same work. Arguments as for ours.py."""

import gc
import socket
import struct
import sys
import threading
import time
import zlib
from collections.abc import Callable

PORT = 17224
_HEADER = struct.Struct(">IH2sIIIIIII")
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33


def report_until_end(count: Callable[[], int]) -> None:
    print("listening", file=sys.stderr, flush=True)
    for _ in sys.stdin:
        print(count(), flush=True)


def in_background(work: Callable[[], object]) -> None:
    threading.Thread(target=work, daemon=True).start()


def churn() -> None:
    """Compute flat out, and make the collector walk a large heap again and again."""
    kept = [[n] for n in range(300_000)]
    while kept:
        for n in range(200_000):
            kept[n] = [n * n]
        gc.collect()


def _send(sock: socket.socket, streams: int, size: int, cycle: float, peer: str) -> None:
    data, due, sequence = bytes(size), time.monotonic(), 0
    while True:
        for com_id in range(1000, 1000 + streams):
            header = _HEADER.pack(sequence, 0x100, b"Pd", com_id, 0, 0, size, 0, 0, 0)
            sock.sendto(header + zlib.crc32(header).to_bytes(4, "little") + data, (peer, PORT))
        sequence += 1
        due += (1 + (time.monotonic() - due) // cycle) * cycle
        time.sleep(max(0, due - time.monotonic()))


def _receive(sock: socket.socket, count: list[int]) -> None:
    latest = {}
    while True:
        datagram, source = sock.recvfrom(2048)
        sequence, _, _, com_id, _, _, size, _, _, _ = _HEADER.unpack_from(datagram)
        if zlib.crc32(datagram[:36]) == int.from_bytes(datagram[36:40], "little"):
            latest[com_id] = sequence, source, datagram[40 : 40 + size]
            count[0] += 1


def main(role: str, streams: str, size: str, cycle_us: str, own: str, peer: str) -> None:
    sock, count = socket.socket(type=socket.SOCK_DGRAM), [0]
    for option in (_SO_SNDBUFFORCE, _SO_RCVBUFFORCE):
        sock.setsockopt(socket.SOL_SOCKET, option, 4 << 20)
    if role in ("send", "busy"):
        in_background(lambda: _send(sock, int(streams), int(size), int(cycle_us) / 1e6, peer))
    else:
        sock.bind((own, PORT))
        in_background(lambda: _receive(sock, count))
    if role == "busy":
        in_background(churn)
    report_until_end(lambda: count[0])


if __name__ == "__main__":
    main(*sys.argv[1:])
