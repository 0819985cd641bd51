from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from trdp import ParameterError
from trdp._units import format_duration, parse_duration, printable, to_ns


@pytest.mark.parametrize(
    ("text", "ns"), [("50us", 50_000), ("0.1s", 10**8), ("1.000000001s", 10**9 + 1), (" 2 min", 120 * 10**9)]
)
def test_durations_are_parsed_exactly(text, ns):
    assert parse_duration(text) == ns


@pytest.mark.parametrize("text", ["", "10", "-1ms", "1e3s", "nans", "0.5ns", "9999999999999h", "1 fortnight"])
def test_what_is_no_duration_is_refused(text):
    with pytest.raises(ParameterError):
        parse_duration(text)


@given(st.integers(0, 2**62 - 1))
def test_a_formatted_duration_reads_back(ns):
    assert parse_duration(format_duration(ns)) == ns


def test_seconds_and_timedelta_agree():
    assert to_ns(50e-6, "offset") == to_ns(timedelta(microseconds=50), "offset") == 50_000


@pytest.mark.parametrize("value", [-1, float("nan"), float("inf"), 1e300, "10ms", True, None])
def test_a_bad_duration_is_refused_by_name(value):
    with pytest.raises(ParameterError, match="cycle is"):
        to_ns(value, "cycle")


def test_foreign_text_cannot_drive_a_terminal():
    assert printable("a\x1b[2J\nü") == "a\\x1b[2J\\nü"
