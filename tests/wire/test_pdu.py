import struct
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

import trdp
from support import vectors
from trdp._units import ip_text
from trdp.wire.frame import Envelope, multicast_mac, parse_udp, split_ethernet
from trdp.wire.pdu import HEADER_SIZE, MAX_DATA, TSN_TYPES

RECORDED = [item for name in ("pd", "tsn", "md") for item in vectors(name)]
U32 = st.integers(0, 2**32 - 1)


def fields_of(pdu, datagram):
    """A PDU under the names that the vectors use."""
    size = HEADER_SIZE[pdu.format]
    short = pdu.format.startswith("tsn")
    return {
        "sequenceCounter": pdu.sequence,
        "protocolVersion": 0x100 | pdu.minor_version,
        "version": 2,
        "msgType": {name: code for code, name in TSN_TYPES.items()}[pdu.type] if short else pdu.type,
        "comId": pdu.com_id,
        "etbTopoCnt": pdu.etb_topo_count,
        "opTrnTopoCnt": pdu.op_trn_topo_count,
        "datasetLength": len(pdu.data),
        "reserved": pdu.service_id,
        "replyComId": pdu.reply_com_id,
        "replyIpAddress": pdu.reply_address,
        "replyStatus": pdu.status,
        "sessionId": pdu.session_id.hex(),
        "replyTimeout": pdu.reply_timeout_us,
        "sourceUri": pdu.source_uri,
        "destinationUri": pdu.destination_uri,
        "headerFcs": int.from_bytes(datagram[size - 4 : size], "little"),
        "data": pdu.data.hex(),
    }


@pytest.mark.parametrize("item", RECORDED, ids=lambda item: item["name"])
def test_a_vector_decodes_to_its_fields_and_encodes_back(item):
    datagram = bytes.fromhex(item["hex"])
    pdu = trdp.decode(datagram)
    again = trdp.encode(pdu)
    ours = fields_of(pdu, again)
    assert pdu.format == item["format"]
    assert {name: ours[name] for name in item["fields"]} == item["fields"]
    if not item.get("zeroPadding", True):
        used = HEADER_SIZE[pdu.format] + len(pdu.data)
        datagram = datagram[:used].ljust(len(again), b"\0")
    assert again == datagram


KINDS = [("pd", "Pd"), ("pd", "Pt"), ("md", "Mr"), ("tsn16", "plain"), ("tsn20", "safe")]


@given(st.sampled_from(KINDS), U32, U32, st.binary(max_size=64))
def test_every_format_is_told_apart_and_round_trips(kind, com_id, sequence, data):
    pdu = trdp.Pdu(format=kind[0], type=kind[1], com_id=com_id, sequence=sequence, data=data)
    assert trdp.decode(trdp.encode(pdu)) == pdu


def test_a_short_header_whose_data_looks_like_an_fcs_is_still_a_short_header():
    pdu = trdp.Pdu(format="tsn16", type="plain", data=bytes.fromhex("1cdf4421 00000000"))
    assert trdp.decode(trdp.encode(pdu)) == pdu


@pytest.mark.parametrize(("name", "kind"), KINDS)
def test_the_largest_data_fits_and_one_byte_more_is_refused(name, kind):
    pdu = trdp.Pdu(format=name, type=kind, data=b"x" * MAX_DATA[name])
    assert trdp.decode(trdp.encode(pdu)) == pdu
    pdu.data += b"x"
    with pytest.raises(trdp.ParameterError, match=f"at most {MAX_DATA[name]}"):
        trdp.encode(pdu)


def patched(at, raw, data=b"abcd"):
    datagram = bytearray(trdp.encode(trdp.Pdu(data=data)))
    datagram[at : at + len(raw)] = raw
    datagram[36:40] = struct.pack("<I", zlib.crc32(datagram[:36]))
    return bytes(datagram)


GOOD = patched(0, b"")


@pytest.mark.parametrize(
    ("datagram", "reason"),
    [
        (b"", "too_short"),
        (GOOD[:39], "too_short"),
        (patched(4, b"\x00\x01"), "bad_version"),
        (patched(4, b"\x03\x00"), "bad_version"),
        (GOOD[:36] + GOOD[36:40][::-1] + GOOD[40:], "bad_fcs"),
        (patched(6, b"Px"), "bad_type"),
        (patched(20, (1433).to_bytes(4), bytes(1432)) + bytes(4), "too_long"),
        (patched(20, (5).to_bytes(4)), "truncated"),
        (GOOD + bytes(1500), "too_long"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_datagram_is_refused_with_its_reason(datagram, reason):
    with pytest.raises(trdp.DecodeError) as caught:
        trdp.decode(datagram)
    assert caught.value.reason == reason


@pytest.mark.parametrize("datagram", [patched(5, b"\xff"), GOOD + b"more", patched(24, b"\x01")])
def test_what_other_stacks_accept_is_accepted(datagram):
    assert trdp.decode(datagram).data == b"abcd"


def test_data_is_padded_with_zeros_and_the_length_leaves_them_out():
    datagram = trdp.encode(trdp.Pdu(data=b"abcde"))
    assert (datagram[20:24], datagram[40:]) == ((5).to_bytes(4), b"abcde\0\0\0")
    assert trdp.decode(datagram[:-3]).data == b"abcde"


@given(U32, st.binary(max_size=40), st.none() | st.integers(0, 4094), st.integers(0, 7))
def test_a_frame_is_the_one_that_scapy_builds(source, data, vlan, pcp):
    from scapy.layers.inet import IP, UDP
    from scapy.layers.l2 import Dot1Q, Ether

    group = 0xEF810103
    envelope = Envelope(
        source_mac=bytes.fromhex("020000000001"),
        destination_mac=multicast_mac(group),
        source=source,
        destination=group,
        source_port=1,
        port=17224,
        vlan=vlan,
        pcp=pcp,
    )
    frame = envelope.headers(data) + data
    link = Ether(src="02:00:00:00:00:01", dst="01:00:5e:01:01:03")
    link = link if vlan is None else link / Dot1Q(vlan=vlan, prio=pcp)
    network = IP(src=ip_text(source), dst=ip_text(group), tos=pcp << 5, id=0, flags="DF")
    assert frame == bytes(link / network / UDP(sport=1, dport=17224) / data)
    assert parse_udp(frame, split_ethernet(frame)[2]) == (source, group, 1, 17224, data)
