"""A publisher, as the application holds it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, TypedDict

from trdp._errors import ClosedError, LaunchError, LimitError, ParameterError, TopographyError
from trdp._units import MAX_NS, SECOND, U32, Duration, format_duration, in_range, to_ns
from trdp.core.context import log
from trdp.core.options import check_options, dataset_of, hook, topography_of
from trdp.engine.outbox import HEADERS, Outbox
from trdp.net.transport import Route, Stream, Timing, TsnStream, summarise
from trdp.wire.frame import IP_UDP_SIZE

if TYPE_CHECKING:
    from trdp.core.sending import Sending
    from trdp.dataset import Dataset
    from trdp.sdt._channel import Sdt, Sealer

MIN_CYCLE_NS = 50_000
PD_QOS, TSN_PCP, TTL = 5, 7, 64


class PublishOptions(TypedDict, total=False):
    cycle: Duration | None
    data: Any
    dataset: Dataset | type | None
    tsn: TsnStream | None
    sdt: Sdt | None
    qos: int
    ttl: int
    count: int | None
    send_time: bool
    max_age: Duration | None
    producer: Callable[[int], Any] | None
    producer_lead: Duration
    redundancy_group: int
    etb_topo_count: int
    op_trn_topo_count: int
    topography: bool
    name: str | None


class Publisher:
    """Made by `Session.publish`. Any thread may use it."""

    _stream: Stream
    _copies: tuple[Publisher, ...] = ()
    """The same telegram for its other destinations, which follow what is done to this one."""

    def __init__(
        self, service: Sending, com_id: int, destination: str | Sequence[str], options: PublishOptions
    ) -> None:
        check_options("publish", options, PublishOptions)
        self._service, self._context, self._destination = service, service.context, destination
        self.com_id = in_range(com_id, "com_id", 0, U32)
        self.name = options.get("name")
        self.dataset = dataset_of(options.get("dataset"))
        self._group = in_range(options.get("redundancy_group", 0), "redundancy_group", 0, U32)
        self._closed = self._has_data = False
        self._put_ns = self._in_past = self._producer_late = 0
        self._values: Any = None
        self._max_size: int | None = None
        self._sealer: Sealer | None = None
        self._outbox = self._new_outbox(options)
        self._route = self._new_route(options)
        # An address from a name server may be another device's after an inauguration.
        expires = any(
            map(self._context.expires, [destination] if isinstance(destination, str) else destination)
        )
        self._addressed_for = self._context.topography if expires else None
        self._producer = hook(options, "producer")
        lead = options.get("producer_lead")
        self._producer_lead_ns = (
            min(self._route.cycle_ns // 2, 2_000_000) if lead is None else to_ns(lead, "producer_lead")
        )
        if self._producer and not 0 < self._producer_lead_ns < self._route.cycle_ns:
            raise ParameterError("a producer needs a cycle, and a producer_lead above 0 and below that cycle")
        if self._sealer and (doubt := self._sealer.doubt(self._route.cycle_ns, bool(self._producer))):
            log.warning("ComId %d: %s", com_id, doubt)
        # SDT vouches only for what the application has said, and a producer has yet to say it.
        if (data := options.get("data")) is not None or not (self._sealer or self._producer):
            self._accept(self._default() if data is None else data)

    def _new_outbox(self, options: PublishOptions) -> Outbox:
        tsn, counters = options.get("tsn"), topography_of(options)
        if tsn is not None and not isinstance(tsn, TsnStream):
            raise ParameterError(f"tsn is {tsn!r}: give a trdp.TsnStream")
        name, kind = HEADERS[tsn.header] if tsn else ("pd", "Pd")
        if any(counters) and (options.get("topography") or name != "pd"):
            raise ParameterError("topography counters go with neither topography=True nor a short TSN header")
        if (sdt := options.get("sdt")) is not None:
            from trdp.sdt._channel import Sealer

            self._sealer = Sealer(sdt, self._context.topography.op_trn_topo_count)
            if self._sealer.tsn_type == "multi_safe" and (name == "pd" or self.com_id):
                raise ParameterError("several VDPs travel under ComId 0 and a short TSN header: give both")
            kind = kind if name == "pd" else self._sealer.tsn_type
        return Outbox(
            com_id=self.com_id,
            format=name,
            type=kind,
            topography=None if options.get("topography") else counters,
            max_datagram=min(interface.mtu for interface in self._context.interfaces) - IP_UDP_SIZE,
        )

    def _new_route(self, options: PublishOptions) -> Route:
        tsn = options.get("tsn")
        if tsn and "qos" in options:
            raise ParameterError("a TSN stream's class is its PCP: give TsnStream(pcp=...) in place of qos")
        qos = options.get("qos", PD_QOS) if not tsn else TSN_PCP if tsn.pcp is None else tsn.pcp
        route = Route(
            com_id=self.com_id,
            format=self._outbox.format,
            destinations=self._service.destinations(self._destination),
            qos=in_range(qos, "qos", 0, 7),
            ttl=in_range(options.get("ttl", TTL), "ttl", 1, 255),
            cycle_ns=to_ns(options.get("cycle") or 0, "cycle"),
            tsn=tsn,
            send_time=bool(options.get("send_time")),
            max_age_ns=to_ns(options.get("max_age") or 0, "max_age"),
            count=0 if (count := options.get("count")) is None else in_range(count, "count", 1, MAX_NS),
        )
        if options.get("cycle") and route.cycle_ns < MIN_CYCLE_NS:
            raise ParameterError(
                f"the cycle is {options.get('cycle')} s: give at least {format_duration(MIN_CYCLE_NS)}"
            )
        if route.send_time and self._sealer:
            raise ParameterError(
                "the send time is written after SDT has sealed the data: use one or the other"
            )
        if tsn and self._service.schedule:
            from trdp.core.scheduled import scheduled

            route, self._max_size = scheduled(route, self._service.schedule)
        return route

    def _default(self) -> Any:
        return self.dataset.zeros() if self.dataset else bytes(8 * self._route.send_time)

    def _accept(self, data: Any) -> None:
        """Make `data` the current content. If it is refused, the old content stays."""
        values = None
        if isinstance(data, bytes | bytearray | memoryview):
            payload = bytes(data)
        elif self.dataset and not isinstance(data, str):
            values = self.dataset.merge(
                self._previous() if isinstance(data, Mapping) else self._default(), data
            )
            payload = self.dataset.marshal(values)
        else:
            raise ParameterError(
                f"ComId {self.com_id}: cannot send a {type(data).__name__}: give bytes, or use dataset="
            )
        if self._route.send_time and len(payload) < 8:
            raise ParameterError(
                f"ComId {self.com_id}: the send time takes the first 8 data bytes: give that many"
            )
        wire = self._sealer.seal(payload) if self._sealer else payload
        if self._max_size is not None and len(wire) > self._max_size:
            raise ParameterError(
                f"ComId {self.com_id}: the data is {len(wire)} bytes, but its slot in the schedule holds "
                f"{max(0, self._max_size)}: raise the stream's size, or lengthen the window"
            )
        self._datagram = self._outbox.datagram(wire, self._context.topography)
        self._outbox.data, self._payload, self._values, self._has_data = wire, payload, values, True
        self._put_ns = self._context.driver.monotonic_ns()

    def _previous(self) -> Any:
        assert self.dataset
        if self._values is not None:
            return self._values
        return self.dataset.unmarshal(self._payload) if self._has_data and self._payload else self._default()

    @property
    def _speaks(self) -> bool:
        current = self._outbox.is_current(self._context.topography) and self._addressed
        return self._has_data and self._outbox.leader and current

    @property
    def _addressed(self) -> bool:
        return self._addressed_for in (None, self._context.topography)

    @property
    def _answers_pulls(self) -> bool:
        age_ns, max_age_ns = self._context.driver.monotonic_ns() - self._put_ns, self._route.max_age_ns
        return self._speaks and not (self._closed or self._route.tsn or 0 < max_age_ns < age_ns)

    def _offer(self) -> None:
        self._stream.put(self._datagram if self._speaks else None, self._outbox.epoch, self._put_ns)

    def _renew(self) -> None:
        """The topography has changed."""
        if self._sealer:
            self._sealer.set_stc(self._context.topography.op_trn_topo_count)
        if self._has_data:
            self._datagram = self._outbox.datagram(self._outbox.data, self._context.topography)
        self._offer()

    def _resolve_again(self) -> None:
        topography = self._context.topography
        destinations = self._service.destinations(self._destination)
        with self._service.lock:
            if self._closed:
                return
            if destinations != self._route.destinations:
                self._route = replace(self._route, destinations=destinations)
                self._stream.redirect(self._route)
            if not self._addressed:
                self._addressed_for = topography
                self._offer()

    def _open_copies(self) -> list[Publisher]:
        return [copy for copy in self._copies if not copy._closed]

    def _check_open(self) -> None:
        if self._closed:
            raise ClosedError(f"the publisher of ComId {self.com_id} is closed: publish again")

    @property
    def cycle(self) -> float | None:
        return self._route.cycle_ns / SECOND or None

    @property
    def timing(self) -> Timing:
        return self._stream.timing

    def put(self, data: Any) -> None:
        """Set the data for the next slot and those after it: bytes, or values (a dict may omit some)."""
        with self._service.lock:
            self._check_open()
            self._accept(data)
            self._offer()
            for copy in self._copies and self._open_copies():
                copy.put(data)

    def send(self, data: Any = None, *, at_ns: int | None = None) -> None:
        """Put `data`, if given, and send one telegram outside any cycle: now, or at an instant of CLOCK_TAI.

        A follower sends nothing. Raises `LaunchError` if `at_ns` has passed.
        """
        service = self._service
        with service.lock:
            self._check_open()
            if at_ns is not None:
                self._check_launch(in_range(at_ns, "at_ns", 0, MAX_NS))
            if data is not None:
                self.put(data)
            if not self._outbox.is_current(self._context.topography):
                raise TopographyError(self._mismatch())
            if not self._addressed:
                raise TopographyError(
                    f"ComId {self.com_id}: its destination is being looked up again: wait for names_resolved"
                )
            if not self._has_data:
                raise ParameterError(f"ComId {self.com_id} has no data yet: give some")
            shot = (self._datagram, self._outbox.epoch, at_ns) if self._outbox.leader else None

        def accepted() -> bool:
            with service.lock:
                self._check_open()
                return not shot or self._stream.shoot(*shot)

        if not service.soon(accepted):
            raise LimitError(
                "too many telegrams are waiting for their launch times: send them nearer the time"
            )
        for copy in self._copies and self._open_copies():
            copy.send(at_ns=at_ns)

    def _check_launch(self, at_ns: int) -> None:
        if not self._route.tsn:
            raise ParameterError("only a TSN telegram has a launch time: publish with tsn=")
        if (late_ns := self._context.driver.tai_ns() - at_ns) > 0:
            self._in_past += 1
            raise LaunchError(
                f"ComId {self.com_id}: the launch time passed {format_duration(late_ns)} ago: "
                "count from session.now_ns(), which is CLOCK_TAI"
            )

    def _mismatch(self) -> str:
        ours, device = self._outbox.topography or self._context.topography, self._context.topography
        return (
            f"ComId {self.com_id} is silent: its topography counters are {ours[0]}/{ours[1]}, the session's "
            f"{device[0]}/{device[1]}: renew them with set_topography, or publish with topography=True"
        )

    def set_topography(self, *, etb_topo_count: int, op_trn_topo_count: int) -> None:
        """Renew the counters that were given to `publish`."""
        counters = topography_of({"etb_topo_count": etb_topo_count, "op_trn_topo_count": op_trn_topo_count})
        with self._service.lock:
            self._check_open()
            self._outbox.topography = counters
            self._renew()
        self._service.report_mismatches([self])
        for copy in self._open_copies():
            copy.set_topography(**counters._asdict())

    def counters(self) -> dict[str, Any]:
        with self._service.lock:
            self._service.gather()
            return self._counters()

    def _counters(self) -> dict[str, Any]:
        counters = summarise(self._stream.counts())
        if self._in_past:
            counters["sent"] += self._in_past
            counters["missed"] += self._in_past
            counters["missed_by_reason"]["launch_in_past"] = self._in_past
        return counters | {"pull_replies": self._outbox.replied, "producer_late": self._producer_late}

    def close(self) -> None:
        """Stop. Telegrams given to `send` have a second to leave."""
        for publisher in (self, *self._copies):
            self._service.unpublish(publisher)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Publisher of ComId {self.com_id}>"
