import contextlib
import logging

import pytest

from faults.devices import Device, groups_of, held
from support import eventually


@pytest.fixture
def hosts(lab, caplog):
    """Two hosts. Afterwards no descriptor, thread or group may be left, nor an internal error logged."""
    pair = lab.pair()
    before = held()
    yield pair
    eventually(lambda: not held() - before)
    assert not groups_of(pair[0]) | groups_of(pair[1])
    assert not [record for record in caplog.get_records("call") if record.levelno >= logging.ERROR]


@pytest.fixture
def device(hosts):
    """Starts device 1 or 2 in its host."""
    with contextlib.ExitStack() as stack:

        def start(number, **options):
            with hosts[number - 1].entered():
                made = Device(number, **options)
                made.host = hosts[number - 1]
                stack.enter_context(made.session)
                return made.start()

        yield start
