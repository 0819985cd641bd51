"""A session's publishers, redundancy groups and pulls."""

import threading
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from trdp._errors import LimitError, NetworkError, ParameterError, TopographyError
from trdp._units import MILLISECOND, SECOND, U32, ip_number, ip_text, is_multicast
from trdp.core.context import Context, log
from trdp.core.options import Directory
from trdp.core.producers import Producers
from trdp.core.publisher import PD_QOS, TTL, Publisher, PublishOptions
from trdp.engine.outbox import Outbox, Phases
from trdp.engine.planes import Twins
from trdp.engine.topography import Topography
from trdp.net.transport import Outputs
from trdp.wire.pdu import Pdu, decode, encode

if TYPE_CHECKING:
    from trdp.tsn import Schedule

MAX_PUBLISHERS = 16384
MAX_PULLED = 16384
PULL_REPLIES = ("any", "requester", "off")
# The kernel's tick falls on whole milliseconds of the monotonic clock, and would delay a slot there.
_OFF_TICK_NS = 350_000
_TOTALS = ("sent", "missed", "skipped", "stale", "pull_replies")


class Sending:
    def __init__(
        self,
        context: Context,
        outputs: Outputs,
        twins: Twins | None,
        schedule: "Schedule | None",
        pull_replies: str,
    ) -> None:
        self.context, self.outputs, self.schedule, self.pull_replies = (
            context,
            outputs,
            schedule,
            pull_replies,
        )
        self.lock = threading.RLock()
        self.publishers: Directory[Publisher] = Directory("publishers")
        self.dropped: Counter[str] = Counter()
        self._twins = twins
        self._count = 0
        self._phases = Phases(_OFF_TICK_NS * context.driver.takes_time)
        self._producers: Producers | None = None
        self._leading: set[int] = set()
        self._requests: dict[int, int] = {}
        self._served: dict[int, tuple[Callable[[Pdu], tuple[int, bytes] | None], Outbox]] = {}
        self._of_closed: Counter[str] = Counter()
        self._reasons_of_closed: Counter[str] = Counter()
        self._never = threading.Condition()

    def destinations(self, destination: str | Sequence[str]) -> tuple[int, ...]:
        """One for each plane. Resolves names, so hold no lock."""
        planes = len(self.context.interfaces)
        if isinstance(destination, str):
            return self._on_all_planes(self.context.destination(destination), None)
        if not isinstance(destination, Sequence) or len(destination) != planes:
            raise ParameterError(
                f"destination is {destination!r}: give one address, or one for each interface"
            )
        return tuple(self.context.destination(name) for name in destination)

    def _on_all_planes(self, address: int, plane: int | None) -> tuple[int, ...]:
        if not self._twins:
            return (address,)
        first = address if plane == 0 else self._twins.on(0, address)
        return first, address if plane == 1 else self._twins.on(1, first)

    def publish(self, com_id: int, destination: str | Sequence[str], options: PublishOptions) -> Publisher:
        publisher = Publisher(self, com_id, destination, options)
        route = publisher._route
        with self.lock:
            self.context.check_open()
            if self._count >= MAX_PUBLISHERS:
                raise LimitError(f"a session has at most {MAX_PUBLISHERS} publishers: close some")
            if publisher._producer and not self._producers:
                producers = Producers(self.context)
                self.context.driver.attach(producers)
                self._producers = producers
            if route.cycle_ns and not route.tsn:
                soon_ns = self.context.driver.monotonic_ns() + MILLISECOND * self.context.driver.takes_time
                publisher._route = replace(route, first_slot_ns=self._phases.take(route.cycle_ns, soon_ns))
            try:
                publisher._stream = self.outputs.open(publisher._route)
            except BaseException:
                self._free_phase(publisher)
                raise
            publisher._outbox.leader = not publisher._group or publisher._group in self._leading
            publisher._renew()
            self.publishers._add(publisher)
            self._count += 1
        if publisher._producer and self._producers:
            self._producers.add(publisher)
        timing = publisher.timing
        fell_back = route.tsn and route.tsn.vlan is not None and timing.transport == "udp"
        (log.warning if fell_back or "outside" in timing.detail else log.info)("ComId %d: %s", com_id, timing)
        self.report_mismatches([publisher])
        return publisher

    def _free_phase(self, publisher: Publisher) -> None:
        route = publisher._route
        if route.cycle_ns and not route.tsn:
            self._phases.give_back(route.cycle_ns, route.first_slot_ns)

    def soon(self, done: Callable[[], bool]) -> bool:
        """Give the sender a second to make `done()` true. It cannot tell us, so we ask."""
        driver = self.context.driver
        end_ns = driver.monotonic_ns() + SECOND
        while not done():
            if driver.monotonic_ns() >= end_ns:
                return done()
            driver.wait(self._never, bool, MILLISECOND)
        return True

    def flush(self, publishers: list[Publisher]) -> None:
        def gone() -> bool:
            with self.lock:
                return not any(not each._closed and each._stream.waiting() for each in publishers)

        if not self.soon(gone):
            log.warning("telegrams whose launch time is more than a second away are cancelled by closing")

    def unpublish(self, publisher: Publisher) -> None:
        self.flush([publisher])
        with self.lock:
            if publisher._closed:
                return
            publisher._closed = True
            publisher._stream.close()
            self._free_phase(publisher)
            self.publishers._remove(publisher)
            self._count -= 1
            self._add_up([publisher], self._of_closed, self._reasons_of_closed)

    def set_leader(self, group: int, leader: bool) -> None:
        with self.lock:
            self.context.check_open()
            (self._leading.add if leader else self._leading.discard)(group)
            for publisher in self.publishers.all():
                if publisher._group == group:
                    publisher._outbox.lead(leader)
                    publisher._offer()

    def is_leader(self, group: int) -> bool:
        return group in self._leading

    def renew(self) -> None:
        """The session's topography has changed. Hold the lock."""
        for publisher in self.publishers.all():
            publisher._renew()

    def report_mismatches(self, publishers: Iterable[Publisher]) -> None:
        for publisher in publishers:
            if not publisher._outbox.is_current(self.context.topography):
                self.context.report("topography_mismatch", publisher._mismatch(), publisher.com_id)

    def pull(self, request: Pdu, destinations: tuple[int, ...], qos: int, ttl: int) -> None:
        if not self.context.topography.admits(request.etb_topo_count, request.op_trn_topo_count):
            raise TopographyError(
                f"ComId {request.com_id}: the topography counters are not the session's: renew them"
            )
        with self.lock:
            self.context.check_open()
            if request.com_id not in self._requests and len(self._requests) >= MAX_PULLED:
                # Its counter starts over, which receivers take as a restart.
                del self._requests[next(iter(self._requests))]
            request.sequence = self._requests.get(request.com_id, 0)
            datagram = encode(request)
            self._requests[request.com_id] = (request.sequence + 1) & U32
            self._send_now(destinations, qos, ttl, datagram)
            self._of_closed["pulls"] += 1

    def _send_now(self, destinations: tuple[int, ...], qos: int, ttl: int, datagram: bytes) -> None:
        errors = []
        for plane, destination in enumerate(destinations):
            try:
                self.outputs.send_now(plane, destination, qos, ttl, datagram)
            except NetworkError as error:
                errors.append(error)
        if len(errors) == len(destinations):
            raise errors[0]

    def serve(self, com_id: int, answer: Callable[[Pdu], tuple[int, bytes] | None]) -> None:
        """Answer the pull requests of a ComId, where no publisher does, with a ComId and data."""
        self._served[com_id] = answer, Outbox(com_id=com_id, topography=Topography())

    def answer(self, datagram: bytes, source: int, plane: int) -> None:
        request = decode(datagram)
        target = ip_number(request.reply_address) or source
        destinations = self._on_all_planes(target, plane if target == source else None)
        allowed = self.pull_replies == "any" or (self.pull_replies == "requester" and source in destinations)
        # Nobody outside has any business making us send to this host's own services, or to all hosts.
        local = target >> 24 == 127 and not self.context.interfaces[plane].loopback
        if not allowed or local or not target >> 24 or (target >> 28 > 13 and not is_multicast(target)):
            self.dropped["pull_refused"] += 1
            return
        publishers = self.publishers.all(request.reply_com_id or request.com_id)
        served = None if publishers else self._served.get(request.com_id)
        content = served[0](request) if served else None
        with self.lock:
            if self.context.closed:
                return
            if served and content:
                outbox, qos, ttl = served[1], PD_QOS, TTL
                outbox.com_id, outbox.data = content
            elif publisher := next((each for each in publishers if each._answers_pulls), None):
                outbox, qos, ttl = publisher._outbox, publisher._route.qos, publisher._route.ttl
            else:
                self.dropped["no_publisher"] += 1
                return
            try:
                self._send_now(destinations, qos, ttl, outbox.reply(self.context.topography))
            except NetworkError as error:
                self.dropped["reply_failed"] += 1
                log.debug("no pull reply to %s: %s", ip_text(target), error)

    def gather(self) -> None:
        if not self.context.closed:
            self.outputs.gather()

    def _add_up(self, publishers: list[Publisher], totals: Counter[str], reasons: Counter[str]) -> None:
        for publisher in publishers:
            counters = publisher._counters()
            totals.update({name: counters[name] for name in _TOTALS})
            reasons.update(counters["missed_by_reason"])

    def counters(self) -> dict[str, Any]:
        with self.lock:
            self.gather()
            totals, reasons = self._of_closed.copy(), self._reasons_of_closed.copy()
            self._add_up(self.publishers.all(), totals, reasons)
            named = {name: totals[name] for name in (*_TOTALS, "pulls")}
            return {"publishers": self._count, **named, "missed_by_reason": dict(reasons)}

    def missed_on(self, plane: int) -> int:
        with self.lock:
            return sum(sum(each._stream.counts()[3][plane].values()) for each in self.publishers.all())

    def close(self, forked: bool = False) -> None:
        with self.lock:
            for publisher in self.publishers.all():
                publisher._closed = True
            self.outputs.close(forked)

    def abandon(self) -> None:
        # A thread that the child does not have may hold the old one.
        self.lock = threading.RLock()
        self.close(forked=True)
