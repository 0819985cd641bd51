"""Exchange marshalled telegrams with TCNOpen's trdp-xmlpd-test, both sides from XML. Needs root."""

import argparse
import json
import re
import sys
import tempfile
from pathlib import Path

from lab import TRDP, Lab, wait_for_line

# In an order that a C compiler pads and the wire does not. Type, TCNOpen's label for it, our values.
FIELDS: list[tuple[str, str, list[float]]] = [
    ("UINT8", "U8", [254]),
    ("UINT64", "U64", [17800487465921547534]),
    ("INT8", "I8", [-2]),
    ("INT32", "I32", [-70000, 1]),
    ("INT16", "I16", [-300, 0, 258]),
    ("REAL64", "R64", [3.25]),
    ("UINT16", "U16", [258]),
    ("INT64", "I64", [-5000000000]),
    ("UINT32", "U32", [50595078]),
    ("REAL32", "R32", [-1.5]),
]
OURS, THEIRS = "10.0.1.1", "10.0.1.2"
TELEGRAMS = 40


def description(own: str, other: str, sent: int, received: int, group: str | None) -> str:
    elements = "".join(
        f'<element name="{kind}" type="{kind}" array-size="{len(values)}"/>' for kind, _, values in FIELDS
    )
    timing = '<pd-parameter cycle="50000" timeout="2000000" marshall="on"/>'
    joined = f'<destination id="1" uri="{group}"/>' if group else ""
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<device host-name="interop">
  <bus-interface-list><bus-interface network-id="1" name="eth0" host-ip="{own}">
    <trdp-process cycle-time="10000" traffic-shaping="off"/>
    <pd-com-parameter marshall="on"/>
    <telegram name="out" com-id="{sent}" data-set-id="1000" com-parameter-id="1" type="source">
      {timing}<destination id="1" uri="{group or other}"/>
    </telegram>
    <telegram name="in" com-id="{received}" data-set-id="1000" com-parameter-id="1" type="sink">
      {timing}<source id="1" uri1="{other}"/>{joined}
    </telegram>
  </bus-interface></bus-interface-list>
  <com-parameter-list><com-parameter id="1" qos="5" ttl="64"/></com-parameter-list>
  <data-set-list><data-set name="mixed" id="1000">{elements}</data-set></data-set-list>
</device>
"""


def _is_the_peer_s_pattern(values: dict[str, object]) -> bool:
    """It fills every field with the bits of one running counter."""
    counter = values["UINT64"]
    assert isinstance(counter, int)
    expected = {"UINT8": counter & 0xFF, "INT8": (counter + 128 & 0xFF) - 128, "INT32": [counter] * 2}
    expected |= {"INT16": [counter] * 3, "UINT16": counter, "INT64": counter, "UINT32": counter}
    return values == expected | {
        "UINT64": counter,
        "REAL32": counter * 2.0**-149,
        "REAL64": counter * 2.0**-1074,
    }


def exchange(peer: Path, group: str | None) -> dict[str, int]:
    """How many of the peer's telegrams we read rightly, and how often it printed all of our values."""
    with Lab() as lab, tempfile.TemporaryDirectory() as folder:
        ours, theirs, screen = (Path(folder, name) for name in ("ours.xml", "theirs.xml", "screen"))
        ours.write_text(description(OURS, THEIRS, 1001, 1002, group))
        theirs.write_text(description(THEIRS, OURS, 1002, 1001, group))
        a, b = lab.pair()
        limits = ["--count", TELEGRAMS, "--duration", "30s"]
        receiver = a.start(*TRDP, "recv", "--config", ours, "--com-id", 1002, "--json", *limits)
        wait_for_line(receiver)
        with screen.open("w") as output:
            b.start(peer / "trdp-xmlpd-test", theirs, stdout=output, stderr=output, cwd=folder)
        sets = [f"--set={kind}={','.join(map(str, values))}" for kind, _, values in FIELDS]
        a.run(*TRDP, "send", "--config", ours, *sets, *limits, input="")
        heard = [
            event["values"]
            for event in map(json.loads, receiver.communicate()[0].splitlines())
            if "values" in event
        ]
        lines = screen.read_text(errors="replace").splitlines()
    expected = [(label, value) for _, label, values in FIELDS for value in values]
    shown = [
        [(label, json.loads(value)) for label, value in re.findall(r"([A-Z]\d+)\[\d+\]: (-?[\d.]+)", line)]
        for line in lines
        if "ComId 1001" in line
    ]
    return {
        "received": len(heard),
        "correct": sum(_is_the_peer_s_pattern(values) for values in heard),
        "distinct": len({values["UINT64"] for values in heard}),
        "shown_by_peer": shown.count(expected),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--peer", type=Path, required=True, metavar="DIR", help="holds TCNOpen's built programs"
    )
    peer, failed = parser.parse_args().peer.resolve(), False
    for name, group in (("unicast", None), ("multicast", "239.1.1.1")):
        figures = exchange(peer, group)
        good = figures["correct"] == TELEGRAMS and figures["distinct"] > 1 and figures["shown_by_peer"] > 0
        print("ok  " if good else "FAIL", name, json.dumps(figures))
        failed |= not good
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
