import pytest

import trdp
from support import vector, vectors
from trdp.wire.statistics import CONVENTIONS, decode_statistics, encode_statistics

REPLIES = [item for item in vectors("statistics") if "values" in item]


def leaves(values):
    return [
        leaf for value in values.values() for leaf in (leaves(value) if isinstance(value, dict) else [value])
    ]


@pytest.mark.parametrize("item", REPLIES, ids=lambda item: item["name"])
def test_recorded_replies(item):
    data = trdp.decode(bytes.fromhex(item["hex"])).data
    assert leaves(decode_statistics(data)) == leaves(item["values"])
    assert encode_statistics(decode_statistics(data)) == data
    with pytest.raises(trdp.DecodeError, match="379 bytes"):
        decode_statistics(data[:-1])


@pytest.mark.parametrize(
    ("name", "com_id"),
    [("request_release_3", 31), ("request_release_2", 31), ("request_31_asking_for_35", 35)],
)
def test_we_answer_the_recorded_requests(site, name, com_id):
    site.session(1)
    raw = site.udp(0, 17224)
    raw.send(vector("statistics", name), ("10.0.1.2", 17224))
    reply = raw.pdu()
    assert (reply.type, reply.com_id, len(reply.data)) == ("Pp", com_id, 380)
    assert decode_statistics(reply.data)["address"] == "10.0.1.2"


@pytest.mark.parametrize(("convention", "release"), [("tcnopen3", 3), ("tcnopen2", 2)])
def test_we_ask_as_recorded(site, convention, release):
    raw = site.udp(1, 17224)
    with pytest.raises(trdp.TimeoutExpired):
        site.session().statistics("10.0.1.2", convention=convention, timeout=0.01)
    assert raw.read() == vector("statistics", f"request_release_{release}")


@pytest.mark.parametrize("served", [True, False, *CONVENTIONS])
@pytest.mark.parametrize("asked", [None, *CONVENTIONS])
def test_conventions(network, served, asked):
    network.session("10.0.0.2", statistics=served)
    asker = network.session("10.0.0.1")
    if served is True or (served and asked in (None, served)):
        assert asker.statistics("10.0.0.2", convention=asked)["address"] == "10.0.0.2"
    else:
        with pytest.raises(trdp.TimeoutExpired, match="no statistics"):
            asker.statistics("10.0.0.2", convention=asked)
    assert not asker.subscriptions


def test_the_figures_are_the_sessions(network):
    asker, device = network.session("10.0.0.1"), network.session("10.0.0.2", echo=False)
    device.publish(1, "10.0.0.1", cycle=1.0, count=3)
    device.subscribe(2, timeout=0.5)
    device.listen(3, lambda request: b"", transport="udp")
    asker.request(3, "10.0.0.2")
    asker.notify(4, "10.0.0.2")
    network.run(5.5)
    values = asker.statistics("10.0.0.2")
    assert values["uptime_s"] == 5
    assert [values["pd"][name] for name in ("publishers", "subscriptions", "sent", "timeouts")] == [
        1,
        1,
        3,
        1,
    ]
    assert [values["md_udp"][name] for name in ("listeners", "received", "sent", "no_listener")] == [
        1,
        2,
        1,
        1,
    ]
    assert values["md_tcp"]["listeners"] == 0


def test_an_unknown_convention_is_refused(network):
    with pytest.raises(trdp.ParameterError, match="tcnopen3"):
        network.session("10.0.0.1", statistics="iec")


def test_a_request_on_com_id_31_is_not_taken_for_the_reply(network):
    assert network.session("10.0.0.1").statistics("10.0.0.1", convention="tcnopen2")["address"] == "10.0.0.1"
