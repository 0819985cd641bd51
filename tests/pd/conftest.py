import pytest

import trdp
from trdp.testing import Network


@pytest.fixture
def network():
    with Network() as made:
        yield made


@pytest.fixture
def events():
    return []


@pytest.fixture
def a(network, events):
    return network.session("10.0.0.1", on_event=events.append)


@pytest.fixture
def b(network, events):
    return network.session("10.0.0.2", on_event=events.append)


@pytest.fixture
def inject(network):
    """Deliver one crafted telegram to `b`."""

    def send(sequence=0, *, source="10.0.0.9", destination="10.0.0.2", com_id=1, **fields):
        datagram = trdp.encode(trdp.Pdu(com_id=com_id, sequence=sequence, **fields))
        network.inject(datagram, source=source, destination=destination)
        network.run(0.0001)

    return send


@pytest.fixture
def taken():
    """Everything in a subscription's queue."""
    return lambda subscription: list(iter(subscription._take, None))
