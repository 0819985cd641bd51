"""The report on logs whose every timestamp is known, written through the real writer."""

import csv
import gzip
import json
import re
import subprocess
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from support import need
from trdp import TrdpError
from trdp.analysis import Report, _logs, _plots, _report, _timing
from trdp.net.timing_log import TimingLog
from trdp.wire.send_time import pack_send_time

SAMPLES = Path(__file__).parent / "samples"
US, MS = 1000, 10**6
START = 1_800_000_000 * 10**9
USUAL = {"wake_up": 5, "prepare": 1, "stack": 2, "queue": 3, "network": 10, "delivery": 30}
PLAN = {
    "plane": 0,
    "format": "tsn16",
    "cycle_ns": MS,
    "offset_ns": 50 * US,
    "base_time_ns": 0,
    "mode": "thread",
}
PLAN |= {"etf_delta_ns": None, "gate_cycle_ns": None, "gate_base_time_ns": None, "windows": None}
PLAN |= {"vlan": 10, "pcp": 7}
GATE = {"gate_cycle_ns": MS, "gate_base_time_ns": 0, "windows": [(50 * US, 50 * US)]}


@pytest.fixture
def logs(tmp_path, monkeypatch):
    """A talker's and a listener's log. `delays` adds microseconds to stages of some telegrams."""

    def write(count=100, delays=None, *, name="", plan=None, lost=(), without=(), ahead=0, skew=0, **more):
        sequences, heard = more.get("sequences", range(count)), more.get("heard", range(-1, count + 1))
        now = [START + heard.start * MS + skew]
        monkeypatch.setattr("time.clock_gettime_ns", lambda _: now[0])
        monkeypatch.setattr("time.time_ns", lambda: now[0] - 37 * 10**9)
        paths = tmp_path / f"{name}talker.jsonl", tmp_path / f"{name}listener.jsonl"
        talker, listener = (TimingLog(path, pytest.fail) for path in paths)
        talker.stream(1000, **PLAN | (plan or {}))
        for slot, sequence in enumerate(sequences):
            start = START + slot * MS
            at = [start + (50 - ahead) * US]
            for stage, usual in USUAL.items():
                at.append(at[-1] + (usual + (delays or {}).get(slot, {}).get(stage, 0)) * US)
            # The kernel's stamps may overtake the record of the send call.
            if "scheduler" not in without:
                talker.stamped(1000, sequence, 0, "scheduler", at[3], "software")
            talker.sent(1000, sequence, 0, start, start + 50 * US, *at[:3], None)
            if slot in more.get("failed", ()):
                talker.failed(1000, sequence, 0, "missed")
                continue
            if "transmit" not in without:
                talker.stamped(1000, sequence, 0, "transmit", at[4], "hardware")
            if slot in heard and slot not in lost:
                data = pack_send_time(at[2] - 37 * 10**9)
                sender = more.get("sender", "10.0.1.1")
                listener.received(1000, sequence, sender, 0, at[5] + skew, "software", at[6] + skew, data)
        now[0] = START + heard.stop * MS + skew
        talker.close(), listener.close()
        return paths

    return write


def test_the_three_quantities_of_ocora_with_percentiles_and_an_outlier_that_is_not_folded(logs, report):
    stream = report(*logs(1000, {7: {"queue": 3000}} | {n: {"network": 9} for n in range(100, 120)}))
    latency = stream["latency"]
    assert [latency[f"{key}_ns"] for key in ("min", "p50", "p99", "max")] == [71000, 71000, 80000, 3071000]
    assert latency["mean_ns"] == 74180 and stream["jitter"]["max_ns"] == 3071000 - 74180
    assert stream["application_latency"]["max_ns"] == 56 * US
    assert {name: row["p50_ns"] // US for name, row in stream["stages"].items()} == USUAL
    assert stream["timestamp_sources"] == {"transmit": ["hardware"], "receive": ["software"]}
    assert (stream["sent"], stream["received"], stream["lost"], stream["late"]) == (1000, 1000, 0, 1)


@pytest.mark.parametrize("stage", list(USUAL)[:-1])
def test_a_delay_is_found_at_its_stage_and_with_its_size(logs, report, stage):
    stream = report(*logs(delays={40: {stage: 8}}), "--deadline", "75us")
    late = {
        "sequence": 40,
        "latency_ns": 79 * US,
        "missed_window": False,
        "stage": stage,
        "excess_ns": 8 * US,
    }
    assert stream["late_telegrams"] == [late]


def test_a_delay_of_every_telegram_is_blamed_on_its_stage_too(logs, report):
    stream = report(*logs(delays={n: {"queue": 2000, "wake_up": n % 7} for n in range(100)}))
    assert stream["late_by_stage"] == {"queue": 100}


def test_a_late_wake_up_that_misses_the_gate_is_not_blamed_on_the_queue(logs, report):
    delays = {3: {"wake_up": 60, "queue": 930}, 5: {"queue": 990}, 9: {"network": 200}}
    stream = report(*logs(delays=delays, plan=GATE))
    found = {late["sequence"]: (late["stage"], late["excess_ns"]) for late in stream["late_telegrams"]}
    assert found == {3: ("wake_up", 60 * US), 5: ("queue", 990 * US)} and stream["missed_window"] == 2


def test_a_sender_that_wakes_before_the_interval_is_on_time_and_one_not_held_is_early(logs, report):
    held = {n: {"queue": 295} for n in range(1, 100)}
    stream = report(*logs(delays=held, ahead=300, plan=GATE | {"mode": "kernel"}))
    assert (stream["late"], stream["early"], stream["application_latency"]["max_ns"]) == (0, 1, -244 * US)


def test_windows_that_touch_across_the_end_of_the_cycle_are_one(logs, report):
    gate = GATE | {"gate_base_time_ns": 55 * US, "windows": [(0, 20 * US), (980 * US, 20 * US)]}
    assert [
        late["sequence"] for late in report(*logs(delays={2: {"queue": 15}}, plan=gate))["late_telegrams"]
    ] == [2]


def test_missing_timestamps_are_counted_and_never_zero(logs, report):
    stream = report(*logs(delays={4: {"queue": 2000}}, without=["transmit"]))
    assert stream["missing_timestamps"] == {"transmit": 100}
    assert stream["stages"]["queue"] is stream["stages"]["network"] is None
    assert stream["late_by_stage"] == {"queue+network": 1}


def test_where_the_nic_launches_only_its_own_timestamp_is_the_departure(tmp_path, report):
    log = TimingLog(tmp_path / "a", pytest.fail)
    log.stream(1, **PLAN | {"mode": "nic", "etf_delta_ns": 500 * US})
    for n in (0, 1):
        log.sent(1, n, 0, START, START, *[START - MS] * 3, None)
        log.stamped(1, n, 0, "transmit", START - 500 * US, "software")
    log.stamped(1, 0, 0, "transmit", START + 450, "hardware")
    log.close()
    stream = report(tmp_path / "a")
    assert (stream["latency"]["min_ns"], stream["early"], stream["missing_timestamps"]["transmit"]) == (
        450,
        0,
        1,
    )


def test_loss_has_its_reasons_at_either_end_of_the_run_too(logs, report):
    stream = report(*logs(lost=[0, 50, 99], failed=[20]))
    assert stream["lost_by_reason"] == {"not_received": 3, "missed": 1}
    nothing = report(*logs(name="none", lost=range(100)))
    assert (nothing["received"], nothing["lost"], nothing["latency"]) == (0, 100, None)


def test_what_was_sent_before_or_after_the_listener_ran_is_not_lost(logs, report):
    stream = report(*logs(heard=range(30, 60), lost=[40]))
    assert (stream["received"], stream["lost"], stream["unobserved"]) == (29, 1, 70)


def test_a_counter_that_wraps_and_restarts_is_matched_by_time(logs, report):
    sequences = [2**32 - 2, 2**32 - 1, *range(49), *range(49)]
    talker, listener = logs(sequences=sequences, lost=[10], delays={70: {"stack": 1500}})
    stream = report(talker, listener)
    assert (stream["lost"], stream["duplicates"], stream["latency"]["max_ns"]) == (1, 0, 1571 * US)
    assert stream["late_by_stage"] == {"stack": 1} and report(listener)["lost"] == 1


def test_either_log_alone_says_what_it_measures(logs, report):
    talker, listener = logs()
    for path, ends, latency in (
        (talker, ("interval_start", "transmit"), 61),
        (listener, ("send_time", "receive"), 15),
    ):
        stream = report(path)
        assert (stream["latency_from"], stream["latency_to"], stream["latency"]["max_ns"]) == (
            *ends,
            latency * US,
        )


def test_a_telegram_taken_from_the_other_plane_is_not_lost(tmp_path, monkeypatch):
    now = [START - MS]
    monkeypatch.setattr("time.clock_gettime_ns", lambda _: now[0])
    talker, listener = (TimingLog(tmp_path / name, pytest.fail) for name in "ab")
    for n in range(10):
        for plane in (0, 1):
            talker.sent(1, n, plane, *[START + n * MS] * 5, None)
        if n != 5:
            listener.received(1, n, f"10.0.{n % 2}.1", n % 2, START + n * MS + US, "software", None, b"")
    now[0] = START + 20 * MS
    talker.close(), listener.close()
    (run,) = Report([tmp_path / "a", tmp_path / "b"]).to_dict()["runs"]
    assert [(s["received"], s["other_plane"], s["lost"]) for s in run["streams"]] == [(5, 4, 1), (4, 5, 1)]
    (run,) = Report(tmp_path / "b").to_dict()["runs"]
    assert [stream["lost"] for stream in run["streams"]] == [1, 1]


def test_two_senders_of_one_com_id_are_told_apart(logs, tmp_path):
    a, heard = logs(name="a")
    b, more = logs(name="b", sender="10.0.1.3", ahead=-400)
    heard.write_text(heard.read_text() + more.read_text().partition("\n")[2])
    streams = Report([b, a, heard]).to_dict()["runs"][0]["streams"]
    assert {s["source"]: s["sender_log"] for s in streams} == {"10.0.1.1": str(a), "10.0.1.3": str(b)}


@pytest.mark.parametrize(("skew", "words"), [(-MS, "before it was sent"), (37 * 10**9, "TAI")])
def test_clocks_that_disagree_are_named_and_pass_no_latency_threshold(logs, cli, skew, words):
    status, out, err = cli("report", *logs(skew=skew, lost=[99]), "--max-latency", "100s")
    assert status == 1 and words in err and "1 lost" in out


@pytest.mark.parametrize(
    ("option", "passes", "fails"),
    [("latency", "2071us", "2070us"), ("jitter", "2ms", "1ms"), ("loss", 1, 0), ("late", 1, 0)],
)
def test_thresholds_set_the_exit_status(logs, cli, option, passes, fails):
    paths = logs(delays={5: {"queue": 2000}}, lost=[9])
    assert cli("report", *paths, f"--max-{option}", passes)[0] == 0
    status, _, err = cli("report", *paths, f"--max-{option}", fails)
    assert status == 1 and "failed: ComId 1000" in err


def test_a_threshold_that_the_logs_cannot_vouch_for_fails(logs):
    talker, listener = logs()
    assert (
        "unknown" in Report(talker).check(max_loss=0)[0]
        and "unknown" in Report(listener).check(max_late=0)[0]
    )


def test_a_log_cut_anywhere_or_with_a_bad_line_gives_its_whole_records(logs, cli, report):
    talker, listener = logs()
    lines = listener.read_text().splitlines(keepends=True)
    long = "x" * (_logs.MAX_LINE + 1) + "\n"
    listener.write_text(
        "".join([*lines[:20], '{"record":"received"}\n', long, *lines[20:51], lines[51][:-30]])
    )
    stream = report(talker, listener)
    assert (stream["received"], stream["lost"]) == (50, 0)
    err = cli("report", talker, listener)[2]
    assert "is cut off" in err and "unreadable lines left out, from line 21" in err


@pytest.mark.parametrize(
    "encode",
    [lambda t: t.encode("utf-8-sig"), lambda t: t.encode("utf-16"), lambda t: gzip.compress(t.encode())],
)
def test_a_log_may_have_been_through_an_editor_or_gzip(logs, report, encode):
    talker, listener = logs()
    expected = report(talker, listener)
    talker.write_bytes(encode(talker.read_text().replace("\n", "\r\n")))
    assert report(talker, listener) == expected


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "is empty"),
        ("a,b\n", "not a timing log"),
        ('{"format":"trdp-timing-log","version":2}', "newer trdp"),
    ],
)
def test_another_file_is_refused(cli, tmp_path, content, words):
    (tmp_path / "a").write_text(content)
    status, _, err = cli("report", tmp_path / "a")
    assert status == 1 and words in err


def test_an_output_never_replaces_a_log(logs, cli):
    talker, listener = logs()
    before = talker.read_text()
    assert cli("report", "--html", talker, listener)[0] == 2 and talker.read_text() == before


@settings(max_examples=150, suppress_health_check=list(HealthCheck))
@given(st.data())
def test_no_value_in_a_log_breaks_the_report(tmp_path, data):
    values = st.sampled_from([None, 0, -1, 1, 2**62 - 1, 1 - 2**62, 2**70, 0.5, "x", "", [], [[0, 0]], {}])
    paths = []
    for name in ("talker.jsonl", "listener.jsonl"):
        records = [json.loads(line) for line in (SAMPLES / name).read_text().splitlines()[:12]]
        for _ in range(3):
            record = data.draw(st.sampled_from(records))
            record[data.draw(st.sampled_from(list(record)))] = data.draw(values)
        paths.append(tmp_path / name)
        paths[-1].write_text("".join(json.dumps(record) + "\n" for record in records))
    try:
        made = Report(paths)
    except TrdpError:
        return
    assert "ComId" in made.text() and json.dumps(made.to_dict(), allow_nan=False)


@pytest.mark.parametrize(
    ("limit", "words"), [("RECORDS", "records"), ("STREAMS", "streams"), ("PLANS", "descriptions")]
)
def test_a_log_beyond_a_limit_is_refused_with_a_remedy(tmp_path, cli, monkeypatch, limit, words):
    monkeypatch.setattr(_logs, f"MAX_{limit}", 3)
    log = TimingLog(tmp_path / "a", pytest.fail)
    for n in range(4):
        log.stream(n * (limit == "STREAMS"), **PLAN)
    log.close()
    assert f"more than 3 {words}" in cli("report", tmp_path / "a")[2]


def test_reasons_beyond_the_limit_are_lumped_together(tmp_path, report):
    log = TimingLog(tmp_path / "a", pytest.fail)
    for n in range(_logs.MAX_WORDS + 2):
        log.sent(1, n, 0, START, START, START, START, START, f"reason {n}")
    log.close()
    assert report(tmp_path / "a")["lost_by_reason"]["other"] == 2


def test_the_csv_has_every_late_telegram_where_the_json_has_the_worst(logs, report, tmp_path):
    count = _timing.MAX_LATE_LISTED + 1
    paths = logs(count + 1, {n: {"network": 1000 + n} for n in range(count)}, lost=[count])
    stream = report(*paths, "--csv", tmp_path / "a.csv")
    assert (stream["late"], len(stream["late_telegrams"]), stream["late_telegrams"][-1]["sequence"]) == (
        count,
        count - 1,
        1,
    )
    *late, lost = csv.DictReader((tmp_path / "a.csv").read_text().splitlines())
    assert {row["late_stage"] for row in late} == {"network"} and late[0]["call_ns"] == str(START + 56 * US)
    assert (lost["receive_ns"], lost["latency_ns"], lost["lost"]) == ("", "", "not_received")


def test_logs_made_by_version_1_still_give_the_same_report(cli):
    assert (
        cli("report", SAMPLES / "talker.jsonl", SAMPLES / "listener.jsonl")[1]
        == (SAMPLES / "report.txt").read_text()
    )


def test_thinning_a_long_series_keeps_its_outliers():
    values = np.ones(100_000)
    values[[5, 77_777]] = 9, -9
    shown = _plots._thinned(values, np.ones(len(values), bool))
    assert len(shown) < 5000 and {5, 77_777} <= set(shown)


def has_colour(image, colour):
    pixels = matplotlib.image.imread(image)[..., :3] * 255
    return bool((np.abs(pixels - list(bytes.fromhex(colour[1:]))).max(axis=-1) < 4).any())


def test_the_picture_shows_the_gate_and_marks_only_late_telegrams(logs, cli, tmp_path):
    for name, delays in (("good", {}), ("late", {5: {"queue": 990}})):
        assert cli("report", *logs(delays=delays, name=name, plan=GATE), "--png", tmp_path / "a.png")[0] == 0
        assert has_colour(tmp_path / "a.png", _plots._WINDOW)
        assert has_colour(tmp_path / "a.png", _plots._LATE) == bool(delays)


def test_the_page_compares_runs_in_a_real_browser_and_names_stay_text(logs, cli, tmp_path, monkeypatch):
    need("chromium")
    monkeypatch.setattr(_report, "MAX_PLOTS", 1)
    name = "<script>document.title='run'</script>$\\x$"
    runs = "--run", name, *logs(delays={5: {"queue": 990}}, plan=GATE), "--run", "idle", *logs(name="b")
    status, out, _ = cli("report", *runs, "--html", tmp_path / "a.html")
    assert status == 0 and re.search(r"idle +1000 +71.0us +71.0us +71.0us +0ns +0 +0", out)
    assert not re.search(r'(src|href)="(?!data:)', (tmp_path / "a.html").read_text())
    flags = "headless no-sandbox disable-gpu disable-quic no-first-run disable-background-networking"
    flags += f" disable-component-update disable-sync user-data-dir={tmp_path}/profile window-size=1280,1400"
    flags += f" dump-dom screenshot={tmp_path}/a.png"
    command = ["chromium", *(f"--{flag}" for flag in flags.split()), (tmp_path / "a.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=100).stdout
    assert "<title>TRDP timing report</title>" in dom and "<script>" not in dom
    assert "caused by: 1 queue" in dom and "Only the first 1 streams have plots" in dom
    assert has_colour(tmp_path / "a.png", _plots._WINDOW) and has_colour(tmp_path / "a.png", _plots._LATE)


def test_the_comparison_plot_has_a_limit(logs, monkeypatch):
    monkeypatch.setattr(_report, "MAX_COMPARED", 2)
    paths = logs(3)
    three = Report(dict.fromkeys("abc", paths))
    assert three.png() == Report(dict.fromkeys("ab", paths)).png() and "\n  c " in three.text()
