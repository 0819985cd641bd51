import os
import resource
import subprocess
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from lab import Lab
from support import limit_tests

MEMORY_CAP = 2 << 30
# A browser reserves far more than it uses, and would inherit the cap.
LIMIT_TESTS = {name for name in limit_tests() if "browser" not in name}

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


@pytest.fixture(autouse=True)
def memory_cap(request):
    """A limit that does not hold must fail its test, not the machine."""
    before = resource.getrlimit(resource.RLIMIT_DATA)
    if request.node.originalname in LIMIT_TESTS and before[0] == resource.RLIM_INFINITY:
        used = int(Path("/proc/self/statm").read_text().split()[5]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_DATA, (used + MEMORY_CAP, before[1]))
    yield
    resource.setrlimit(resource.RLIMIT_DATA, before)


@pytest.fixture
def lab():
    """Makes hosts in network namespaces, and removes them and their processes afterwards."""
    with Lab() as made:
        try:
            made.host()
        except (OSError, subprocess.CalledProcessError):
            pytest.skip("network namespaces need root and iproute2")
        yield made
