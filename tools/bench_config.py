"""Marshalling against a hand-written struct call, and how loading grows with the file. Times are CPU time."""

import argparse
import functools
import gc
import json
import struct
import tempfile
import time
import timeit
import tracemalloc
from collections.abc import Callable
from pathlib import Path

from trdp.config import load
from trdp.dataset import Dataset, Element

FIELDS = 100
_CODES = {"UINT8": "B", "INT16": "h", "UINT32": "I", "INT64": "q", "REAL32": "f", "BOOL8": "?"}


def _best(calls: list[Callable[[], object]], number: int, rounds: int) -> list[float]:
    """Seconds a call. The candidates take turns, so that a busy spell falls on all of them."""
    timers = [timeit.Timer(call, "gc.enable()", time.process_time, {"gc": gc}) for call in calls]
    times = [[timer.timeit(number) / number for timer in timers] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def marshalling(rounds: int = 9) -> dict[str, float]:
    """A flat dataset of six types in turn, against `Struct.pack(values["f0"], values["f1"], ...)`."""
    kinds = {f"f{n}": list(_CODES)[n % len(_CODES)] for n in range(FIELDS)}
    dataset = Dataset("Flat", [Element(name, kind) for name, kind in kinds.items()])
    values = {name: True if kind == "BOOL8" else n for n, (name, kind) in enumerate(kinds.items())}
    pack = struct.Struct(">" + "".join(_CODES[kind] for kind in kinds.values())).pack
    # Spelt out as a programmer would: a loop over the names would flatter us.
    arguments = ", ".join(f"values[{name!r}]" for name in kinds)
    by_hand = eval(f"lambda values: pack({arguments})", {"pack": pack})
    if by_hand(values) != dataset.marshal(values):
        raise RuntimeError("the two ways give different bytes")
    hand, ours = _best([lambda: by_hand(values), lambda: dataset.marshal(values)], 5000, rounds)
    return {"struct_us": hand * 1e6, "marshal_us": ours * 1e6, "ratio": ours / hand}


def description(count: int) -> str:
    """Each telegram has a source, a destination and its own dataset of ten elements."""
    ids = range(1000, 1000 + count)
    elements = "".join(f'<element name="value{n}" type="UINT16" scale="0.1" unit="V"/>\n' for n in range(10))
    telegrams = "".join(
        f'<telegram name="t{id}" com-id="{id}" data-set-id="{id}"><pd-parameter cycle="10000"/>\n'
        '<source id="1" uri1="10.0.1.2"/><destination id="1" uri="239.1.1.1"/></telegram>\n'
        for id in ids
    )
    sets = "".join(f'<data-set id="{id}" name="d{id}">\n{elements}</data-set>\n' for id in ids)
    return (
        f'<device host-name="bench"><bus-interface-list><bus-interface name="eth0">\n{telegrams}'
        f"</bus-interface></bus-interface-list><data-set-list>\n{sets}</data-set-list></device>"
    )


def loading(counts: tuple[int, int] = (500, 5000), rounds: int = 3) -> dict[str, float]:
    """Seconds and peak MB for each count. A growth of 1 is linear: the same cost for each telegram."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{count}.xml") for count in counts]
        peaks = []
        for path, count in zip(paths, counts, strict=True):
            path.write_text(description(count))
            tracemalloc.start()
            loaded = sum(not telegram.error for telegram in load(path).telegrams)
            peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
            tracemalloc.stop()
            if loaded != count:
                raise RuntimeError(f"{loaded} of {count} telegrams loaded")
        times = _best([functools.partial(load, path) for path in paths], 1, rounds)
    figures: dict[str, float] = {}
    for name, (small, large) in (("seconds", times), ("peak_mb", peaks)):
        figures |= {f"{name}_{counts[0]}": small, f"{name}_{counts[1]}": large}
        figures[f"{name}_growth"] = large / small * counts[0] / counts[1]
    return figures


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    for measure in (marshalling, loading):
        print(measure.__name__, json.dumps({name: round(value, 3) for name, value in measure().items()}))


if __name__ == "__main__":
    main()
