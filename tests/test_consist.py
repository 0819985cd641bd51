"""The short form of tools/consist.py, and the proof that its checks can fail."""

import json
import subprocess
import sys

import pytest

from support import ROOT

pytestmark = pytest.mark.usefixtures("lab")


def consist(*options):
    command = [sys.executable, ROOT / "tools" / "consist.py", "--json", *options]
    result = subprocess.run(command, capture_output=True, text=True)
    assert not result.stderr
    report = json.loads(result.stdout)
    assert result.returncode == bool(report["faults"])
    return report["figures"], report["faults"]


def test_everything_is_accounted_for_while_devices_are_killed():
    figures, faults = consist("--devices", "6", "--duration", "10s", "--kill-every", "2s")
    assert not faults
    assert figures["missed, by the receivers' own counters"] == 0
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
        assert figures[name] > 0


def test_a_loss_and_a_leak_are_found():
    figures, faults = consist("--devices", "4", "--duration", "4s", "--inject", "loss", "--inject", "leak")
    assert faults.keys() == {"telegrams lost", "memory grew", "descriptors grew"}
    assert all("device 1" in example for examples in faults.values() for example in examples)
    assert len(faults["telegrams lost"]) == figures["missed, by the receivers' own counters"]
