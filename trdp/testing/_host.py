"""One device of the virtual network: its ports and groups, and the driver of its session."""

from __future__ import annotations

import functools
import itertools
import threading
from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from trdp._errors import NetworkError, TimeoutExpired
from trdp._units import SECOND, ip_text, is_multicast
from trdp.core.context import Driver, Service
from trdp.net.interface import Interface
from trdp.net.transport import Extras, Transport
from trdp.session import Session, SessionOptions
from trdp.testing._messages import VirtualMd
from trdp.testing._process_data import VirtualInputs, VirtualOutputs

if TYPE_CHECKING:
    from trdp.testing._network import Network

MAX_ENDLESS_WAIT_NS = 600 * SECOND
Deliver = Callable[[bytes, int, int, int, int], object]


class Host:
    threaded = takes_time = False

    def __init__(self, network: Network, addresses: list[int]) -> None:
        self.network, self.addresses = network, addresses
        for address in addresses:
            if address in network._hosts:
                raise NetworkError(
                    f"{ip_text(address)} is in use: close its session, or take another address"
                )
        network._hosts.update(dict.fromkeys(addresses, self))
        self.process_data: VirtualInputs | None = None
        self._ports: dict[int, Deliver] = {}
        self._groups: Counter[int] = Counter()
        self._armed: dict[Service, int | None] = {}

    def bind(self, port: int, deliver: Deliver) -> int:
        if port in self._ports:
            raise NetworkError(f"port {port} is in use: take another")
        port = port or next(free for free in itertools.count(32768) if free not in self._ports)
        self._ports[port] = deliver
        return port

    def unbind(self, port: int) -> None:
        self._ports.pop(port, None)

    def join(self, group: int) -> None:
        self._groups[group] += 1

    def leave(self, group: int) -> None:
        self._groups[group] -= 1

    def send(
        self, plane: int, source_port: int, destination: int, port: int, datagram: bytes, vlan: int = 0
    ) -> None:
        self.network._send(datagram, (plane, self.addresses[plane], source_port, destination, port, vlan))

    def arrive(
        self, data: bytes, plane: int, source: int, source_port: int, destination: int, port: int, vlan: int
    ) -> None:
        group = destination if is_multicast(destination) else 0
        if not group and destination != self.addresses[plane]:
            return
        if self.process_data and port == self.process_data.port:
            self.process_data.arrive(data, plane, source, group, vlan)
        elif port in self._ports and not vlan and (not group or self._groups[group] > 0):
            self._ports[port](data, plane, source, source_port, destination)

    def monotonic_ns(self) -> int:
        return self.network.now_ns

    tai_ns = monotonic_ns

    def attach(self, service: Service) -> None:
        self._armed[service] = None
        self.wake(service)

    def wake(self, service: Service) -> None:
        self._arm(service, self.network.now_ns)

    def wake_all(self) -> None:
        for service in self._armed:
            self.wake(service)

    def _arm(self, service: Service, at_ns: int | None) -> None:
        if service not in self._armed or at_ns is None:
            return
        armed_ns = self._armed[service]
        if armed_ns is None or at_ns < armed_ns:
            self._armed[service] = at_ns
            # After the datagrams of the same instant, as a socket is read before a timeout is judged.
            self.network._later(
                at_ns - self.network.now_ns, functools.partial(self._serve, service, at_ns), rank=1
            )

    def _serve(self, service: Service, at_ns: int) -> None:
        if self._armed.get(service) == at_ns:
            self._armed[service] = None
            service.process()
            self._arm(service, service.deadline_ns())

    def wait(self, changed: threading.Condition, ready: Callable[[], object], timeout_ns: int | None) -> bool:
        done = self.network._run(
            ready, self.network.now_ns + (MAX_ENDLESS_WAIT_NS if timeout_ns is None else timeout_ns)
        )
        if not done and timeout_ns is None:
            raise TimeoutExpired(
                "nothing came in ten virtual minutes, so this would never end: give a timeout"
            )
        return done

    def find_interface(self, wanted: str) -> Interface:
        plane = [ip_text(address) for address in self.addresses].index(wanted)
        return Interface(name=f"eth{plane}", index=plane + 1, address=self.addresses[plane])

    def pd_transport(self) -> Callable[[list[Interface], int, Extras], Transport]:
        def transport(interfaces: list[Interface], port: int, extras: Extras) -> Transport:
            self.process_data = VirtualInputs(self, port)
            return Transport(self.process_data, VirtualOutputs(self, port), None)

        return transport

    def md_transport(self) -> Callable[..., Any]:
        return functools.partial(VirtualMd, self)

    def close(self) -> None:
        self._armed.clear()
        for address in self.addresses:
            self.network._hosts.pop(address, None)

    abandon = close


class VirtualSession(Session):
    def __init__(self, host: Host, addresses: list[str], options: SessionOptions) -> None:
        self._host = host
        try:
            super().__init__(addresses, **options)
        except BaseException:
            host.close()
            raise

    def _new_driver(self, threaded: bool) -> Driver:
        return self._host
