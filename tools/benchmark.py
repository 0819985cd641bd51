"""trdp beside TCNOpen, a plain Python socket loop and a bare C loop. Needs root, gcc and an idle machine.

The contenders take turns, run after run, and each figure is the median of its runs.
"""

import argparse
import functools
import json
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from bench import measure
from bench.measure import Command, Figures, Work

FULL, MANY = Work(500, 1432, 10_000), Work(5000, 1432, 100_000)
Results = dict[str, dict[str, Figures]]
Trial = dict[str, Callable[[], Figures]]

# What is claimed, our figure, what it is divided by, and the bound.
TARGETS = [
    (
        "1 ms stream, median period error against TCNOpen",
        "period trdp median_us",
        "period tcnopen median_us",
        0.33,
    ),
    ("  percent of a core", "period trdp core_percent", None, 15),
    ("With a busy thread, against idle", "busy trdp median_us", "period trdp median_us", 1.5),
    ("Sender CPU against TCNOpen", "send trdp cpu_us", "send tcnopen cpu_us", 0.8),
    ("Receiver CPU against TCNOpen, polled every 100 ms", "poll trdp cpu_us", "poll tcnopen cpu_us", 1.0),
    ("  lost", "poll trdp lost", None, 0),
    ("Receiver CPU against TCNOpen, polled every cycle", "poll10 trdp cpu_us", "poll10 tcnopen cpu_us", 1.0),
    ("  lost", "poll10 trdp lost", None, 0),
    ("Receiver CPU against TCNOpen, with callbacks", "callback trdp cpu_us", "callback tcnopen cpu_us", 1.5),
    ("  lost", "callback trdp lost", None, 0),
    ("5,000 telegrams against 500, sending", "scale send5000 cpu_us", "scale send500 cpu_us", 1.2),
    ("5,000 telegrams against 500, receiving", "scale receive5000 cpu_us", "scale receive500 cpu_us", 1.2),
    ("100 us cycle in the guest, percent of slots not served", "shortest trdp unserved_percent", None, 1),
    ("MD round trip over UDP against TCNOpen", "md trdp median_us", "md tcnopen median_us", 2),
    ("Start to first telegram against python -c pass", "start trdp ms", "start python ms", 8),
    ("MB resident, 500 publishers and 500 subscriptions", "memory trdp mb", None, 50),
]


def _compile(source: str, folder: str, *options: object) -> Command:
    program = str(Path(folder, source))
    command = ["gcc", "-O2", "-pthread", measure.TOOLS / "bench" / f"{source}.c", *options, "-o", program]
    subprocess.run(list(map(str, command)), check=True)
    return [program]


def _link_peer(peer: Path, folder: str) -> Command:
    peer = peer.resolve()
    tree = next((each for each in peer.parents if (each / "src/api/trdp_if_light.h").exists()), None)
    if not tree or not (peer / "libtrdp.a").exists():
        raise SystemExit(
            f"error: {peer} is no TCNOpen output folder: give the one with libtrdp.a, inside its tree"
        )
    headers = [f"-isystem{tree}/src/{part}" for part in ("api", "vos/api", "vos/posix")]
    defined = ["-DPOSIX", "-DLINUX", "-DMD_SUPPORT=1", "-D_GNU_SOURCE"]
    return _compile("peer", folder, *headers, *defined, peer / "libtrdp.a", "-luuid", "-lrt", "-lm")


def _trials(programs: dict[str, Command], seconds: float) -> dict[str, Trial]:
    bare, ours = programs["bare C"], programs["trdp"]

    def each(function: Callable[..., Figures], *arguments: object, only: str = "") -> Trial:
        chosen = {name: command for name, command in programs.items() if not only or name in only}
        return {name: functools.partial(function, command, *arguments) for name, command in chosen.items()}

    def scaled(work: Work) -> Trial:
        # Each polls at the same rate for each telegram received.
        return {
            f"send{work.streams}": lambda: measure.sending(ours, bare, work, seconds),
            f"receive{work.streams}": lambda: measure.receiving(
                ours, "poll", bare, work, 10 * work.cycle_us, seconds
            ),
        }

    return {
        "period": each(measure.period, "send", seconds),
        "busy": each(measure.period, "busy", seconds, only="trdp, plain Python"),
        "send": each(measure.sending, bare, FULL, seconds),
        "spread": each(measure.spread, FULL),
        "poll": each(measure.receiving, "poll", bare, FULL, 100_000, seconds),
        "poll10": each(measure.receiving, "poll", bare, FULL, 10_000, seconds, only="trdp, tcnopen"),
        "callback": each(measure.receiving, "callback", bare, FULL, 0, seconds, only="trdp, tcnopen"),
        "scale": scaled(FULL) | scaled(MANY),
        "md": each(measure.round_trip, only="trdp, tcnopen"),
        "start": {"trdp": lambda: measure.start_up(True), "python": lambda: measure.start_up(False)},
        "memory": each(measure.memory, FULL, 10 * seconds, only="trdp"),
        "shortest": each(measure.shortest_cycle, only="trdp"),
    }


def _run(trial: Trial, runs: int) -> Iterator[tuple[str, Figures, str]]:
    samples: dict[str, list[Figures]] = {name: [] for name in trial}
    for _ in range(runs):
        for name, run in trial.items():
            samples[name].append(run())
    for name, taken in samples.items():
        columns = {key: [sample[key] for sample in taken] for key in taken[0]}
        # A loss in any run counts.
        figures = {
            key: (sum if key == "lost" else statistics.median)(values) for key, values in columns.items()
        }
        text = "  ".join(
            f"{key} {figures[key]:.2f} ({min(v):.2f} to {max(v):.2f})" for key, v in columns.items()
        )
        yield name, figures, text


def _verdicts(results: Results) -> Iterator[tuple[str, float, float]]:
    def figure(path: str) -> float:
        trial, name, key = path.split()
        return results[trial][name][key]

    for claim, ours, theirs, bound in TARGETS:
        try:
            yield claim, figure(ours) / (figure(theirs) if theirs else 1), bound
        except KeyError:
            continue


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--peer", type=Path, metavar="DIR", help="the output folder of a built TCNOpen 3.0")
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=3, help="of each run")
    parser.add_argument("--only", nargs="+", metavar="TRIAL", help="such as: period busy")
    parser.add_argument("--json", type=Path, metavar="FILE", help="keep the figures here too")
    args = parser.parse_args()
    results: Results = {}
    with tempfile.TemporaryDirectory() as folder:
        programs: dict[str, Command] = {"trdp": [sys.executable, "-m", "bench.ours"]}
        if args.peer:
            programs["tcnopen"] = _link_peer(args.peer, folder)
        programs |= {
            "plain Python": [sys.executable, "-m", "bench.plain"],
            "bare C": _compile("bare", folder),
        }
        trials = _trials(programs, args.seconds)
        if unknown := set(args.only or ()) - trials.keys():
            parser.error(f"there is no trial {unknown.pop()!r}: choose from {' '.join(trials)}")
        for title in args.only or trials:
            for name, figures, text in _run(
                trials[title], 1 if title in ("memory", "shortest") else args.runs
            ):
                results.setdefault(title, {})[name] = figures
                print(f"{title:9}{name:13}{text}", flush=True)
    verdicts = list(_verdicts(results))
    for claim, value, bound in verdicts:
        print(f"{claim:56}{value:8.2f}  at most {bound:<5} {'met' if value <= bound else 'MISSED'}")
    if args.json:
        args.json.write_text(json.dumps(results, indent=1))
    return int(any(value > bound for _, value, bound in verdicts))


if __name__ == "__main__":
    sys.exit(main())
