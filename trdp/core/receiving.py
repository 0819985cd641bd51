"""The service that reads process data and hands it to the subscriptions."""

import contextlib
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from trdp._units import MILLISECOND, SECOND
from trdp.core.context import Context, Event, guarded, log
from trdp.core.options import Directory
from trdp.core.subscription import SubscribeOptions, Subscription
from trdp.core.telegram import telegram_of
from trdp.engine.delivery import Notice
from trdp.engine.inbox import Inbox, Record, Scope, data_of, sequence_of
from trdp.engine.planes import Twins
from trdp.engine.receiver import Receiver
from trdp.engine.sources import Ranges
from trdp.net.transport import Inputs

if TYPE_CHECKING:
    from trdp.net.timing_log import TimingLog

# Enough to empty a full socket buffer before timeouts are judged, yet an end under a flood.
MAX_ROUNDS = 64
# Above 10,000 telegrams a second, waking for each costs more than handling it.
_BUSY_WINDOW_NS, _BUSY_TELEGRAMS = 20 * MILLISECOND, 200


class Receiving:
    def __init__(
        self,
        context: Context,
        inputs: Inputs,
        twins: Twins | None,
        answer: Callable[[bytes, int, int], None],
        timing_log: "TimingLog | None",
        coalesce_ns: int,
    ) -> None:
        self.context, self.inputs, self.timing_log = context, inputs, timing_log
        self.lock = threading.RLock()
        self.receiver = Receiver(twins)
        self.subscriptions: Directory[Subscription] = Directory("subscriptions")
        self._answer = answer
        self._coalesce_ns = coalesce_ns if context.driver.threaded else 0
        self._users: Counter[Scope] = Counter()
        self._awaited: set[Subscription] = set()
        self._attached = False
        self._window_ns = self._in_window = 0
        self._busy = False
        self.follow_addresses()

    def follow_addresses(self) -> None:
        interfaces = self.context.interfaces
        self.receiver.own = {each.address for each in interfaces if not each.loopback}
        if self.receiver.twins:
            self.receiver.twins.subnets = [(each.address, each.netmask) for each in interfaces]

    def new_condition(self) -> threading.Condition:
        return threading.Condition(self.lock)

    def _wake(self) -> None:
        if not self._attached:
            self.context.driver.attach(self)
            self._attached = True
        self.context.driver.wake(self)

    def stand_by(self) -> None:
        with self.lock:
            self.context.check_open()
            self.inputs.stand_by()
            self._wake()

    def subscribe(self, com_id: int | None, options: SubscribeOptions) -> Subscription:
        subscription = Subscription(self, com_id, options)
        addresses = subscription._addresses()
        with self.lock:
            self.context.check_open()
            self._wake()
            self.receiver.add(subscription._inbox, self.context.driver.monotonic_ns())
            self.subscriptions._add(subscription)
            try:
                self.readdress(subscription, *addresses)
            except BaseException:
                self.unsubscribe(subscription)
                raise
            if checker := subscription._inbox.checker:
                checker.set_stc(self.receiver.topography.op_trn_topo_count)
        return subscription

    def readdress(self, subscription: Subscription, scopes: tuple[Scope, ...], sources: Ranges) -> None:
        with self.lock, contextlib.ExitStack() as undo:
            if subscription._inbox.closed:
                return
            for scope in scopes:
                if not self._users[scope] and (remark := self.inputs.listen(scope)):
                    log.warning("%s", remark)
                self._users[scope] += 1
                undo.callback(self._leave, scope)
            undo.pop_all()
            for scope in subscription._inbox.scopes:
                self._leave(scope)
            subscription._inbox.scopes = scopes
            subscription._inbox.sources = sources
            self.receiver.filters_changed()
            self._follow_floods()

    def _leave(self, scope: Scope) -> None:
        self._users[scope] -= 1
        if not self._users[scope]:
            del self._users[scope]
            self.inputs.ignore(scope)

    def unsubscribe(self, subscription: Subscription) -> None:
        with self.lock:
            if not subscription._inbox.closed:
                self.receiver.remove(subscription._inbox)
                self.subscriptions._remove(subscription)
                for scope in subscription._inbox.scopes:
                    self._leave(scope)
                subscription._notify()

    def reading(self, inbox: Inbox) -> None:
        with self.lock:
            self.receiver.delivery.reading(inbox)

    @contextlib.contextmanager
    def waiting_for(self, subscription: Subscription) -> Iterator[None]:
        """Meanwhile the subscription is notified whenever its queue holds a telegram."""
        with self.lock:
            subscription._waiters += 1
            self._awaited.add(subscription)
        try:
            yield
        finally:
            with self.lock:
                subscription._waiters -= 1
                if not subscription._waiters:
                    self._awaited.discard(subscription)

    def pulled(self, com_id: int) -> None:
        with self.lock:
            self.context.check_open()
            self.receiver.pulled(com_id, self.context.driver.monotonic_ns())
            self._wake()

    def fileno(self) -> int:
        return self.inputs.fileno()

    def deadline_ns(self) -> int | None:
        with self.lock:
            return self.receiver.deadline_ns()

    def process(self) -> None:
        # Timeouts are judged at an instant by which everything that had arrived has been read.
        started_ns = self.context.driver.monotonic_ns()
        for _ in range(MAX_ROUNDS):
            if not self._read_round():
                break
        with self.lock:
            self.receiver.advance(started_ns)
        self._dispatch()
        if self._coalesce_ns:
            self._coalesce(started_ns)

    def _read_round(self) -> bool:
        more = False
        with self.lock:
            if self.context.closed:
                return False
            for batch, plane, scope, full in self.inputs.read():
                self.receiver.receive(batch, plane, scope, self.context.driver.monotonic_ns())
                self._in_window += len(batch)
                if full:
                    more, driver = True, self.context.driver
                    self.receiver.backlog(batch, driver.tai_ns(), driver.monotonic_ns())
        if more:
            self._dispatch()
        return more

    def _coalesce(self, started_ns: int) -> None:
        if (age_ns := started_ns - self._window_ns) >= _BUSY_WINDOW_NS:
            self._busy = self._in_window * _BUSY_WINDOW_NS >= _BUSY_TELEGRAMS * age_ns and self.inputs.roomy
            self._window_ns, self._in_window = started_ns, 0
        if self._busy and (rest_ns := started_ns + self._coalesce_ns - time.monotonic_ns()) > 0:
            time.sleep(rest_ns / SECOND)

    def _follow_floods(self) -> None:
        floods = self.receiver.floods
        if floods.changed and not self.context.closed:
            floods.changed = False
            self.inputs.block(floods.blocked)

    def _dispatch(self) -> None:
        receiver, delivery = self.receiver, self.receiver.delivery
        with self.lock:
            calls, pulls, notices = delivery.calls, receiver.pulls, delivery.notices
            delivery.calls, receiver.pulls, delivery.notices = [], [], []
            self._follow_floods()
            if self.timing_log:
                self._log(self.timing_log, calls)
            for subscription in self._awaited:
                if subscription._inbox.queue:
                    subscription._notify()
        for pull in pulls:
            self._answer(*pull)
        for notice in notices:
            self._report(notice)
        for inbox, record in calls:
            subscription = inbox.owner
            if subscription._callback and not inbox.closed:
                guarded(subscription._callback, telegram_of(record, subscription))

    def _log(self, timing_log: "TimingLog", calls: list[tuple[Inbox, Record]]) -> None:
        now_ns = self.context.driver.tai_ns()
        # Several subscriptions may have taken the same datagram.
        for record in {id(record[1]): record for _, record in calls}.values():
            header, _, source, received_ns, plane, _ = record
            hardware_ns = self.inputs.hardware_ns(received_ns)
            stamp = (hardware_ns, "hardware") if hardware_ns else (received_ns, "software")
            timing_log.received(
                header[3], sequence_of(record), source, plane, *stamp, now_ns, data_of(record)
            )

    def _report(self, notice: Notice) -> None:
        name = None if notice.plane is None else self.context.interfaces[notice.plane].name
        message = notice.message if name is None else f"the plane on {name} {notice.message}"
        self.context.report(notice.kind, message, notice.com_id, name)
        if notice.inbox and notice.inbox.owner._on_event:
            guarded(notice.inbox.owner._on_event, Event(notice.kind, message, notice.com_id))

    def counters(self) -> dict[str, Any]:
        with self.lock:
            dropped = dict(self.receiver.dropped + Counter(self.inputs.dropped()))
            return {"subscriptions": len(self.receiver.inboxes), **self.receiver.totals(), "dropped": dropped}

    def plane_counters(self, plane: int) -> dict[str, Any]:
        assert self.receiver.health
        state = asdict(self.receiver.health.planes[plane])
        return {name: state[name] for name in ("alive", "received", "first")}

    def close(self) -> None:
        with self.lock:
            for inbox in self.receiver.inboxes:
                inbox.closed = True
                inbox.owner._notify()
            self.inputs.close()

    def abandon(self) -> None:
        # A thread that the child of a fork does not have may hold the old one.
        self.lock = threading.RLock()
        for subscription in self.subscriptions.all():
            subscription._changed = self.new_condition()
        self.close()
