"""Race put, publish, unpublish, send and close against the native sender, on loopback. For tools/sanitize.

Every payload is one byte repeated, as often as that byte says, so a torn or misplaced one shows.
"""

import contextlib
import ctypes
import faulthandler
import itertools
import random
import socket
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from types import FrameType
from typing import Any

import trdp
from trdp._units import MAX_NS

MIN_TELEGRAMS = 1000
_GROUPS = ("239.255.77.1", "239.255.77.2")
_VLAN = 7
_STAMPED = 1000
"""ComIds from here on begin their data with the send time."""
_CENTURY = 3e9
_HANG_SECONDS = 60
done: Counter[str] = Counter()


def payload(chance: random.Random) -> bytes:
    mark = chance.randrange(256)
    return bytes([mark]) * (157 + 5 * mark)


def check(telegram: trdp.Telegram) -> None:
    data, start = telegram.data, 8 * (telegram.com_id >= _STAMPED)
    whole = len(data) == 157 + 5 * data[-1] and len(set(data[start:])) == 1
    done["received" if whole else "torn"] += 1


def publish(session: trdp.Session, chance: random.Random) -> trdp.Publisher:
    com_id = chance.randrange(100, 2 * _STAMPED)
    tsn: dict[str, Any] = {"header": chance.choice(["tsn16", "tsn20", "pt"])}
    tsn |= chance.choice([{}, {}, {"vlan": _VLAN}, {"base_time_ns": MAX_NS - 1, "offset": 1e-5}])
    # Under a sanitizer, Python cannot log thousands of telegrams a second.
    cycle = 0.01 if session._log else 0.001
    return session.publish(
        com_id,
        _GROUPS[0],
        cycle=chance.choice([None, cycle / 5, cycle, cycle, cycle, _CENTURY]),
        data=payload(chance),
        tsn=chance.choice([None, trdp.TsnStream(**tsn)]),
        send_time=com_id >= _STAMPED,
        count=chance.choice([None, None, 3]),
        max_age=chance.choice([None, 0.001]),
        redundancy_group=chance.choice([0, 0, 1]),
    )


def act(session: trdp.Session, publishers: list[trdp.Publisher], chance: random.Random) -> str:
    at = chance.randrange(len(publishers))
    publisher = publishers[at]
    action = chance.choice(["put", "put", "put", "send", "send later", "unpublish", "redirect", "lead"])
    if action == "put":
        for _ in range(20):
            publisher.put(payload(chance))
    elif action == "send":
        for _ in range(5):
            publisher.send(payload(chance))
    elif action == "send later":
        publisher.send(payload(chance), at_ns=session.now_ns() + chance.randrange(3_000_000))
    elif action == "unpublish":
        publishers[at] = publish(session, chance)
        publisher.close()
    elif action == "redirect":
        # What an inauguration does to a destination that is a name.
        publisher._destination = chance.choice(_GROUPS)
        publisher._resolve_again()
    else:
        session.set_leader(1, chance.random() < 0.7)
        session.counters()
    return action


def work(session: trdp.Session, publishers: list[trdp.Publisher], seed: float) -> None:
    chance = random.Random(seed)
    while not session._context.closed:
        with contextlib.suppress(trdp.ClosedError, trdp.LaunchError, trdp.ParameterError, trdp.LimitError):
            done[act(session, publishers, chance)] += 1


def one_session(chance: random.Random, port: int, folder: str, listener: trdp.Session) -> None:
    faulthandler.dump_traceback_later(_HANG_SECONDS, exit=True)
    interfaces = ["127.0.0.1", "127.0.0.2"][: chance.choice([1, 2])]
    log = chance.choice([None, f"{folder}/{done['close']}.jsonl"])
    with ThreadPoolExecutor() as pool, quiet_session(interfaces, port, timing_log=log) as session:
        publishers = [publish(session, chance) for _ in range(4)]
        if done["close"] % 8 == 1:
            # Closing has to take back a telegram that the sender still holds.
            waiting = session.publish(100, _GROUPS[0], tsn=trdp.TsnStream())
            waiting.send(payload(chance), at_ns=MAX_NS)
            pool.submit(waiting.close)
        workers = [pool.submit(work, session, publishers, chance.random()) for _ in range(3)]
        time.sleep(chance.uniform(0.01, 0.4))
    for worker in workers:
        worker.result()
    done["close"] += 1
    # Only now, and so only what its buffers held: reading meanwhile would starve the workers.
    listener.process()


def signalled(port: int, point: int, closing: bool) -> bool:
    """Act as a signal's handler would, at one of the points where Python runs one. False past the last."""
    faulthandler.dump_traceback_later(_HANG_SECONDS, exit=True)
    points = itertools.count(point, -1)

    def profile(frame: FrameType, event: str, _: object) -> None:
        native = frame.f_code.co_filename.endswith(("net/stream.py", "net/outputs.py"))
        if native and event in ("call", "c_return") and not next(points):
            if not closing:
                raise KeyboardInterrupt
            session.close()

    with quiet_session(["lo"], port, threaded=False) as session:
        session.publish(100, _GROUPS[0])
        # A call that has its session closed under it may fail in any way but by touching freed memory.
        with contextlib.suppress(Exception if closing else KeyboardInterrupt):
            sys.setprofile(profile)
            try:
                with session.publish(101, _GROUPS[0], cycle=100e-6, data=bytes(157)) as publisher:
                    publisher.send(bytes(157))
            finally:
                sys.setprofile(None)
        time.sleep(0.001)
    done["signal"] += 1
    return next(points) < 0


def quiet_session(interfaces: list[str], port: int, **options: Any) -> trdp.Session:
    options |= {"statistics": False, "echo": False, "pull_replies": "off", "on_event": id}
    return trdp.Session(interfaces, port=port, **options)


def main(seconds: float) -> int:
    chance, end = random.Random(1), time.monotonic() + seconds
    sys.setswitchinterval(1e-4)
    with socket.socket(type=socket.SOCK_DGRAM) as spare:
        spare.bind(("127.0.0.1", 0))
        port = spare.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder, quiet_session(["lo"], port, threaded=False) as listener:
        for vlan in (None, _VLAN):
            listener.subscribe(None, group=_GROUPS, vlan=vlan, callback=check)
        # However slow the machine, a run that saw too little proves nothing.
        while time.monotonic() < end or done["close"] < 4 or done["received"] < MIN_TELEGRAMS:
            one_session(chance, port, folder, listener)
            if time.monotonic() > end + 60:
                sys.exit(f"too little was done: {dict(done)}")
        dropped = listener.counters()["receive"]["dropped"]
    # An interrupt may cost one allocation, so from here on none counts as a leak.
    getattr(ctypes.CDLL(None), "__lsan_disable", int)()
    for closing in (False, True):
        point = 0
        while signalled(port, point, closing):
            point += 1
    done["torn"] += sum(
        dropped.get(reason, 0) for reason in ("bad_fcs", "bad_frame", "truncated", "too_long")
    )
    print(", ".join(f"{count} {name}" for name, count in sorted(done.items())))
    if done["torn"]:
        sys.exit("telegrams were torn")
    return 0


if __name__ == "__main__":
    sys.exit(main(float(sys.argv[1])))
