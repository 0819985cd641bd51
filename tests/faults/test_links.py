"""Links, addresses and interfaces change under two running sessions."""

import time

import pytest

import trdp
from faults.devices import CYCLE, CYCLIC, MESSAGE, MULTICAST, PULLED, UNICAST, groups_of, slot_ns, talk
from support import eventually


@pytest.fixture
def pair(device):
    a, b = device(1), device(2)
    talk(a, b)
    return a, b


def missed(device):
    return device.session.counters()["send"]["missed"]


def test_traffic_resumes_after_a_link_was_down_and_nothing_stale_follows(pair):
    a, b = pair
    a.host.ip("link set eth0 down")
    # One end is shut, the other has only lost its carrier.
    for device in pair:
        device.told("link_down")
    down_ns = time.time_ns()
    time.sleep(30 * CYCLE)
    up_ns = time.time_ns() - 10 * int(CYCLE * 1e9)
    a.host.ip("link set eth0 up")
    for device in pair:
        device.told("link_up")
    talk(a, b)
    for device in pair:
        assert device.session.publishers[UNICAST].counters()["missed_by_reason"]["link_down"]
        slots = [slot_ns(telegram) for com_id in CYCLIC for telegram in device.heard[com_id]]
        assert not [slot for slot in slots if down_ns < slot < up_ns]


def test_a_link_that_flaps_many_times_ends_up_working(pair):
    a, b = pair
    a.host.ip(*["link set eth0 down", "link set eth0 up"] * 100)
    a.told("link_up")
    talk(a, b)


def test_a_session_opened_on_a_dead_link_starts_when_it_comes_up(hosts, device):
    hosts[0].ip("link set eth0 down")
    a, b = device(1), device(2)
    hosts[0].ip("link set eth0 up")
    a.told("link_up")
    b.told("link_up")
    talk(a, b)


def readdress(a, b, address):
    """Device 2 goes on sending its unicast to the old address, as its application would have to mend."""
    eventually(lambda: a.session.address == address)
    b.session.publishers[UNICAST].close()
    with b.host.entered():
        b.session.publish(UNICAST, address, cycle=CYCLE, send_time=True)


@pytest.mark.parametrize("gap", [False, True])
def test_a_session_follows_its_interface_to_a_new_address(pair, gap):
    a, b = pair
    new = "addr add 10.0.1.9/24 dev eth0"
    a.host.ip("addr flush dev eth0", *[new] * (not gap))
    if gap:
        assert "lost its address" in a.told("address_changed")[0].message
        with pytest.raises(trdp.NetworkError, match="no IPv4 address"), a.host.entered():
            a.session.request(MESSAGE, "10.0.1.2")
        a.host.ip(new)
    eventually(lambda: any("10.0.1.9" in event.message for event in a.told("address_changed")))
    readdress(a, b, "10.0.1.9")
    talk(a, b)


def test_without_an_address_nothing_is_sent_under_another(lab, pair):
    a, b = pair
    lab.link(a.host, lab.host(), name="eth1", subnet="10.0.2")
    a.host.ip("addr flush dev eth0")
    a.told("address_changed")
    time.sleep(10 * CYCLE)
    for com_id in (UNICAST, MULTICAST):
        assert {telegram.source for telegram in b.heard[com_id]} == {"10.0.1.1"}
        assert a.session.publishers[com_id].counters()["missed"]


def test_a_second_address_disturbs_nothing(pair):
    a, b = pair
    before = missed(a)
    a.host.ip("addr add 10.0.0.1/24 dev eth0")
    time.sleep(10 * CYCLE)
    talk(a, b)
    assert (a.session.address, missed(a)) == ("10.0.1.1", before)


def test_a_removed_interface_gives_errors_and_its_successor_is_taken_up(lab, pair):
    a, b = pair
    # There is another way to the same addresses, which must not be taken.
    lab.link(a.host, lab.host(), name="eth1", subnet="10.0.2")
    a.host.ip("route add default via 10.0.2.2", "link del eth0")
    eventually(lambda: any("removed" in event.message for event in a.told("link_down")))
    before = missed(a)
    eventually(lambda: missed(a) > before)
    with a.host.entered():
        for use in (
            lambda: a.session.pull(PULLED, "10.0.1.2"),
            lambda: a.session.notify(MESSAGE, "10.0.1.2"),
            lambda: a.session.request(MESSAGE, "10.0.1.2", transport="tcp"),
        ):
            with pytest.raises(trdp.NetworkError, match="eth0"):
                use()
    assert not groups_of(a.host)
    lab.link(a.host, b.host)
    for device in pair:
        device.told("link_up")
        eventually(lambda device=device: device.session.address != "0.0.0.0")
    talk(a, b)


def test_a_port_that_is_taken_on_the_new_address_is_tried_again(pair):
    a, b = pair
    a.host.ip("addr add 10.0.0.1/24 dev eth0")
    with a.host.entered(), trdp.Session("10.0.0.1", echo=False) as rival:
        rival.subscribe(1)
        a.host.ip("addr del 10.0.1.1/24 dev eth0")
        assert "already in use" in a.told("receive_failed")[0].message
    b.host.ip("addr add 10.0.0.2/24 dev eth0")
    readdress(a, b, "10.0.0.1")
    a.hears(UNICAST, "10.0.1.2")
    assert len(a.told("receive_failed")) == 1
