import pytest

from trdp.testing import Network


@pytest.fixture
def network():
    with Network() as made:
        yield made
