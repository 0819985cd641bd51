"""From the commands' own logs to the report. tests/guest/test_report.py checks the sizes of delays."""

import json
import subprocess
import sys

from lab import TRDP, wait_for_line
from support import ROOT, json_lines, need


def test_a_delay_in_the_network_is_reported_there_with_all_seven_timestamps(lab, tmp_path, report):
    talker, relay, listener = lab.host(), lab.host(), lab.host()
    lab.link(talker, relay, "eth0")
    lab.link(relay, listener, "eth1")
    logs = tmp_path / "talker.jsonl", tmp_path / "listener.jsonl"
    impair = relay.start(*TRDP, "impair", "--interface=eth0", "--interface=eth1", "--delay=400ms")
    options = "--com-id=1000 --interface=eth1 --group=239.1.1.3 --vlan=10 --count=5 --latency --json"
    receiver = listener.start(*TRDP, "recv", *options.split(), "--timing-log", logs[1])
    wait_for_line(impair), wait_for_line(receiver)
    options = (
        "--com-id=1000 --interface=eth0 --to=239.1.1.3 --tsn --vlan=10 --cycle=20ms --count=5 --send-time"
    )
    talker.run(*TRDP, "send", *options.split(), "--timing-log", logs[0])
    live = [each["latency_ns"] for each in json_lines(receiver.communicate(timeout=30)[0], "telegram")]
    stream = report(*logs)
    assert (stream["sent"], stream["received"], stream["missing_timestamps"]) == (5, 5, {})
    assert stream["timestamp_sources"] == {"transmit": ["software"], "receive": ["software"]}
    assert stream["late_by_stage"] == {"network": 5} and stream["stages"]["network"]["min_ns"] >= 400 * 10**6
    # The live figure, the receiver's log alone and both logs are three ways to the same number.
    assert max(live) == report(logs[1])["latency"]["max_ns"] == stream["latency"]["max_ns"]


def test_the_experiments_listener_serves_a_run_and_the_report_is_written(lab, tmp_path):
    need("iperf3")
    talker, listener = lab.pair()
    tool = ROOT / "tools" / "experiment.py"
    server = listener.start(sys.executable, tool, "listener", "--interface=eth0")
    wait_for_line(server)
    # This kernel need not have taprio, so the talker runs without installing its schedule.
    without_gates = (
        "import sys, types, trdp.tsn, experiment; trdp.tsn.remove = id; "
        "trdp.tsn.apply = lambda *_, **__: types.SimpleNamespace(mode='no', warnings=()); "
        "sys.exit(experiment.main())"
    )
    options = "--interface=eth0 --listener=10.0.1.2 --settle=0s --count=100 --bulk=10 --only=s1-both-bulk"
    talker.run(
        sys.executable, "-c", without_gates, "talker", *options.split(), "--out", tmp_path, cwd=tool.parent
    )
    assert server.wait(30) == 0
    (run,) = json.loads((tmp_path / "report.json").read_text())["runs"]
    assert [(each["com_id"], each["sent"] == each["received"] > 0) for each in run["streams"]] == [
        (0, True),
        (1000, True),
    ]
    again = subprocess.run([sys.executable, tool, "lab", "--out", tmp_path], capture_output=True, text=True)
    assert again.returncode == 1 and "holds logs already" in again.stderr
