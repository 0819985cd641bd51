"""The virtual network and its clock."""

from __future__ import annotations

import functools
import heapq
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self, Unpack

from trdp._errors import ParameterError
from trdp._units import SECOND, Duration, in_range, ip_number, ip_text, is_multicast, to_ns
from trdp.engine.faults import Faults, Injector
from trdp.session import Session, SessionOptions
from trdp.testing._host import Host, VirtualSession
from trdp.wire.pdu import PD_PORT

# plane, source, source port, destination, port, VLAN
_Path = tuple[int, int, int, int, int, int]


@dataclass(frozen=True, slots=True, kw_only=True)
class Datagram:
    """One datagram as it was sent, before any fault. `trdp.decode` reads its `data`."""

    sent_ns: int
    source: str
    destination: str
    port: int
    plane: int
    vlan: int | None
    data: bytes


class Impairment:
    """Faults on some of the network's traffic, until it is closed."""

    def __init__(self, network: Network, faults: Faults | None, matches: Callable[[_Path], bool]) -> None:
        self._network, self._matches = network, matches
        self._injector: Injector[_Path] | None = Injector(faults) if faults else None
        self._cut = 0
        self._armed_ns: int | None = None

    def _feed(self, datagram: bytes, path: _Path) -> None:
        if self._injector:
            self._injector.feed(datagram, self._network.now_ns, path)
            self._pump()
        else:
            self._cut += 1

    def _pump(self) -> None:
        assert self._injector
        network = self._network
        for datagram, path in self._injector.due(network.now_ns):
            network._carry(datagram, path, after=self)
        deadline_ns = self._injector.deadline_ns
        if deadline_ns is not None and (
            self._armed_ns is None or not network.now_ns < self._armed_ns <= deadline_ns
        ):
            self._armed_ns = deadline_ns
            network._later(deadline_ns - network.now_ns, self._pump_while_open)

    def _pump_while_open(self) -> None:
        if self in self._network._impairments:
            self._pump()

    def counters(self) -> dict[str, int]:
        return dict(self._injector.counters()) if self._injector else {"cut": self._cut}

    def close(self) -> None:
        """What it still holds back is lost."""
        if self in self._network._impairments:
            self._network._impairments.remove(self)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Network:
    """Time stands still except in `run`, and in a session's blocking calls. For one thread only."""

    def __init__(self, *, delay: Duration = 50e-6, start_ns: int = 1_700_000_000 * SECOND) -> None:
        self._delay_ns = to_ns(delay, "delay")
        self._hosts: dict[int, Host] = {}
        self._now_ns = in_range(start_ns, "start_ns", 0, 1 << 62)
        self._agenda: list[tuple[int, int, int, Callable[[], object]]] = []
        self._serial = itertools.count()
        self._impairments: list[Impairment] = []
        self._captures: list[list[Datagram]] = []
        self._sessions: list[Session] = []

    @property
    def now_ns(self) -> int:
        return self._now_ns

    def session(self, address: str | Sequence[str], **options: Unpack[SessionOptions]) -> Session:
        """A device with this address; with two addresses, on two planes. Its interfaces are eth0 and eth1."""
        addresses = [address] if isinstance(address, str) else list(address)
        session = VirtualSession(Host(self, [ip_number(each) for each in addresses]), addresses, options)
        self._sessions = [*(each for each in self._sessions if not each._context.closed), session]
        return session

    def from_config(self, source: Any, **options: Any) -> Session:
        """As `Session.from_config`; `interface` is an address here."""
        from trdp.core.device import open_device

        session: Session = open_device(self.session, source, **options)
        return session

    def run(self, duration: Duration) -> None:
        self.run_until(lambda: False, timeout=duration)

    def run_until(self, condition: Callable[[], object], *, timeout: Duration) -> bool:
        """False if the time passed and `condition()` stayed false."""
        return self._run(condition, self._now_ns + to_ns(timeout, "timeout"))

    def _run(self, condition: Callable[[], object], end_ns: int) -> bool:
        while not condition():
            if not self._agenda or self._agenda[0][0] > end_ns:
                self._now_ns = max(self._now_ns, end_ns)
                return False
            at_ns, _, _, work = heapq.heappop(self._agenda)
            self._now_ns = max(self._now_ns, at_ns)
            work()
        return True

    def _later(self, delay_ns: int, work: Callable[[], object], rank: int = 0) -> None:
        heapq.heappush(self._agenda, (self._now_ns + max(0, delay_ns), rank, next(self._serial), work))

    def inject(
        self,
        data: bytes,
        *,
        source: str,
        destination: str,
        port: int = PD_PORT,
        plane: int = 0,
        vlan: int | None = None,
    ) -> None:
        """Send any bytes, as from any address."""
        self._send(bytes(data), (plane, ip_number(source), port, ip_number(destination), port, vlan or 0))

    def capture(self) -> list[Datagram]:
        """A list that gains every datagram sent from now on."""
        self._captures.append([])
        return self._captures[-1]

    def impair(
        self,
        faults: Faults,
        *,
        source: str | None = None,
        destination: str | None = None,
        plane: int | None = None,
    ) -> Impairment:
        """Apply `faults` to all datagrams, or to those that match."""
        if not isinstance(faults, Faults):
            raise ParameterError(f"faults is {faults!r}: give a trdp.testing.Faults")
        return self._impair(faults, source, destination, plane)

    def cut(
        self, *, source: str | None = None, destination: str | None = None, plane: int | None = None
    ) -> Impairment:
        """Lose all datagrams, or those that match."""
        return self._impair(None, source, destination, plane)

    def _impair(
        self, faults: Faults | None, source: str | None, destination: str | None, plane: int | None
    ) -> Impairment:
        wanted = {0: plane, 1: source and ip_number(source), 3: destination and ip_number(destination)}
        impairment = Impairment(
            self, faults, lambda path: all(value in (None, path[at]) for at, value in wanted.items())
        )
        self._impairments.append(impairment)
        return impairment

    def _send(self, data: bytes, path: _Path) -> None:
        plane, source, _, destination, port, vlan = path
        for capture in self._captures:
            addresses = {"source": ip_text(source), "destination": ip_text(destination)}
            capture.append(
                Datagram(
                    sent_ns=self._now_ns, port=port, plane=plane, vlan=vlan or None, data=data, **addresses
                )
            )
        self._carry(data, path)

    def _carry(self, data: bytes, path: _Path, after: Impairment | None = None) -> None:
        for impairment in self._impairments[self._impairments.index(after) + 1 if after else 0 :]:
            if impairment._matches(path):
                impairment._feed(data, path)
                return
        self._later(self._delay_ns, functools.partial(self._arrive, data, path))

    def _arrive(self, data: bytes, path: _Path) -> None:
        plane, destination = path[0], path[3]
        hosts = (
            dict.fromkeys(self._hosts.values())
            if is_multicast(destination)
            else [self._hosts.get(destination)]
        )
        for host in hosts:
            if host and host.addresses[plane : plane + 1]:
                host.arrive(data, *path)

    def close(self) -> None:
        for session in self._sessions:
            session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
