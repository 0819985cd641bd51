"""`trdp tsn` and `trdp doctor` as far as any kernel shows them. The rest is in tests/guest."""

import asyncio
import json
import socket
import subprocess
import sys

import pytest

from lab import TRDP
from support import ROOT, need, run_trdp
from trdp import tsn
from trdp.cli.main import parser_for
from trdp.tsn._doctor import judge_phc
from trdp.tsn._ptp import MAX_OFFSET_NS, PtpWatch, _judge

EXAMPLES = ROOT / "examples"
OCORA_1 = EXAMPLES / "ocora-1.toml"

PLAN = """\
cycle 1ms, hyperperiod 10ms, base time 0s, link 1Gb/s

|#####..................................................................x|
 # window   x guard band   . other traffic

from       to         length     open for
0s         60.5us     60.5us     streams of PCP 6-7
60.5us     987.664us  927.164us  PCP 0-7
987.664us  1ms        12.336us   nothing (guard band)

ComId  period  launch    on wire  bytes  PCP  VLAN  name
1000   1ms     1ns       1.392us  64     7    10    brake demand
1001   2ms     1.4us     2.928us  256    7    10    traction
1002   10ms    1.0014ms  9.072us  1024   6    10    odometry

utilisation: streams 0.38%, windows 6.05%, guard bands 1.23%, left for other traffic 92.72%
"""


def test_plan_prints_the_timeline_and_the_utilisation():
    assert run_trdp("tsn", "plan", EXAMPLES / "streams.toml").stdout == PLAN


def test_plan_as_json_for_a_card_that_is_not_at_hand():
    options = "--nic", "i225", "--link-speed", "100Mb/s", "--path-delay", "2us", "--json"
    plan = json.loads(run_trdp("tsn", "plan", EXAMPLES / "brake-tsn.xml", *options).stdout)
    assert (plan["mode"], plan["link_speed"], plan["base_time_ns"]) == ("offload", 10**8, 2000)
    assert [stream["wire_ns"] for stream in plan["streams"]] == [9760, 9440]
    assert plan["commands"][0].endswith("flags 0x2")


def test_a_name_cannot_drive_the_terminal(tmp_path):
    path = tmp_path / "schedule.toml"
    path.write_text('[[stream]]\ncom_id = 1\nperiod = "1ms"\nsize = 1\nname = "\\u001b[2J"')
    assert r"\x1b[2J" in run_trdp("tsn", "plan", path).stdout


def test_planning_and_reading_a_plain_interface_do_not_load_pyroute2(lab):
    code = (
        "import sys, trdp.tsn, trdp.tsn._launch as launch;"
        f"trdp.tsn.load({str(OCORA_1)!r});"
        "print(launch.launch_path('lo', 5).priority, 'pyroute2' in sys.modules)"
    )
    assert lab.host().run(sys.executable, "-c", code).stdout == "5 False\n"


def test_a_refused_apply_is_one_line_and_a_dry_run_still_prints_the_commands(lab):
    host, _ = lab.pair()
    apply = *TRDP, "tsn", "apply", OCORA_1, "--interface", "eth0"
    refused = host.run(*apply, check=False)
    assert (refused.returncode, refused.stderr.count("\n")) == (1, 1)
    assert "eth0: the schedule needs 2 transmit queues, but the interface has 1" in refused.stderr
    dry = host.run(*apply, "--mode", "offload", "--dry-run")
    assert dry.stdout.startswith("tc qdisc replace dev eth0 parent root handle 7d00: taprio ")
    assert "apply would refuse" in dry.stderr


def test_an_unknown_interface_is_named():
    result = run_trdp("tsn", "show", "--interface", "nope0")
    assert result.returncode == 1
    assert "there is no interface 'nope0': use one of lo" in result.stderr


def test_the_library_works_inside_a_running_event_loop(lab):
    async def inside():
        return tsn.show("eth0"), tsn.remove("eth0")

    host, _ = lab.pair(queues=4)
    with host.entered():
        state, removed = asyncio.run(inside())
    assert (state["driver"], state["queues"], state["link_speed"], state["mode"]) == ("veth", 4, 10**10, None)
    assert removed == ()


def test_doctor_gives_each_finding_a_remedy(lab, tmp_path):
    need("setpriv")
    host, _ = lab.pair()
    doctor = *TRDP, "doctor", "--interface", "eth0", "--ptp", tmp_path / "none"
    report = json.loads(host.run("setpriv", "--bounding-set=-net_admin", *doctor, "--json").stdout)
    findings = {finding["check"]: finding for finding in report["findings"]}
    assert all((finding["status"] == "ok") == (finding["remedy"] is None) for finding in findings.values())
    statuses = [
        findings[check]["status"] for check in ("cap_net_raw", "cap_net_admin", "taprio", "link", "queues")
    ]
    assert statuses == ["ok", "warning", "unknown", "ok", "warning"]
    assert (findings["driver"]["value"], findings["timestamping"]["value"]) == ("veth", "software")
    assert findings["ptp4l"]["value"]["locked"] is False
    strict = host.run(*doctor, "--strict", check=False)
    assert strict.returncode == 1
    assert "remedy: start ptp4l" in strict.stdout


def test_a_phc_that_is_whole_seconds_off_gets_its_own_remedy():
    assert judge_phc("/dev/ptp0", -300).status == "ok"
    assert "UTC offset" in judge_phc("/dev/ptp0", -37 * 10**9 + 300).remedy
    assert "run phc2sys" in judge_phc("/dev/ptp0", 400_000).remedy


def test_a_slave_far_from_its_master_is_not_locked():
    assert _judge(["MASTER", "SLAVE"], -MAX_OFFSET_NS).locked
    assert not _judge(["SLAVE"], -MAX_OFFSET_NS - 1).locked


def test_a_ptp4l_that_hangs_is_not_locked_and_leaves_no_file(tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as silent:
        silent.bind(str(tmp_path / "ptp"))
        state = PtpWatch(tmp_path / "ptp").poll()
    assert (state.locked, state.port_state) == (False, None)
    assert "does not answer" in state.detail
    assert [path.name for path in tmp_path.iterdir()] == ["ptp"]


@pytest.mark.parametrize("unit", sorted(path.name for path in (EXAMPLES / "linuxptp").glob("*.service")))
def test_the_units_run_commands_that_parse(unit):
    lines = (EXAMPLES / "linuxptp" / unit).read_text().replace("%I", "eth0").splitlines()
    commands = [line.partition("=")[2].split() for line in lines if line.startswith("Exec")]
    assert commands
    for program, *arguments in commands:
        if program == "trdp":
            parser_for(arguments[0]).parse_args(arguments[1:])
        else:
            need(program)
            # -v ends the program once the options before it are read.
            subprocess.run([program, *arguments, "-v"], check=True, capture_output=True, timeout=10)


def test_a_stored_schedule_of_version_1_still_gives_its_plan():
    samples = ROOT / "tests/tsn/samples"
    stored = json.loads((samples / "plan.json").read_text())
    printed = json.loads(subprocess.check_output([*TRDP, "tsn", "plan", samples / "schedule.toml", "--json"]))
    assert {key: printed[key] for key in stored} == stored
