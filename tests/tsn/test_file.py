"""The schedule file and the XML device description as its list of streams."""

import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from support import ROOT
from trdp import tsn
from trdp.tsn import ScheduleError
from trdp.tsn._file import MAX_FILE_BYTES, MAX_STREAMS, MAX_VLANS

SMALLEST = 'cycle = "1ms"\n\n[[window]]\nstart = "50us"\nlength = "50us"\npcp = [7]\n'
STREAM = '[[stream]]\ncom_id = 5\nperiod = "1ms"\nsize = 8\n'
BRAKE = ROOT / "examples" / "brake-tsn.xml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_as_windows_editors_save_it(tmp_path, encoding):
    path = tmp_path / "schedule.toml"
    path.write_bytes(SMALLEST.replace("us", " µs").replace("\n", "\r\n").encode(encoding))
    assert tsn.load(path) == tsn.load(ROOT / "examples" / "ocora-1.toml")


def test_the_base_time_keeps_every_nanosecond():
    assert tsn.loads('base_time = "1797854628.000000001s"\n' + SMALLEST).base_time_ns == 1797854628000000001


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version = 2\nnew = 1\n" + SMALLEST, "version is 2, and this release reads version 1"),
        (SMALLEST.replace("length", "lenght"), "window 1: unknown key 'lenght': did you mean 'length'"),
        (SMALLEST + 'guard = "1us"', "window 1: unknown key 'guard': move it above the first"),
        ("colour = 1\n" + SMALLEST, "unknown key 'colour': the keys are version, cycle"),
        (SMALLEST.replace('"1ms"', "1000"), "cycle is 1000: write a duration with its unit"),
        (SMALLEST.replace('"1ms"', "1ms"), "not valid TOML.*line 1"),
        (SMALLEST.replace('"1ms"', '"2.000000001s"'), "cycle is 2.000000001s: give at most 2s"),
        (SMALLEST.replace('"1ms"', '"0ms"'), "cycle is 0s: give more than 0"),
        (SMALLEST.replace('start = "50us"', 'start = "-5us"'), "window 1: start: '-5us' is not a duration"),
        (SMALLEST.replace("[7]", "[128]"), "window 1: pcp is .128.*not a gate mask"),
        (SMALLEST.replace("pcp = [7]", ""), "window 1: 'pcp' is missing"),
        (SMALLEST.replace("[[window]]", "[window]"), "in double brackets"),
        ("link_speed = 100\n" + STREAM, 'link_speed is 100: write it as in "100Mb/s"'),
        (STREAM.replace("8", "1459"), r"stream 1 \(ComId 5\): size is 1459: .* 0 to 1458"),
        (STREAM + 'deadline = "2ms"', "deadline is 2ms: give at most 1ms"),
        (STREAM + "vlan = 4095", "vlan is 4095"),
        (STREAM + STREAM, "streams 1 and 2 both have ComId 5"),
        (STREAM + '[[vlan]]\nid = 10\naddress = "10.0.10.1"', "vlan 1: address .* with its prefix"),
        (STREAM + '[[vlan]]\nid = 10\nname = "a; reboot"', "vlan 1: name is"),
        pytest.param("a = " + "[" * 5000, "nested too deeply", id="nested"),
        pytest.param(STREAM * (MAX_STREAMS + 1), f"the most is {MAX_STREAMS}", id="streams"),
        pytest.param(STREAM + "[[vlan]]\nid = 1\n" * (MAX_VLANS + 1), f"the most is {MAX_VLANS}", id="vlans"),
        pytest.param("#" * (MAX_FILE_BYTES + 1), f"larger than {MAX_FILE_BYTES} bytes", id="bytes"),
        ("\n# \udcb5s", "line 2 is not UTF-8"),
    ],
)
def test_a_bad_file_is_refused_with_the_place(tmp_path, text, message):
    path = tmp_path / "bad.toml"
    path.write_text(text, errors="surrogateescape")
    with pytest.raises(ScheduleError, match=f"^{path}: .*{message}"):
        tsn.load(path)


def test_a_missing_file():
    with pytest.raises(ScheduleError, match=r"nowhere\.toml: No such file"):
        tsn.load("nowhere.toml")


VALUES = [
    "0",
    "-1",
    "true",
    "1.5",
    "nan",
    '""',
    '"1ns"',
    '"1h"',
    "[]",
    "[[1]]",
    "{}",
    "1979-05-27",
    '"\\u0000"',
]
FULL = (
    'version = 1\nlink_speed = "1Gb/s"\nguard = "1us"\nmargin = "1us"\npath_delay = "1us"\nbase_time = "1s"\n'
    f'device = "{BRAKE}"\n{SMALLEST}{STREAM}pcp = 6\nvlan = 1\noffset = "0us"\ndeadline = "1ms"\nname = "a"\n'
    '[[vlan]]\nid = 1\nname = "v"\naddress = "10.0.0.1/8"'
).splitlines()


@given(
    st.dictionaries(
        st.sampled_from([n for n, line in enumerate(FULL) if "=" in line]),
        st.sampled_from(VALUES),
        max_size=2,
    )
)
def test_a_value_of_any_type_gives_a_plan_or_a_schedule_error(changes):
    lines = [f"{line.split('=')[0]}= {changes[n]}" if n in changes else line for n, line in enumerate(FULL)]
    with contextlib.suppress(*[ScheduleError] * bool(changes)):
        assert tsn.loads("\n".join(lines)).gates


def test_a_device_description_is_a_list_of_streams():
    streams = [(s.com_id, s.name, s.period_ns, s.size, s.pcp, s.vlan) for s in tsn.load(BRAKE).streams]
    assert streams == [(1000, "BrakeForce", 10**6, 10, 7, 10), (1001, "WheelSpeed", 2 * 10**6, 8, 7, 10)]


def test_a_schedule_file_adds_to_a_device_description(tmp_path):
    (tmp_path / "brake.xml").write_bytes(BRAKE.read_bytes())
    path = tmp_path / "schedule.toml"
    path.write_text(f'device = "brake.xml"\n{SMALLEST}[[stream]]\ncom_id = 1001\noffset = "70us"\n{STREAM}')
    schedule = tsn.load(path)
    assert {s.com_id: s.offset_ns for s in schedule.streams} == {1000: 50_001, 5: 51_000, 1001: 70_000}


def test_a_device_without_tsn_telegrams_is_refused():
    with pytest.raises(ScheduleError, match=r"door\.xml: the device sends no cyclic TSN telegram"):
        tsn.load(ROOT / "examples" / "door.xml")
