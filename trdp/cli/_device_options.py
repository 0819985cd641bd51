"""The options for device descriptions and host names. What acts on them loads only when they are given."""

import argparse
from typing import Any

from trdp.cli._options import UsageError, pair

_NEED_CONFIG = ("peer", "bus_interface", "mapped_device", "address", "sdt", "set")


def add_device(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("a device description")
    group.add_argument("--config", action="append", metavar="FILE", help="an XML file; repeat it to merge")
    group.add_argument("--peer", action="store_true", help="swap the roles: play the device's peers")
    group.add_argument("--bus-interface", metavar="NAME", help="which of the file's interfaces to run")
    group.add_argument("--mapped-device", metavar="NAME", help="be this mapped device")
    group.add_argument(
        "--address",
        action="append",
        type=pair("OLD=NEW"),
        metavar="OLD=NEW",
        help="replace an address or name of the file; repeatable",
    )
    group.add_argument(
        "--sdt", choices=["on", "off"], help="default: on where a dataset ends in the trailer that SDT needs"
    )


def check_device(args: argparse.Namespace) -> None:
    for name in _NEED_CONFIG:
        if getattr(args, name, None) and not args.config:
            raise UsageError(f"--{name.replace('_', '-')} needs a device description: add --config FILE")


def add_names(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("names and the train")
    group.add_argument("--hosts-file", metavar="FILE", help="lines of an address and its names")
    group.add_argument(
        "--tcn-dns", nargs="?", const=True, metavar="ADDR", help="default: the sender of the train's status"
    )
    group.add_argument("--dns-server", metavar="ADDR[:PORT]")
    group.add_argument(
        "--follow-train", action="store_true", help="take the topography counters from ComId 100"
    )


def names_options(args: argparse.Namespace) -> dict[str, Any]:
    if args.tcn_dns is True and not args.follow_train:
        raise UsageError("--tcn-dns needs the server's address, or --follow-train to learn it")
    options = {"follow_train": args.follow_train}
    if args.hosts_file or args.tcn_dns or args.dns_server:
        from trdp.core.names import Names

        options["names"] = Names(
            hosts_file=args.hosts_file, tcn_dns=args.tcn_dns or False, dns_server=args.dns_server
        )
    return options
