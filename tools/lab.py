"""Hosts in network namespaces of our own, for the tests and the other tools. Needs root and iproute2."""

import contextlib
import ctypes
import itertools
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

TRDP = (sys.executable, "-m", "trdp")
_CLONE_NEWNET = 0x40000000
_libc = ctypes.CDLL(None, use_errno=True)
_serial = itertools.count()


def _setns(path: str | int) -> None:
    with open(path, "rb", closefd=isinstance(path, str)) as namespace:
        if _libc.setns(namespace.fileno(), _CLONE_NEWNET):
            raise OSError(ctypes.get_errno(), "setns failed")


class Host:
    """One network namespace. Its links lead only to other hosts of the same lab."""

    def __init__(self) -> None:
        self.name = f"trdp-{os.getpid()}-{next(_serial)}"
        self._processes: list[subprocess.Popen[str]] = []
        subprocess.run(["ip", "netns", "add", self.name], check=True)
        self.ip("link set lo up")

    @property
    def path(self) -> Path:
        return Path("/run/netns", self.name)

    def ip(self, *commands: str) -> None:
        subprocess.run(
            ["ip", "-n", self.name, "-batch", "-"], input="\n".join(commands), text=True, check=True
        )

    def _inside(self, command: tuple[object, ...]) -> list[str]:
        return ["ip", "netns", "exec", self.name, *map(str, command)]

    def run(self, *command: object, check: bool = True, **options: Any) -> subprocess.CompletedProcess[str]:
        options = {"capture_output": True, "text": True, "timeout": 100} | options
        result = subprocess.run(self._inside(command), **options)
        if check and result.returncode:
            raise RuntimeError(f"{command} ended with {result.returncode}: {result.stderr}")
        return result

    def start(self, *command: object, **options: Any) -> subprocess.Popen[str]:
        """Start a program, with pipes unless told otherwise. It is killed when the lab closes."""
        options = {
            "stdin": subprocess.DEVNULL,
            "stdout": subprocess.PIPE,
            "stderr": subprocess.PIPE,
        } | options
        process = subprocess.Popen(self._inside(command), text=True, **options)
        self._processes.append(process)
        return process

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        """Move the calling thread here. Sockets and threads made meanwhile stay here."""
        with open("/proc/thread-self/ns/net", "rb") as home:
            _setns(str(self.path))
            try:
                yield
            finally:
                _setns(home.fileno())

    def close(self) -> None:
        for process in self._processes:
            with contextlib.suppress(BrokenPipeError), process:
                process.kill()
        subprocess.run(["ip", "netns", "del", self.name], check=True)


class Lab:
    def __init__(self) -> None:
        self._hosts: list[Host] = []

    def host(self) -> Host:
        self._hosts.append(Host())
        return self._hosts[-1]

    def link(
        self, a: Host, b: Host, name: str = "eth0", subnet: str | None = "10.0.1", queues: int = 1
    ) -> None:
        """A veth pair called `name` at both ends; `a` gets address .1 and `b` gets .2."""
        size = f"numtxqueues {queues} numrxqueues {queues}"
        a.ip(f"link add {name} {size} type veth peer name {name} {size} netns {b.name}")
        for number, host in enumerate((a, b), 1):
            address = [f"addr add {subnet}.{number}/24 dev {name}"] if subnet else []
            host.ip(*address, f"link set {name} up")

    def pair(self, queues: int = 1) -> tuple[Host, Host]:
        """10.0.1.1 and 10.0.1.2, joined by eth0."""
        a, b = self.host(), self.host()
        self.link(a, b, queues=queues)
        return a, b

    def bridge(self, count: int, switch: Host | None = None) -> list[Host]:
        """Hosts 10.0.1.1 and up, each with eth0 on one bridge."""
        switch = switch or self.host()
        switch.ip("link add br0 type bridge mcast_snooping 0", "link set br0 up")
        hosts = [self.host() for _ in range(count)]
        for number, host in enumerate(hosts, 1):
            switch.ip(
                f"link add p{number} type veth peer name eth0 netns {host.name}",
                f"link set p{number} master br0 up",
            )
            host.ip(f"addr add 10.0.1.{number}/24 dev eth0", "link set eth0 up")
        return hosts

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        while self._hosts:
            self._hosts.pop().close()


def wait_for_line(process: subprocess.Popen[str], start: str = "listening") -> str:
    """Read a program's standard error up to the line that says it is ready."""
    assert process.stderr is not None
    seen = []
    for line in process.stderr:
        if line.startswith(start):
            return str(line)
        seen.append(line)
    raise RuntimeError(f"{process.args!r} ended before it printed {start!r}: {''.join(seen)}")
