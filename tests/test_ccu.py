"""examples/ccu as a program, on two planes, against the bench commands of docs/ccu.md."""

import json
import subprocess
import sys
import uuid

import pytest

import trdp
from lab import TRDP, wait_for_line
from support import ROOT, eventually

CCU = ROOT / "examples" / "ccu"
UUID = "6f1c2a9e-5b7d-4e13-9a48-d2c3e5f7b1a4"
PLANES = ["eth0", "eth1"]


class Bench:
    """The rest of the train: trdp-send as the desk and the odometer, a session as the brakes and doors."""

    def __init__(self, host, session):
        self.host, self.session = host, session

    def start_desk(self, consist=UUID):
        options = "--peer", "--interface", "eth0", "--interface", "eth1", "--sdt-consist-uuid", consist
        command = *TRDP, "send", "--config", CCU / "ccu.xml", *options, "--set", "brake=30"
        self.desk = self.host.start(*command, stdin=subprocess.PIPE)

    def set(self, **values):
        print(json.dumps(values), file=self.desk.stdin, flush=True)

    def sees(self, name, **values):
        def seen():
            telegram = self.session.subscriptions[name].latest
            return telegram and telegram.valid and values.items() <= telegram.values.items() and telegram

        return eventually(seen, 30)

    def is_told(self, **values):
        dataset = trdp.config.load(CCU / "ccu.xml").telegram("Diagnosis").dataset

        def told():
            reply = self.session.request(1500, "10.0.1.1", reply_dataset=dataset)
            return values.items() <= reply.values.items()

        eventually(told, 30)


@pytest.fixture
def bench(lab):
    own, train = lab.pair()
    lab.link(own, train, "eth1", "10.0.2")
    ccu = own.start(sys.executable, CCU / "ccu.py", *PLANES)
    wait_for_line(ccu, "running")
    peer = trdp.config.load(CCU / "ccu.xml").peer()
    options = {"telegrams": ["BrakeDemand", "DoorRelease"], "consist_uuid": uuid.UUID(UUID)}
    with train.entered(), trdp.Session.from_config(peer, interface=PLANES, **options) as session:
        yield Bench(train, session)
    ccu.terminate()
    assert "Traceback" not in ccu.communicate()[1]
    assert ccu.returncode == 0


def test_a_journey_with_the_loss_of_each_plane_and_of_the_desk(bench):
    assert bench.sees("BrakeDemand", brake=100, emergency=True).format == "tsn16"
    bench.is_told(driver_channel="no_data")

    bench.start_desk()
    bench.sees("BrakeDemand", brake=30, emergency=False)
    bench.set(open_doors=True)
    bench.sees("DoorRelease", release=True)
    bench.set(speed=12.5)
    bench.sees("DoorRelease", release=False)
    bench.is_told(driver_channel="ok", planes_alive=2)

    bench.host.ip("link set eth0 down")
    bench.set(brake=40)
    assert bench.sees("BrakeDemand", brake=40, emergency=False).interface == "eth1"
    bench.host.ip("link set eth0 up", "link set eth1 down")
    bench.set(brake=50, speed=0)
    assert bench.sees("BrakeDemand", brake=50, emergency=False).interface == "eth0"
    bench.sees("DoorRelease", release=True)
    bench.is_told(planes_alive=1)

    bench.desk.kill()
    bench.sees("BrakeDemand", brake=100, emergency=True)
    bench.sees("DoorRelease", release=False)


def test_a_desk_of_another_consist_is_not_obeyed(bench):
    bench.start_desk(UUID.replace("6f", "70"))
    bench.is_told(driver_channel="safety_code")
    bench.sees("BrakeDemand", brake=100, emergency=True)
