"""A subscription, as the application holds it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Literal, Self, TypedDict

from trdp._errors import ClosedError, ParameterError, TimeoutExpired
from trdp._units import MILLISECOND, U32, Duration, format_duration, in_range, ip_text, is_multicast, to_ns
from trdp.core.options import as_list, check_options, dataset_of, hook, topography_of
from trdp.core.telegram import Telegram, telegram_of
from trdp.engine.inbox import TALLIES, Inbox, Scope
from trdp.engine.policing import Meter, Policer
from trdp.engine.sources import Ranges, Source, source_ranges

if TYPE_CHECKING:
    from trdp.core.context import Event
    from trdp.core.receiving import Receiving
    from trdp.dataset import Dataset
    from trdp.sdt._channel import Sdt

MAX_QUEUE_OPTION = 1 << 20
_SLACK_NS = 100 * MILLISECOND


class SubscribeOptions(TypedDict, total=False):
    group: str | Sequence[str] | None
    source: Source
    vlan: int | None
    timeout: Duration | None
    timeout_behavior: Literal["zero", "keep"]
    callback: Callable[[Telegram], object] | None
    on_event: Callable[[Event], object] | None
    changes_only: bool
    queue: int | None
    dataset: Dataset | type | None
    sdt: Sdt | None
    policer: Policer | None
    etb_topo_count: int
    op_trn_topo_count: int
    name: str | None


class Subscription:
    """Made by `Session.subscribe`. Poll `latest`, or take every telegram with `recv`, `for` or a callback."""

    def __init__(self, service: Receiving, com_id: int | None, options: SubscribeOptions) -> None:
        check_options("subscribe", options, SubscribeOptions)
        self._service, self._context = service, service.context
        self.com_id = None if com_id is None else in_range(com_id, "com_id", 0, U32)
        self.name = options.get("name")
        self.dataset = dataset_of(options.get("dataset"))
        self._callback, self._on_event = hook(options, "callback"), hook(options, "on_event")
        self._group, self._source = options.get("group"), options.get("source")
        self._vlan = in_range(options.get("vlan") or 0, "vlan", 0, 4094)
        self._changed = service.new_condition()
        self._monotonic_ns = service.context.driver.monotonic_ns
        self._waiters = 0
        self._watcher: Callable[[], object] | None = None
        behavior, timeout, room = (
            options.get("timeout_behavior", "zero"),
            options.get("timeout"),
            options.get("queue"),
        )
        if behavior not in ("zero", "keep"):
            raise ParameterError(f"timeout_behavior is {behavior!r}: give 'zero' or 'keep'")
        self._keeps = behavior == "keep"
        if room is not None or self._callback:
            room = in_range(room or 0, "queue", 0, MAX_QUEUE_OPTION)
        self._inbox = Inbox(
            com_id=self.com_id,
            topography=topography_of(options),
            timeout_ns=0 if timeout is None else to_ns(timeout, "timeout"),
            changes_only=options.get("changes_only", False),
            room=room,
            queues=room != 0,
            wants_calls=bool(self._callback or service.timing_log),
            owner=self,
        )
        if (policer := options.get("policer")) is not None:
            if not isinstance(policer, Policer):
                raise ParameterError(f"policer is {policer!r}: give a trdp.Policer")
            self._inbox.meter = Meter(policer)
        if (sdt := options.get("sdt")) is not None:
            from trdp.sdt._channel import Checker

            if com_id is None:
                raise ParameterError("an SDT sink watches one ComId: subscribe to that")
            self._inbox.checker = Checker(sdt, self._context.topography.op_trn_topo_count)

    def _addresses(self) -> tuple[tuple[Scope, ...], Ranges]:
        """Resolves names, so hold no lock."""
        names = as_list(self._group)
        groups = dict.fromkeys(self._context.resolve(name) for name in names)
        for group in groups:
            if not is_multicast(group):
                raise ParameterError(
                    f"{ip_text(group)} is no multicast group: leave the group out for unicast"
                )
        scopes = tuple(Scope(group, self._vlan) for group in groups or [0])
        return scopes, source_ranges(self._source, self._context.resolve)

    def _resolve_again(self) -> None:
        self._service.readdress(self, *self._addresses())

    @property
    def latest(self) -> Telegram | None:
        """The newest telegram; None before the first.

        After a timeout, or while SDT is lost, it is not `valid`, and its data is zero or kept.
        """
        inbox = self._inbox
        inbox.polled, record = True, inbox.latest
        return record and telegram_of(record, self, not self._expired() and (not inbox.checker or self.safe))

    @property
    def timed_out(self) -> bool:
        return self._expired()

    def _expired(self) -> bool:
        inbox, now_ns = self._inbox, self._monotonic_ns
        # A callback that hangs also stops the supervision, and old data must not pass for current.
        return inbox.timed_out or 0 < inbox.timeout_ns < now_ns() - inbox.heard_ns - _SLACK_NS

    @property
    def safe(self) -> bool:
        """Whether SDT vouches for the data now. Always False without `sdt`."""
        return self.sdt_reason == "ok"

    @property
    def sdt_reason(self) -> str | None:
        """`ok`, or why the channel is not safe. None without `sdt`."""
        inbox = self._inbox
        if not inbox.checker:
            return None
        # A callback that hangs also stops the sampling, and the last verdict must not stand for ever.
        overdue_ns = self._context.driver.monotonic_ns() - inbox.sample_due_ns
        if inbox.closed or overdue_ns > max(inbox.checker.period_ns, _SLACK_NS):
            return "not_sampled"
        with self._service.lock:
            return inbox.checker.reason

    def recv(self, timeout: Duration | None = None) -> Telegram:
        """The oldest telegram not yet taken. Raises `TimeoutExpired` if none comes, or `ClosedError`."""
        timeout_ns = None if timeout is None else to_ns(timeout, "timeout")
        if telegram := self._take():
            return telegram
        inbox, driver = self._inbox, self._context.driver
        deadline_ns = None if timeout_ns is None else driver.monotonic_ns() + timeout_ns
        with self._service.waiting_for(self):
            while not (telegram := self._take()):
                left_ns = None if deadline_ns is None else max(0, deadline_ns - driver.monotonic_ns())
                if not driver.wait(self._changed, lambda: inbox.queue or inbox.closed, left_ns):
                    waited = format_duration(timeout_ns or 0)
                    why = f"SDT says {self.sdt_reason}" if inbox.checker else "check the sender"
                    raise TimeoutExpired(f"no telegram for {self._label} within {waited}: {why}")
        return telegram

    def _notify(self) -> None:
        self._changed.notify_all()
        if self._watcher:
            self._watcher()

    def _take(self) -> Telegram | None:
        inbox = self._inbox
        if not inbox.room:
            if inbox.room == 0:
                raise ParameterError(f"the subscription to {self._label} has no queue: give queue= a length")
            self._service.reading(inbox)
        try:
            return telegram_of(inbox.queue.popleft(), self)
        except IndexError:
            if inbox.closed:
                raise ClosedError(f"the subscription to {self._label} is closed") from None
            return None

    @property
    def _label(self) -> str:
        return "any ComId" if self.com_id is None else f"ComId {self.com_id}"

    def __iter__(self) -> Iterator[Telegram]:
        """Every telegram, until the subscription or its session is closed."""
        while True:
            try:
                yield self.recv()
            except ClosedError:
                return

    def set_topography(self, *, etb_topo_count: int, op_trn_topo_count: int) -> None:
        """Renew the counters that were given to `subscribe`."""
        counters = {"etb_topo_count": etb_topo_count, "op_trn_topo_count": op_trn_topo_count}
        with self._service.lock:
            self._inbox.topography, self._inbox.remind_ns = topography_of(counters), 0
            self._service.receiver.filters_changed()

    def counters(self) -> dict[str, Any]:
        inbox = self._inbox
        with self._service.lock:
            counters = {name: getattr(inbox, name) for name in TALLIES} | {"dropped": dict(inbox.dropped)}
            if inbox.meter:
                counters["passed"] = inbox.meter.passed
            if inbox.checker:
                counters["sdt"] = inbox.checker.counters()
        return counters

    def close(self) -> None:
        self._service.unsubscribe(self)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Subscription to {self._label}>"
