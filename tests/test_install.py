"""What docs/install.md says: the wheel, the capabilities and the service."""

import configparser
import shlex
import subprocess
import sys

import pytest

from lab import TRDP, wait_for_line
from support import ROOT, need

SEND = "send --interface eth0 --com-id 1 --to 239.1.1.1 --cycle 1ms --count 2"


@pytest.mark.timeout(400)
def test_a_wheel_installs_offline_without_a_compiler_and_a_missing_compiler_is_explained(tmp_path):
    need("gcc", "git")
    command = sys.executable, ROOT / "tools/check-install", "--quick"
    result = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert "from wheel: ok" in result.stdout and "without compiler: ok" in result.stdout


def holding(*capabilities):
    """Root with only these is an ordinary user who can still read this checkout."""
    need("setpriv", "prlimit")
    kept = "".join(f",+{name.lower().removeprefix('cap_')}" for name in capabilities)
    return (
        "prlimit",
        "--rtprio=0",
        "--memlock=65536",
        "setpriv",
        f"--bounding-set=-all{kept}",
        "--inh-caps=-all",
    )


@pytest.mark.parametrize(
    ("capability", "command"),
    [
        ("CAP_NET_RAW", f"{SEND} --tsn --vlan 10"),
        ("CAP_NET_RAW", "recv --interface eth0 --vlan 10 --duration 1ms"),
        ("CAP_NET_RAW", "monitor --interface eth0 --duration 1ms --json"),
        ("CAP_SYS_NICE", f"{SEND} --rt-priority 1"),
        ("CAP_IPC_LOCK", f"{SEND} --lock-memory"),
        ("CAP_NET_BIND_SERVICE", "recv --interface eth0 --port 999 --duration 1ms"),
    ],
)
def test_a_feature_is_refused_without_its_one_capability(lab, capability, command):
    host, _ = lab.pair()
    refusal = (
        "capability named in docs/install.md" if "monitor" in command or "999" in command else capability
    )
    assert refusal in host.run(*holding(), *TRDP, *command.split(), check=False).stderr
    assert refusal not in host.run(*holding(capability), *TRDP, *command.split()).stderr
    assert capability in (ROOT / "docs/install.md").read_text()


def test_process_data_and_message_data_need_none(lab, tmp_path):
    program = """if True:
        import os, sys, trdp
        pinned = trdp.Realtime(cpu=min(os.sched_getaffinity(0)))
        with trdp.Session("eth0", timing_log=sys.argv[1], realtime=pinned) as session:
            session.listen(1, lambda request: b"yes")
            for transport in ("udp", "tcp"):
                assert session.request(1, "10.0.1.1", transport=transport).data == b"yes"
            for com_id, options in enumerate([{"qos": 7}, {"tsn": trdp.TsnStream()}], 100):
                session.subscribe(com_id, group="239.1.1.1")
                heard = session.subscribe(com_id)
                session.publish(com_id, "10.0.1.1", cycle=0.001, **options)
                heard.recv(10)
    """
    lab.pair()[0].run(*holding(), sys.executable, "-c", program, tmp_path / "log")


def test_the_service_runs_with_what_it_is_granted_and_stops_cleanly(lab):
    unit = configparser.ConfigParser(interpolation=None)
    unit.read(ROOT / "examples/systemd/trdp-device@.service")
    service, (host, _) = unit["Service"], lab.pair()
    line = service["ExecStart"].replace("/etc/trdp/%I.xml", str(ROOT / "examples/door.xml"))
    granted = holding(*service["AmbientCapabilities"].split())
    process = host.start(*granted, *TRDP, *shlex.split(line.replace("%I", "eth0"))[1:])
    wait_for_line(process, "sending")
    with pytest.raises(subprocess.TimeoutExpired):
        process.wait(0.3)
    process.terminate()
    assert process.communicate(timeout=20)[0].startswith("sent ") and process.returncode == 0
