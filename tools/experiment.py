"""OCORA's six configurations under both of its schedules, as one comparison report.

`guest` runs on an emulated kernel, `lab` between two namespaces of this one. For two real PCs, start
`listener` on one and then `talker` on the other. See docs/experiment.md.
"""

import argparse
import contextlib
import itertools
import json
import logging
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from io import BufferedRWPair
from pathlib import Path
from typing import NamedTuple

import trdp
import trdp.tsn
from lab import Lab, wait_for_line
from trdp._units import SECOND, ip_text
from trdp.cli._options import duration, number, port
from trdp.net.interface import find_interface

ROOT = Path(__file__).resolve().parent.parent
TSN_COM_ID, TSN_GROUP, TSN_CYCLE, VLAN = 1000, "239.1.1.3", 0.001, 10
PD_COM_ID, PD_GROUP, PD_CYCLE = 0, "239.1.1.2", 0.1
REALTIME = trdp.Realtime(priority=80)
DATA = bytes(32)


class Run(NamedTuple):
    schedule: int
    traffic: str
    bulk: bool

    @property
    def name(self) -> str:
        return f"s{self.schedule}-{self.traffic}" + "-bulk" * self.bulk

    def logs(self, folder: Path) -> list[Path]:
        return [folder / f"{self.name}-{end}.jsonl" for end in ("talker", "listener")]


RUNS = {
    run.name: run
    for run in itertools.starmap(Run, itertools.product((1, 2), ("pd", "tsn", "both"), (False, True)))
}


def tell(control: BufferedRWPair, line: bytes, content: bytes = b"") -> None:
    control.write(line + b"\n" + content)
    control.flush()


def hear(control: BufferedRWPair) -> bytes:
    if not (line := control.readline(100)):
        raise trdp.TrdpError("the other end has gone: see its messages")
    return line.strip()


@contextlib.contextmanager
def iperf3(*arguments: object, until: str) -> Iterator[None]:
    """Runs it from the line that holds `until` to the end of the block, and fails if it stops sooner."""
    with tempfile.TemporaryFile("w+") as output:

        def said() -> str:
            return os.pread(output.fileno(), 4096, 0).decode()

        command = ["iperf3", "--forceflush", "--interval", "0.2", *map(str, arguments)]
        with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output) as process:
            try:
                while process.poll() is None and until not in said():
                    time.sleep(0.02)
                if process.poll() is None:
                    yield
                if process.poll() is not None:
                    raise trdp.TrdpError(f"iperf3 has stopped: {said().strip()}")
            finally:
                process.terminate()


def listener(args: argparse.Namespace) -> int:
    """Serves one talker, which can only start a run, stop it and fetch its log."""
    address = ip_text(find_interface(args.interface).address)
    if address == "0.0.0.0":
        raise trdp.TrdpError(f"{args.interface} has no IPv4 address: give it one")
    with (
        socket.create_server((address, args.port)) as server,
        iperf3("--server", "--bind", address, "--port", args.port + 1, until="listening"),
    ):
        print(f"listening on {address}", file=sys.stderr, flush=True)
        with server.accept()[0] as connection, connection.makefile("rwb") as control:
            while hear(control) == b"start":
                with tempfile.NamedTemporaryFile() as log:
                    with trdp.Session(args.interface, timing_log=log.name) as session:
                        session.subscribe(TSN_COM_ID, group=TSN_GROUP, vlan=VLAN, callback=id)
                        session.subscribe(PD_COM_ID, group=PD_GROUP, callback=id)
                        tell(control, b"ready")
                        hear(control)
                    content = log.read()
                tell(control, b"%d" % len(content), content)
    return 0


def send(args: argparse.Namespace, run: Run, schedule: trdp.tsn.Schedule, log: str) -> float:
    """Gives the Mbit/s that left the interface meanwhile, which shows whether the bulk traffic flowed."""
    sent = Path("/sys/class/net", find_interface(args.interface).name, "statistics", "tx_bytes")
    seconds = args.count * TSN_CYCLE
    with trdp.Session(args.interface, schedule=schedule, realtime=REALTIME, timing_log=log) as session:
        if run.traffic != "tsn":
            count = max(round(seconds / PD_CYCLE), 1)
            session.publish(PD_COM_ID, PD_GROUP, cycle=PD_CYCLE, count=count, data=DATA, qos=0)
        if run.traffic != "pd":
            stream = trdp.TsnStream(vlan=VLAN, pcp=7)
            session.publish(TSN_COM_ID, TSN_GROUP, cycle=TSN_CYCLE, count=args.count, data=DATA, tsn=stream)
        before, started = int(sent.read_text()), time.monotonic()
        time.sleep(seconds + 2 * PD_CYCLE)
        return (int(sent.read_text()) - before) * 8e-6 / (time.monotonic() - started)


def talker(args: argparse.Namespace) -> int:
    # By default iperf3 sends a burst every millisecond, which would always hit the same part of the cycle.
    bulk = "--client", args.listener, "--port", args.port + 1, "--udp", "--bitrate", f"{args.bulk}M"
    bulk_options = *bulk, "--length", 1400, "--pacing-timer", 370, "--time", 0
    runs = [run for name, run in RUNS.items() if name in (args.only or RUNS)]
    with (
        socket.create_connection((args.listener, args.port), timeout=120) as connection,
        connection.makefile("rwb") as control,
    ):
        for which, some in itertools.groupby(runs, key=lambda run: run.schedule):
            schedule = trdp.tsn.load(ROOT / "examples" / f"ocora-{which}.toml")
            applied = trdp.tsn.apply(schedule, args.interface, mode=args.mode)
            try:
                print(f"schedule {which}, {applied.mode} mode", *applied.warnings, sep="; ", flush=True)
                time.sleep(args.settle / SECOND)
                for run in some:
                    tell(control, b"start")
                    hear(control)
                    load = iperf3(*bulk_options, until="connected") if run.bulk else contextlib.nullcontext()
                    # In the guest the folder is the host's, and writing there would disturb the run.
                    with tempfile.NamedTemporaryFile() as log:
                        with load:
                            rate = send(args, run, schedule, log.name)
                        run.logs(args.out)[0].write_bytes(log.read())
                    tell(control, b"stop")
                    run.logs(args.out)[1].write_bytes(control.read(int(hear(control))))
                    print(f"{run.name}: {rate:.0f} Mbit/s left the interface", flush=True)
            finally:
                trdp.tsn.remove(args.interface)
        tell(control, b"quit")
    return 0


def passed_on(args: argparse.Namespace) -> list[str]:
    options = {"out": args.out.resolve(), "count": args.count, "bulk": args.bulk, "mode": args.mode}
    words = [f"--{name}={value}" for name, value in options.items()]
    return [*words, *(f"--only={name}" for name in args.only), "--no-report"]


def lab(args: argparse.Namespace) -> int:
    this = sys.executable, __file__
    with Lab() as made:
        a, b = made.pair(queues=4)
        other = b.start(*this, "listener", "--interface=eth0")
        wait_for_line(other)
        options = "--interface=eth0", "--listener=10.0.1.2", "--settle=100ms", *passed_on(args)
        status = a.run(*this, "talker", *options, check=False, capture_output=False, timeout=None).returncode
        other.terminate() if status else other.wait()
        print(other.communicate()[1], end="", file=sys.stderr)
    return status


def guest(args: argparse.Namespace) -> int:
    environment = {"GUEST_TIMEOUT": str(600 + args.count), **os.environ, "GUEST_OUT": str(args.out.resolve())}
    command = [str(ROOT / "tools" / "guest-kernel"), sys.executable, __file__, "lab", *passed_on(args)]
    return subprocess.run(command, env=environment).returncode


def report(args: argparse.Namespace) -> int:
    from trdp.analysis import Report

    logs = {
        name: run.logs(args.out) for name, run in RUNS.items() if all(map(Path.exists, run.logs(args.out)))
    }
    made = Report(logs)
    (args.out / "report.html").write_text(made.html(), encoding="utf-8")
    (args.out / "report.png").write_bytes(made.png())
    (args.out / "report.json").write_text(json.dumps(made.to_dict()), encoding="utf-8")
    print(made.text(), *(f"warning: {warning}" for warning in made.warnings), sep="\n")
    print(f"The report is {args.out / 'report.html'}")
    return 0


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    roles = parser.add_subparsers(required=True)
    for role in (guest, lab, talker, listener, report):
        sub = roles.add_parser(role.__name__, allow_abbrev=False)
        sub.set_defaults(role=role, no_report=role in (listener, report))
        if role is not listener:
            sub.add_argument("--out", type=Path, required=True, help="the folder for the logs and the report")
        if role in (talker, listener):
            sub.add_argument("--interface", required=True, help="the talker replaces its qdiscs")
            sub.add_argument("--port", type=port, default=17300, help="for control; iperf3 takes the next")
        if role is talker:
            sub.add_argument("--listener", required=True, metavar="ADDR")
            sub.add_argument(
                "--settle", type=duration, default="30s", help="for the link and PTP, after each schedule"
            )
        if role in (guest, lab, talker):
            sub.add_argument("--count", type=number(1, 10**6), default=10_000, help="cycles of 1 ms in a run")
            rate = 900 if role is talker else 200
            sub.add_argument("--bulk", type=number(1, 100_000), default=rate, help=f"Mbit/s (default {rate})")
            sub.add_argument("--mode", default="auto", help="as for 'trdp tsn apply'")
            sub.add_argument(
                "--only", action="append", default=[], choices=RUNS, metavar="RUN", help="such as s1-tsn-bulk"
            )
            sub.add_argument("--no-report", action="store_true", help="write only the logs")
    return parser.parse_args()


def main() -> int:
    args = parse()
    logging.basicConfig(format="warning: %(message)s")
    try:
        if args.role is not report and not shutil.which("iperf3"):
            raise trdp.TrdpError("iperf3 is not installed")
        if args.role in (guest, lab, talker):
            args.out.mkdir(parents=True, exist_ok=True)
            if any(args.out.glob("*.jsonl")):
                raise trdp.TrdpError(f"{args.out} holds logs already: name another folder")
        status: int = args.role(args)
        return status if status or args.no_report else report(args)
    except (trdp.TrdpError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1


if __name__ == "__main__":
    sys.exit(main())
