"""The session: one TRDP device on one interface, or on two planes."""

from __future__ import annotations

import atexit
import contextlib
import os
import threading
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Self, TypedDict, Unpack

from trdp._errors import ParameterError, TrdpError
from trdp._units import U32, Duration, in_range, ip_number, ip_text, to_ns
from trdp.core.calls import MessageCalls
from trdp.core.context import Context, Driver, Event, log
from trdp.core.drivers import MAX_JOIN_SECONDS, OwnLoop, Threads
from trdp.core.options import Directory, check_options, hook, topography_of
from trdp.core.publisher import PD_QOS, TTL, Publisher, PublishOptions
from trdp.core.receiving import Receiving
from trdp.core.sending import PULL_REPLIES, Sending
from trdp.core.subscription import SubscribeOptions, Subscription
from trdp.core.upkeep import Upkeep
from trdp.engine.planes import Twins
from trdp.net.transport import Extras, Realtime
from trdp.net.udp import shortages
from trdp.wire.pdu import MD_PORT, PD_PORT, Pdu

if TYPE_CHECKING:
    from trdp.core.names import Names
    from trdp.net.timing_log import TimingLog
    from trdp.tsn import Schedule

_open: set[Session] = set()


class SessionOptions(TypedDict, total=False):
    port: int
    md_port: int
    etb_topo_count: int
    op_trn_topo_count: int
    on_event: Callable[[Event], object] | None
    threaded: bool
    realtime: Realtime | None
    coalesce: Duration
    schedule: Schedule | str | os.PathLike[str] | None
    apply_schedule: bool
    ptp: str | os.PathLike[str] | None
    timing_log: str | os.PathLike[str] | None
    twins: Mapping[str, str] | None
    pull_replies: Literal["any", "requester", "off"]
    statistics: bool | str
    echo: bool
    names: Names | None
    follow_train: bool


class Session(MessageCalls):
    """`interface` is a name or an own IPv4 address; a list of two gives two planes.

    Any thread may use a session. docs/library.md describes every option.
    """

    def __init__(self, interface: str | Sequence[str] = "lo", **options: Unpack[SessionOptions]) -> None:
        check_options("Session", options, SessionOptions)
        self._closing, self._closed = threading.Lock(), threading.Event()
        self._resources = contextlib.ExitStack()
        self._log: TimingLog | None = None
        driver = self._new_driver(options.get("threaded", True))
        try:
            with shortages("open a session"):
                self._open(driver, interface, options)
        except BaseException:
            if hasattr(self, "_context"):
                self._context.closed = True
            driver.close()
            self._resources.close()
            raise
        if driver.takes_time:
            _open.add(self)

    def _new_driver(self, threaded: bool) -> Driver:
        return Threads() if threaded else OwnLoop()

    def _open(self, driver: Driver, interface: str | Sequence[str], options: SessionOptions) -> None:
        wanted = list(interface) if isinstance(interface, list | tuple) else [interface]
        interfaces = [driver.find_interface(each) for each in wanted]  # type: ignore[arg-type]
        if len(interfaces) not in (1, 2) or len({(each.index, each.address) for each in interfaces}) < len(
            wanted
        ):
            raise ParameterError(
                f"interface is {interface!r}: give one, or two different ones for two planes"
            )
        pull_replies, on_event = options.get("pull_replies", "any"), hook(options, "on_event")
        if pull_replies not in PULL_REPLIES:
            raise ParameterError(f"pull_replies is {pull_replies!r}: give one of {', '.join(PULL_REPLIES)}")
        context = self._context = Context(
            driver=driver,
            interfaces=interfaces,
            port=in_range(options.get("port", PD_PORT), "port", 1, 65535),
            md_port=in_range(options.get("md_port", MD_PORT), "md_port", 1, 65535),
            topography=topography_of(options),
            observers=[on_event] if on_event else [],
            watched=bool(on_event),
        )
        listed = {
            ip_number(first): ip_number(second) for first, second in (options.get("twins") or {}).items()
        }
        twins = (
            Twins([(each.address, each.netmask) for each in interfaces], listed) if interfaces[1:] else None
        )
        coalesce_ns = to_ns(options.get("coalesce", 0.001), "coalesce")
        if not isinstance(realtime := options.get("realtime"), Realtime | None):
            raise ParameterError(f"realtime is {realtime!r}: give a trdp.Realtime")
        schedule = self._prepare_schedule(options)
        if (path := options.get("timing_log")) is not None:
            from trdp.net.timing_log import TimingLog

            try:
                self._log = TimingLog(path, lambda message: context.report("log_failed", message))
            except OSError as error:
                raise ParameterError(f"cannot create the timing log {path}: {error.strerror}") from error
            self._resources.callback(self._log.close)

        transport = driver.pd_transport()(interfaces, context.port, Extras(realtime, self._log))
        self._sending = Sending(context, transport.outputs, twins, schedule, pull_replies)
        self._receiving = Receiving(
            context, transport.inputs, twins, self._sending.answer, self._log, coalesce_ns
        )
        self._receiving.receiver.topography = context.topography
        self._upkeep = Upkeep(
            context, transport.links, self._sending, self._receiving, self._messages_link_changed
        )
        self._upkeep.owns_gates = options.get("apply_schedule", False)
        for close in (self._upkeep.close, self._receiving.close, self._sending.close, self._close_messages):
            self._resources.callback(close)
        self._open_messages(echo=options.get("echo", True))
        driver.attach(self._upkeep)
        self._start_extras(options)

    def _prepare_schedule(self, options: SessionOptions) -> Schedule | None:
        schedule = options.get("schedule")
        if schedule is None:
            if options.get("apply_schedule"):
                raise ParameterError("apply_schedule has nothing to apply: give schedule= too")
            return None
        from trdp import tsn

        schedule = schedule if isinstance(schedule, tsn.Schedule) else tsn.load(schedule)
        # A virtual interface has the name of a real one, but no qdiscs.
        if options.get("apply_schedule") and self._context.driver.takes_time:
            for interface in self._context.interfaces:
                tsn.apply(schedule, interface.name)
        return schedule

    def _start_extras(self, options: SessionOptions) -> None:
        statistics, echo = options.get("statistics", True), options.get("echo", True)
        if statistics:
            from trdp.core.statistics import serve_statistics

            serve_statistics(self._context, self._sending.serve, self.counters, statistics)
        if echo:
            self._sending.serve(10, lambda request: (request.reply_com_id or 10, request.data))
        if (statistics or echo) and self._sending.pull_replies != "off":
            self._upkeep.stand_by()
        if (ptp := options.get("ptp")) is not None:
            self._upkeep.watch_ptp(ptp)
        if (names := options.get("names")) is not None:
            from trdp.core.names import Resolver

            self._context.resolver = Resolver(names, self)
        if options.get("follow_train"):
            from trdp.core.train import follow_train

            self._resources.callback(follow_train(self))

    @classmethod
    def from_config(cls, source: Any, **options: Any) -> Self:
        """Be the device that an XML file describes. docs/configuration.md has the options."""
        from trdp.core.device import open_device

        session: Self = open_device(cls, source, **options)
        return session

    @property
    def interfaces(self) -> tuple[str, ...]:
        return tuple(interface.name for interface in self._context.interfaces)

    @property
    def address(self) -> str:
        """Our own, on the first plane."""
        return ip_text(self._context.interfaces[0].address)

    @property
    def publishers(self) -> Directory[Publisher]:
        return self._sending.publishers

    @property
    def subscriptions(self) -> Directory[Subscription]:
        return self._receiving.subscriptions

    @property
    def etb_topo_count(self) -> int:
        return self._context.topography.etb_topo_count

    @property
    def op_trn_topo_count(self) -> int:
        return self._context.topography.op_trn_topo_count

    @property
    def synchronised(self) -> bool | None:
        """Whether ptp4l is locked. None unless `ptp` is given and it has been asked."""
        return self._upkeep.synchronised

    def now_ns(self) -> int:
        """CLOCK_TAI: the clock of launch times and of `Telegram.received_ns`."""
        return self._context.driver.tai_ns()

    @shortages("publish")
    def publish(
        self, com_id: int, destination: str | Sequence[str], **options: Unpack[PublishOptions]
    ) -> Publisher:
        """Send `data` every `cycle`. With no cycle it goes only when pulled, or on `Publisher.send`."""
        if self._sending.pull_replies != "off" and not options.get("tsn"):
            self._upkeep.stand_by()
        publisher = self._sending.publish(com_id, destination, options)
        self._upkeep.outputs_changed()
        return publisher

    @shortages("subscribe")
    def subscribe(self, com_id: int | None, **options: Unpack[SubscribeOptions]) -> Subscription:
        """Receive a ComId, or any with None: what is sent to `group` or, with none, to our own address."""
        return self._receiving.subscribe(com_id, options)

    @shortages("pull")
    def pull(
        self,
        com_id: int,
        destination: str | Sequence[str],
        data: bytes = b"",
        *,
        reply_com_id: int | None = None,
        reply_address: str | None = None,
        qos: int = PD_QOS,
        ttl: int = TTL,
        topography: bool = False,
    ) -> None:
        """Ask for `reply_com_id` (default: `com_id`) to be sent once, to us or to `reply_address`.

        Subscribe to it first. The request starts that subscription's timeout afresh.
        """
        if not isinstance(data, bytes | bytearray | memoryview):
            raise ParameterError(f"ComId {com_id}: the data is a {type(data).__name__}: give bytes")
        # Two planes have two own addresses, and 0 means whichever the request came from.
        own = 0 if self._context.interfaces[1:] else self._context.interfaces[0].address
        request = Pdu(type="Pr", com_id=in_range(com_id, "com_id", 0, U32), data=bytes(data))
        request.reply_com_id = (
            com_id if reply_com_id is None else in_range(reply_com_id, "reply_com_id", 0, U32)
        )
        request.reply_address = ip_text(
            own if reply_address is None else self._context.resolve(reply_address)
        )
        if topography:
            request.etb_topo_count, request.op_trn_topo_count = self._context.topography
        destinations = self._sending.destinations(destination)
        self._upkeep.stand_by()
        self._receiving.pulled(request.reply_com_id)
        self._sending.pull(request, destinations, in_range(qos, "qos", 0, 7), in_range(ttl, "ttl", 1, 255))

    def set_leader(self, redundancy_group: int, leader: bool = True) -> None:
        """Make a group's publishers speak, from counter 0, or fall silent. A group starts as follower."""
        self._sending.set_leader(in_range(redundancy_group, "redundancy_group", 1, U32), bool(leader))

    def is_leader(self, redundancy_group: int) -> bool:
        return self._sending.is_leader(redundancy_group)

    def set_topography(self, *, etb_topo_count: int, op_trn_topo_count: int) -> None:
        """The train has been inaugurated anew: telegrams with other counters, unless 0, are now refused."""
        counters = topography_of({"etb_topo_count": etb_topo_count, "op_trn_topo_count": op_trn_topo_count})
        with self._sending.lock:
            self._context.check_open()
            if counters == self._context.topography:
                return
            self._context.topography = counters
            self._sending.renew()
        with self._receiving.lock:
            self._receiving.receiver.set_topography(self._context.topography)
        self._context.report("topography", f"the topography counters are now {counters[0]}/{counters[1]}")
        self._sending.report_mismatches(self.publishers.all())

    def _resolve_again(self) -> bool:
        """Look up the names of all publishers and subscriptions anew. It may block. False if any failed."""
        complete = True
        items: list[Publisher | Subscription] = [*self.publishers.all(), *self.subscriptions.all()]
        for item in items:
            try:
                item._resolve_again()
            except TrdpError as error:
                complete = False
                self._context.report("name_failed", f"ComId {item.com_id}: {error}", item.com_id)
        return complete

    def counters(self) -> dict[str, Any]:
        """Totals since the session was opened, closed publishers and subscriptions included."""
        sending, receiving = self._sending.counters(), self._receiving.counters()
        receiving["dropped"] = dict(Counter(receiving["dropped"]) + self._sending.dropped)
        counters = {"send": sending, "receive": receiving, "messages": self._message_counters()}
        if self._context.interfaces[1:]:
            counters["planes"] = {
                interface.name: self._receiving.plane_counters(plane)
                | {"missed": self._sending.missed_on(plane)}
                for plane, interface in enumerate(self._context.interfaces)
            }
        if self._log:
            counters["timing_log"] = {"dropped": self._log.dropped}
        return counters

    def _own_loop(self) -> OwnLoop:
        self._context.check_open()
        if not isinstance(self._context.driver, OwnLoop):
            raise ParameterError("this session runs by itself: open it with threaded=False to own the loop")
        return self._context.driver

    def fileno(self) -> int:
        """With `threaded=False`: call `process` when this is readable or `next_deadline_ns` has come."""
        return self._own_loop().fileno()

    @property
    def next_deadline_ns(self) -> int | None:
        """On the clock of `time.monotonic_ns`. Cyclic telegrams do not depend on it."""
        return self._context.driver.deadline_ns() if isinstance(self._context.driver, OwnLoop) else None

    def process(self, timeout: Duration | None = 0) -> None:
        """With `threaded=False`: wait at most `timeout` for work, and do it, callbacks included."""
        self._own_loop().process(None if timeout is None else to_ns(timeout, "timeout"))

    def close(self) -> None:
        """Stop, and give back every socket, group and thread. A schedule stays applied."""
        if self._interrupts_us():
            threading.Thread(target=self.close, name="trdp-closer").start()
        elif self._closing.acquire(blocking=False):
            self._close()
        elif not threading.current_thread().name.startswith("trdp-"):
            # Our own threads are what the first caller is waiting for.
            self._closed.wait(MAX_JOIN_SECONDS)

    def _interrupts_us(self) -> bool:
        """Whether this is a signal handler, on top of a call of ours that holds a lock."""
        if self._closing.locked() or threading.current_thread() is not threading.main_thread():
            return False
        if any(service.lock._is_owned() for service in (self._sending, self._receiving)):  # type: ignore[attr-defined]
            return True
        if service := self._message_service:
            if not service.lock.acquire(timeout=1):
                return True
            service.lock.release()
        return False

    def _close(self) -> None:
        with contextlib.ExitStack() as finally_:
            for step in (
                self._closed.set,
                self._resources.close,
                self._context.driver.close,
                self._mark_closed,
            ):
                finally_.callback(step)
            self._sending.flush(self.publishers.all())

    def _mark_closed(self) -> None:
        self._context.closed = True
        _open.discard(self)

    def _abandon(self) -> None:
        """In the child of a fork, which has our descriptors but none of our threads."""
        self._context.closed = True
        self._closing.acquire(blocking=False)
        self._closed = threading.Event()
        self._closed.set()
        self._context.driver.abandon()
        self._sending.abandon()
        self._receiving.abandon()
        self._upkeep.abandon()
        self._abandon_messages()
        if self._log:
            self._log.abandon()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Session on {' and '.join(self.interfaces)}{', closed' * self._context.closed}>"


def _close_all() -> None:
    for session in list(_open):
        session.close()


def _abandon_all() -> None:
    while _open:
        try:
            _open.pop()._abandon()
        except Exception:
            log.exception("a session could not be given up after fork")


atexit.register(_close_all)
os.register_at_fork(after_in_child=_abandon_all)
