"""Small helpers that many tests share."""

import json
import re
import shutil
import subprocess
import time
from pathlib import Path

import pytest

from lab import TRDP

ROOT = Path(__file__).parent.parent
VECTORS = ROOT / "tests" / "vectors"


def vectors(name):
    return json.loads((VECTORS / f"{name}.json").read_text())


def vector(file, name):
    return bytes.fromhex(next(item["hex"] for item in vectors(file) if item["name"] == name))


def limit_tests():
    """The tests that docs/limits.md names."""
    return set(re.findall(r"`(test_\w+)`", (ROOT / "docs" / "limits.md").read_text()))


def need(*programs):
    for program in programs:
        if not shutil.which(program):
            pytest.skip(f"{program} is not installed")


def run_trdp(*arguments, **options):
    return subprocess.run(
        [*TRDP, *map(str, arguments)], capture_output=True, text=True, timeout=60, **options
    )


def json_lines(text, event=None):
    objects = [json.loads(line) for line in text.splitlines()]
    return [item for item in objects if event in (None, item.get("event"))]


def eventually(condition, timeout=10.0):
    """Wait for something that must happen; the limit is generous because it measures nothing."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never became true"
        time.sleep(0.005)
    return result
