"""Plan a gate schedule from a schedule file or an XML device description, and run it on an interface."""

import argparse
import dataclasses
import time
from collections.abc import Iterable
from typing import Any

from trdp import tsn
from trdp._units import SECOND, printable
from trdp.cli import _tsn_text
from trdp.cli._options import UsageError, add_json, duration, number, positive_duration
from trdp.cli._output import emit, note, write_line
from trdp.tsn._file import read
from trdp.tsn._layout import MODES, Layout, lay_out
from trdp.tsn._nic import MODELS, Nic
from trdp.tsn._qdisc import tc_command

_ACTIONS = {
    "plan": "print the timeline and the utilisation of FILE",
    "apply": "make the interface run FILE",
    "show": "print what the interface runs",
    "remove": "go back to the default qdisc",
}


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")
    for action, summary in _ACTIONS.items():
        _configure(actions.add_parser(action, help=summary, description=summary), action)


def _configure(parser: argparse.ArgumentParser, action: str) -> None:
    planning = action in ("plan", "apply")
    add = parser.add_argument
    if planning:
        add("file", metavar="FILE", help="a schedule file (TOML) or a device description (.xml)")
    else:
        add(
            "file", metavar="FILE", nargs="?", help="not needed; accepted so that one command line serves all"
        )
    default = None if action == "plan" else "lo"
    purpose = "also check against this NIC" if action == "plan" else "the NIC (default: lo)"
    add("--interface", default=default, metavar="IF", help=purpose)
    add(
        "--mode",
        choices=MODES,
        default="auto",
        help="who keeps the time (default: auto, by the NIC)" if planning else argparse.SUPPRESS,
    )
    changing = action in ("apply", "remove")
    add(
        "--dry-run",
        action="store_true",
        help="only print the equivalent tc and ip commands" if changing else argparse.SUPPRESS,
    )
    if planning:
        add("--delta", type=positive_duration, metavar="500us", help="how early etf releases a frame")
        add(
            "--etf-offload",
            action=argparse.BooleanOptionalAction,
            help="whether the NIC launches frames (default: if it is known to)",
        )
    if action == "plan":
        # Not on apply: the senders read the file, and would not know of it.
        add("--path-delay", type=duration, metavar="5us", help="try another path delay than the file's")
        add("--link-speed", metavar="100Mb/s", help="try another speed than the file's")
        add(
            "--nic", choices=MODELS, help="check against a NIC that is not at hand, and print its tc commands"
        )
    if action == "apply":
        add(
            "--vlan",
            type=number(1, 4094),
            metavar="N",
            help="also set up this VLAN device, with its egress map",
        )
        add("--address", metavar="10.0.10.1/24", help="the address of that VLAN device")
        add("--force", action="store_true", help="replace a qdisc even if it could not be restored")
    add_json(parser)


def _print(lines: Iterable[str]) -> None:
    for line in lines:
        write_line(printable(line))


def _schedule(args: argparse.Namespace) -> tsn.Schedule:
    overrides: dict[str, Any] = {}
    if getattr(args, "path_delay", None) is not None:
        overrides["path_delay"] = f"{args.path_delay}ns"
    if getattr(args, "link_speed", None):
        overrides["link_speed"] = args.link_speed
    if getattr(args, "vlan", None):
        overrides["vlan"] = [{"id": args.vlan, "address": args.address}]
    elif getattr(args, "address", None):
        raise UsageError("--address is that of a VLAN device: add --vlan")
    return read(args.file, overrides)


def _apply_with(args: argparse.Namespace, schedule: tsn.Schedule, **options: bool) -> tsn.Applied:
    delta = args.delta and args.delta / SECOND
    return tsn.apply(
        schedule, args.interface, mode=args.mode, delta=delta, etf_offload=args.etf_offload, **options
    )


def _on_model(args: argparse.Namespace, schedule: tsn.Schedule) -> Layout:
    nic = Nic(driver=MODELS[args.nic], model=args.nic, queues=4, link_speed=schedule.link_speed, phc=0)
    now_ns = time.clock_gettime_ns(time.CLOCK_TAI)
    return lay_out(schedule, nic, args.mode, now_ns, delta_ns=args.delta, etf_offload=args.etf_offload)


def _plan(args: argparse.Namespace) -> None:
    schedule = _schedule(args)
    warnings = list(schedule.warnings)
    fit: dict[str, Any] = {}
    lines = list(_tsn_text.plan_lines(schedule))
    if args.nic:
        layout = _on_model(args, schedule)
        commands = [tc_command(args.interface or "eth0", qdisc) for qdisc in layout.qdiscs]
        fit = {"mode": layout.mode, "commands": commands}
        lines += ["", f"an {args.nic} runs it in {layout.mode} mode:", *commands]
        warnings += layout.warnings
    elif args.interface:
        trial = _apply_with(args, schedule, dry_run=True)
        fit = {"mode": trial.mode, "commands": trial.commands}
        warnings = list(trial.warnings)
        if trial.action != "refused":
            lines += ["", f"{trial.interface} can run it in {trial.mode} mode"]
    if args.json:
        values = dataclasses.asdict(schedule)
        for gate in values["gates"]:
            gate["priorities"] = sorted(gate["priorities"])
        emit(
            {
                "event": "plan",
                **values,
                "utilisation": _tsn_text.shares(schedule),
                "warnings": warnings,
                **fit,
            }
        )
        return
    _print(lines)
    # A dry run has logged its warnings itself.
    for warning in warnings if args.nic or not args.interface else []:
        note(f"warning: {warning}")


def _apply(args: argparse.Namespace) -> None:
    applied = _apply_with(args, _schedule(args), force=args.force, dry_run=args.dry_run)
    if args.json:
        emit({"event": "apply", **dataclasses.asdict(applied), "dry_run": args.dry_run})
    elif args.dry_run:
        _print(applied.commands)
    else:
        _print([f"{applied.interface}: schedule {applied.action}, in {applied.mode} mode"])


def _show(args: argparse.Namespace) -> None:
    state = tsn.show(args.interface)
    if args.json:
        emit({"event": "show", **state})
        return
    _print(_tsn_text.state_lines(state))
    for warning in state["warnings"]:
        note(f"warning: {warning}")


def _remove(args: argparse.Namespace) -> None:
    commands = tsn.remove(args.interface, dry_run=args.dry_run)
    if args.json:
        emit({"event": "remove", "interface": args.interface, "commands": commands, "dry_run": args.dry_run})
    elif args.dry_run:
        _print(commands)
    else:
        _print([f"{args.interface}: {'schedule removed' if commands else 'no schedule to remove'}"])


def run(args: argparse.Namespace) -> int:
    {"plan": _plan, "apply": _apply, "show": _show, "remove": _remove}[args.action](args)
    return 0
