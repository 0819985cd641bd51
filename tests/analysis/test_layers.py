import pytest
from scapy.layers.inet import IP, TCP, UDP
from scapy.packet import Raw

import trdp
from support import vectors
from trdp.analysis import MdLayer, PdLayer, Tsn16Layer, Tsn20Layer

LAYERS = {"pd": PdLayer, "md": MdLayer, "tsn16": Tsn16Layer, "tsn20": Tsn20Layer}


def on_the_wire(payload, transport=None):
    return IP(bytes(IP(src="10.0.1.1", dst="10.0.1.2") / (transport or UDP(sport=1, dport=17224)) / payload))


@pytest.mark.parametrize("file", ["pd", "md", "tsn"])
def test_every_vector_dissects_and_builds_again(file):
    for vector in vectors(file):
        raw, fields = bytes.fromhex(vector["hex"]), vector["fields"]
        packet = on_the_wire(raw, UDP(sport=17225, dport=40000))
        layer = packet[LAYERS[vector["format"]]]
        expected = fields["comId"], fields["sequenceCounter"], fields["headerFcs"], fields["data"]
        assert (
            layer.com_id,
            layer.sequence,
            layer.fcs,
            layer[Raw].load.hex() if Raw in layer else "",
        ) == expected
        del layer.fcs, layer.length
        assert bytes(layer) == raw, vector["name"]


@pytest.mark.parametrize(("name", "layer"), LAYERS.items())
def test_a_crafted_telegram_has_its_port_length_checksum_and_padding(name, layer):
    packet = on_the_wire(layer(com_id=7, sequence=9) / b"hello", UDP())
    kind = {"pd": "Pd", "md": "Mn"}.get(name, "plain")
    expected = trdp.Pdu(format=name, type=kind, com_id=7, sequence=9, data=b"hello")
    assert bytes(packet)[28:] == trdp.encode(expected)
    assert packet.dport == (17225 if name == "md" else 17224) and "ComId 7 seq 9" in packet.summary()


@pytest.mark.parametrize("layer", LAYERS.values())
def test_a_wrong_checksum_can_be_crafted_and_is_still_dissected(layer):
    faulty = layer(com_id=7, fcs=1) / b"hello"
    with pytest.raises(trdp.DecodeError, match="checksum"):
        trdp.decode(bytes(faulty))
    assert on_the_wire(faulty)[layer].fcs == 1


def test_tcp_replies_and_other_bytes():
    request = MdLayer(type="Mr", session_id=b"s" * 16)
    assert on_the_wire(request, TCP())[MdLayer].type == b"Mr"
    assert MdLayer(type="Mp", session_id=b"s" * 16).answers(request) and not MdLayer(type="Mp").answers(
        request
    )
    assert isinstance(on_the_wire(b"\0" * 200, TCP(dport=17225))[TCP].payload, Raw)
    assert isinstance(on_the_wire(b"short")[UDP].payload, Raw)
