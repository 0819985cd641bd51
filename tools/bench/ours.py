"""The benchmark's work, done through trdp's public API with its default settings.

python -m bench.ours ROLE STREAMS SIZE CYCLE_US OWN PEER
"""

import socket
import sys
import time

import trdp
from bench.plain import churn, in_background, report_until_end


def _poll(subscriptions: list[trdp.Subscription], cycle: float) -> None:
    while True:
        time.sleep(cycle)
        for subscription in subscriptions:
            if telegram := subscription.latest:
                _ = telegram.data


def _call(session: trdp.Session, count: int, data: bytes, peer: str) -> None:
    for _ in range(count):
        start_ns = time.monotonic_ns()
        session.request(3000, peer, data)
        print(time.monotonic_ns() - start_ns)


def _share_served(session: trdp.Session, slots: int, data: bytes, cycle: float) -> float:
    """Judged by what arrives: each telegram's send time names its slot."""
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.SOL_SOCKET, 33, 64 << 20)
        sock.bind(("127.0.0.2", 17224))
        with session.publish(
            1, "127.0.0.2", cycle=cycle, data=data, count=slots, send_time=True, tsn=trdp.TsnStream()
        ):
            time.sleep(2 * slots * cycle)
        sock.setblocking(False)
        stamps = [trdp.decode(sock.recv(2048)).data for _ in range(slots)]
    first, last = (
        int.from_bytes(each[:4]) + int.from_bytes(each[4:8]) / 1e6 for each in (stamps[0], stamps[-1])
    )
    return len(set(stamps)) / (round((last - first) / cycle) + 1)


def main(role: str, streams: str, size: str, cycle_us: str, own: str, peer: str) -> None:
    com_ids, data, cycle = range(1000, 1000 + int(streams)), bytes(int(size)), int(cycle_us) / 1e6
    session, calls = trdp.Session(own), 0

    def callback(telegram: trdp.Telegram) -> None:
        nonlocal calls
        calls += 1

    if role == "call":
        return _call(session, len(com_ids), data, peer)
    if role == "slots":
        return print(_share_served(session, len(com_ids), data, cycle))
    if role in ("poll", "callback", "both"):
        hook = callback if role == "callback" else None
        subscriptions = [session.subscribe(com_id, timeout=1, callback=hook) for com_id in com_ids]
        if not hook:
            in_background(lambda: _poll(subscriptions, cycle))
    if role in ("send", "busy", "both"):
        for com_id in com_ids:
            session.publish(com_id, peer, cycle=cycle, data=data)
    if role == "busy":
        in_background(churn)
    if role == "reply":
        session.listen(3000, lambda request: request.data)
    report_until_end(
        lambda: calls or sum(each.counters()["received"] for each in session.subscriptions.all())
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
