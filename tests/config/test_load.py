import dataclasses
import json
import re

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from support import ROOT, json_lines, run_trdp
from trdp.config import ConfigError, _schema, _xml, load
from trdp.dataset._dataset import MAX_DEPTH

DOOR = (ROOT / "examples" / "door.xml").read_text()
TO = '<destination id="1" uri="239.1.1.1"/>'
FROM = '<source id="1" uri1="10.0.1.2"/>'


def telegram(com_id=1, attributes="", pd='cycle="10000"', ends=TO):
    return f'<telegram com-id="{com_id}" {attributes}><pd-parameter {pd}/>{ends}</telegram>'


def data_set(id, *elements):
    inside = "".join(f'<element name="e{n}" {item}/>' for n, item in enumerate(elements))
    return f'<data-set id="{id}">{inside}</data-set>'


def com_parameters(*items):
    return f"<com-parameter-list>{''.join(f'<com-parameter {item}/>' for item in items)}</com-parameter-list>"


def meaning(device):
    return [dataclasses.replace(item, file="", line=0) for item in device.telegrams], dict(device.datasets)


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.xml")), ids=lambda path: path.name)
def test_the_examples_are_clean(path):
    device = load(path)
    assert device.telegrams and not device.warnings and not device.errors


def declared(encoding):
    return DOOR.replace("UTF-8", encoding)


@pytest.mark.parametrize(
    ("saved", "warning"),
    [
        (DOOR.encode("utf-8-sig"), ""),
        (declared("UTF-16").encode("utf-16"), ""),
        (declared("UTF-16").encode(), ""),
        (DOOR.encode("utf-16"), ""),
        (DOOR.encode("utf-16-be"), ""),
        (DOOR.encode("utf-32"), ""),
        (declared("ISO-8859-1").encode("latin-1"), ""),
        (DOOR.encode("latin-1"), "0xb0 is not UTF-8"),
        (declared("ISO-8859-1").encode(), "but is UTF-8"),
        (DOOR.replace("\n", "\r\n").encode(), ""),
        (b"\n \n" + DOOR.encode() + b"\x1a", ""),
        (DOOR.replace('"', "'").encode(), ""),
        (DOOR.replace("<device", '<!DOCTYPE device><device xmlns="urn:x"').encode(), ""),
        (re.sub(r"<(/?)(?=\w)", r"<\1t:", DOOR).replace("type=", 'xmlns:t="urn:x" t:type=').encode(), ""),
        (re.sub(r'</?[\w-]+|[\w-]+=|"(on|zero|sink)"', lambda word: word[0].upper(), DOOR).encode(), ""),
        (DOOR.replace("BOOL8", "bool8").encode(), ""),
        (re.sub(r'="([\d.]+)"', r' = " \1 "', DOOR).encode(), ""),
        (DOOR.replace("239.1.1.1", "239.001.001.001").encode(), ""),
        (DOOR.replace('com-id="2001"', 'com-id="0x7D1"').encode(), "as 0 by TCNOpen"),
    ],
    ids=lambda value: "",
)
def test_a_file_means_the_same_however_it_was_saved(tmp_path, saved, warning):
    (tmp_path / "saved.xml").write_bytes(saved)
    device = load(tmp_path / "saved.xml")
    assert meaning(device) == meaning(load(ROOT / "examples" / "door.xml"))
    assert [warning in problem.message for problem in device.warnings] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty or cut short"),
        (b"<trdp-config/>", ":1: the root element is <trdp-config>"),
        (b"<device>\n<debug></device>", ":2: mismatched tag"),
        (b"<device type=a/>", "quote every value"),
        (b'<device type="a" TYPE="b"/>', "type twice"),
        (b'<!DOCTYPE device [<!ENTITY a "b">]><device type="&a;"/>', "DOCTYPE"),
        (b'<!DOCTYPE device SYSTEM "other.dtd"><device/>', "DOCTYPE"),
        (b'<?xml version="1.0" encoding="punycode"?><device/>', "encoding punycode is unknown"),
        (b"\xff\xfe<\0d", "not utf-16 text"),
        (b"<a>" * (_xml.MAX_XML_DEPTH + 1), "nest deeper"),
    ],
)
def test_what_is_no_device_description_is_refused_with_the_reason(tmp_path, content, message):
    (tmp_path / "bad.xml").write_bytes(content)
    with pytest.raises(ConfigError, match=message):
        load(tmp_path / "bad.xml")


def test_a_file_has_limits(tmp_path, monkeypatch, xml):
    path = tmp_path / "large.xml"
    with pytest.raises(ConfigError, match="No such file"):
        load(path)
    with path.open("wb") as stream:
        stream.truncate(_xml.MAX_FILE_BYTES + 1)
    with pytest.raises(ConfigError, match="larger than 32 MiB"):
        load(path)
    warnings = load(xml("<odd/>" * (_xml.MAX_PROBLEMS + 2))).warnings
    assert len(warnings) == _xml.MAX_PROBLEMS + 1 and "2 more warnings" in warnings[-1].message
    long = "n" * (_schema.MAX_VALUE_LENGTH + 1)
    assert "shorten it" in load(xml(telegram(1, f'name="{long}"'))).errors[0].message
    monkeypatch.setattr(_xml, "MAX_NODES", 4)
    load(xml())
    with pytest.raises(ConfigError, match="more than 4 XML elements"):
        load(xml("<trdp-process/>"))


def test_a_telegram_inherits_what_it_does_not_say(xml):
    device = load(
        xml(
            '<trdp-process vlan-id="20" cycle-time="5000"/><md-com-parameter protocol="TCP" udp-port="9"/>'
            '<pd-com-parameter timeout-value="300000" validity-behavior="keep" qos="4" ttl="9" port="20548"/>'
            + telegram(1, pd='cycle="10000" timeout="0"')
            + telegram(
                2, 'com-parameter-id="3"', 'cycle="0" timeout="7" validity-behavior="zero" redundant="2"'
            )
            + telegram(3, pd='cycle="1" timeout="4294967295"')
            + f'<telegram com-id="4">{TO}</telegram>'
            + '<telegram com-id="5"><md-parameter reply-timeout="2000000"/></telegram>'
            + '<telegram com-id="6"><md-parameter protocol="UDP"/></telegram>',
            more=com_parameters('id="3" qos="0" vlan="10" tsn="on"'),
        )
    )
    first, second, third, fourth, fifth, sixth = device.telegrams
    assert (first.timeout, first.timeout_behavior, first.qos, first.ttl, first.vlan) == (
        0.3,
        "keep",
        4,
        9,
        20,
    )
    assert (second.timeout, second.timeout_behavior, second.qos, second.vlan) == (7e-6, "zero", 0, 10)
    assert (second.cycle, second.tsn, second.redundancy_group, first.tsn) == (None, True, 2, False)
    assert (third.timeout, fourth.cycle) == (None, 0.005)
    assert (fifth.kind, fifth.transport, fifth.timeout, fifth.qos) == ("md", "tcp", 2, 3)
    assert (sixth.transport, sixth.timeout) == ("udp", 5)
    assert (first.interface.port, first.interface.md_port) == (20548, 9)


@pytest.mark.parametrize(
    ("attributes", "ends", "sends", "receives"),
    [
        ("", TO, True, False),
        ("", FROM, False, True),
        ("", FROM + TO, True, True),
        ('type="sink"', FROM + TO, False, True),
        ('type="source"', FROM + TO, True, False),
        ("", '<source uri1="10.0.1.1"/>' + TO, True, False),
        ("", FROM + '<destination uri="10.0.1.1"/>', False, True),
        ("", '<source uri1="239.1.1.1"/>', False, True),
    ],
)
def test_direction(xml, attributes, ends, sends, receives):
    device = load(xml(telegram(1, attributes, ends=ends)))
    assert (device.telegram(1).sends, device.telegram(1).receives) == (sends, receives)
    peer = device.peer().telegram(1)
    assert (peer.sends, peer.receives) == (receives, sends)
    if peer.sends:
        assert [end.host for end in peer.destinations] == ["239.1.1.1" if "239" in ends else "10.0.1.1"]


SAFE = '<sdt-parameter smi1="7" udv="258" rx-period="10" tx-period="20"/>'


def test_sdt_parameters_and_mapped_devices(xml):
    ends = (
        f'<source id="1" uri1="app@10.0.1.2" uri2="10.0.1.3">{SAFE}</source>'
        '<destination id="2" uri="239.1.1.1">'
        '<sdtv4-parameter smi1="8" udv-main="3" rx-period="5" tx-period="5" safe-func-id="9"/></destination>'
    )
    mapped = (
        '<mapped-device-list><mapped-device host-name="door2">'
        '<mapped-bus-interface name="eth0" host-ip="10.0.1.9">'
        '<mapped-telegram com-id="1"><mapped-source id="1" uri1="10.0.1.8"><mapped-sdt-parameter smi1="70"/>'
        "</mapped-source></mapped-telegram></mapped-bus-interface></mapped-device></mapped-device-list>"
    )
    device = load(xml(telegram(ends=ends), more=mapped))
    (source,), (destination,) = device.telegram(1).sources, device.telegram(1).destinations
    assert (source.user, source.host, source.redundant_host) == ("app", "10.0.1.2", "10.0.1.3")
    sdt = source.sdt
    assert (sdt.protocol, sdt.udv_main, sdt.udv_sub, sdt.tx_period, sdt.cm_thr) == (2, 1, 2, 0.02, 43)
    assert (destination.sdt.protocol, destination.sdt.safe_func_id, destination.sdt.cm_thr) == (4, 9, None)
    peer = device.peer().telegram(1)
    assert (peer.destinations[0].sdt, peer.sources[0].sdt) == (source.sdt, destination.sdt)
    other = device.mapped("door2")
    assert (other.host_name, other.telegram(1).interface.host_ip) == ("door2", "10.0.1.9")
    assert (other.telegram(1).sources[0].host, other.telegram(1).sdt.smi1) == ("10.0.1.8", 70)
    assert other.telegram(1).destinations == (destination,) and not device.warnings
    with pytest.raises(ConfigError, match="did you mean door2"):
        device.mapped("door3")


USES = 'data-set-id="1000"'


@pytest.mark.parametrize(
    ("inside", "sets", "line", "message"),
    [
        (telegram(pd='cycle="1" timout="5"'), "", 3, "timout of <pd-parameter> .* did you mean timeout"),
        ('<telegarm com-id="1"/>', "", 3, "did you mean telegram"),
        (telegram(pd=""), "", 3, "has no cycle"),
        (telegram(pd='cycle="1" timeout=""'), "", 3, "is empty"),
        (telegram(ends='<source uri="10.0.1.2"/>'), "", 3, "read as uri1"),
        (telegram(ends=TO + FROM), "", 3, "destination before a source"),
        (telegram(ends=""), "", 3, "no source or destination"),
        (telegram(1, 'type="source"', ends=FROM), "", 3, "reversed"),
        (telegram(1, 'com-parameter-id="9"'), "", 3, "com-parameter 9, which is not defined"),
        (telegram(pd='cycle="100000"', ends=FROM), "", 3, "timeout no longer than its cycle"),
        (telegram(ends='<destination uri="grpAll.aCar"/>'), "", 3, "need a hosts file"),
        (telegram(1, 'name="a b"'), "", 3, "the schema allows only"),
        (telegram(1, 'name="a"') + telegram(2, 'name="a"'), "", 3, "also that of ComId 1"),
        (telegram() * 2, "", 3, "also on this interface"),
        (f'<telegram com-id="1" com-parameter-id="2">{TO}</telegram>', "", 3, "taken as message data"),
        ("", data_set(999, 'type="8"'), 5, "below 1000"),
        ("", data_set(1000, 'type="2" array-size="0"'), 5, "rest of the data"),
        ("", data_set(1000, 'type="8" scale="0"'), 5, "read as unscaled"),
        ("", data_set(1000, 'type="2" scale="2"'), 5, "not a number"),
        ("", data_set(1000, 'type="9"', 'type="8" offset="2"', 'type="8" offset="3"'), 5, "byte positions"),
        ("", data_set(1000, 'type="8"', 'type="8"').replace("e1", "e0"), 5, "by position: e0_2"),
        ("", data_set(1000, 'type="8"') * 2, 5, "defined again"),
    ],
    ids=lambda value: "",
)
def test_an_oddity_is_a_warning_with_file_and_line(xml, inside, sets, line, message):
    path = xml(inside, sets)
    device = load(path)
    (warning,) = device.warnings
    assert re.match(f"{path}:{line}: .*{message}", str(warning)) and not device.errors


@pytest.mark.parametrize(
    ("broken", "sets", "message"),
    [
        (telegram(pd='cycle="10ms"'), "", 'cycle="10ms" .* whole number of microseconds'),
        (telegram(pd='cycle="-5"'), "", 'cycle="-5"'),
        (telegram(pd='cycle="1" validity-behavior="hold"'), "", "give one of zero, keep"),
        (telegram(ends='<destination uri="239.1.1"/>'), "", "give an IPv4 address"),
        (telegram(ends='<pd-parameter cycle="2"/>'), "", "a second <pd-parameter>"),
        (telegram(ends='<source><sdt-parameter udv="1"/></source>'), "", "has no smi1"),
        (telegram(1, 'com-parameter-id="5"'), "", "com-parameter 5 is broken"),
        (telegram(1, USES), "", "data set 1000 is not defined"),
        (telegram(1, USES), data_set(1000, 'type="28"'), "undefined type 28"),
        (telegram(1, USES), data_set(1000, 'type="UNIT8"'), "did you mean UINT8"),
        (telegram(1, USES), data_set(1000, 'type="8" scale="0,1"'), "decimal point"),
        (telegram(1, USES), data_set(1000, 'type="8" array-size="70000"'), "from 0 to 65388"),
        (telegram(1, USES), data_set(1000, 'type="8" array-size="1433"'), "at most 1432"),
        (telegram(1, USES), data_set(1000, 'type="1001"'), "1001, which is not defined"),
        (telegram(1, USES), data_set(1000, 'type="1001"') + data_set(1001, 'type="1000"'), "contains itself"),
        (telegram(1, USES), data_set(1000, 'type="8"') + data_set(1000, 'type="9"'), "differently"),
        (
            telegram(1, USES),
            "".join(data_set(1000 + n, f'type="{1001 + n}"') for n in range(1500))
            + data_set(2500, 'type="8"'),
            f"flatten it to {MAX_DEPTH}|more errors",
        ),
        (
            telegram(1, USES),
            "".join(data_set(1000 + n, f'type="{1001 + n}" array-size="999"') for n in range(9))
            + data_set(1009, 'type="8"'),
            "no telegram carries",
        ),
    ],
    ids=lambda value: "",
)
def test_an_error_disables_only_the_telegrams_it_touches(xml, broken, sets, message):
    good = telegram(2, 'data-set-id="5000"')
    device = load(xml(broken + good, sets + data_set(5000, 'type="9"'), com_parameters('id="5" qos="8"')))
    assert any(re.search(message, error.message) for error in device.errors)
    assert device.telegram(1).error and not device.telegram(2).error
    assert device.telegram(2).dataset.size == 2


def test_an_error_in_an_interface_disables_its_telegrams(xml):
    assert "port" in load(xml('<pd-com-parameter port="x"/>' + telegram())).telegram(1).error.message


def test_merged_files_use_their_own_datasets_first_and_then_each_other_s(xml):
    one = xml(telegram(1, USES) + telegram(2, 'data-set-id="1001"'), data_set(1000, 'type="8"'))
    two = xml(telegram(3, USES), data_set(1000, 'type="9"') + data_set(1001, 'type="10"'))
    device = load(one, two, one)
    assert [item.dataset.size for item in device.telegrams] == [1, 4, 2] and not device.errors
    assert ["each file uses its own" in warning.message for warning in device.warnings] == [True]


@settings(max_examples=200, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.data())
def test_no_value_in_any_attribute_can_crash_the_reader(tmp_path, data):
    parts = re.split(r'(?<==")([^"]*)', DOOR)
    words = st.sampled_from(
        ["", "0", "2001", "2003", "-1", "1e999", "1e-99", "9" * 40, "x", "0.0.0.0", "@", "²"]
    )
    for index in data.draw(st.lists(st.sampled_from(range(5, len(parts), 2)), max_size=8)):
        parts[index] = data.draw(words)
    (tmp_path / "changed.xml").write_text("".join(parts))
    device = load(tmp_path / "changed.xml").peer()
    assert len(device.telegrams) == 2 or device.errors


def test_check_lists_sizes_and_bandwidth():
    result = run_trdp("config", "check", ROOT / "examples" / "door.xml")
    assert (result.returncode, result.stdout) == (
        0,
        "eth0 (10.0.1.1, port 17224): sends 10.1 kbit/s, receives 8.8 kbit/s\n"
        "ComId  Name         Kind  Role     Cycle  Dataset      Bytes  Bandwidth    Addresses\n"
        "2001   DoorStatus   PD    send     100ms  DoorStatus   20     10.1 kbit/s  to 239.1.1.1\n"
        "2002   DoorCommand  PD    receive  100ms  DoorCommand  3      8.8 kbit/s   to 239.1.1.2\n\n"
        "door1: 2 telegrams, 3 datasets, 0 warnings, 0 errors\n",
    )


def test_check_fails_on_errors_and_keeps_foreign_text_harmless(xml):
    path = xml(telegram(1, USES + ' name="a&#x9b;2J"'))
    result = run_trdp("config", "check", path, "--json")
    report = json.loads(result.stdout)
    assert result.returncode == 1 and [item["com_id"] for item in report["telegrams"]] == [1]
    assert (report["errors"][0]["file"], report["errors"][0]["line"], report["datasets"]) == (
        str(path),
        3,
        [],
    )
    assert "a\\x9b2J" in run_trdp("config", "check", path).stdout
    assert run_trdp("config", "check", xml(telegram(ends="")), "--strict").returncode == 1


def test_check_gives_one_json_object_even_for_a_file_that_it_refuses(tmp_path):
    (path := tmp_path / "other.xml").write_text("<other/>")
    result = run_trdp("config", "check", path, "--json")
    [report] = json_lines(result.stdout)
    assert (result.returncode, report["telegrams"], len(report["errors"])) == (1, [], 1)
