"""Check this host for TSN: privileges, qdiscs, the NIC, clocks and the kernel. Nothing is changed."""

import argparse
import dataclasses

from trdp import tsn
from trdp._units import printable
from trdp.cli._options import add_json
from trdp.cli._output import emit, write_line
from trdp.tsn._ptp import DEFAULT_SOCKET


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--interface", default="lo", metavar="IF", help="the NIC to check (default: lo)")
    parser.add_argument(
        "--ptp", default=DEFAULT_SOCKET, metavar="SOCKET", help="ptp4l's socket (default: %(default)s)"
    )
    parser.add_argument("--strict", action="store_true", help="exit with 1 unless every finding is ok")
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    findings = tsn.diagnose(args.interface, ptp=args.ptp)
    good = sum(finding.status == "ok" for finding in findings)
    if args.json:
        listed = [dataclasses.asdict(finding) for finding in findings]
        emit(
            {"event": "doctor", "interface": args.interface, "ok": good == len(findings), "findings": listed}
        )
    else:
        for finding in findings:
            write_line(printable(f"{finding.status:8} {finding.check:16} {finding.detail}"))
            if finding.remedy:
                write_line(printable(f"{'':25} remedy: {finding.remedy}"))
        write_line(printable(f"{args.interface}: {good} of {len(findings)} checks are ok"))
    return int(args.strict and good < len(findings))
