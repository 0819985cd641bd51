"""A device that uses every kind of socket, and what a process and a host hold."""

import contextlib
import os
import time
from pathlib import Path

import trdp
from support import eventually
from trdp.wire.send_time import send_time_ns

CYCLE = 0.01
CYCLE_NS = 10_000_000
VLAN = 10
UNICAST, MULTICAST, TSN, PULLED, MESSAGE = range(1001, 1006)
CYCLIC = UNICAST, MULTICAST, TSN


def group(number):
    return f"239.1.1.{number}"


def held():
    """This process's descriptors and threads."""
    descriptors = set()
    for number in os.listdir("/proc/self/fd"):
        with contextlib.suppress(FileNotFoundError):
            descriptors.add((number, os.readlink(f"/proc/self/fd/{number}")))
    return descriptors | set(os.listdir("/proc/self/task"))


def groups_of(host):
    """Our groups that the host is in, at the IP level or only in its card's filter."""
    with host.entered():
        net = Path("/proc/thread-self/net")
        words = (net / "igmp").read_text().split() + (net / "dev_mcast").read_text().split()
    return {word for word in words if word.endswith("0101EF") or word.startswith("01005e0101")}


def slot_ns(telegram):
    """The Unix time for which the sender had planned it."""
    return send_time_ns(telegram.data)


class Device:
    """Number 1 or 2 of a pair. Call it inside its host."""

    def __init__(self, number, **options):
        self.number, self.events = number, []
        self.heard = {com_id: [] for com_id in (*CYCLIC, PULLED)}
        self.session = trdp.Session("eth0", on_event=self.events.append, **options)

    def steps(self):
        session, other, ours = self.session, 3 - self.number, group(self.number)
        cyclic = {"cycle": CYCLE, "send_time": True}
        keep = {"callback": lambda telegram: self.heard[telegram.com_id].append(telegram)}
        return [
            lambda: session.publish(UNICAST, f"10.0.1.{other}", **cyclic),
            lambda: session.publish(MULTICAST, group(other), producer=lambda _: bytes(8), **cyclic),
            lambda: session.publish(TSN, group(other), tsn=trdp.TsnStream(vlan=VLAN), **cyclic),
            lambda: session.publish(PULLED, group(other)),
            lambda: session.subscribe(UNICAST, **keep),
            lambda: session.subscribe(MULTICAST, group=ours, **keep),
            lambda: session.subscribe(TSN, group=ours, vlan=VLAN, **keep),
            lambda: session.subscribe(PULLED, **keep),
            lambda: session.listen(MESSAGE, lambda request: request.data),
            lambda: session.listen(MESSAGE, lambda request: request.data, group=ours),
        ]

    def start(self):
        for step in self.steps():
            step()
        return self

    def told(self, kind):
        return eventually(lambda: [event for event in self.events if event.kind == kind])

    def hears(self, com_id, source):
        """Wait for a telegram that is planned from now on."""
        heard, now_ns = self.heard[com_id], time.time_ns()
        eventually(lambda: heard and slot_ns(heard[-1]) > now_ns and heard[-1].source == source)

    def reaches(self, other):
        """Every kind of traffic gets from here to there, and its answer back."""
        address = other.session.address
        for com_id in CYCLIC:
            other.hears(com_id, self.session.address)

        def pulled():
            self.session.pull(PULLED, address)
            return self.heard[PULLED]

        self.heard[PULLED].clear()
        eventually(pulled)
        for to, transport in ((address, "udp"), (address, "tcp"), (group(other.number), "udp")):
            reply = self.session.request(MESSAGE, to, b"there?", transport=transport, timeout=3)
            assert (reply.data, reply.source) == (b"there?", address)


def talk(a, b):
    for here, there in ((a, b), (b, a)):
        with here.host.entered():
            here.reaches(there)
