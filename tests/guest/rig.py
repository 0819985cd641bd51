"""A sender and a receiver on a multi-queue veth, and a capture that costs the guest almost nothing."""

import contextlib
import json
import mmap
import os
import signal
import socket
import struct
import subprocess
import time
from typing import NamedTuple

from support import ROOT
from trdp.tsn._kernel import Kernel

US, MS, SECOND = 1000, 10**6, 10**9
OCORA_1, OCORA_2, STREAMS = (ROOT / "examples" / f"{name}.toml" for name in ("ocora-1", "ocora-2", "streams"))
GROUP = "239.1.1.3"
BULK, PROBE = 0x88B6, 0x88B7
SO_TXTIME = 61
_SOL_PACKET, _RX_RING, _STATISTICS, _VERSION, _SO_TIMESTAMPNS = 263, 5, 6, 10, 35
_SLOT, _BLOCK = 128, 1 << 17
_VLAN_VALID = 0x10


def now_ns():
    return time.clock_gettime_ns(time.CLOCK_TAI)


class Frame(NamedTuple):
    time_ns: int
    size: int
    vlan: int | None
    pcp: int | None
    head: bytes

    @property
    def ether_type(self):
        return int.from_bytes(self.head[12:14])

    @property
    def ip_protocol(self):
        return self.head[23] if self.ether_type == 0x0800 else None

    @property
    def is_trdp(self):
        return self.ip_protocol == 17 and int.from_bytes(self.head[36:38]) == 17224

    @property
    def sequence(self):
        return int.from_bytes(self.head[42:46])

    @property
    def com_id(self):
        return int.from_bytes(self.head[50:54])


class Capture:
    """The start of every frame that arrives, with its kernel timestamp, in a ring that is read afterwards."""

    def __init__(self, host, frames=8192):
        with host.entered():
            self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        blocks = frames * _SLOT // _BLOCK
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        self._socket.setsockopt(_SOL_PACKET, _VERSION, 1)
        self._socket.setsockopt(_SOL_PACKET, 23, 1)  # PACKET_IGNORE_OUTGOING
        self._socket.setsockopt(_SOL_PACKET, _RX_RING, struct.pack("4I", _BLOCK, blocks, _SLOT, frames))
        self._ring = mmap.mmap(self._socket.fileno(), blocks * _BLOCK)
        self._socket.bind(("eth0", 3))
        self._count = 0
        self._tai_ns = round((now_ns() - time.time_ns()) / SECOND) * SECOND

    def _words(self):
        packets, drops = struct.unpack("II", self._socket.getsockopt(_SOL_PACKET, _STATISTICS, 8))
        assert not drops, "the capture ring is too small"
        self._count += packets
        return memoryview(self._ring).cast("I")[: self._count * _SLOT // 4]

    def frames(self, wanted=lambda frame: True):
        """All but bulk."""
        with self._words() as words:
            slots = [n for n, size in enumerate(words[1 :: _SLOT // 4]) if size != 1514]
        found = []
        for at in (slot * _SLOT for slot in slots):
            status, size, kept, mac, _, seconds, ns, tci = struct.unpack_from("IIIHHIIH", self._ring, at)
            tag = (tci & 0xFFF, tci >> 13) if status & _VLAN_VALID else (None, None)
            head = self._ring[at + mac : at + mac + kept]
            found.append(Frame(seconds * SECOND + ns + self._tai_ns, size, *tag, head))
        return [frame for frame in found if wanted(frame)]

    def telegrams(self):
        return self.frames(lambda frame: frame.is_trdp)

    def probes(self):
        return self.frames(lambda frame: frame.ether_type == PROBE)

    def bulk_ns(self):
        """The nanoseconds within their second at which full-size frames arrived."""
        with self._words() as words:
            step = _SLOT // 4
            return [ns for size, ns in zip(words[1::step], words[5::step], strict=True) if size == 1514]

    def close(self):
        self._ring.close()
        self._socket.close()


def frame(ether_type, size=100):
    return b"\x02" + bytes(5) + b"\x02" + bytes(4) + b"\1" + ether_type.to_bytes(2) + bytes(size - 14)


def _run(*command, **options):
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, **options).stdout


class Rig:
    """`sender` is 10.0.1.1 and `receiver` 10.0.1.2, each with eth0. The test runs inside `sender`."""

    def __init__(self, sender, receiver, stack):
        self.sender, self.receiver, self._stack = sender, receiver, stack

    def capture(self, frames=8192):
        return self._stack.enter_context(contextlib.closing(Capture(self.receiver, frames)))

    def tc(self, *commands):
        _run("tc", "-batch", "-", input="\n".join(commands) + "\n")

    def ip(self, *commands):
        _run("ip", "-batch", "-", input="\n".join(commands) + "\n")

    def qdiscs(self):
        # tc's JSON is invalid until a 1 ms schedule has had its first cycle start.
        time.sleep(0.002)
        shown = json.loads(_run("tc", "-j", "qdisc", "show", "dev", "eth0"))
        for qdisc in shown:
            qdisc.pop("refcnt", None)
        return sorted(shown, key=lambda qdisc: qdisc.get("parent", ""))

    def links(self):
        return json.loads(_run("ip", "-j", "-d", "address"))

    def raw(self, priority, *, timed=False):
        raw = self._stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0))
        raw.bind(("eth0", 0))
        raw.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, priority)
        if timed:
            raw.setsockopt(socket.SOL_SOCKET, SO_TXTIME, struct.pack("iI", time.CLOCK_TAI, 0))
        return raw

    def passes(self, priority=0):
        """Whether frames of this priority get out."""
        capture, raw = self.capture(1024), self.raw(priority)
        for _ in range(3):
            with contextlib.suppress(OSError):
                raw.send(frame(PROBE))
            time.sleep(0.004)
        return len(capture.probes()) == 3

    def flap(self):
        """Pull the cable and plug it back."""
        for up in (False, True):
            with self.receiver.entered(), Kernel() as far:
                far.set_up(far.link("eth0"), up)
            # Reading the link makes the kernel act on the carrier now, and not within a second.
            with Kernel() as near:
                assert near.link("eth0").carrier == up

    def reset(self):
        with Kernel() as kernel:
            port = kernel.link("eth0")
            kernel.delete_root(port)
            for link in kernel.vlans(port):
                kernel.delete_link(link)

    @contextlib.contextmanager
    def bulk(self):
        """Full-size frames at priority 0, as fast as the CPU makes them, for at most 20 s."""
        raw, full = self.raw(0), frame(BULK, 1514)
        if not (child := os.fork()):
            try:
                signal.signal(signal.SIGALRM, signal.SIG_DFL)
                signal.alarm(20)
                while True:
                    with contextlib.suppress(OSError):
                        while True:
                            raw.send(full)
            finally:
                os._exit(0)
        try:
            yield
        finally:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)


def send_at(raw, launch_ns, size=100):
    raw.sendmsg([frame(PROBE, size)], [(socket.SOL_SOCKET, SO_TXTIME, struct.pack("Q", launch_ns))])
