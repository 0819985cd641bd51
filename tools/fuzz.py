"""Fuzz the parsers with atheris, all chosen targets at once. Exits with 1 if anything was found.

Needs `pip install atheris` and the analysis extra. tools/fuzz_targets.py says what each target must keep.
"""

import argparse
import ast
import hashlib
import os
import random
import re
import subprocess
import sys
import tempfile
import time
import traceback
from pathlib import Path

MAX_CPU_SECONDS = 5
"""For one input, instrumented."""
MAX_MEGABYTES = 1024
MAX_INPUT = 8192
_HANG_SECONDS = 300
# Instrumented, their numpy comparisons leak until the run meets MAX_MEGABYTES.
_UNTRACED = ["trdp.analysis._join", "trdp.analysis._timing"]
_EDGES = 0, 3, 8, 12, 16, 31, 32, 61, 62, 63, 64
_ODD = (
    b"",
    b"null",
    b"true",
    b"nan",
    b"inf",
    b"1e308",
    b"1e-30",
    b"1ns",
    b"[]",
    b"\\u001b",
    b"&#155;",
    b"\xc2\xb2",
)
_PACKAGE = Path(__file__).resolve().parent.parent / "trdp"


def _words(package: str) -> list[bytes]:
    """The keys, tags and keywords that a parser knows."""
    trees = (ast.parse(path.read_text()) for path in (_PACKAGE / package).glob("*.py"))
    constants = {node.value for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant)}
    return sorted(w.encode() for w in constants if isinstance(w, str) and re.fullmatch(r"[\w-]{2,30}", w))


def _rewritten(data: bytes, chance: random.Random, words: list[bytes]) -> bytes:
    """Change whole numbers, values and lines: after random bytes, text seldom gets past its syntax."""
    for _ in range(chance.randint(1, 3)):
        pattern = chance.choice([rb"\d+", rb"\d+", rb'(?<=")[^"=,:]*(?=")', rb"[\w-]+", rb".*\n"])
        if not (found := list(re.finditer(pattern, data))):
            continue
        old, other = chance.choice(found), chance.choice(found)[0]
        number = (chance.choice([1, 1, 1, -1]) << chance.choice(_EDGES)) + chance.choice([-1, 0, 1])
        if pattern == rb"\d+":
            choices = [b"%d" % number, b"%d" % chance.randrange(20), old[0] + b"0", old[0][:-1], other]
        elif pattern == rb".*\n":
            choices = [b"", other, old[0] + other]
        else:
            choices = [other, chance.choice(words), chance.choice(_ODD), b"%d" % number]
        data = data[: old.start()] + chance.choice(choices) + data[old.end() :]
    return data


def _fuzz(name: str, folder: Path, seconds: int) -> None:
    """libFuzzer ends the process."""
    import atheris

    with atheris.instrument_imports(include=["trdp", "tomllib"], exclude=_UNTRACED):
        from fuzz_targets import TARGETS

        target = TARGETS[name]
        seeds = target.seeds()
    corpus = folder / "corpus"
    corpus.mkdir(exist_ok=True)
    for number, seed in enumerate(seeds):
        (corpus / f"seed-{number}").write_bytes(seed)
    words = _words(target.package) if target.package else []

    def mutate(data: bytes, size: int, seed: int) -> bytes:
        chance = random.Random(seed)
        if words and chance.random() < 0.8:
            return _rewritten(data, chance, words)[:size]
        return bytes(atheris.Mutate(data, size))

    def one(data: bytes) -> None:
        started = time.process_time()
        try:
            target.check(data)
            assert time.process_time() - started < MAX_CPU_SECONDS, "too slow"
        except Exception as error:
            # Keep the shortest input for each place that fails, and go on to find the next.
            place = traceback.extract_tb(error.__traceback__)[-1]
            key = hashlib.sha1(f"{type(error)}{place.filename}{place.lineno}".encode()).hexdigest()[:8]
            path = folder / f"finding-{key}"
            if not path.exists() or len(data) < path.stat().st_size:
                path.write_bytes(data)
                (folder / f"traceback-{key}").write_text(traceback.format_exc())

    flags = {
        "max_total_time": seconds,
        "max_len": MAX_INPUT,
        "rss_limit_mb": MAX_MEGABYTES,
        "timeout": _HANG_SECONDS,
        "report_slow_units": _HANG_SECONDS,
        "artifact_prefix": folder / "finding-",
        "print_final_stats": 1,
    }
    arguments = [sys.argv[0], str(corpus), *(f"-{flag}={value}" for flag, value in flags.items())]
    atheris.Setup(arguments, one, custom_mutator=mutate)
    # The import hook stays on for what the package imports late.
    with atheris.instrument_imports(include=["trdp"]):
        atheris.Fuzz()


def _run(names: list[str], out: Path, seconds: int) -> int:
    started, running, failed = time.monotonic(), {}, False
    for name in names:
        (out / name).mkdir(parents=True, exist_ok=True)
        with (out / name / "log").open("w") as log:
            command = [sys.executable, __file__, name, "--out", str(out), f"--seconds={seconds}", "--child"]
            process = subprocess.Popen(command, stdout=log, stderr=log)
        running[process.pid] = name, process
    print(
        f"{'target':10} {'wall s':>7} {'CPU s':>7} {'inputs':>9} {'edges':>6} {'peak MB':>8} findings",
        flush=True,
    )
    while running:
        pid, status, usage = os.wait4(-1, 0)
        name, _ = running.pop(pid)
        text = (out / name / "log").read_text(errors="replace")
        inputs, edges = (
            (re.findall(pattern, text) or ["0"])[-1] for pattern in (r"executed_units: (\d+)", r"cov: (\d+)")
        )
        findings = sorted((out / name).glob("finding-*"))
        print(
            f"{name:10} {time.monotonic() - started:7.0f} {usage.ru_utime + usage.ru_stime:7.0f} "
            f"{inputs:>9} {edges:>6} {usage.ru_maxrss >> 10:8} {len(findings)}",
            *findings,
            *[f"it ended early: see {out / name / 'log'}"] * bool(status),
            sep="\n  ",
            flush=True,
        )
        failed |= bool(status or findings)
    return int(failed)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help="default: all")
    parser.add_argument("--seconds", type=int, default=600, help="wall time (default: 600)")
    parser.add_argument(
        "--out", type=Path, help="for corpora, logs and findings; a later run resumes from it"
    )
    parser.add_argument("--replay", type=Path, metavar="FILE", help="give one input to one target")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child:
        _fuzz(args.targets[0], args.out / args.targets[0], args.seconds)
    from fuzz_targets import TARGETS

    if set(args.targets) - set(TARGETS) or (args.replay and len(args.targets) != 1):
        parser.error(f"the targets are {', '.join(TARGETS)}; --replay takes one")
    if args.replay:
        TARGETS[args.targets[0]].check(args.replay.read_bytes())
        return 0
    out = args.out or Path(tempfile.mkdtemp(prefix="trdp-fuzz-"))
    return _run(args.targets or list(TARGETS), out, args.seconds)


if __name__ == "__main__":
    sys.exit(main())
