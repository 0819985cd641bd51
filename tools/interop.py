"""What the interoperability tools share: a running TCNOpen program, verdicts, and their table."""

import argparse
import contextlib
import os
import termios
import threading
import time
import tty
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import trdp
from lab import Host

PASS = "pass"
# trdp-pd-test cuts its lines to the terminal's width. This one takes 1,432 bytes and 19 characters of frame.
_TERMINAL = 64, 1451


class Mismatch(Exception):
    pass


def expect(condition: object, problem: str) -> None:
    if not condition:
        raise Mismatch(problem)


def verdict(check: Callable[..., None], *arguments: Any) -> str:
    try:
        check(*arguments)
    except (Mismatch, trdp.TrdpError) as error:
        return f"FAIL: {error}"
    return PASS


class Program:
    """One of the peer's programs, and what it has printed. On a terminal it holds no line back."""

    def __init__(self, host: Host, path: Path, *arguments: object) -> None:
        self._printed = bytearray()
        ours, theirs = os.openpty()
        tty.setraw(theirs)
        termios.tcsetwinsize(theirs, _TERMINAL)
        host.start(path, *arguments, stdout=theirs, stderr=theirs)
        os.close(theirs)
        threading.Thread(target=self._read, args=(ours,), daemon=True).start()

    def _read(self, terminal: int) -> None:
        # A terminal's end is an error, EIO.
        with contextlib.suppress(OSError), open(terminal, "rb", buffering=0) as stream:
            while chunk := stream.read(65536):
                self._printed += chunk

    @property
    def output(self) -> str:
        return self._printed.decode("latin-1")

    def wait(self, ready: Callable[[str], object], problem: str, patience: float = 3.0) -> None:
        until = time.monotonic() + patience
        while not ready(self.output):
            expect(time.monotonic() < until, problem)
            time.sleep(0.05)


def add_peer(parser: argparse.ArgumentParser, flag: str, *programs: str, required: bool = True) -> None:
    def folder(text: str) -> Path:
        for program in programs:
            if not Path(text, program).is_file():
                raise argparse.ArgumentTypeError(f"{text} holds no {program}")
        return Path(text).resolve()

    listed = ", ".join(programs)
    parser.add_argument(flag, type=folder, required=required, metavar="DIR", help=f"the folder with {listed}")


def print_table(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> bool:
    """Each row ends in two verdicts, one for each direction. True if all are a pass."""
    print("|", " | ".join(heads), "|\n" + "|---" * len(heads) + "|")
    passed = True
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
        passed &= all(cell == PASS for cell in row[-2:])
    return passed
