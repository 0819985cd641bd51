"""The keys of `--json` are a promise. json_keys.txt lists them: a release may add lines, never remove one.

After adding a key, run this file as root to add it:  PYTHONPATH=tools python tests/test_json_keys.py
Keys that only an incident brings, such as the reasons under `dropped`, are not listed.
"""

import json
import shlex
import signal
import socket
import tempfile
from pathlib import Path

from lab import TRDP, Lab
from support import ROOT
from trdp.cli.main import VERBS

PINNED = Path(__file__).with_name("json_keys.txt")
SAMPLES = "tests/analysis/samples"
ETH0 = "--interface eth0"
SEND = f"send {ETH0} --com-id 2001 --to 239.1.1.1 --cycle 10ms --send-time --count 30"
# Each is started on 10.0.1.2 and stopped after the commands of the first host have run.
LISTENERS = [
    f"recv {ETH0} --group 239.1.1.1 --latency",
    f"serve {ETH0} --com-id 3000",
    f"monitor {ETH0} --com-id 2001",
    f"record {{folder}}/bench.pcapng {ETH0}",
    "impair --interface eth1 --interface eth2",
]
COMMANDS = [
    SEND,
    f"{SEND} --tsn",
    f"notify {ETH0} --com-id 3000 --to 10.0.1.2 --hex 01",
    f"request {ETH0} --com-id 3000 --to 10.0.1.2 --hex 01",
    f"request {ETH0} --com-id 3001 --to 10.0.1.2",
    f"stats 10.0.1.2 {ETH0}",
    f"location {ETH0} --com-id 2002 --to 10.0.1.2 --duration 0.2s",
    "demo --duration 0.5s",
    f"doctor {ETH0}",
    "config check examples/ccu/ccu.xml",
    "tsn plan examples/streams.toml",
    f"tsn apply examples/ocora-1.toml {ETH0} --dry-run",
    f"tsn show {ETH0}",
    f"tsn remove {ETH0} --dry-run",
    "decode tests/vectors/md.pcap tests/vectors/pd-tsn.pcap",
    f"replay {SAMPLES}/recording.pcapng {ETH0} --count 3",
    f"report {SAMPLES}/talker.jsonl {SAMPLES}/listener.jsonl",
]


def paths(value, prefix=""):
    if isinstance(value, list):
        for item in value:
            yield from paths(item, f"{prefix}[]")
    elif isinstance(value, dict):
        for key, item in value.items():
            yield (path := f"{prefix}.{'N' if key.isdigit() else key}")
            if key not in ("dropped", "missed"):
                yield from paths(item, path)


def keys(command, output):
    for line in map(json.loads, output.splitlines()):
        yield from (f"{command.split()[0]} {line.get('event', '-')} {path}" for path in paths(line))


def printed_keys(lab, folder):
    def trdp(command):
        return *TRDP, *shlex.split(command.format(folder=folder)), "--json"

    (a, b), found = lab.pair(queues=4), set()
    for name in "eth1", "eth2":
        lab.link(b, lab.host(), name, None)
    listeners = {command: b.start(*trdp(command), cwd=ROOT) for command in LISTENERS}
    for process in listeners.values():
        assert process.stderr.readline()
    # `location` needs only something that accepts on gpsd's port.
    with a.entered(), socket.create_server(("127.0.0.1", 2947)):
        for command in COMMANDS:
            found.update(keys(command, a.run(*trdp(command), cwd=ROOT, check=False).stdout))
    for command, process in listeners.items():
        process.send_signal(signal.SIGTERM)
        found.update(keys(command, process.communicate()[0]))
    return found


def test_no_promised_key_is_gone(lab, tmp_path):
    assert sorted(set(PINNED.read_text().splitlines()) - printed_keys(lab, tmp_path)) == []


def test_every_command_has_its_keys_pinned():
    assert {line.split()[0] for line in PINNED.read_text().splitlines()} == set(VERBS)


if __name__ == "__main__":
    with Lab() as made, tempfile.TemporaryDirectory() as name:
        lines = {*PINNED.read_text().splitlines(), *printed_keys(made, name)}
    PINNED.write_text("".join(f"{line}\n" for line in sorted(lines)))
