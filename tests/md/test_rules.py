"""The rules of message data through the public interface, on the virtual clock."""

import pytest

import trdp
from trdp.core import listener as listeners
from trdp.core import message_service
from trdp.dataset import Dataset, Element
from trdp.engine.caller import MAX_CALLS
from trdp.engine.replier import MAX_LISTENERS, MAX_SESSIONS
from trdp.sdt import Parameters, SdtError

A, B, C, GROUP = "10.0.0.1", "10.0.0.2", "10.0.0.3", "239.0.0.1"
both = pytest.mark.parametrize("transport", ["udp", "tcp"])


@pytest.fixture
def a(network):
    return network.session(A)


@pytest.fixture
def b(network):
    return network.session(B)


def md(session):
    return session.counters()["messages"]


def echo(request):
    return request.data


def refused(call):
    with pytest.raises(trdp.ReplierError) as caught:
        call.result()
    return caught.value.status


@both
@pytest.mark.parametrize("size", [0, 1, 65388])
def test_request_and_reply(a, b, transport, size):
    b.listen(0, lambda request: request.data[::-1], reply_com_id=7)
    data = bytes(index % 251 for index in range(size))
    reply = a.request(0, B, data, transport=transport)
    assert (reply.data, reply.com_id, reply.source, reply.status) == (data[::-1], 7, B, 0)
    assert (md(a)["calls"], md(b)["sessions"], md(b)[transport]["received"]) == (0, 0, 1)


@both
def test_a_notification_takes_no_reply(network, a, b, transport):
    listener = b.listen(1)
    a.notify(1, B, b"news", transport=transport, source_uri="hmi")
    message = listener.recv(1)
    assert (message.data, message.source_uri, message.transport) == (b"news", "hmi", transport)
    assert not message.needs_reply
    with pytest.raises(trdp.ParameterError, match="takes no reply"):
        message.reply()
    with pytest.raises(trdp.TimeoutExpired):
        listener.recv(1)


@both
def test_the_three_failures_are_distinct(a, b, transport, caplog):
    b.listen(1, lambda request: request.reply(b"why", status=5))
    b.listen(2, lambda request: 1 / 0)
    b.listen(3, lambda request: None)
    with pytest.raises(trdp.StatusError) as caught:
        a.request(1, B, transport=transport)
    assert (caught.value.status, caught.value.reply.data) == (5, b"why")
    assert [refused(a.start_request(com_id, B, transport=transport)) for com_id in (2, 4)] == [-2, -3]
    assert "ZeroDivisionError" in caplog.text
    with pytest.raises(trdp.ReplyTimeout):
        a.request(3, B, transport=transport)
    assert md(a)[transport]["retries"] == (2 if transport == "udp" else 0)


def test_each_try_waits_a_whole_timeout(network, a):
    call = a.start_request(1, C, timeout=1.0)
    network.run(2.99)
    assert not call.done
    network.run(0.02)
    assert call.done


def test_a_late_reply_answers_the_retry_and_the_handler_ran_once(network, a, b):
    held = []
    b.listen(1, held.append)
    call = a.start_request(1, B, timeout=1.0)
    network.run(2.5)
    [request] = held
    request.reply(b"at last")
    assert (call.result().data, call.result().pdu.sequence) == (b"at last", 2)
    assert 2.5 <= call.result().round_trip < 2.6


def test_a_reply_after_the_caller_gave_up_is_refused(network, a, b):
    listener = b.listen(1)
    a.start_request(1, B, timeout=1.0)
    request = listener.recv()
    network.run(3.1)
    assert not request.needs_reply
    with pytest.raises(trdp.TimeoutExpired, match="no longer waits"):
        request.reply()
    assert (md(b)["sessions"], md(b)["udp"]["unanswered"]) == (0, 1)


@both
def test_for_ever_is_zero_on_the_wire_and_never_expires(network, a, b, transport):
    listener = b.listen(1)
    call = a.start_request(1, B, timeout=None, transport=transport)
    request = listener.recv()
    network.run(10_000)
    assert request.pdu.reply_timeout_us == 0
    request.reply(b"still here")
    assert call.result().data == b"still here"


@both
def test_confirmation_is_automatic(a, b, transport):
    seen = []
    b.listen(1, lambda request: seen.append(request) or b"sure?", confirm=True)
    assert not a.request(1, B, transport=transport).needs_confirm
    assert seen[0].confirmation() == 0


def test_a_missing_confirmation_is_reported_at_both_ends(network, a):
    events, seen = [], []
    b = network.session(B, on_event=events.append)
    b.listen(1, lambda request: seen.append(request) or b"", confirm=True, confirm_timeout=0.5)
    reply = a.request(1, B, auto_confirm=False)
    with pytest.raises(trdp.ConfirmTimeout):
        seen[0].confirmation()
    network.run(0.1)
    with pytest.raises(trdp.ConfirmTimeout):
        reply.confirm()
    assert [(event.kind, event.com_id) for event in events] == [("confirm_timeout", 1)]


def test_a_group_with_known_and_unknown_numbers_of_repliers(network, a, b):
    b.listen(1, lambda request: b"b", group=GROUP, confirm=True)
    network.session(C).listen(1, lambda request: request.reply(b"c", status=4), group=GROUP)
    for repliers in 2, None:
        replies = a.request_all(1, GROUP, repliers=repliers, timeout=0.5)
        assert sorted((reply.source, reply.status) for reply in replies) == [(B, 0), (C, 4)]
    with pytest.raises(trdp.ReplyTimeout, match="only 2 of 3") as caught:
        a.request_all(1, GROUP, repliers=3)
    assert sorted(reply.data for reply in caught.value.replies) == [b"b", b"c"]
    assert sorted(reply.data for reply in a.start_request(1, GROUP, repliers=None)) == [b"b", b"c"]
    assert (md(a)["udp"]["retries"], md(b)["udp"]["confirm_timeouts"]) == (0, 0)


def test_a_group_request_draws_no_errors(a, b):
    b.listen(2, lambda request: 1 / 0, group=GROUP)
    assert a.request_all(1, GROUP) == a.request_all(2, GROUP) == []
    assert (md(b)["udp"]["received"], md(b)["udp"]["sent"]) == (2, 0)


@pytest.mark.parametrize(
    ("wanted", "matching", "other"),
    [
        ({"destination_uri": "Door"}, {"destination_uri": "dOOR"}, {"destination_uri": "doors"}),
        ({"source_uri": "hmi"}, {"source_uri": "HMI"}, {}),
        ({"transport": "tcp"}, {"transport": "tcp"}, {}),
        ({"transport": "udp"}, {}, {"transport": "tcp"}),
    ],
)
def test_filters(a, b, wanted, matching, other):
    b.listen(None, lambda request: b"any")
    b.listen(1, lambda request: b"filtered", **wanted)
    assert a.request(1, B, **matching).data == b"filtered"
    assert a.request(1, B, **other).data == b"any"


def test_source_and_group_filters(network, a, b):
    b.listen(1, echo, source="10.0.0.3-10.0.0.9")
    b.listen(1, lambda request: b"group", group=GROUP)
    assert network.session(C).request(1, B, b"c").data == b"c"
    assert refused(a.start_request(1, B)) == -3
    assert a.request(1, GROUP).data == b"group"


def test_the_newest_listener_wins_until_it_closes(a, b):
    b.listen(1, lambda request: b"old")
    with b.listen(1, lambda request: b"new"):
        assert a.request(1, B).data == b"new"
    assert a.request(1, B).data == b"old"


def test_topography_is_checked_when_sending_and_receiving(network, a, b):
    heard = []
    b.listen(1, lambda request: heard.append(request.data) or b"", topography=True)
    a.set_topography(etb_topo_count=5, op_trn_topo_count=6)
    with pytest.raises(trdp.TopographyError):
        a.notify(1, B, etb_topo_count=4)
    a.notify(1, B, b"too new for b", topography=True)
    network.run(0.1)
    assert md(b)["udp"]["dropped"] == {"bad_topography": 1}
    b.set_topography(etb_topo_count=5, op_trn_topo_count=6)
    reply = a.request(1, B, b"current", etb_topo_count=5)
    assert (reply.pdu.etb_topo_count, reply.pdu.op_trn_topo_count, heard) == (5, 6, [b"current"])


def test_a_retry_does_not_go_out_with_stale_counters(a):
    a.set_topography(etb_topo_count=5, op_trn_topo_count=6)
    call = a.start_request(1, C, topography=True)
    a.set_topography(etb_topo_count=5, op_trn_topo_count=7)
    with pytest.raises(trdp.TopographyError):
        call.result()
    assert md(a)["udp"]["sent"] == 1


def test_datasets(a, b):
    question, answer = Dataset("Q", [Element("n", "UINT16")]), Dataset("A", [Element("twice", "UINT32")])
    options = {"dataset": question, "reply_dataset": answer}
    b.listen(1, lambda request: {"twice": 2 * request.values["n"]}, **options)
    reply = a.request(1, B, {"n": 40_000}, **options)
    assert (reply.values, reply.data) == ({"twice": 80_000}, (80_000).to_bytes(4))
    assert refused(a.start_request(1, B, b"x")) == -2


def test_sdt_protects_both_directions(a, b):
    b.listen(1, echo, sdt=Parameters(1), reply_sdt=Parameters(2), confirm=True)
    assert a.request(1, B, b"safe", sdt=Parameters(1), reply_sdt=Parameters(2)).data == b"safe"
    assert refused(a.start_request(1, B, b"safe", sdt=Parameters(3))) == -2
    sent = md(a)["udp"]["sent"]
    with pytest.raises(SdtError):
        a.request(1, B, b"safe", sdt=Parameters(1))
    assert md(a)["udp"]["sent"] == sent + 1, "a corrupt reply must not be confirmed"


def test_a_handler_may_make_a_request(network, a, b):
    network.session(C).listen(2, lambda request: b"from c")
    b.listen(1, lambda request: b.request(2, C).data)
    assert a.request(1, B).data == b"from c"


def test_echo_can_be_replaced_and_turned_off(network, a, b):
    assert a.request(10, B, b"hello").data == b"hello"
    b.listen(10, lambda request: b"mine")
    assert a.request(10, B).data == b"mine"
    network.session(C, echo=False).listen(1)
    assert refused(a.start_request(10, C)) == -3


def test_closing_ends_everything_once(network, a, b):
    listener, ended = b.listen(1), []
    calls = [a.start_request(1, to, callback=ended.append) for to in (B, C, C)]
    network.run(0.1)
    listener.close()
    assert refused(calls[0]) == -2
    assert list(listener) == []
    calls[1].cancel()
    a.close()
    assert ended == calls
    for call in calls[1:]:
        with pytest.raises(trdp.ClosedError):
            call.result()
    for use in (lambda: a.request(1, B), lambda: a.notify(1, B), lambda: a.listen(1)):
        with pytest.raises(trdp.ClosedError):
            use()


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        ((1, B, bytes(65389)), {}, "at most 65388"),
        ((1, B, "text"), {}, "give bytes"),
        ((-1, B), {}, "com_id"),
        ((1, "0.0.0.0"), {}, "no destination"),
        ((1, B), {"timeout": 0}, "timeout"),
        ((1, B), {"timeout": 4295}, "4294 seconds"),
        ((1, B), {"retries": 3}, "retries"),
        ((1, B), {"qos": 8}, "qos"),
        ((1, B), {"repliers": 2}, "one device"),
        ((1, GROUP), {"repliers": 0}, "repliers"),
        ((1, GROUP), {"repliers": None, "timeout": None}, "needs a timeout"),
        ((1, GROUP), {"transport": "tcp"}, "TCP cannot"),
        ((1, B), {"transport": "sctp"}, "transport"),
        ((1, B), {"source_uri": "x" * 32}, "shorten it to 31"),
        ((1, B), {"topography": True, "etb_topo_count": 1}, "as well"),
    ],
)
def test_bad_arguments_send_nothing(a, arguments, options, cause):
    with pytest.raises(trdp.ParameterError, match=cause):
        a.start_request(*arguments, **options)
    assert md(a)["udp"]["sent"] == 0


def test_an_option_of_another_method_is_refused(a):
    a.start_request(1, B, retries=1)
    with pytest.raises(TypeError, match="retries"):
        a.notify(1, B, retries=1)


def test_the_call_limit(a):
    calls = [a.start_request(1, C) for _ in range(MAX_CALLS)]
    with pytest.raises(trdp.LimitError):
        a.start_request(1, C)
    calls[0].cancel()
    assert not a.start_request(1, C).done


def test_the_callback_limit(a, monkeypatch):
    monkeypatch.setattr(message_service, "MAX_CALLBACKS", 3)
    for _ in range(3):
        a.start_request(1, C, callback=id).cancel()
    with pytest.raises(trdp.LimitError, match="callbacks"):
        a.start_request(1, C, callback=id)


def test_the_listener_limit(network):
    session = network.session(A, echo=False)
    for com_id in range(MAX_LISTENERS):
        session.listen(com_id)
    with pytest.raises(trdp.LimitError):
        session.listen(None)


def test_beyond_the_session_limit_callers_get_an_error_until_old_sessions_give_way(network, a, b):
    b.listen(1, lambda request: None)
    b.listen(2, echo)
    calls = []
    for _ in range(MAX_SESSIONS // 512):
        calls += [a.start_request(1, B, timeout=None) for _ in range(512)]
        network.run(0.1)
    assert refused(a.start_request(2, B)) == -4
    network.run(60)
    assert a.request(2, B, b"in").data == b"in"
    assert refused(calls[0]) == -2
    assert md(b)["udp"]["dropped"] == {"session_limit": 1, "session_evicted": 1}


def test_a_full_backlog_refuses_only_for_that_listener(network, a, b):
    listener = b.listen(1)
    for _ in range(listeners.MAX_BACKLOG):
        a.notify(1, B)
    assert refused(a.start_request(1, B)) == -4
    assert a.request(10, B, b"other").data == b"other"
    listener.recv()
    call = a.start_request(1, B)
    network.run(0.1)
    assert not call.done


def test_queued_bytes_are_limited(network, a, b, monkeypatch):
    monkeypatch.setattr(listeners, "MAX_QUEUED_BYTES", 1000)
    first, _ = b.listen(1), b.listen(2)
    a.notify(1, B, bytes(1000))
    assert refused(a.start_request(2, B, b"x")) == -4
    first.close()
    assert a.request(10, B, bytes(1000)).data == bytes(1000)
