"""Process data on its way in: header, filters, policing, sequence, timeouts, SDT."""

import heapq
import itertools
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

from trdp._errors import DecodeError, LimitError
from trdp._units import MILLISECOND, SECOND, format_duration, ip_text
from trdp.engine.inbox import TALLIES, Inbox, Record, Scope, data_of
from trdp.engine.planes import Health, MergedRun, Twins
from trdp.engine.policing import BLOCK_NS, Floods
from trdp.engine.sequence import Run, Verdict
from trdp.engine.topography import Topography
from trdp.wire.pdu import Header, parse_pd

MAX_SUBSCRIPTIONS = 16384
MAX_SOURCES = 256
MAX_STREAMS_OF_ANY = 16384
"""Pairs of ComId and source that a subscription to every ComId follows."""
MAX_QUEUE = 1024
MAX_UNREAD = 4096
"""Telegrams in all the queues that nobody has read yet. Most applications only look at the latest."""
MAX_CATCH_UP = 1000
SILENCE_NS = SECOND
"""After this long any counter is accepted from a source, where no timeout is set."""
_SWEEP_NS = 100 * MILLISECOND


class Notice(NamedTuple):
    kind: str
    message: str
    com_id: int | None = None
    inbox: Inbox | None = None
    plane: int | None = None


class Receiver:
    """Feed it datagrams and the time; then take `calls`, `pulls` and `notices`."""

    def __init__(self, twins: Twins | None = None) -> None:
        self.topography = Topography()
        self.twins = twins
        self.health = Health() if twins else None
        self.floods = Floods()
        self.dropped: Counter[str] = Counter()
        self.calls: list[tuple[Inbox, Record]] = []
        self.pulls: list[tuple[bytes, int, int]] = []
        """Pull requests to answer: datagram, source, plane."""
        self.notices: list[Notice] = []
        self.inboxes: dict[Inbox, None] = {}
        self._by_com_id: dict[int, tuple[Inbox, ...]] = {}
        self._any: tuple[Inbox, ...] = ()
        self._requests = Inbox(com_id=None)
        self._unread = 0
        self._unread_room = MAX_QUEUE
        self._timers: list[tuple[int, int, bool, Inbox]] = []
        self._serial = itertools.count()
        self._of_closed: Counter[str] = Counter()

    def add(self, inbox: Inbox, now_ns: int) -> None:
        if len(self.inboxes) >= MAX_SUBSCRIPTIONS:
            raise LimitError(f"a session has at most {MAX_SUBSCRIPTIONS} subscriptions: close some")
        self.inboxes[inbox] = None
        if inbox.com_id is None:
            self._any += (inbox,)
            self._by_com_id = {com_id: (*inboxes, inbox) for com_id, inboxes in self._by_com_id.items()}
        else:
            self._by_com_id[inbox.com_id] = (*self._by_com_id.get(inbox.com_id, self._any), inbox)
        self._count_unread(inbox.room is None)
        self.floods.release()
        self._watch(inbox, now_ns)
        if inbox.checker:
            self._next_sample(inbox, now_ns + inbox.checker.period_ns)

    def remove(self, inbox: Inbox) -> None:
        del self.inboxes[inbox]
        inbox.closed = True
        self._any = tuple(other for other in self._any if other is not inbox)
        for com_id in list(self._by_com_id) if inbox.com_id is None else [inbox.com_id]:
            rest = self._by_com_id[com_id] = tuple(x for x in self._by_com_id[com_id] if x is not inbox)
            if len(rest) == len(self._any):
                del self._by_com_id[com_id]
        self._count_unread(-(inbox.room is None))
        self._of_closed.update({name: getattr(inbox, name) for name in TALLIES})
        if len(self._timers) > 4 * len(self.inboxes) + 64:
            self._timers = sorted(timer for timer in self._timers if not timer[3].closed)

    def reading(self, inbox: Inbox) -> None:
        """The application reads this queue, so it gets its full length."""
        if inbox.room is None and not inbox.closed:
            inbox.room = MAX_QUEUE
            self._count_unread(-1)

    def _count_unread(self, change: int) -> None:
        self._unread += change
        self._unread_room = max(1, min(MAX_QUEUE, MAX_UNREAD // max(1, self._unread)))

    def set_topography(self, topography: Topography) -> None:
        self.topography = topography
        for inbox in self.inboxes:
            if inbox.checker:
                inbox.checker.set_stc(topography.op_trn_topo_count)

    def pulled(self, com_id: int, now_ns: int) -> None:
        """We have asked for this ComId: its timeout starts afresh."""
        for inbox in self._by_com_id.get(com_id, ()):
            if inbox.com_id is not None:
                if inbox.timed_out:
                    inbox.latest = None
                inbox.timed_out = False
                self._watch(inbox, now_ns)

    def totals(self) -> dict[str, int]:
        return {name: self._of_closed[name] + sum(getattr(x, name) for x in self.inboxes) for name in TALLIES}

    def receive(self, batch: Iterable[tuple[bytes, int, int]], plane: int, scope: Scope, now_ns: int) -> None:
        """Take datagrams, each with its source and timestamp. This loop is what receiving costs."""
        by_com_id, everything, twins = self._by_com_id, self._any, self.twins
        for datagram, source, received_ns in batch:
            try:
                header = parse_pd(datagram)
            except DecodeError as error:
                self.dropped[error.reason] += 1
                continue
            _, kind, sequence, com_id, etb, op, _, _ = header
            sender = twins.on(0, source) if plane and twins else source
            wanted = known = kind == "Pr" and self._request(header, datagram, sender, source, plane, now_ns)
            for inbox in by_com_id.get(com_id, everything):
                if scope not in inbox.scopes or (inbox.sources and not inbox.hears(sender, source)):
                    continue
                known = True
                if inbox.meter and (
                    reason := inbox.meter.refusal(header[7] - header[6], source, plane, received_ns)
                ):
                    self._drop(inbox, reason)
                    continue
                wanted = True
                if (etb or op) and not self._current(inbox, etb, op):
                    continue
                key = sender if kind == "Pd" and inbox.com_id is not None else (sender, kind, com_id)
                run = inbox.runs.get(key)
                if run and sequence - run.top == 1 and not twins:
                    run.top, run.heard_ns, newest = sequence, now_ns, True
                elif (verdict := self._judge(inbox, key, sequence, plane, now_ns)) is None:
                    continue
                else:
                    newest = verdict is not Verdict.LATE
                inbox.received += 1
                inbox.heard_ns = now_ns
                record = header, datagram, source, received_ns, plane, None
                if inbox.timed_out or inbox.changes_only or inbox.checker:
                    self._admit(inbox, record, newest, now_ns)
                else:
                    self._deliver(inbox, record, newest)
            if not wanted:
                self._unwanted(com_id, sender, source, known, now_ns)

    def _admit(self, inbox: Inbox, record: Record, newest: bool, now_ns: int) -> None:
        resumed = inbox.timed_out
        if resumed:
            inbox.timed_out = False
            self._watch(inbox, now_ns)
            self._notice("resumed", "telegrams arrive again", inbox)
        if not inbox.checker:
            self._deliver_if_news(inbox, record, newest, resumed)
        elif newest:
            inbox.unchecked = record

    def _deliver_if_news(self, inbox: Inbox, record: Record, newest: bool, resumed: bool) -> None:
        if not inbox.changes_only or resumed or not inbox.latest:
            self._deliver(inbox, record, newest)
        elif newest and data_of(record) != data_of(inbox.latest):
            self._deliver(inbox, record, True)
        elif newest:
            inbox.latest = record

    def _deliver(self, inbox: Inbox, record: Record, newest: bool) -> None:
        if newest:
            inbox.latest = record
        if inbox.wants_calls:
            self.calls.append((inbox, record))
        room = inbox.room
        if room != 0:
            queue = inbox.queue
            queue.append(record)
            while len(queue) > (room or self._unread_room):
                queue.popleft()
                inbox.overflowed += 1

    def _judge(self, inbox: Inbox, key: Any, sequence: int, plane: int, now_ns: int) -> Verdict | None:
        """None if the telegram goes no further."""
        silence_ns = inbox.timeout_ns or SILENCE_NS
        if run := inbox.runs.get(key):
            verdict, missed = run.judge(sequence, plane, now_ns, silence_ns)
            inbox.missed += missed
        elif self._has_room(inbox, now_ns):
            run = inbox.runs[key] = (
                MergedRun(sequence, plane, now_ns) if self.twins else Run(sequence, now_ns)
            )
            verdict = Verdict.NEW
        else:
            self._drop(inbox, "too_many_sources")
            return None
        first = verdict not in (Verdict.DUPLICATE, Verdict.OUT_OF_ORDER)
        if self.health and isinstance(run, MergedRun):
            self.health.heard(plane, run, first, now_ns)
        inbox.restarts += verdict is Verdict.RESTART
        inbox.duplicates += verdict is Verdict.DUPLICATE
        if verdict is Verdict.OUT_OF_ORDER:
            self._drop(inbox, "out_of_order")
        return verdict if first else None

    def _has_room(self, inbox: Inbox, now_ns: int) -> bool:
        limit = MAX_STREAMS_OF_ANY if inbox.com_id is None else MAX_SOURCES
        if len(inbox.runs) >= limit and now_ns - inbox.swept_ns >= _SWEEP_NS:
            inbox.swept_ns = now_ns
            oldest_ns = now_ns - max(inbox.timeout_ns, SILENCE_NS)
            inbox.runs = {key: run for key, run in inbox.runs.items() if run.heard_ns > oldest_ns}
        return len(inbox.runs) < limit

    def _request(
        self, header: Header, datagram: bytes, sender: int, source: int, plane: int, now_ns: int
    ) -> bool:
        # On one plane every request is answered: some stacks never advance a request's counter.
        if self.topography.admits(header[4], header[5]) and (
            not self.twins or self._judge(self._requests, (sender, header[3]), header[2], plane, now_ns)
        ):
            self.pulls.append((datagram, source, plane))
        return True

    def _current(self, inbox: Inbox, etb: int, op: int) -> bool:
        if inbox.com_id is None or (self.topography.admits(etb, op) and inbox.topography.selects(etb, op)):
            inbox.mismatch_reported = False
            return True
        self._drop(inbox, "bad_topography")
        if not inbox.mismatch_reported:
            inbox.mismatch_reported = True
            ours = inbox.topography if self.topography.admits(etb, op) else self.topography
            message = (
                f"telegrams with topography counters {etb}/{op} are refused: ours are {ours[0]}/{ours[1]}"
            )
            self._notice("topography_mismatch", message, inbox)
        return False

    def _drop(self, inbox: Inbox, reason: str) -> None:
        inbox.dropped[reason] += 1
        self.dropped[reason] += 1

    def _unwanted(self, com_id: int, sender: int, source: int, policed: bool, now_ns: int) -> None:
        if not policed:
            self.dropped["no_subscriber"] += 1
            # A block is for all our sockets, and on another of them this stream may be wanted.
            if any(inbox.hears(sender, source) for inbox in self._by_com_id.get(com_id, self._any)):
                return
        if self.floods.unwanted(com_id, source, now_ns):
            message = (
                f"ComId {com_id}: {ip_text(source)} floods us and is blocked for {format_duration(BLOCK_NS)}"
            )
            self.notices.append(Notice("flood", message, com_id))

    def _notice(self, kind: str, message: str, inbox: Inbox) -> None:
        name = "any ComId" if inbox.com_id is None else f"ComId {inbox.com_id}"
        self.notices.append(Notice(kind, f"{name}: {message}", inbox.com_id, inbox))

    def _watch(self, inbox: Inbox, heard_ns: int) -> None:
        """A telegram only notes the time; the timer finds out later whether it has to wait longer."""
        inbox.heard_ns = heard_ns
        if inbox.timeout_ns and not inbox.watched:
            inbox.watched = True
            heapq.heappush(self._timers, (heard_ns + inbox.timeout_ns, next(self._serial), False, inbox))

    def _next_sample(self, inbox: Inbox, due_ns: int) -> None:
        inbox.sample_due_ns = due_ns
        heapq.heappush(self._timers, (due_ns, next(self._serial), True, inbox))

    def deadline_ns(self) -> int | None:
        deadlines = [*self.floods.blocked.values(), *(self.health.deadlines() if self.health else ())]
        if self._timers:
            deadlines.append(self._timers[0][0])
        return min(deadlines, default=None)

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
                self._watch(inbox, inbox.heard_ns)
            else:
                inbox.timed_out = True
                inbox.timeouts += 1
                self._notice("timeout", f"nothing for {format_duration(inbox.timeout_ns)}", inbox)
        if self.floods.blocked:
            self.floods.release(now_ns)
        for plane, alive in self.health.changes(now_ns) if self.health else ():
            state = "carries telegrams again" if alive else "is silent while the other carries telegrams"
            self.notices.append(Notice("plane_up" if alive else "plane_down", state, plane=plane))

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
            self._deliver_if_news(inbox, (*record[:5], payload), True, not was_safe)
        self._follow_safety(inbox)

    def _follow_safety(self, inbox: Inbox) -> None:
        assert inbox.checker
        if inbox.safe != inbox.checker.safe:
            inbox.safe = inbox.checker.safe
            if inbox.safe:
                self._notice("sdt_safe", "the SDT channel is safe", inbox)
            else:
                self._notice("sdt_lost", f"the SDT channel is lost: {inbox.checker.reason}", inbox)
