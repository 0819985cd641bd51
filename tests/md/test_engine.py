"""The two state machines alone, joined by a network that loses, repeats and reorders."""

from collections import Counter
from types import SimpleNamespace

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from trdp import ParameterError, TrdpError, decode
from trdp._errors import ClosedError
from trdp._units import MILLISECOND, SECOND
from trdp.engine import reply_cache
from trdp.engine.caller import MAX_REPLIES, Caller, Exchange
from trdp.engine.channel import DEFAULT_MARKS, Counts
from trdp.engine.outcomes import ReplierError, ReplyTimeout
from trdp.engine.replier import Filter, Replier
from trdp.engine.reply_cache import MAX_CACHED_BYTES, MAX_REMEMBERED, ReplyCache
from trdp.engine.topography import Topography
from trdp.wire.md import encode_md

CALLER, REPLIERS = "10.0.0.1", ("10.0.0.2", "10.0.0.3")
GROUP = "239.0.0.1"
TIMEOUT_NS = 100 * MILLISECOND


class Wire:
    """A channel that only collects what is sent."""

    tcp = False

    def __init__(self, source, flying, group=0):
        self.source, self.flying, self.group = source, flying, group
        self.users = 0
        self.counts = Counts()

    def send(self, message, peer, marks):
        for destination in REPLIERS if peer[0] == GROUP else peer[:1]:
            self.flying.append((self.source, destination, peer[0] == GROUP, message))


def exchange_for(caller, channel, com_id, destination, data=b"", retries=2, expected=1):
    session_id = caller.new_id()
    message = encode_md(b"Mr", session_id, com_id, timeout_us=TIMEOUT_NS // 1000, data=data)
    terms = SimpleNamespace(com_id=com_id, peer=(destination, 17225), marks=DEFAULT_MARKS, open=None)
    terms.multicast, terms.expected, terms.auto_confirm = destination == GROUP, expected, True
    terms.timeout_ns, terms.retries = TIMEOUT_NS, retries
    return Exchange(terms, session_id, message, channel, (0, 0))


class Conversation(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.now_ns = 0
        self.flying = []
        self.caller = Caller(1)
        self.channel = Wire(CALLER, self.flying)
        self.repliers = {address: Replier() for address in REPLIERS}
        self.wires = {
            (address, group): Wire(address, self.flying, group) for address in REPLIERS for group in (0, 1)
        }
        self.handled, self.endings = Counter(), Counter()
        self.exchanges, self.pending = [], []
        for address, group in self.wires:
            self.repliers[address].add(Filter(1, lambda item, at=address: self.take(at, item), group=group))

    def take(self, address, incoming):
        self.handled[address, incoming.pdu.session_id] += 1
        self.pending.append((address, incoming))

    @rule(
        com_id=st.sampled_from([1, 1, 1, 2]),
        repliers=st.sampled_from(["one", "one", 0, 1, 2]),
        retries=st.integers(0, 2),
    )
    def request(self, com_id, repliers, retries):
        destination, expected = (REPLIERS[0], 1) if repliers == "one" else (GROUP, repliers)
        data = str(len(self.exchanges)).encode()
        exchange = exchange_for(self.caller, self.channel, com_id, destination, data, retries, expected)
        exchange.on_change = lambda: self.endings.update([data] * exchange.done)
        self.caller.start(exchange, self.now_ns)
        self.exchanges.append((data, exchange))

    @precondition(lambda self: self.flying)
    @rule(which=st.integers(0, 99), fate=st.sampled_from(["arrives", "arrives", "is repeated", "is lost"]))
    def carry(self, which, fate):
        which %= len(self.flying)
        source, destination, group, message = self.flying[which]
        if fate != "is repeated":
            del self.flying[which]
        if fate == "is lost":
            return
        pdu = decode(message)
        if destination == CALLER:
            self.caller.receive(pdu, self.channel, source, self.now_ns)
        elif pdu.type == "Mr":
            self.repliers[destination].request(pdu, self.wires[destination, group], (source, 1), self.now_ns)
        else:
            self.repliers[destination].confirmation(pdu, self.wires[destination, group], (source, 1))

    @precondition(lambda self: self.pending)
    @rule(which=st.integers(0, 99), how=st.sampled_from(["Mp", "Mp", "Mq", "Me"]))
    def answer(self, which, how):
        address, incoming = self.pending.pop(which % len(self.pending))
        replier = self.repliers[address]
        arguments = incoming, 1, (0, 0), 0, TIMEOUT_NS * (how == "Mq"), b"", b"re " + incoming.pdu.data
        if how == "Me":
            replier.refuse(incoming, ClosedError())
        elif incoming.done:
            with pytest.raises(TrdpError, match="no longer waits"):
                replier.reply(*arguments, self.now_ns)
        else:
            replier.reply(*arguments, self.now_ns)
            with pytest.raises(ParameterError, match="already"):
                replier.reply(*arguments, self.now_ns)

    @rule(milliseconds=st.sampled_from([1, 30, 100]))
    def wait(self, milliseconds):
        self.now_ns += milliseconds * MILLISECOND
        self.caller.advance(self.now_ns, Topography())
        for replier in self.repliers.values():
            replier.advance(self.now_ns)

    @invariant()
    def nothing_happens_twice(self):
        assert set(self.handled.values()) <= {1}
        assert set(self.endings.values()) <= {1}

    def teardown(self):
        for _ in range(4):
            self.wait(100)
        for data, exchange in self.exchanges:
            assert self.endings[data] == 1
            assert all(pdu.data == b"re " + data for pdu, _ in exchange.replies.values())
            if exchange.error:
                assert isinstance(exchange.error, ReplyTimeout | ReplierError)
                assert len(exchange.replies) < exchange.terms.expected
            elif exchange.terms.expected:
                assert len(exchange.replies) == exchange.terms.expected
        assert not self.caller.exchanges
        assert not any(replier.sessions for replier in self.repliers.values())
        assert {wire.users for wire in (self.channel, *self.wires.values())} == {0}


TestEveryRequestEndsExactlyOnce = Conversation.TestCase
TestEveryRequestEndsExactlyOnce.settings = settings(max_examples=100, stateful_step_count=60)


def test_replies_beyond_the_limit_are_dropped():
    caller, channel = Caller(1), Wire(CALLER, [])
    exchange = exchange_for(caller, channel, 1, GROUP, expected=0)
    caller.start(exchange, 0)
    for number in range(MAX_REPLIES + 1):
        caller.receive(decode(encode_md(b"Mp", exchange.session_id)), channel, f"host {number}", 0)
    assert len(exchange.replies) == MAX_REPLIES
    assert channel.counts.dropped == {"reply_limit": 1}


def test_the_cache_forgets_the_oldest_request_and_counts_it():
    cache = ReplyCache()
    for number in range(MAX_REMEMBERED + 1):
        cache.add((number, ""), b"four", 0, SECOND)
    assert [cache.knows((number, ""), 0) for number in (0, 1, MAX_REMEMBERED)] == [False, True, True]
    assert (cache.forgotten, cache.size) == (1, 4 * MAX_REMEMBERED)
    assert not cache.knows((1, ""), SECOND)


def test_large_replies_go_before_their_requests_are_forgotten():
    cache, reply = ReplyCache(), bytes(1 << 16)
    for number in range(MAX_CACHED_BYTES // len(reply) + 1):
        cache.add((number, ""), reply, 0, SECOND)
    assert cache.size == MAX_CACHED_BYTES
    assert cache.knows((0, ""), 0)
    assert (cache.reply((0, "")), cache.reply((1, ""))) == (None, reply)


def test_a_repeat_whose_reply_is_gone_gets_an_error_and_does_not_run_again(monkeypatch):
    monkeypatch.setattr(reply_cache, "MAX_CACHED_BYTES", 100)
    replier, flying, taken = Replier(), [], []
    wire = Wire(REPLIERS[0], flying)
    replier.add(Filter(1, taken.append))
    request = decode(encode_md(b"Mr", bytes(range(16)), 1))
    replier.request(request, wire, (CALLER, 1), 0)
    replier.reply(taken[0], 1, (0, 0), 0, 0, b"", b"", 0)
    replier.request(request, wire, (CALLER, 1), 0)
    assert [(pdu.type, pdu.status) for pdu in (decode(item[3]) for item in flying)] == [("Mp", 0), ("Me", -4)]
    assert len(taken) == 1
