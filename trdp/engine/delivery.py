"""What becomes of an accepted telegram: timeouts, SDT sampling, change detection, queues and calls."""

import heapq
import itertools
from typing import NamedTuple

from trdp._units import format_duration
from trdp.engine.inbox import Inbox, Record, data_of

MAX_QUEUE = 1024
MAX_UNREAD = 4096
"""Telegrams in all the queues that nobody has read yet. Most applications only look at the latest."""
MAX_CATCH_UP = 1000
NOT_DATA = ("Pr", "Pe")


class Notice(NamedTuple):
    kind: str
    message: str
    com_id: int | None = None
    inbox: Inbox | None = None
    plane: int | None = None


class Delivery:
    """Its owner takes `calls` and `notices` away, and runs them outside its lock."""

    def __init__(self) -> None:
        self.calls: list[tuple[Inbox, Record]] = []
        self.notices: list[Notice] = []
        self._inboxes = self._unread = 0
        self._unread_room = MAX_QUEUE
        self._timers: list[tuple[int, int, bool, Inbox]] = []
        self._serial = itertools.count()

    def add(self, inbox: Inbox, now_ns: int) -> None:
        self._inboxes += 1
        self._count_unread(inbox.room is None)
        self.watch(inbox, now_ns)
        if inbox.checker:
            self._next_sample(inbox, now_ns + inbox.checker.period_ns)

    def remove(self, inbox: Inbox) -> None:
        inbox.closed = True
        self._inboxes -= 1
        self._count_unread(-(inbox.room is None))
        if len(self._timers) > 4 * self._inboxes + 64:
            self._timers = sorted(timer for timer in self._timers if not timer[3].closed)

    def reading(self, inbox: Inbox) -> None:
        """The application reads this queue, so it gets its full length."""
        if inbox.room is None and not inbox.closed:
            if not inbox.queues and inbox.latest:
                inbox.queue.append(inbox.latest)
            inbox.room, inbox.queues = MAX_QUEUE, True
            self._count_unread(-1)

    def _count_unread(self, change: int) -> None:
        self._unread += change
        self._unread_room = max(1, min(MAX_QUEUE, MAX_UNREAD // max(1, self._unread)))

    def admit(self, inbox: Inbox, record: Record, newest: bool, now_ns: int) -> None:
        if record[0][1] in NOT_DATA and (
            inbox.checker or (inbox.latest and inbox.latest[0][1] not in NOT_DATA)
        ):
            # Where data has come, a request or an error neither replaces it nor shows its sender alive.
            if not inbox.checker:
                self._deliver(inbox, record, False, True)
            return
        inbox.heard_ns, resumed = now_ns, inbox.timed_out
        if resumed:
            inbox.timed_out = False
            self.watch(inbox, now_ns)
            self.notice("resumed", "telegrams arrive again", inbox)
        if not inbox.checker:
            self._deliver(inbox, record, newest, resumed)
        elif newest:
            inbox.unchecked = record

    def _deliver(self, inbox: Inbox, record: Record, newest: bool, resumed: bool) -> None:
        before = inbox.latest
        if newest:
            inbox.latest = record
        if (
            inbox.changes_only
            and before
            and not resumed
            and (not newest or data_of(record) == data_of(before))
        ):
            return
        if inbox.wants_calls:
            self.calls.append((inbox, record))
        if inbox.queues:
            self.enqueue(inbox, record)

    def enqueue(self, inbox: Inbox, record: Record) -> None:
        queue = inbox.queue
        queue.append(record)
        while len(queue) > (inbox.room or self._unread_room):
            if inbox.room is None and inbox.polled:
                # The application looks only at the latest, so a queue is work for nobody.
                inbox.queues = False
                queue.clear()
            else:
                queue.popleft()
                inbox.overflowed += 1

    def notice(self, kind: str, message: str, inbox: Inbox) -> None:
        name = "any ComId" if inbox.com_id is None else f"ComId {inbox.com_id}"
        self.notices.append(Notice(kind, f"{name}: {message}", inbox.com_id, inbox))

    def watch(self, inbox: Inbox, heard_ns: int) -> None:
        """A telegram only notes the time; the timer finds out later whether it has to wait longer."""
        inbox.heard_ns = heard_ns
        if inbox.timeout_ns and not inbox.watched:
            inbox.watched = True
            heapq.heappush(self._timers, (heard_ns + inbox.timeout_ns, next(self._serial), False, inbox))

    def _next_sample(self, inbox: Inbox, due_ns: int) -> None:
        inbox.sample_due_ns = due_ns
        heapq.heappush(self._timers, (due_ns, next(self._serial), True, inbox))

    def deadlines(self) -> list[int]:
        return [self._timers[0][0]] if self._timers else []

    def advance(self, now_ns: int) -> None:
        while self._timers and self._timers[0][0] <= now_ns:
            _, _, is_sample, inbox = heapq.heappop(self._timers)
            if inbox.closed:
                continue
            if is_sample:
                self._sample(inbox, now_ns)
                continue
            inbox.watched = False
            if now_ns - inbox.heard_ns < inbox.timeout_ns:
                self.watch(inbox, inbox.heard_ns)
            else:
                inbox.timed_out = True
                inbox.timeouts += 1
                self.notice("timeout", f"nothing for {format_duration(inbox.timeout_ns)}", inbox)

    def _sample(self, inbox: Inbox, now_ns: int) -> None:
        checker, record = inbox.checker, inbox.unchecked
        assert checker
        # The sink counts time in samples, so it must see those that we were too late for.
        overdue = (now_ns - inbox.sample_due_ns) // checker.period_ns
        self._next_sample(inbox, inbox.sample_due_ns + (overdue + 1) * checker.period_ns)
        for _ in range(min(overdue, MAX_CATCH_UP)):
            checker.sample(inbox.sampled)
            self._follow_safety(inbox)
        inbox.sampled = data_of(record) if record else None
        payload, was_safe = checker.sample(inbox.sampled), inbox.safe
        if record and payload is not None:
            self._deliver(inbox, (*record[:5], payload), True, not was_safe)
        self._follow_safety(inbox)

    def _follow_safety(self, inbox: Inbox) -> None:
        assert inbox.checker
        safe, reason = inbox.checker.safe, inbox.checker.reason
        # A channel that never becomes safe must not stay silent about why.
        if safe != inbox.safe and (safe or inbox.safe or reason not in ("no_data", "initial")):
            state = "safe" if safe else f"{'lost' if inbox.safe else 'not safe'}: {reason}"
            self.notice("sdt_safe" if safe else "sdt_lost", f"the SDT channel is {state}", inbox)
            inbox.safe = safe
