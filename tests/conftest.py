import os
import subprocess

import pytest
from hypothesis import HealthCheck, settings

from lab import Lab

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"under CI a skip is a failure: {report.longrepr}"
    return report


@pytest.fixture
def lab():
    """Makes hosts in network namespaces, and removes them and their processes afterwards."""
    with Lab() as made:
        try:
            made.host()
        except (OSError, subprocess.CalledProcessError):
            pytest.skip("network namespaces need root and iproute2")
        yield made
