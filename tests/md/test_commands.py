"""trdp notify, request, serve and stats."""

import json
import signal

import pytest

from lab import TRDP, wait_for_line
from support import json_lines

TO = "--interface", "eth0", "--to", "10.0.1.2"
DEVICE = """<device host-name="door"><bus-interface-list><bus-interface network-id="1" name="eth0">
<telegram name="Ask" com-id="7" data-set-id="1007"><md-parameter protocol="TCP"/>
<destination id="1" uri="10.0.1.2"/></telegram></bus-interface></bus-interface-list>
<data-set-list><data-set name="Ask" id="1007"><element name="door" type="UINT16"/></data-set></data-set-list>
</device>"""


def serve(site, *arguments):
    process = site.hosts[1].start(*TRDP, "serve", "--interface", "eth0", "--json", *arguments)
    wait_for_line(process)
    return process


def trdp(site, *arguments, status=0):
    result = site.hosts[0].run(*TRDP, *arguments, check=False)
    assert result.returncode == status, result.stderr
    assert "Traceback" not in result.stderr
    return result


def test_serve_echoes_and_request_times_it(site):
    server = serve(site, "--com-id", 5, "--count", 5, "--confirm", "--group", "239.0.0.1")
    trdp(site, "notify", *TO, "--com-id", 5, "--hex", "01ff", "--tcp", "--source-uri", "hmi")
    *replies, summary = json_lines(
        trdp(site, "request", *TO, "--com-id", 5, "--text", "hi", "--count", 3, "--json").stdout
    )
    assert [(reply["type"], reply["data"]) for reply in replies] == [("Mq", "6869")] * 3
    times = sorted(reply["round_trip_ns"] for reply in replies)
    assert summary["round_trip_ns"] == {"min": times[0], "median": times[1], "p99": times[2], "max": times[2]}
    assert "round trip min" in trdp(site, "request", *TO[:3], "239.0.0.1", "--com-id", 5).stdout
    first, *_, summary = json_lines(server.communicate(timeout=20)[0])
    assert {"format": "md", "type": "Mn", "data": "01ff", "source_uri": "hmi"}.items() <= first.items()
    assert (server.returncode, summary["received"], summary["replied"]) == (0, 5, 4)


def test_failures_exit_with_1_and_say_why(site):
    server = serve(site, "--com-id", 5, "--status", 9, "--udp")
    for arguments, cause in (
        (("--com-id", 5), "user status 9"),
        (("--com-id", 6), "nothing there listens"),
        (("--com-id", 5, "--tcp"), "refused"),
        (("--com-id", 5, "--port", 20550, "--timeout", "10ms"), "no reply"),
    ):
        [line] = trdp(site, "request", *TO, *arguments, status=1).stderr.splitlines()
        assert cause in line
    server.send_signal(signal.SIGTERM)
    assert json_lines(server.communicate(timeout=20)[0], "summary")[0]["dropped"] == {"no_listener": 1}


def test_a_description_gives_dataset_destination_and_transport(site, tmp_path):
    (path := tmp_path / "device.xml").write_text(DEVICE)
    server = serve(site, "--config", path, "--count", 1, "--sdt-smi", 3)
    options = "--interface", "eth0", "--config", path, "--com-id", 7, "--sdt-smi", 3
    assert "door=258" in trdp(site, "request", *options, "--set", "door=258").stdout
    [request] = json_lines(server.communicate(timeout=20)[0], "telegram")
    assert (request["values"], request["transport"]) == ({"door": 258}, "tcp")


@pytest.mark.parametrize(
    "arguments", [("notify", "--com-id", 1), ("request", *TO, "--com-id", 1, "--set", "a=1")]
)
def test_usage_errors(site, arguments):
    assert trdp(site, *arguments, status=2).stderr.startswith("error: ")


def test_stats(site):
    site.listen(1)
    assert (
        json.loads(trdp(site, "stats", "10.0.1.2", "--interface", "eth0", "--json").stdout)["md_tcp"][
            "listeners"
        ]
        == 2
    )
    assert (
        "10.0.1.2" in trdp(site, "stats", "10.0.1.2", "--interface", "eth0", "--convention", "x2rail").stdout
    )
    assert "not on loopback" in trdp(site, "stats", "10.0.1.2", status=1).stderr


def test_stats_of_a_server_on_loopback(site):
    wait_for_line(site.hosts[0].start(*TRDP, "serve"))
    values = json.loads(trdp(site, "stats", "127.0.0.1", "--json", "--timeout", "10s").stdout)
    assert values["address"] == "127.0.0.1"
