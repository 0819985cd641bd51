"""SDTv4 on our stated assumptions. These show self-consistency, not interoperability."""

import pytest

from trdp import ParameterError, sdt
from trdp.sdt._channel import Checker, Sealer

UUID = bytes(range(16))
FIRST, SECOND = 0x1F4ACFB13, 0x1A833982B


def crc(polynomial, data, value=0xFFFFFFFF):
    """Bit by bit, so that crcmod is not its own witness."""
    for byte in data:
        value ^= byte << 24
        for _ in range(8):
            value = value << 1 ^ (polynomial if value >> 31 else 0)
    return value


def test_the_witness_gives_the_known_check_values():
    assert (crc(FIRST, b"123456789"), crc(SECOND, b"123456789")) == (0xC683B9E5, 0xBF825006)


@pytest.mark.parametrize("variant", [1, 2])
def test_layout(variant):
    fields = {"safe_func_id": 1, "safe_func_version": 2, "safe_channel_id": 3, "safe_channel_version": 4}
    sid_data = bytes.fromhex(f"00000007 000{variant} 0004 {UUID.hex()} 00000009 0001 0002 0003 0004")
    expected = b"data" + bytes.fromhex("0000 05 06 00000102")
    expected += crc(FIRST, expected, crc(FIRST, sid_data)).to_bytes(4)
    if variant == 2:
        expected += crc(SECOND, expected, crc(SECOND, sid_data)).to_bytes(4)
    sid = sdt.sid_v4(7, UUID, 9, variant=variant, **fields)
    assert sdt.Source(sid, version=5, sub_version=6, ssc=0x102).seal(b"data") == expected
    parameters = sdt.Parameters(7, consist_uuid=UUID, protocol=4, variant=variant, **fields)
    assert (parameters.sids(9), parameters.trailer_size) == ((sid,), len(expected) - 4)


@pytest.mark.parametrize(("sid", "most"), [(1, 984), (sdt.SidV4(1), 8), (sdt.SidV4(1, 2), 1416)])
def test_largest_payload(sid, most):
    source, sink = sdt.Source(sid), sdt.Sink(sid)
    sink.sample(source.seal(b""))
    assert sink.sample(vdp := source.seal(bytes(most))).data == bytes(most)
    assert sink.sample(bytes(4) + vdp).reason is sdt.Reason.SIZE
    with pytest.raises(ParameterError, match=f"at most {most}"):
        source.seal(bytes(most + 4))


@pytest.mark.parametrize("kind", [{}, {"protocol": 4}, {"protocol": 4, "variant": 1}], ids=str)
def test_no_single_bit_can_flip_unseen(kind):
    parameters = sdt.Parameters(7, **kind)
    vdp = sdt.seal_message(parameters, 0, b"8 octets")
    assert sdt.open_message(parameters, 0, vdp) == b"8 octets"
    for bit in range(8 * len(vdp)):
        with pytest.raises(sdt.SdtError, match="safety code"):
            sdt.open_message(parameters, 0, (int.from_bytes(vdp) ^ 1 << bit).to_bytes(len(vdp)))


@pytest.mark.parametrize("sender", [sdt.SidV4(1, 9), sdt.SidV4(9, 2)])
def test_both_crcs_must_match(sender):
    assert sdt.Sink(sdt.SidV4(1, 2)).sample(sdt.Source(sender).seal(b"")).reason is sdt.Reason.CRC


@pytest.mark.parametrize(
    ("monitors", "reasons"),
    [({}, set()), ({"cm_thr": 10}, {sdt.Reason.CMTHR}), ({"lmi_max": 40}, {sdt.Reason.LTM})],
)
def test_latency_and_channel_are_monitored_only_if_configured(monitors, reasons):
    sid = sdt.SidV4(1, 2)
    source, sink, seen = sdt.Source(sid), sdt.Sink(sid, **monitors), set()
    for n in range(40):
        vdp = source.seal(b"data")
        seen.add(sink.sample(b"flip" + vdp[4:] if n % 5 == 4 else vdp).reason)
    assert seen & {sdt.Reason.CMTHR, sdt.Reason.LTM} == reasons


def test_start_values_can_be_replaced():
    parameters = sdt.Parameters(7, protocol=4, make_sid=lambda smi, stc: sdt.SidV4(smi, stc))
    assert sdt.seal_message(parameters, 9, b"data") == sdt.Source(sdt.SidV4(7, 9)).seal(b"data")


def test_a_sink_keeps_to_one_kind_of_sid():
    with pytest.raises(ParameterError, match="SDTv2"):
        sdt.Sink(1, sdt.SidV4(1))


SEVERAL = {
    2001: sdt.Parameters(1, protocol=4, variant=1, tx_period=0.01),
    2002: sdt.Parameters(2, protocol=4, tx_period=0.01),
}


def test_records():
    frame = Sealer(SEVERAL, 0).seal(sdt.pack({2001: b"a", 2002: b""}))
    assert frame[:12].hex(" ", 4) == "000007d1 00100000 61000000"
    assert frame[24:32].hex(" ", 4) == "000007d2 00100000" and len(frame) == 48


def test_each_vdp_of_a_frame_has_its_own_sink():
    sealer, both, first = Sealer(SEVERAL, 0), Checker(SEVERAL, 0), Checker({2001: SEVERAL[2001]}, 0)
    assert sealer.tsn_type == "multi_safe"

    def send(parts):
        frame = sealer.seal(sdt.pack(parts))
        return [sdt.unpack(checker.sample(frame) or b"") for checker in (both, first)]

    parts, only_first = {2001: b"door", 2002: b"brake on"}, {2001: b"door"}
    assert [send(parts), send(parts)] == [[{}, {}], [parts, only_first]]
    # The brake function hangs, and the door function goes on.
    assert [send(only_first) for _ in range(3)] == [[only_first] * 2] * 2 + [[{}, only_first]]
    assert (both.safe, both.reason, first.safe) == (False, "timeout", True)


def test_swapped_or_broken_records_are_not_safe():
    twins = {n: sdt.Parameters(n, protocol=4, tx_period=0.01) for n in (1, 2)}
    sealer, swapped, broken = Sealer(twins, 0), Checker(twins, 0), Checker(twins, 0)
    for _ in range(5):
        frame = sealer.seal(sdt.pack({1: b"one!", 2: b"two!"}))
        vdps = sdt.unpack(frame)
        assert swapped.sample(sdt.pack({1: vdps[2], 2: vdps[1]})) is None
        assert broken.sample(frame[:-4]) is None
    assert (swapped.reason, broken.reason) == ("safety_code", "size")


@pytest.mark.parametrize("data", [b"x", sdt.pack({1: b"data"})[:-1], sdt.pack({1: b""}) * 2])
def test_unpack_refuses(data):
    with pytest.raises(sdt.SdtError, match="record"):
        sdt.unpack(data)


def test_a_refused_put_moves_no_counter():
    sealer = Sealer(SEVERAL, 0)
    for data, words in (
        (b"plain", "trdp.sdt.pack"),
        (sdt.pack({2002: b"", 9: b""}), "ComId 9"),
        (sdt.pack({2002: b"", 2001: bytes(9)}), "at most 8"),
    ):
        with pytest.raises(ParameterError, match=words):
            sealer.seal(data)
    assert sealer.seal(sdt.pack({2002: b""})) == Sealer(SEVERAL, 0).seal(sdt.pack({2002: b""}))


@pytest.mark.parametrize(
    ("mapping", "words"),
    [
        ({}, "only SDTv4"),
        ({1: sdt.Parameters(1)}, "only SDTv4"),
        ({1: SEVERAL[2002], 2: SEVERAL[2002]}, "same SID"),
        (SEVERAL | {3: sdt.Parameters(3, protocol=4, tx_period=1)}, "rx_period"),
    ],
)
def test_bad_mappings_are_refused(mapping, words):
    with pytest.raises(ParameterError, match=words):
        Checker(mapping, 0)
