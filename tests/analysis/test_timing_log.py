import os
import threading

import pytest

from support import eventually, json_lines
from trdp import ParameterError
from trdp.cli._latency import Latency
from trdp.net import timing_log
from trdp.net.timing_log import TimingLog
from trdp.wire.send_time import pack_send_time

NOW = 1_800_000_000 * 10**9


def test_records_reach_the_disk_before_the_log_is_closed_and_missing_stays_null(tmp_path):
    log = TimingLog(tmp_path / "log", pytest.fail)
    log.received(7, 1, 0x0A000001, 0, None, None, NOW, b"0123456789")
    eventually(lambda: (tmp_path / "log").read_text().count("\n") == 2)
    log.close()
    header, record, end = json_lines((tmp_path / "log").read_text())
    assert (header["format"], header["version"], end["record"]) == ("trdp-timing-log", 1, "end")
    assert (record["sender"], record["receive_ns"], record["program_ns"]) == ("10.0.0.1", None, NOW)
    assert (record["size"], record["head"]) == (10, b"01234567".hex())


def test_an_existing_file_is_kept(tmp_path):
    (tmp_path / "log").write_text("yesterday")
    with pytest.raises(ParameterError, match="exists already"):
        TimingLog(tmp_path / "log", pytest.fail)
    assert (tmp_path / "log").read_text() == "yesterday"


def test_a_full_disk_is_reported_once_and_callers_go_on():
    errors = []
    log = TimingLog("/dev/full", errors.append)
    eventually(lambda: errors)
    before = log.dropped
    log.skipped(1, 1, NOW)
    log.close()
    assert len(errors) == 1 and "No space left" in errors[0]
    assert log.dropped == before + 1


def test_a_stalled_disk_blocks_no_caller_and_every_drop_is_counted(tmp_path, monkeypatch):
    monkeypatch.setattr(timing_log, "MAX_CLOSE_SECONDS", 0.01)
    os.mkfifo(tmp_path / "pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)) as pipe:
        errors = []
        log = TimingLog(tmp_path / "pipe", errors.append)
        total = timing_log.MAX_QUEUED + 5000
        threads = [
            threading.Thread(target=lambda: [log.skipped(1, 1, 0) for _ in range(total // 2)]) for _ in "ab"
        ]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        log.close()
        assert "does not answer" in errors[0]
        os.set_blocking(pipe.fileno(), True)
        records = json_lines(pipe.read())[1:]
    assert sum(r["count"] for r in records if r["record"] == "dropped") == log.dropped > 0
    assert sum(r["record"] == "skipped" for r in records) + log.dropped == total


def test_live_latency_and_jitter():
    latency = Latency()
    assert latency.add(pack_send_time(NOW), NOW + 40_000) == {"latency_ns": 40_000, "jitter_ns": 0}
    assert latency.add(pack_send_time(NOW), NOW + 60_000) == {"latency_ns": 60_000, "jitter_ns": 10_000}
    assert [latency.add(data, NOW) for data in (b"", bytes(8), b"some text")] == [{}] * 3
    assert latency.text() == (
        "latency min 40.0us, mean 50.0us, max 60.0us; jitter 10.0us rms, 10.0us worst; 3 without a send time"
    )


@pytest.mark.parametrize(
    ("offset", "words"), [(-5000, "before it was sent"), (37 * 10**9, "TAI"), (5 * 10**9, "took 5.000 s")]
)
def test_clocks_that_evidently_disagree_are_named(offset, words):
    latency = Latency()
    assert latency.add(pack_send_time(NOW), NOW + offset)["clocks_disagree"]
    assert latency.summary()["clocks_disagree"] and words in latency.text()
