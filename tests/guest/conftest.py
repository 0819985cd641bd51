"""Tests that need taprio, etf, mqprio and 802.1Q. Run them with tools/guest-kernel.

The guest's clock counts instructions, so these tests may assert microseconds. Starting a process there is
costly: they call the command line in this one.
"""

import contextlib
import signal
from pathlib import Path
from types import SimpleNamespace

import pytest

from guest.rig import Rig
from lab import Lab
from trdp.cli.main import main


@pytest.fixture(scope="session")
def hosts():
    # The tests set the clock, which is no business of a real machine.
    if not Path("/run/busybox").exists():
        pytest.skip("run these with tools/guest-kernel")
    with Lab() as lab:
        pair = lab.host(), lab.host()
        for host in pair:
            # IPv6 would chatter on the link.
            with host.entered():
                Path("/proc/sys/net/ipv6/conf/default/disable_ipv6").write_text("1")
        lab.link(*pair, queues=4)
        yield pair


@pytest.fixture
def rig(hosts):
    with hosts[0].entered(), contextlib.ExitStack() as stack:
        made = Rig(*hosts, stack)
        stack.callback(made.reset)
        yield made


@pytest.fixture
def trdp(capsys):
    """Runs the command line."""

    def run(*arguments, status=0):
        handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
        capsys.readouterr()
        try:
            ended = main([str(argument) for argument in arguments])
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
        out, err = capsys.readouterr()
        assert ended == status, err
        return SimpleNamespace(out=out, err=err)

    return run
