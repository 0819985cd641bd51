"""Each recorded TCNOpen exchange, with this stack in place of either end. Messages match byte for byte."""

import dataclasses

import pytest

import trdp
from support import vector, vectors

RECORDED = {item["name"]: item for item in vectors("md")}
TOPOGRAPHY = {"etb_topo_count": 0x11223344, "op_trn_topo_count": 0xA1B2C3D4}
NOTIFICATIONS = [name for name, item in RECORDED.items() if item["fields"]["msgType"] == "Mn"]
EXCHANGES = [
    ("request_default_timeout", "reply"),
    ("request_before_query", "reply_query", "confirm"),
    ("request_release_2", "reply_query_release_2", "confirm_release_2"),
    ("request_infinite_timeout_31_char_uri", "reply_user_status"),
    ("request_topo_counters", "reply_to_request_with_topo_counters"),
    ("multicast_request", "multicast_reply_first"),
    ("multicast_request", "multicast_reply_second"),
    ("multicast_request_before_query", "multicast_reply_query", "multicast_confirm"),
    ("tcp_request", "tcp_reply"),
    ("tcp_request_before_query", "tcp_reply_query", "tcp_confirm"),
]
ERRORS = [
    ("request_without_listener", "error_no_listener"),
    ("tcp_request_without_listener", "tcp_error_on_new_connection"),
]
RETRIES = "unanswered_request", "unanswered_request_retry1", "unanswered_request_retry2"


def recorded(name, **changes):
    return dataclasses.replace(trdp.decode(vector("md", name)), **changes)


def route(name):
    transport = RECORDED[name]["transport"]
    return transport["protocol"], transport["dst"] if transport["dst"].startswith("239.") else None


def ours(session, name, **options):
    """Make the call that was recorded."""
    pdu, (transport, group) = recorded(name), route(name)
    options |= {"transport": transport, "source_uri": pdu.source_uri, "destination_uri": pdu.destination_uri}
    options |= {"etb_topo_count": pdu.etb_topo_count, "op_trn_topo_count": pdu.op_trn_topo_count}
    arguments = pdu.com_id, group or "10.0.1.2", pdu.data
    if pdu.type == "Mn":
        return session.notify(*arguments, **options)
    return session.start_request(*arguments, timeout=pdu.reply_timeout_us / 1e6 or None, **options)


def their_replier(site, name):
    transport, group = route(name)
    if transport == "tcp":
        return site.door()
    raw = site.udp(1, 17225, group)
    return lambda: raw


def their_caller(site, name):
    transport, group = route(name)
    return (site.tcp(), None) if transport == "tcp" else (site.udp(), (group or "10.0.1.2", 17225))


@pytest.fixture
def patient(site):
    """A session whose timeouts, which are as short as recorded, fire only if the test lets it run."""
    session = site.session(threaded=False)
    session.set_topography(**TOPOGRAPHY)
    return session


def test_every_recording_is_used():
    used = {name for names in (*EXCHANGES, *ERRORS, NOTIFICATIONS, RETRIES) for name in names}
    assert set(RECORDED) - used == {"tcn_dns_request"}


@pytest.mark.parametrize("name", NOTIFICATIONS)
def test_notification(site, name):
    accept = their_replier(site, name)
    ours(site.session(), name)
    assert accept().read() == vector("md", name)


@pytest.mark.parametrize("name", [*NOTIFICATIONS, "tcn_dns_request"])
def test_a_listener_gets_the_recorded_message(site, name):
    listener = site.listen(recorded(name).com_id, group=route(name)[1])
    raw, to = their_caller(site, name)
    raw.send(vector("md", name), to)
    assert listener.recv(10).pdu == recorded(name)


@pytest.mark.parametrize("names", EXCHANGES, ids=lambda names: names[1])
def test_as_caller(site, patient, names):
    accept = their_replier(site, names[0])
    call = ours(patient, names[0], auto_confirm=False)
    if route(names[0])[0] == "tcp":
        patient.process()
    raw = accept()
    request = raw.read()
    expected = [trdp.encode(recorded(name, session_id=request[28:44])) for name in names]
    assert request == expected[0]
    raw.send(expected[1], getattr(raw, "sender", None))
    [reply] = call.replies()
    assert trdp.encode(reply.pdu) == expected[1]
    assert reply.needs_confirm == (len(names) == 3)
    if reply.needs_confirm:
        reply.confirm(status=9)
        assert raw.read() == expected[2]


@pytest.mark.parametrize("names", EXCHANGES, ids=lambda names: names[1])
def test_as_replier(site, names):
    listener = site.listen(recorded(names[0]).com_id, group=route(names[0])[1])
    site.there.set_topography(**TOPOGRAPHY)
    raw, to = their_caller(site, names[0])
    raw.send(recorded(names[0], reply_timeout_us=0), to)
    request, answer = listener.recv(10), recorded(names[1])
    confirm = answer.type == "Mq"
    request.reply(
        answer.data, com_id=answer.com_id, status=answer.status, source_uri=answer.source_uri, confirm=confirm
    )
    if confirm:
        raw.send(vector("md", names[2]), to and ("10.0.1.2", 17225))
        assert request.confirmation() == 9
    assert raw.read() == vector("md", names[1])
    assert to is None or raw.sender == ("10.0.1.2", 17225)


def test_retries(site):
    raw = site.udp(1, 17225)
    with pytest.raises(trdp.ReplyTimeout, match="3 tries"):
        ours(site.session(), RETRIES[0]).result()
    sent = [raw.read() for _ in RETRIES]
    assert sent == [trdp.encode(recorded(name, session_id=sent[0][28:44])) for name in RETRIES]


@pytest.mark.parametrize(("request_name", "error_name"), ERRORS)
def test_our_error_is_the_recorded_one_but_goes_where_replies_go(site, request_name, error_name):
    site.listen(1, bytes)
    raw, to = their_caller(site, request_name)
    raw.send(vector("md", request_name), to)
    assert raw.read() == vector("md", error_name)


@pytest.mark.parametrize("echo", [True, False])
@pytest.mark.parametrize(("request_name", "error_name"), ERRORS)
def test_an_error_sent_to_our_own_port_ends_the_call(site, request_name, error_name, echo):
    transport, accept = route(request_name)[0], their_replier(site, request_name)
    call = site.session(echo=echo).start_request(4999, "10.0.1.2", timeout=None, transport=transport)
    error = recorded(error_name, session_id=accept().pdu().session_id)
    if transport == "tcp":
        site.tcp(1).send(error)
    else:
        site.udp(1).send(error, ("10.0.1.1", 17225))
    with pytest.raises(trdp.ReplierError, match="nothing there listens") as caught:
        call.result(10)
    assert caught.value.status == -3
