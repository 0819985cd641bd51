"""Process data in memory: stand-ins for the sockets and the native sender, which are never late."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

from trdp._units import U32, to_ns
from trdp.engine.inbox import Scope
from trdp.net.transport import Batch, Report, Route, Timing, next_slot
from trdp.wire.pdu import HEADER_SIZE, decode, encode
from trdp.wire.send_time import pack_send_time

if TYPE_CHECKING:
    from trdp.testing._host import Host


class VirtualInputs:
    roomy = False

    def __init__(self, host: Host, port: int) -> None:
        self._host, self.port = host, port
        self._scopes: set[Scope] = set()
        self._standing_by = False
        self._blocked: set[tuple[int, int]] = set()
        self._waiting: list[tuple[Batch, int, Scope, bool]] = []
        self._dropped: Counter[str] = Counter()

    def arrive(self, data: bytes, plane: int, source: int, group: int, vlan: int) -> None:
        scope = Scope(group, vlan)
        if scope not in self._scopes and not (self._standing_by and scope == Scope()):
            return
        if self._blocked and (int.from_bytes(data[8:12]), source) in self._blocked:
            self._dropped["kernel"] += 1
        else:
            self._waiting.append(([(data, source, self._host.tai_ns())], plane, scope, False))
            self._host.wake_all()

    def fileno(self) -> int:
        return -1

    def listen(self, scope: Scope) -> None:
        self._scopes.add(scope)

    def ignore(self, scope: Scope) -> None:
        self._scopes.remove(scope)

    def stand_by(self) -> None:
        self._standing_by = True

    def read(self) -> Iterator[tuple[Batch, int, Scope, bool]]:
        waiting, self._waiting = self._waiting, []
        return iter(waiting)

    def block(self, streams: Collection[tuple[int, int]]) -> None:
        self._blocked = set(streams)

    def hardware_ns(self, received_ns: int) -> None:
        return None

    def refresh(self) -> Iterable[Report]:
        return ()

    def dropped(self) -> Mapping[str, int]:
        return self._dropped

    def close(self) -> None:
        self._host.process_data = None


class VirtualStream:
    timing = Timing(mode="virtual", transport="virtual", detail="every telegram leaves exactly on time")

    def __init__(self, outputs: VirtualOutputs, route: Route) -> None:
        self._outputs, self._network, self.route = outputs, outputs.host.network, route
        self._content: tuple[bytes | None, int, int] = (None, 0, 0)
        self._sequence = self._epoch = self._sent = self._stale = self._skipped = self._waiting = 0
        self._closed = False
        self._offset_ns = to_ns(route.tsn.offset or 0, "offset") if route.tsn else 0
        self._first_ns = (route.tsn.base_time_ns or 0) + self._offset_ns if route.tsn else route.first_slot_ns
        if route.cycle_ns:
            self._arm(self._network.now_ns - 1)

    def next_slot(self, after_ns: int) -> tuple[int, int]:
        return next_slot(self.route, self._first_ns, 0, after_ns, 0)

    def _arm(self, after_ns: int) -> None:
        self._network._later(self.next_slot(after_ns)[0] - self._network.now_ns, self._slot)

    def _slot(self) -> None:
        if not self._live or 0 < self.route.count <= self._sent:
            return
        self._arm(self._network.now_ns)
        datagram, epoch, put_ns = self._content
        if datagram and 0 < self.route.max_age_ns < self._network.now_ns - put_ns:
            self._stale += 1
        elif datagram:
            self._send(datagram, epoch, self._offset_ns)

    @property
    def _live(self) -> bool:
        return not (self._closed or self._outputs.closed)

    def _send(self, datagram: bytes, epoch: int, offset_ns: int) -> None:
        if epoch > self._epoch:
            self._epoch, self._sequence = epoch, 0
        if self.route.send_time:
            at = HEADER_SIZE[self.route.format]
            datagram = datagram[:at] + pack_send_time(self._network.now_ns - offset_ns) + datagram[at + 8 :]
        pdu = decode(datagram)
        pdu.sequence, self._sequence = self._sequence, (self._sequence + 1) & U32
        self._sent += 1
        vlan = (self.route.tsn and self.route.tsn.vlan) or 0
        for plane, destination in enumerate(self.route.destinations):
            self._outputs.host.send(
                plane, self._outputs.port, destination, self._outputs.port, encode(pdu), vlan
            )

    def put(self, datagram: bytes | None, epoch: int, put_ns: int) -> None:
        self._content = datagram, epoch, put_ns

    def shoot(self, datagram: bytes, epoch: int, at_ns: int | None) -> bool:
        if at_ns is None:
            self._send(datagram, epoch, 0)
        else:
            self._waiting += 1
            self._network._later(at_ns - self._network.now_ns, functools.partial(self._shot, datagram, epoch))
        return True

    def _shot(self, datagram: bytes, epoch: int) -> None:
        self._waiting -= 1
        if self._live and self._content[0]:
            self._send(datagram, epoch, 0)
        elif self._live:
            self._skipped += 1

    def waiting(self) -> int:
        return self._waiting

    def redirect(self, route: Route) -> None:
        self.route = route

    def counts(self) -> tuple[int, int, int, list[Mapping[str, int]]]:
        return self._sent, self._skipped, self._stale, [{} for _ in self.route.destinations]

    def close(self) -> None:
        self._closed = True


class VirtualOutputs:
    interval_ns = None

    def __init__(self, host: Host, port: int) -> None:
        self.host, self.port, self.closed = host, port, False

    def open(self, route: Route) -> VirtualStream:
        return VirtualStream(self, route)

    def send_now(self, plane: int, destination: int, qos: int, ttl: int, datagram: bytes) -> None:
        self.host.send(plane, self.port, destination, self.port, datagram)

    def refresh(self, links: bool) -> Iterable[Report]:
        return ()

    def gather(self) -> None:
        """Nothing comes back from a virtual link."""

    def collect(self) -> Iterable[Report]:
        return ()

    def close(self, forked: bool = False) -> None:
        self.closed = True
