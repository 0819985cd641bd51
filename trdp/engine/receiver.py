"""Process data on its way in: header, filters, policing, topography and sequence."""

from collections import Counter
from collections.abc import Collection, Iterable
from typing import TypeAlias
from zlib import crc32

from trdp._errors import DecodeError, LimitError
from trdp._units import MILLISECOND, SECOND, format_duration, ip_text
from trdp.engine.delivery import NOT_DATA, Delivery, Notice
from trdp.engine.inbox import TALLIES, Inbox, Scope
from trdp.engine.planes import Health, MergedRun, Twins
from trdp.engine.policing import BLOCK_NS, Floods
from trdp.engine.sequence import Run, Verdict
from trdp.engine.topography import Topography
from trdp.wire.pdu import RESIDUE, Header, decode, parse_pd, split_pd

MAX_SUBSCRIPTIONS = 16384
MAX_SOURCES = 256
MAX_STREAMS_OF_ANY = 16384
"""Pairs of ComId and source that a subscription to every ComId follows."""
MAX_SHORTCUTS = 16384
SILENCE_NS = SECOND
"""After this long any counter is accepted from a source, where no timeout is set."""
_SWEEP_NS = 100 * MILLISECOND
_REMIND_NS = 10 * SECOND

# What the full checks made of one header from one source: the source, the datagram's size, and the results.
_Shortcut: TypeAlias = tuple[int, int, Header, Inbox, Run]


class Receiver:
    """Feed it datagrams and the time; then take `pulls`, and the calls and notices of `delivery`."""

    def __init__(self, twins: Twins | None = None) -> None:
        self.topography = Topography()
        self.twins = twins
        self.own: Collection[int] = ()
        """Our addresses. A group returns our own telegrams to us."""
        self.health = Health() if twins else None
        self.floods = Floods()
        self.delivery = Delivery()
        self.dropped: Counter[str] = Counter()
        self.pulls: list[tuple[bytes, int, int]] = []
        """Pull requests to answer: datagram, source, plane."""
        self.inboxes: dict[Inbox, None] = {}
        self._by_com_id: dict[int, tuple[Inbox, ...]] = {}
        self._any: tuple[Inbox, ...] = ()
        self._requests = Inbox(com_id=None)
        self._of_closed: Counter[str] = Counter()
        self._shortcuts: dict[Scope, dict[bytes, _Shortcut]] = {}
        self._shortcut_count = 0

    def add(self, inbox: Inbox, now_ns: int) -> None:
        if len(self.inboxes) >= MAX_SUBSCRIPTIONS:
            raise LimitError(f"a session has at most {MAX_SUBSCRIPTIONS} subscriptions: close some")
        self.inboxes[inbox] = None
        if inbox.com_id is None:
            self._any += (inbox,)
            self._by_com_id = {com_id: (*inboxes, inbox) for com_id, inboxes in self._by_com_id.items()}
        else:
            self._by_com_id[inbox.com_id] = (*self._by_com_id.get(inbox.com_id, self._any), inbox)
        self.delivery.add(inbox, now_ns)
        self.filters_changed()

    def remove(self, inbox: Inbox) -> None:
        del self.inboxes[inbox]
        self._any = tuple(other for other in self._any if other is not inbox)
        for com_id in list(self._by_com_id) if inbox.com_id is None else [inbox.com_id]:
            rest = self._by_com_id[com_id] = tuple(x for x in self._by_com_id[com_id] if x is not inbox)
            if len(rest) == len(self._any):
                del self._by_com_id[com_id]
        self._of_closed.update({name: getattr(inbox, name) for name in TALLIES})
        self.delivery.remove(inbox)
        self.filters_changed()

    def filters_changed(self) -> None:
        """Call this after any change to what a subscription accepts."""
        self.floods.release()
        self._forget_shortcuts()

    def _forget_shortcuts(self) -> None:
        for shortcuts in self._shortcuts.values():
            shortcuts.clear()
        self._shortcuts.clear()
        self._shortcut_count = 0

    def set_topography(self, topography: Topography) -> None:
        self.topography = topography
        for inbox in self.inboxes:
            inbox.remind_ns = 0
            if inbox.checker:
                inbox.checker.set_stc(topography.op_trn_topo_count)
        self._forget_shortcuts()

    def pulled(self, com_id: int, now_ns: int) -> None:
        """We have asked for this ComId: its timeout starts afresh."""
        for inbox in self._by_com_id.get(com_id, ()):
            if inbox.com_id is not None:
                if inbox.timed_out:
                    inbox.latest = None
                inbox.timed_out = False
                self.delivery.watch(inbox, now_ns)

    def totals(self) -> dict[str, int]:
        return {name: self._of_closed[name] + sum(getattr(x, name) for x in self.inboxes) for name in TALLIES}

    def receive(self, batch: Iterable[tuple[bytes, int, int]], plane: int, scope: Scope, now_ns: int) -> None:
        """Take datagrams, each with its source and timestamp. This loop is what receiving costs.

        Most telegrams repeat their predecessor's source, size and header, but for counter and FCS. Each check
        on the rest would give what it gave then, so only those two are looked at again.
        """
        shortcuts, delivery = self._shortcuts.setdefault(scope, {}), self.delivery
        for datagram, source, received_ns in batch:
            size = len(datagram)
            if size >= 40:
                sequence, rest = split_pd(datagram)
                if shortcut := shortcuts.get(rest):
                    known_source, known_size, header, inbox, run = shortcut
                    if (
                        source == known_source
                        and size == known_size
                        and sequence - run.top == 1
                        and crc32(datagram[:40]) == RESIDUE
                        and not inbox.timed_out
                    ):
                        run.top = sequence
                        run.heard_ns = inbox.heard_ns = now_ns
                        inbox.received += 1
                        inbox.latest = record = header, datagram, source, received_ns, plane, None
                        if inbox.wants_calls:
                            delivery.calls.append((inbox, record))
                        if inbox.queues:
                            delivery.enqueue(inbox, record)
                        continue
            self._examine(datagram, source, received_ns, plane, scope, now_ns)

    def _examine(
        self, datagram: bytes, source: int, received_ns: int, plane: int, scope: Scope, now_ns: int
    ) -> None:
        try:
            header = parse_pd(datagram)
        except DecodeError as error:
            self.dropped[error.reason] += 1
            return
        _, kind, sequence, com_id, etb, op, start, end = header
        sender = self.twins.on(0, source) if plane and self.twins else source
        wanted = known = kind == "Pr" and self._request(header, datagram, sender, source, plane, now_ns)
        inboxes = self._by_com_id.get(com_id, self._any)
        if kind == "Pr" and start == end and decode(datagram).reply_com_id in (0, com_id):
            # It asks for this ComId, and must not pass for its data.
            inboxes = self._any
        for inbox in inboxes:
            # A pull may use our own address although the subscription names a group.
            if scope not in inbox.scopes and (
                kind not in ("Pp", "Pr") or scope != Scope() or inbox.com_id is None
            ):
                continue
            if inbox.sources and not inbox.hears(sender, source):
                continue
            known = True
            if inbox.meter and (reason := inbox.meter.refusal(end - start, source, plane, received_ns)):
                self._drop(inbox, reason)
                continue
            wanted = True
            if (etb or op) and not self._current(inbox, etb, op, now_ns):
                continue
            key = sender, kind, com_id
            if verdict := self._judge(inbox, key, sequence, plane, now_ns):
                inbox.received += 1
                record = header, datagram, source, received_ns, plane, None
                self.delivery.admit(inbox, record, verdict is not Verdict.LATE, now_ns)
                plain = not (self.twins or inbox.meter or inbox.checker or inbox.changes_only)
                if plain and start == 40 and kind not in NOT_DATA and len(inboxes) == 1:
                    self._remember(scope, datagram, (source, len(datagram), header, inbox, inbox.runs[key]))
        if not wanted:
            self._unwanted(com_id, sender, source, known, now_ns)

    def _remember(self, scope: Scope, datagram: bytes, shortcut: _Shortcut) -> None:
        if self._shortcut_count >= MAX_SHORTCUTS:
            self._forget_shortcuts()
        shortcuts, rest = self._shortcuts.setdefault(scope, {}), split_pd(datagram)[1]
        self._shortcut_count += rest not in shortcuts
        shortcuts[rest] = shortcut

    def _judge(
        self, inbox: Inbox, key: tuple[int, str, int], sequence: int, plane: int, now_ns: int
    ) -> Verdict | None:
        """None if the telegram goes no further."""
        if run := inbox.runs.get(key):
            verdict, missed = run.judge(sequence, plane, now_ns, inbox.timeout_ns or SILENCE_NS)
            inbox.missed += missed
        elif self._has_room(inbox, now_ns):
            run = inbox.runs[key] = (
                MergedRun(sequence, plane, now_ns) if self.twins else Run(sequence, now_ns)
            )
            verdict = Verdict.NEW
        else:
            self._drop(inbox, "too_many_sources")
            return None
        first = verdict is not Verdict.DUPLICATE and verdict is not Verdict.OUT_OF_ORDER
        if self.health and isinstance(run, MergedRun):
            change = self.health.heard(plane, run, first, now_ns)
            if change and inbox is not self._requests:
                kind, state = ("path_up", "again") if change[1] else ("path_down", "no longer")
                message = f"{state} brings ComId {key[2]} from {ip_text(key[0])}"
                self.delivery.notices.append(Notice(kind, message, key[2], inbox, change[0]))
        if verdict is not Verdict.NEW:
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
            self._forget_shortcuts()
        return len(inbox.runs) < limit

    def _request(
        self, header: Header, datagram: bytes, sender: int, source: int, plane: int, now_ns: int
    ) -> bool:
        _, kind, sequence, com_id, etb, op, _, _ = header
        # On one plane every request is answered: some stacks never advance a request's counter.
        if not self.topography.admits(etb, op):
            self.dropped["pull_refused"] += 1
        elif not self.twins or self._judge(self._requests, (sender, kind, com_id), sequence, plane, now_ns):
            self.pulls.append((datagram, source, plane))
        return True

    def _current(self, inbox: Inbox, etb: int, op: int, now_ns: int) -> bool:
        if inbox.com_id is None or (self.topography.admits(etb, op) and inbox.topography.selects(etb, op)):
            return True
        self._drop(inbox, "bad_topography")
        if now_ns >= inbox.remind_ns:
            inbox.remind_ns = now_ns + _REMIND_NS
            ours = inbox.topography if self.topography.admits(etb, op) else self.topography
            message = (
                f"telegrams with topography counters {etb}/{op} are refused: ours are {ours[0]}/{ours[1]}"
            )
            self.delivery.notice("topography_mismatch", message, inbox)
        return False

    def _drop(self, inbox: Inbox, reason: str) -> None:
        inbox.dropped[reason] += 1
        self.dropped[reason] += 1

    def _unwanted(self, com_id: int, sender: int, source: int, policed: bool, now_ns: int) -> None:
        if not policed:
            if source in self.own:
                return
            self.dropped["no_subscriber"] += 1
            # A block is for all our sockets, and on another of them this stream may be wanted.
            if any(inbox.hears(sender, source) for inbox in self._by_com_id.get(com_id, self._any)):
                return
        if self.floods.unwanted(com_id, source, now_ns):
            self._flooded(com_id, source)

    def backlog(self, batch: list[tuple[bytes, int, int]], tai_ns: int, now_ns: int) -> None:
        """More waits behind this batch."""
        if stream := self.floods.crowding(batch, self._by_com_id, tai_ns, now_ns):
            self._flooded(*stream)

    def _flooded(self, com_id: int, source: int) -> None:
        what = f"{ip_text(source)} floods us and is blocked for {format_duration(BLOCK_NS)}"
        self.delivery.notices.append(Notice("flood", f"ComId {com_id}: {what}", com_id))

    def deadline_ns(self) -> int | None:
        deadlines = [*self.delivery.deadlines(), *self.floods.blocked.values()]
        return min(deadlines + self.health.deadlines() if self.health else deadlines, default=None)

    def advance(self, now_ns: int) -> None:
        self.delivery.advance(now_ns)
        if self.floods.blocked:
            self.floods.release(now_ns)
        for plane, alive in self.health.changes(now_ns) if self.health else ():
            state = "carries telegrams again" if alive else "is silent while the other carries telegrams"
            self.delivery.notices.append(Notice("plane_up" if alive else "plane_down", state, plane=plane))
