"""The replier's side of message data: listeners, sessions, repeats, confirmations. No I/O, no clock.

A session is open until the application replies. After an Mq it then waits for the Mc. Once it has
ended, the cache answers for it.
"""

from collections.abc import Callable

from trdp._errors import ClosedError, LimitError, ParameterError, TimeoutExpired, TrdpError
from trdp._units import SECOND, ip_number
from trdp.engine.channel import DEFAULT_MARKS, MAX_RETRIES, NEVER, Channel, Congested, Marks, Peer
from trdp.engine.outcomes import ConfirmTimeout
from trdp.engine.reply_cache import Key, ReplyCache
from trdp.engine.sources import Ranges, in_ranges
from trdp.engine.topography import Topography
from trdp.wire.md import ABORTED, NO_MEMORY, NO_REPLIER, encode_md, resequenced
from trdp.wire.pdu import Pdu

MAX_LISTENERS = 1024
MAX_SESSIONS = 2048
MAX_HOLD_NS = 60 * SECOND
"""In a full table a session this old gives way: requests that wait for ever must not lock others out."""
_MEMORY_NS = 10 * SECOND


class Filter:
    """Which messages a listener wants."""

    def __init__(
        self,
        com_id: int | None,
        deliver: Callable[["Incoming"], str | None],
        *,
        tcp: bool | None = None,
        group: int = 0,
        sources: Ranges = (),
        source_uri: str = "",
        destination_uri: str = "",
        topography: tuple[int, int] = (0, 0),
        marks: Marks = DEFAULT_MARKS,
    ) -> None:
        self.com_id = com_id
        self.deliver = deliver
        """Takes a message, or names the reason to refuse it. It must not call the replier."""
        self.tcp = tcp
        self.group = group
        self.sources = sources
        self.source_uri = source_uri.lower()
        self.destination_uri = destination_uri.lower()
        self.topography = Topography(*topography)
        self.marks = marks
        self.narrow = bool(sources or source_uri or destination_uri or any(topography))

    def wants(self, pdu: Pdu, source: str) -> bool:
        return (
            self.source_uri in ("", pdu.source_uri.lower())
            and self.destination_uri in ("", pdu.destination_uri.lower())
            and self.topography.selects(pdu.etb_topo_count, pdu.op_trn_topo_count)
            and in_ranges(self.sources, ip_number(source))
        )


class Incoming:
    """A notification, or a request and its session."""

    __slots__ = (
        *("pdu", "channel", "peer", "listener", "arrived_ns", "sequence", "key"),
        *("deadline_ns", "reply", "done", "error", "confirm_status", "on_change"),
    )

    def __init__(self, pdu: Pdu, channel: Channel, peer: Peer, listener: Filter, now_ns: int) -> None:
        self.pdu = pdu
        self.channel = channel
        self.peer = peer
        self.listener = listener
        self.arrived_ns = now_ns
        self.sequence = pdu.sequence
        self.key: Key = pdu.session_id, peer[0]
        self.deadline_ns = NEVER
        self.reply = b""
        self.done = False
        self.error: TrdpError | None = None
        self.confirm_status: int | None = None
        self.on_change: Callable[[], object] | None = None


class Replier:
    def __init__(self) -> None:
        self.listeners: list[Filter] = []
        self.sessions: dict[Key, Incoming] = {}
        self.cache = ReplyCache()
        self.deadline_ns = NEVER
        """No session is due before it."""
        self._by_com_id: dict[int | None, list[Filter]] = {}

    def add(self, listener: Filter) -> None:
        if len(self.listeners) >= MAX_LISTENERS:
            raise LimitError(
                f"there are already {MAX_LISTENERS} listeners: close some, or listen to any ComId"
            )
        self.listeners.append(listener)
        self._by_com_id.setdefault(listener.com_id, []).insert(0, listener)

    def remove(self, listener: Filter) -> None:
        self.listeners.remove(listener)
        self._by_com_id[listener.com_id].remove(listener)
        if not self._by_com_id[listener.com_id]:
            del self._by_com_id[listener.com_id]
        for session in list(self.sessions.values()):
            if session.listener is listener and not session.reply:
                self.refuse(
                    session, ClosedError("the listener is closed: the request can no longer be answered")
                )

    def _find(self, pdu: Pdu, channel: Channel, source: str) -> Filter | None:
        """The newest match wins; one for this very ComId before one for any."""
        for com_id in (pdu.com_id, None):
            for listener in self._by_com_id.get(com_id, ()):
                if (
                    listener.group == channel.group
                    and listener.tcp in (None, channel.tcp)
                    and (not listener.narrow or listener.wants(pdu, source))
                ):
                    return listener
        return None

    def notification(self, pdu: Pdu, channel: Channel, peer: Peer, now_ns: int) -> None:
        listener = self._find(pdu, channel, peer[0])
        reason = (
            listener.deliver(Incoming(pdu, channel, peer, listener, now_ns)) if listener else "no_listener"
        )
        if reason:
            channel.counts.dropped[reason] += 1

    def request(self, pdu: Pdu, channel: Channel, peer: Peer, now_ns: int) -> None:
        key = pdu.session_id, peer[0]
        if key in self.sessions or self.cache.knows(key, now_ns):
            return self._repeat(key, pdu, channel, peer)
        listener = self._find(pdu, channel, peer[0])
        if listener is None:
            return _reject(pdu, channel, peer, "no_listener", NO_REPLIER)
        if len(self.sessions) >= MAX_SESSIONS and not self._make_room(now_ns):
            return _reject(pdu, channel, peer, "session_limit", NO_MEMORY)
        session = Incoming(pdu, channel, peer, listener, now_ns)
        if reason := listener.deliver(session):
            return _reject(pdu, channel, peer, reason, ABORTED if reason == "sdt" else NO_MEMORY)
        self.sessions[key] = session
        channel.users += 1
        if pdu.reply_timeout_us:
            # While the caller may still be retrying, a reply is still of use.
            tries = 1 if channel.tcp or channel.group else 1 + MAX_RETRIES
            session.deadline_ns = due_ns = now_ns + pdu.reply_timeout_us * 1000 * tries
            if due_ns < self.deadline_ns:
                self.deadline_ns = due_ns

    def _repeat(self, key: Key, pdu: Pdu, channel: Channel, peer: Peer) -> None:
        channel.counts.repeats += 1
        if session := self.sessions.get(key):
            if pdu.sequence != session.sequence:
                session.sequence = pdu.sequence
                if session.reply:
                    channel.send(resequenced(session.reply, pdu.sequence), peer, session.listener.marks)
        # A group's request is never retried, and its caller would count a second reply as a second device.
        elif not channel.group:
            reply = self.cache.reply(key)
            if reply is None:
                _reject(pdu, channel, peer, "reply_forgotten", NO_MEMORY)
            elif reply:
                channel.send(resequenced(reply, pdu.sequence), peer, DEFAULT_MARKS)

    def _make_room(self, now_ns: int) -> bool:
        oldest = next(iter(self.sessions.values()))
        if now_ns - oldest.arrived_ns < MAX_HOLD_NS:
            return False
        oldest.channel.counts.dropped["session_evicted"] += 1
        self.refuse(oldest, LimitError("the request had to make room for newer ones: answer sooner"))
        return True

    def reply(
        self,
        session: Incoming,
        com_id: int,
        topography: tuple[int, int],
        status: int,
        confirm_ns: int,
        source_uri: bytes,
        data: bytes,
        now_ns: int,
    ) -> None:
        """With `confirm_ns` an Mq, else an Mp."""
        pdu = session.pdu
        if session.reply or session.done:
            raise session.error or ParameterError(f"ComId {pdu.com_id}: the request already has its reply")
        session.reply = message = encode_md(
            b"Mq" if confirm_ns else b"Mp",
            pdu.session_id,
            com_id,
            session.sequence,
            topography,
            status,
            confirm_ns // 1000,
            source_uri,
            pdu.source_uri.encode("latin-1"),
            data,
        )
        error = session.channel.send(message, session.peer, session.listener.marks)
        if error and not isinstance(error, Congested):
            self._end(session, error)
            raise error
        if confirm_ns:
            session.deadline_ns = now_ns + confirm_ns
            self.deadline_ns = min(self.deadline_ns, session.deadline_ns)
        else:
            self._end(session)

    def refuse(self, session: Incoming, error: TrdpError) -> None:
        """End a session. A caller that has no reply yet gets an Me."""
        if session.done:
            return
        if not session.reply and not session.channel.group:
            session.reply = encode_md(b"Me", session.pdu.session_id, status=ABORTED)
            session.channel.send(session.reply, session.peer, session.listener.marks)
        self._end(session, error)

    def confirmation(self, pdu: Pdu, channel: Channel, peer: Peer) -> None:
        session = self.sessions.get((pdu.session_id, peer[0]))
        if session and session.reply:
            session.confirm_status = pdu.status
            self._end(session)
        else:
            channel.counts.dropped["no_session"] += 1

    def _end(self, session: Incoming, error: TrdpError | None = None) -> None:
        del self.sessions[session.key]
        session.channel.users -= 1
        session.error = error
        session.done = True
        if not session.channel.tcp:
            # A margin beyond the last try that the caller can make.
            until_ns = (
                session.arrived_ns + session.pdu.reply_timeout_us * 1000 * (1 + MAX_RETRIES) + _MEMORY_NS
            )
            self.cache.add(session.key, session.reply, session.arrived_ns, until_ns)
        if session.on_change:
            session.on_change()

    def abort(self, error: Callable[[], TrdpError], channel: Channel | None = None) -> None:
        """End the sessions on one channel, or all."""
        for session in list(self.sessions.values()):
            if channel is None or session.channel is channel:
                self._end(session, error())

    def advance(self, now_ns: int) -> list[Incoming]:
        """End the sessions that are overdue, and return those that missed their confirmation."""
        if now_ns < self.deadline_ns:
            return []
        overdue = [session for session in self.sessions.values() if session.deadline_ns <= now_ns]
        for session in overdue:
            about = f"ComId {session.pdu.com_id}: {session.peer[0]}"
            if session.reply:
                session.channel.counts.confirm_timeouts += 1
                self._end(
                    session, ConfirmTimeout(f"{about} did not confirm the reply: it may not have got it")
                )
            else:
                session.channel.counts.unanswered += 1
                self._end(session, TimeoutExpired(f"{about} no longer waits for the reply: answer sooner"))
        self.deadline_ns = min((session.deadline_ns for session in self.sessions.values()), default=NEVER)
        return [session for session in overdue if session.reply]


def _reject(pdu: Pdu, channel: Channel, peer: Peer, reason: str, status: int) -> None:
    channel.counts.dropped[reason] += 1
    if not channel.group:
        channel.send(encode_md(b"Me", pdu.session_id, status=status), peer, DEFAULT_MARKS)
