import json
import subprocess

import pytest

from lab import TRDP, wait_for_line
from support import ROOT, json_lines, run_trdp
from trdp import ParameterError
from trdp.cli._values import MAX_LINE_BYTES, Values
from trdp.config import load
from trdp.dataset import Dataset, Element

DOOR = ROOT / "examples" / "door.xml"


def listen(host, *arguments):
    process = host.start(*TRDP, "recv", "--duration", "60s", *arguments)
    wait_for_line(process)
    return process


def next_where(process, wanted):
    return next(event for event in map(json.loads, process.stdout) if wanted(event))


def test_values_are_set_at_the_start_and_changed_while_running(lab):
    a, b = lab.pair()
    receiver = listen(b, "--config", DOOR, "--peer", "--interface", "eth0", "--json")
    sets = ["closed=on", "locked=true", "DoorStatus.temperature=-3.5", "label=007", "leaves[1].gap=0x10"]
    arguments = [word for item in sets for word in ("--set", item)]
    sender = a.start(*TRDP, "send", "--config", DOOR, "--duration", "60s", *arguments, stdin=subprocess.PIPE)
    first = next_where(receiver, lambda event: event["event"] == "telegram")
    leaves = [{"gap": 0, "current": 0}, {"gap": 16, "current": 0}]
    values = {"closed": True, "locked": 2, "temperature": -3.5, "label": "007", "leaves": leaves}
    assert (first["name"], first["source"], first["values"]) == ("DoorStatus", "10.0.1.1", values)
    lines = [
        "nonsense",
        '{"closed": false, "temperature": 9999}',
        "x" * (MAX_LINE_BYTES + 1),
        '{"label": "B"}',
    ]
    sender.stdin.write("\n".join(lines) + "\n")
    sender.stdin.flush()
    changed = next_where(receiver, lambda event: event.get("values", values) != values)
    assert changed["values"] == values | {"label": "B"}
    sender.terminate()
    complaints = [line for line in sender.communicate()[1].splitlines() if "ignored" in line]
    assert ["not JSON" in complaints[0], "temperature is 9999" in complaints[1], "over" in complaints[2]] == [
        True
    ] * 3


def test_the_peer_plays_the_other_side_and_values_are_printed_with_units(lab):
    host = lab.host()
    receiver = listen(host, "--config", DOOR, "--com-id", 2002, "--count", 2)
    # From another address, or the second sender's counter 0 would be a duplicate.
    host.run(*TRDP, *"send --interface 127.0.0.2 --com-id 2002 --to 239.1.1.2 --hex 01 --count 1".split())
    host.run(*TRDP, "send", "--config", DOOR, "--peer", "--set", "speed=12.34", "--count", 1, input="")
    short, whole = [line for line in receiver.communicate()[0].splitlines() if line.startswith("Pd")]
    assert "error: 1 bytes do not hold dataset DoorCommand (3 bytes): speed is cut off" in short
    assert whole.endswith("DoorCommand  3 bytes  release=false  speed=12.34 km/h")


def test_names_overrides_and_a_safe_channel(lab, xml, tmp_path):
    safe = '<sdt-parameter smi1="7" udv="1" rx-period="50" tx-period="50" n-rxsafe="20"/>'
    path = xml(
        '<telegram com-id="1" data-set-id="1000"><pd-parameter cycle="10000"/>'
        f'<destination uri="old.name">{safe}</destination></telegram>',
        '<data-set id="1000"><element name="word" type="10"/>'
        '<element name="sdt" type="8" array-size="16"/></data-set>',
    )
    (tmp_path / "hosts").write_text("127.0.0.1 new.name\n")
    host = lab.host()
    receiver = listen(host, "--config", path, "--com-id", 1, "--json", "--count", 3)
    overrides = ["--address", "old.name=new.name", "--hosts-file", tmp_path / "hosts"]
    host.start(*TRDP, "send", "--config", path, "--set", "word=5", "--duration", "60s", *overrides)
    telegrams = json_lines(receiver.communicate()[0], "telegram")
    assert [each["values"] for each in telegrams] == [{"word": 5}] * 3


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["--set", "a=1"], 2, "--set needs a device description"),
        (["--config", DOOR, "--set", "clsoed=1"], 2, "did you mean closed?"),
        (["--config", DOOR, "--set", "temperature=1,5"], 2, "DoorStatus.temperature is '1,5'"),
        (["--config", DOOR, "--com-id", 9], 1, "no telegram 9"),
        (["--config", DOOR, "--to", "10.0.1.2"], 1, "door.xml:7: 10.0.1.2 is not on loopback"),
    ],
)
def test_a_mistake_is_one_line_and_nothing_is_sent(lab, arguments, status, message):
    with lab.host().entered():
        result = run_trdp("send", "--count", 1, *arguments, input="")
    assert result.returncode == status and message in result.stderr.splitlines()[-1] and not result.stdout


def test_each_way_to_name_a_field_and_to_write_its_value():
    fields = [Element("n", "UINT8"), Element("items", "INT8", array_size=0), Element("at", "TIMEDATE32")]
    datasets = {1: Dataset("D", [*fields, Element("closed", "BOOL8")]), 2001: load(DOOR).datasets[2001]}
    values = Values(datasets, {"Door": 2001})
    typed = {"items": "1, -2", "at": "1970-01-01T00:01:00Z", "1.closed": "yes", "leaves.0": '{"gap": 3}'}
    assert values.change(typed, text=True) == [1, 2001]
    assert datasets[1].marshal(values.current[1]).hex() == "0201fe0000003c01"
    values.change({"Door": {"closed": True}, "leaves[0].current": 0.5})
    assert values.current[2001]["closed"] and values.current[2001]["leaves"][0] == {"gap": 3, "current": 0.5}
    for key, message in (("closed", "in 2 telegrams"), ("Door", "is a telegram"), ("at.x", "D.at is")):
        with pytest.raises(ParameterError, match=message):
            values.change({key: 1})


def test_recv_prints_a_files_unicast_telegrams_beside_its_groups(lab, xml):
    path = xml(
        "".join(
            f'<telegram com-id="{com_id}" data-set-id="1000"><pd-parameter cycle="10000"/>'
            f'<destination uri="{address}"/></telegram>'
            for com_id, address in ((1, "239.1.1.1"), (2, "127.0.0.1"))
        ),
        '<data-set id="1000"><element name="word" type="10"/></data-set>',
    )
    host = lab.host()
    receiver = listen(host, "--config", path, "--json", "--count", 4)
    host.run(*TRDP, "send", "--config", path, "--count", 2, input="")
    events = map(json.loads, receiver.communicate()[0].splitlines())
    assert sorted(event["com_id"] for event in events if "values" in event) == [1, 1, 2, 2]
