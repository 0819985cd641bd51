"""Run a consist on a bridge while devices are killed and restarted, and account for everything. Needs root.

Each device is a process in a network namespace, configured from XML. It multicasts a status to its car, sends
safe data to the next device, and calls another over UDP and TCP. Those with even numbers are killed in turn;
the others show whether memory and descriptors stay flat. The exit status is 1 if anything is unaccounted for.
"""

import argparse
import contextlib
import json
import os
import random
import socket
import struct
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import consist_device
import trdp
from consist_device import SAFE, TIMEOUT, TRAILER, Plan, identity
from consist_ledger import SECOND, Ledger, Life, Sent, Usage
from lab import Host, Lab
from trdp.cli._options import positive_duration

PATIENCE = 120
MIN_SAMPLES = 20
# Every other restart is at once, before anybody's timeout; the rest come after it.
DOWN_TIMES = 2 * TIMEOUT, 0
_ETH_P_ALL, _SOL_PACKET, _PACKET_STATISTICS, _PACKET_IGNORE_OUTGOING = 3, 263, 6, 23
_SO_RCVBUFFORCE, _SO_TIMESTAMPNS = 33, 35


class Tap:
    """The process data that enters the bridge: what was sent, even by a device killed since."""

    def __init__(self, switch: Host) -> None:
        self.wire: list[Sent] = []
        with switch.entered():
            self.socket = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(_ETH_P_ALL))
        self.socket.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)
        self.socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 64 << 20)
        self.socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        self.socket.setblocking(False)

    def drain(self) -> None:
        with contextlib.suppress(BlockingIOError):
            while True:
                packet, notes, _, (port, ether_type, *_) = self.socket.recvmsg(2048, 64)
                is_udp = ether_type == 0x0800 and packet[0] == 0x45 and packet[9] == socket.IPPROTO_UDP
                if port != "br0" and is_udp and int.from_bytes(packet[22:24]) == 17224:
                    seconds, nanoseconds = struct.unpack("ll", notes[0][2])
                    pdu = trdp.decode(packet[28:])
                    names = (
                        identity(pdu.com_id, pdu.sequence, data) for data in (pdu.data, pdu.data[:-TRAILER])
                    )
                    self.wire.append(Sent(seconds * SECOND + nanoseconds, *names))

    def overflowed(self) -> bool:
        return bool(struct.unpack("II", self.socket.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8))[1])


def _number_after(label: str, text: str) -> int:
    return int(text.partition(label)[2].split()[0])


class Consist:
    def __init__(self, lab: Lab, plan: Plan, folder: Path, leak: bool) -> None:
        self.plan, self._folder, self._leak = plan, folder, leak
        self.switch = lab.host()
        self._hosts = dict(enumerate(lab.bridge(plan.count, self.switch), 1))
        self.tap = Tap(self.switch)
        self.lives: dict[int, list[Life]] = {device: [] for device in self._hosts}
        self.stalls: list[tuple[int, int]] = []
        self._running: dict[int, subprocess.Popen[str]] = {}
        self._awake_ns = time.time_ns()

    def start(self, device: int) -> None:
        number = len(self.lives[device])
        description, journal = self._folder / f"{device}.xml", self._folder / f"{device}.{number}.journal"
        description.write_text(self.plan.xml(device))
        journal.write_text("")
        self.lives[device].append(Life(device, number, journal))
        command = sys.executable, consist_device.__file__, description, journal, device, number
        with self._errors.open("a") as errors:
            self._running[device] = self._hosts[device].start(
                *command,
                *["leak"] * (self._leak and device == 1),
                stdin=subprocess.PIPE,
                stdout=errors,
                stderr=errors,
            )

    @property
    def _errors(self) -> Path:
        return self._folder / "errors"

    def kill(self, device: int) -> None:
        with self._running.pop(device) as process:
            self.lives[device][-1].killed_ns = time.time_ns()
            process.kill()

    def pause(self) -> None:
        time.sleep(0.05)
        self.tap.drain()
        before_ns, self._awake_ns = self._awake_ns, time.time_ns()
        if self._awake_ns - before_ns > TIMEOUT * SECOND / 2:
            self.stalls.append((before_ns, self._awake_ns))
        for device, process in self._running.items():
            if process.poll() is not None:
                sys.exit(f"error: device {device} ended with {process.returncode}: {self.printed()}")

    def printed(self) -> str:
        return self._errors.read_text()

    def wait(self, condition: Callable[[int], bool], what: str) -> None:
        until = time.monotonic() + PATIENCE
        for device in self.lives:
            while not condition(device):
                if time.monotonic() > until:
                    sys.exit(f"error: device {device} is not {what} after {PATIENCE} s")
                self.pause()

    def _noted(self, device: int, words: str) -> bool:
        return f" {words}" in self.lives[device][-1].journal.read_text()

    def is_safe(self, device: int) -> bool:
        """It runs, and the SDT channels from it and to it have come up since it started."""
        return device in self._running and all(
            self._noted(self.plan.ahead(source, 1), f"safe {SAFE + source} {len(self.lives[source]) - 1} ")
            for source in (device, self.plan.ahead(device, -1))
        )

    def measure(self) -> None:
        for device in range(1, self.plan.count, 2):
            process = Path(f"/proc/{self._running[device].pid}")
            status = (process / "status").read_text()
            # Beside its listener, the connections to its caller and its replier, which come and go with them.
            connections = min(2, _number_after("TCP: inuse", (process / "net/sockstat").read_text()) - 1)
            descriptors = len(os.listdir(process / "fd")) - connections
            usage = Usage(_number_after("RssAnon:", status), descriptors, _number_after("Threads:", status))
            self.lives[device][-1].usage.append(usage)

    def stop(self) -> None:
        """First all fall silent, so that the last telegrams still find their receivers."""
        for process in self._running.values():
            print(file=process.stdin, flush=True)
        self.wait(lambda device: self._noted(device, "silent"), "silent")
        time.sleep(TIMEOUT / 2)
        for process in self._running.values():
            process.communicate(timeout=PATIENCE)
        self.tap.drain()


def _torment(consist: Consist, duration: float, kill_every: float, seed: int) -> None:
    victims = list(range(2, consist.plan.count + 1, 2))
    choose, start = random.Random(seed), time.monotonic()
    restarts: dict[int, float] = {}
    kills = samples = 0
    while (now := time.monotonic() - start) < duration or restarts or samples < MIN_SAMPLES:
        for device in [device for device, due in restarts.items() if due <= now]:
            del restarts[device]
            consist.start(device)
        if (kills + 1) * kill_every <= now < duration - TIMEOUT:
            choose.shuffle(victims)
            if victim := next(filter(consist.is_safe, victims), None):
                consist.kill(victim)
                restarts[victim] = time.monotonic() - start + DOWN_TIMES[kills % 2]
                kills += 1
        if now >= samples * min(1, duration / MIN_SAMPLES):
            consist.measure()
            samples += 1
        consist.pause()


def _lose_telegrams(consist: Consist) -> None:
    """The bridge keeps multicast from device 1 for less than a timeout."""
    consist.switch.ip("link set p1 type bridge_slave mcast_flood off")
    time.sleep(1.5 * consist_device.CYCLE)
    consist.switch.ip("link set p1 type bridge_slave mcast_flood on")


def run(args: argparse.Namespace, folder: Path) -> Ledger:
    with Lab() as lab:
        consist = Consist(lab, Plan(args.devices), folder, "leak" in args.inject)
        with consist.tap.socket:
            for device in consist.lives:
                consist.start(device)
            consist.wait(consist.is_safe, "safe")
            start_ns = time.time_ns()
            if "loss" in args.inject:
                _lose_telegrams(consist)
            _torment(consist, args.duration / SECOND, args.kill_every / SECOND, args.seed)
            consist.wait(consist.is_safe, "safe again")
            end_ns = time.time_ns()
            consist.stop()
            if consist.tap.overflowed():
                sys.exit("error: the capture lost frames, so nothing can be told: use a less busy machine")
    ledger = Ledger(consist.plan, consist.lives, consist.tap.wire, start_ns, end_ns, consist.stalls)
    ledger.figures["devices"] = args.devices
    ledger.figures["seconds"] = (end_ns - start_ns) // SECOND
    ledger.figures["kills"] = sum(len(lives) - 1 for lives in consist.lives.values())
    ledger.settle()
    for line in consist.printed().splitlines():
        ledger.faults["lines printed by devices"].append(line)
    return ledger


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--devices", type=int, choices=range(4, 65, 2), default=32, metavar="32")
    parser.add_argument("--duration", type=positive_duration, default="600s", metavar="600s")
    parser.add_argument("--kill-every", type=positive_duration, default="5s", metavar="5s")
    parser.add_argument("--seed", type=int, default=1, help="picks the victims")
    parser.add_argument(
        "--inject", choices=("loss", "leak"), action="append", default=[], help="a fault that must be found"
    )
    parser.add_argument(
        "--keep", type=Path, metavar="DIR", help="put the XML files and journals in this new folder"
    )
    parser.add_argument("--json", action="store_true")
    args = parser.parse_args()
    if args.keep and args.keep.exists():
        parser.error(f"{args.keep} exists: name a new folder")
    with contextlib.nullcontext(args.keep) if args.keep else tempfile.TemporaryDirectory() as folder:
        Path(folder).mkdir(parents=True, exist_ok=True)
        ledger = run(args, Path(folder))
    if args.json:
        print(json.dumps({"figures": ledger.figures, "faults": ledger.faults}))
    else:
        for name, value in ledger.figures.items():
            print(f"{value:>10,}  {name}")
        for kind, examples in ledger.faults.items():
            print(f"FAIL: {len(examples)} {kind}: {'; '.join(examples[:3])}")
    return int(bool(ledger.faults))


if __name__ == "__main__":
    sys.exit(main())
