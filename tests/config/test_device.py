import asyncio
import struct

import pytest

import trdp
from support import ROOT
from trdp.config import ConfigError, load
from trdp.testing import Network

DOOR = ROOT / "examples" / "door.xml"
WORD = '<data-set id="1000"><element name="word" type="UINT32"/>{}</data-set>'
SAFE = '<sdt-parameter smi1="7" udv="1" rx-period="10" tx-period="10"/>'


def telegram(ends, attributes="", pd=""):
    return (
        f'<telegram name="T" com-id="1" data-set-id="1000" {attributes}>'
        f'<pd-parameter cycle="10000" {pd}/>{ends}</telegram>'
    )


@pytest.fixture
def network():
    with Network() as made:
        yield made


def test_a_device_and_its_peer_exchange_named_values(network):
    door = network.from_config(DOOR, data={"DoorStatus": {"label": "A1"}})
    peer = network.from_config(load(DOOR).peer(), interface="10.0.1.2")
    assert (door.address, list(door.publishers), list(door.subscriptions)) == ("10.0.1.1", [2001], [2002])
    assert peer.subscriptions["DoorStatus"].recv(1).values["label"] == "A1"
    door.publishers["DoorStatus"].put({"temperature": -3.5, "leaves": {1: {"gap": 4}}})
    peer.publishers[2002].put({"speed": 12.34})
    network.run(0.2)
    assert peer.subscriptions[2001].latest.data.hex() == "0000ffdd" + "4131" + "00" * 6 + "0000000000040000"
    assert door.subscriptions["DoorCommand"].latest.values == {"release": False, "speed": 12.34}
    peer.close()
    network.run(0.39)
    assert not door.subscriptions[2002].timed_out
    network.run(0.12)
    assert door.subscriptions[2002].latest.values["speed"] == 0


def test_one_put_reaches_every_destination(network, xml):
    ends = '<destination uri="10.0.1.2"/><destination uri="10.0.1.3"/>'
    device = network.from_config(xml(telegram(ends), WORD.format("")))
    sinks = [network.session(f"10.0.1.{n}").subscribe(1) for n in (2, 3)]
    device.publishers["T"].put({"word": 5})
    network.run(0.05)
    assert [sink.latest.data for sink in sinks] == [b"\0\0\0\5"] * 2
    device.publishers["T"].send({"word": 6})
    device.publishers["T"].close()
    network.run(0.05)
    assert [sink.latest.data for sink in sinks] == [b"\0\0\0\6"] * 2 and not device.publishers


def test_sources_filter_and_short_data_spoils_only_its_telegram(network, xml):
    device = network.from_config(xml(telegram('<source uri1="10.0.1.2" uri2="10.0.1.4"/>'), WORD.format("")))
    for host, data in ((2, b"\1"), (3, b"\0\0\0\3"), (4, b"\0\0\0\4")):
        network.inject(
            trdp.encode(trdp.Pdu(com_id=1, data=data)), source=f"10.0.1.{host}", destination="10.0.1.1"
        )
    with pytest.raises(trdp.DecodeError, match="word is cut off"):
        _ = device.subscriptions[1].recv(1).values
    assert device.subscriptions[1].recv(1).values == {"word": 4}


def test_addresses_can_be_replaced_and_broken_telegrams_are_left_out(network, xml, caplog):
    broken = '<telegram com-id="2" data-set-id="9999"><pd-parameter cycle="1"/></telegram>'
    path = xml(telegram('<destination uri="Ecu.car1"/>') + broken, WORD.format(""))
    with pytest.raises(trdp.ParameterError, match=f"{path}:3: .*Ecu.car1"):
        network.from_config(path)
    sent = network.capture()
    device = network.from_config(path, addresses={"ecu.car1": "10.9.0.2", "10.0.1.1": "10.9.0.1"})
    network.run(0.02)
    assert {(each.source, each.destination) for each in sent} == {("10.9.0.1", "10.9.0.2")}
    assert list(device.publishers) == [1] and "ComId 2 is disabled" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"telegrams": ["DoorStatsu"]}, "did you mean DoorStatus"),
        ({"addresses": {"239.1.1.9": "239.2.2.2"}}, "no address 239.1.1.9"),
        ({"bus_interface": "eth9"}, "has eth0"),
        ({"data": {"DoorCommand": {}}}, "it is not sent"),
    ],
)
def test_an_option_that_matches_nothing_is_refused(network, options, message):
    with pytest.raises(ConfigError, match=message):
        network.from_config(DOOR, **options)


def test_each_bus_interface_is_a_session(network, xml):
    second = '</bus-interface><bus-interface name="eth1" host-ip="10.0.2.1"><pd-com-parameter port="20548"/>'
    to = '<destination uri="239.1.1.1"/>'
    path = xml(telegram(to) + second + telegram(to).replace('"1"', '"2"'), WORD.format(""))
    sent = network.capture()
    network.from_config(path, bus_interface="eth1")
    network.run(0.02)
    assert {(each.source, each.port, trdp.decode(each.data).com_id) for each in sent} == {
        ("10.0.2.1", 20548, 2)
    }


def test_tsn_comes_from_the_com_parameter(network):
    sent = network.capture()
    network.from_config(
        ROOT / "examples" / "brake-tsn.xml", tsn=trdp.TsnStream(header="tsn20"), telegrams=[1000]
    )
    network.run(0.01)
    pdus = [trdp.decode(each.data) for each in sent]
    assert {(pdu.format, pdu.com_id, len(pdu.data)) for pdu in pdus} == {("tsn20", 1000, 10)}
    assert {each.vlan for each in sent} == {10}


@pytest.mark.parametrize(
    ("trailer", "option", "size", "safe"),
    [
        ('<element name="sdt_trailer" type="UINT8" array-size="16"/>', None, 20, True),
        (
            "".join(f'<element name="r{n}" type="{t}"/>' for n, t in enumerate([10, 9, 9, 10, 10])),
            None,
            20,
            True,
        ),
        ('<element name="sdt_trailer" type="UINT8" array-size="16"/>', False, 20, False),
        ('<element name="more" type="UINT8" array-size="16"/>', None, 20, False),
        ("", None, 4, False),
        ("", True, 20, True),
    ],
)
def test_sdt_applies_where_the_dataset_has_its_trailer(network, xml, trailer, option, size, safe):
    device = load(xml(telegram(f'<destination uri="239.1.1.1">{SAFE}</destination>'), WORD.format(trailer)))
    assert bool(device.warnings) == (safe == bool(option) and option is not False)
    sent = network.capture()
    source = network.from_config(device, sdt=option).publishers[1]
    sink = network.from_config(device.peer(), interface="10.0.1.2", sdt=option).subscriptions[1]
    for _ in range(10):
        source.put({"word": 9})
        network.run(0.01)
    data = trdp.decode(sent[-1].data).data
    assert (len(data), sink.safe, sink.latest.values["word"]) == (size, safe, 9)
    if safe:
        assert struct.unpack(">I", data[-4:])[0] == trdp.sdt.sc32(data[:-4], trdp.sdt.sid(7, bytes(16), 0))


def test_asyncio_sessions_come_from_a_description_too(lab):
    a, b = lab.pair()

    async def exchange():
        with a.entered():
            door = trdp.aio.Session.from_config(DOOR, data={2001: {"closed": True}})
        with b.entered():
            peer = trdp.aio.Session.from_config(load(DOOR).peer())
        async with door, peer:
            return (await peer.subscriptions["DoorStatus"].recv(10)).values

    assert asyncio.run(exchange())["closed"] is True
