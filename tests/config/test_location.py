import contextlib
import functools
import math
import operator
import os
import signal
import socket

import pytest

import trdp
from lab import TRDP
from support import eventually, need
from trdp.cli._gpsd import MAX_REPORT_BYTES, UNKNOWN, Gpsd, location
from trdp.dataset import LOCATION


def sentence(body):
    return f"${body}*{functools.reduce(operator.xor, body.encode()):02X}\r\n"


def test_the_position_of_a_real_gpsd_is_published_and_withdrawn_when_it_stops(lab, tmp_path):
    need("gpsd", "gpsfake")
    (tmp_path / "ride.log").write_text(
        "".join(
            sentence(f"GPRMC,1200{second:02}.00,A,4807.500,N,01130.000,E,50.0,84.5,150624,,,A")
            + sentence(f"GPGGA,1200{second:02}.00,4807.500,N,01130.000,E,1,08,0.9,545.5,M,46.9,M,,")
            for second in range(60)
        )
    )
    host = lab.host()
    command = ["gpsfake", "--quiet", "--nowait", "--cycle", "0.02", "--port", 2947, tmp_path / "ride.log"]
    # So that its shared memory and control socket go with the test.
    fake = host.start("unshare", "--ipc", "env", f"TMPDIR={tmp_path}", *command, start_new_session=True)
    try:
        with host.entered(), trdp.Session() as session:
            eventually(lambda: ":2947" in host.run("ss", "-ltn").stdout, 30)
            heard = session.subscribe(5000, group="239.1.1.9", dataset=LOCATION)
            host.start(
                *TRDP,
                "location",
                "--com-id",
                5000,
                "--to",
                "239.1.1.9",
                "--cycle",
                "20ms",
                "--duration",
                "90s",
            )
            eventually(lambda: heard.recv(30).values["STATUS"] == 3, 30)
            values = eventually(
                lambda: (each := heard.recv(30).values)["SPEED"] > 0 and each["ALT_MSL"] > 0 and each
            )
            assert (values["POSITION_LAT"], values["POSITION_LONG"]) == (48.125, 11.5)
            assert (values["ALT_MSL"], values["TRACK"]) == (545.5, 84.5)
            assert values["SPEED"] == pytest.approx(25.722, abs=0.001)
            assert 0 <= values["TIME_UTC"] % 86_400_000 - 12 * 3_600_000 < 60_000
            os.killpg(fake.pid, signal.SIGKILL)
            eventually(lambda: heard.latest.values["STATUS"] == 0)
            assert math.isnan(heard.latest.values["POSITION_LAT"])
    finally:
        # The group is gpsfake's own, and holds the gpsd that it started.
        with contextlib.suppress(ProcessLookupError):
            os.killpg(fake.pid, signal.SIGKILL)


FIX = {
    "mode": 3,
    "lat": 1,
    "lon": 2,
    "alt": 3,
    "epx": 3,
    "epy": 4,
    "ept": 0.005,
    "time": "1970-01-01T00:00:01.5Z",
}
FLAT = {"TIME_UTC": 1500, "TIME_ERROR_EST": 5, "POSITION_LAT": 1, "POSITION_LONG": 2, "POSITION_ERROR_EST": 5}


@pytest.mark.parametrize(
    ("report", "known"),
    [
        (FIX, FLAT | {"STATUS": 3, "ALT_MSL": 3}),
        (FIX | {"mode": 2}, FLAT | {"STATUS": 2}),
        (FIX | {"mode": 2, "status": 5}, FLAT | {"STATUS": 4}),
        (FIX | {"status": 6}, FLAT | {"STATUS": 5, "ALT_MSL": 3}),
        ({"mode": 1, "lat": 1}, {"STATUS": 1}),
        ({"mode": 3, "lat": "x", "lon": 10**400, "time": 5, "status": []}, {"STATUS": 3}),
    ],
)
def test_what_gpsd_does_not_know_is_not_zero(report, known):
    assert LOCATION.marshal(location(report)) == LOCATION.marshal(UNKNOWN | known)


def test_lines_that_are_no_reports_are_counted_and_passed_over(lab):
    with lab.host().entered(), socket.create_server(("127.0.0.1", 2947)) as server:
        gpsd = Gpsd("127.0.0.1", 2947)
        gpsd.connect()
        with server.accept()[0] as connection:
            connection.sendall(b"x" * (MAX_REPORT_BYTES + 1))
            eventually(lambda: gpsd.newest(0.01) is None and gpsd.dropped == 1)
            connection.sendall(b'[]\n{"class":"SKY"}\n{"class":"TPV","mode":1}\n')
            assert (gpsd.newest(10), gpsd.dropped) == ({"class": "TPV", "mode": 1}, 2)
        with pytest.raises(trdp.NetworkError, match=r"gpsd at 127\.0\.0\.1:2947"):
            gpsd.newest(10)
