"""The short form of tools/consist.py, and the proof that its checks can fail."""

import argparse
import copy
import json
import subprocess
import sys

import consist
from consist_ledger import SECOND, Ledger
from support import ROOT

# Device 3 is never killed. Each edit of its journal must be found, as this fault.
FORGERIES = [
    ("got", lambda lines: lines + lines[-1:], "telegrams delivered twice"),
    ("got", lambda lines: [*lines, (0, 1001, 0, 0, 0)], "telegrams never sent"),
    ("sent", lambda lines: [(*line[:2], line[2] + 1) for line in lines], "wrong send counters"),
    ("safe", lambda lines: [*lines, (0, 2002, 99, 0, 0)], "safe payloads never sent"),
    ("safe", lambda lines: lines + lines[-1:], "safe payloads repeated or out of order"),
    ("safe", lambda lines: [], "SDT channels that did not recover"),
    ("served", lambda lines: lines * 2, "requests served twice"),
    ("ended", lambda lines: lines[:-1], "calls unaccounted for"),
    ("event", lambda lines: [*lines, (0, "send_failed", 1003)], "events without a cause"),
    ("event", lambda lines: [], "outages not reported"),
]


def faults_after(ledger, word, edit):
    lives = copy.deepcopy(ledger.lives)
    entries = lives[3][0].entries
    entries[word] = edit(entries[word])
    forged = Ledger(ledger.plan, lives, ledger.wire, ledger.start_ns, ledger.end_ns, ledger.stalls)
    forged.settle()
    return list(forged.faults)


def test_everything_is_accounted_for_while_devices_are_killed(lab, tmp_path):
    options = argparse.Namespace(devices=6, duration=10 * SECOND, kill_every=3 * SECOND, seed=1, inject=[])
    ledger = consist.run(options, tmp_path)
    assert not ledger.faults
    assert ledger.figures["missed, by the receivers' own counters"] == 0
    for name in (
        "kills",
        "deliveries",
        "not delivered: the receiver was down",
        "calls answered",
        "calls failed: the replier was down",
        "safe payloads released",
        "timeout events: the sender was down",
        "sdt_lost events: the sender was down",
    ):
        assert ledger.figures[name] > 0
    for word, edit, fault in FORGERIES:
        assert faults_after(ledger, word, edit) == [fault]


def test_a_loss_and_a_leak_are_found(lab):
    options = "--devices", "4", "--duration", "4s", "--inject", "loss", "--inject", "leak", "--json"
    result = subprocess.run(
        [sys.executable, ROOT / "tools/consist.py", *options], capture_output=True, text=True
    )
    assert (result.returncode, result.stderr) == (1, "")
    report = json.loads(result.stdout)
    faults = report["faults"]
    assert faults.keys() == {"telegrams lost", "memory grew", "descriptors grew"}
    assert all("device 1" in example for examples in faults.values() for example in examples)
    assert len(faults["telegrams lost"]) == report["figures"]["missed, by the receivers' own counters"]
