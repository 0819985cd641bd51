"""Our counterpart of trdp-pd-test against itself, and against peers that get it wrong."""

import pytest

import trdp
from interop import PASS, verdict
from pd_patterns import PATTERNS, STEP, Counterpart
from support import eventually
from trdp.testing import Network

A, B, GROUP = "10.0.1.1", "10.0.1.2", "239.2.24.1"
ROLES = [(pattern, we_start) for pattern in PATTERNS for we_start in (True, False)]


def failures(end, steps=5):
    results = {(item.com_id, we_start): verdict(end.check, item, we_start, steps) for item, we_start in ROLES}
    return {role: result for role, result in results.items() if result != PASS}


def run(network, *ends, meddle=lambda: None):
    for _ in range(10):
        for end in ends:
            end.step()
        meddle()
        network.run(STEP)


@pytest.fixture
def network():
    with Network() as made:
        yield made


def test_all_rows_pass_between_two_namespaces(lab):
    first, second = lab.pair()
    with first.entered(), trdp.Session(A) as a:
        ours = Counterpart(a, B, GROUP)
        with second.entered(), trdp.Session(B) as b:
            theirs = Counterpart(b, A, GROUP)

            def step():
                with first.entered():
                    ours.step()
                theirs.step()
                return not failures(ours) and not failures(theirs)

            eventually(step, 30)


def test_the_data_is_what_tcnopen_sends(network):
    flow = Counterpart(network.session(A), B, GROUP).flow(PATTERNS[0], we_start=True, is_answer=False)
    assert flow.data(3) == b"___<Pd/10.0.1.1->10.0.1.2/100ms/256b:3>\0".ljust(256, b"_")


def test_one_wrong_byte_fails_its_row_and_no_other(network):
    session = network.session(B)
    ours, theirs = Counterpart(network.session(A), B, GROUP), Counterpart(session, A, GROUP)

    def meddle():
        echo = session.subscriptions[10049].latest
        if echo and any(echo.data):
            session.publishers[20049].put(echo.data.replace(b"_", b"~")[:-1] + b"_")

    run(network, ours, theirs, meddle=meddle)
    assert failures(ours) == {(10049, True): "FAIL: ComId 20049 has wrong data"}
    assert not failures(theirs)


def test_a_peer_whose_application_hangs_fails_every_row(network):
    ours = Counterpart(network.session(A), B, GROUP)
    Counterpart(network.session(B), A, GROUP).step()
    run(network, ours)
    # The answer to an empty request is all zeros, and the stack sends it alone.
    assert {(item.com_id, we_start) for item, we_start in ROLES} - failures(ours).keys() == {
        (30003, True),
        (30103, True),
    }


def test_loss_fails(network):
    ours, theirs = Counterpart(network.session(A), B, GROUP), Counterpart(network.session(B), A, GROUP)
    run(network, ours, theirs)
    assert not failures(ours)
    with network.cut(source=B):
        network.run(0.1)
    run(network, ours, theirs)
    assert failures(ours)[10046, False] == "FAIL: ComId 10046: missed 1"
