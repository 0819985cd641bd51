"""What the verbs that watch traffic share: filters, capture files and live captures."""

import argparse
import contextlib
import logging
import os
import select
import stat
import sys
import time
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from trdp._errors import DecodeError, NetworkError, ParameterError
from trdp._units import SECOND, ip_number, is_multicast, printable
from trdp.analysis._dissect import PORTS, Captured
from trdp.analysis._pcap import ETHERNET, Frame, read_frames
from trdp.cli import _options
from trdp.cli._output import note, telegram_event
from trdp.net.capture import Capture
from trdp.net.interface import find_interface
from trdp.net.udp import explained, join, new_socket
from trdp.wire.pdu import Pdu

if TYPE_CHECKING:
    from trdp.config import Device

log = logging.getLogger(__name__)

PROGRESS_FROM = 8 << 20
_TYPES = ("Pd", "Pr", "Pp", "Pe", "Pt", "Mn", "Mr", "Mp", "Mq", "Mc", "Me", "pd", "md", "tsn16", "tsn20")


def address(text: str) -> str:
    try:
        ip_number(text)
    except ParameterError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return text


def _group(text: str) -> int:
    if not is_multicast(group := ip_number(address(text))):
        raise argparse.ArgumentTypeError(f"{text} is not a multicast group")
    return group


def _repeatable(parser: argparse.ArgumentParser, flag: str, metavar: str, text: str, **more: Any) -> None:
    parser.add_argument(
        flag, action="append", default=[], metavar=metavar, help=f"{text}; repeatable", **more
    )


def add_com_ids(parser: argparse.ArgumentParser) -> None:
    _repeatable(parser, "--com-id", "N", "only this ComId", type=_options.com_id)


def add_ports(parser: argparse.ArgumentParser) -> None:
    default = ", ".join(map(str, sorted(PORTS)))
    _repeatable(parser, "--port", "P", f"a TRDP port (default {default})", type=_options.port)


def add_filters(parser: argparse.ArgumentParser) -> None:
    add_com_ids(parser)
    _repeatable(parser, "--source", "ADDR", "only from this address", type=address)
    _repeatable(parser, "--destination", "ADDR", "only to this address or group", type=address)
    _repeatable(parser, "--vlan", "N", "only on this VLAN", type=_options.number(0, 4095))
    _repeatable(parser, "--type", "Pd", f"only this type or format: {', '.join(_TYPES)}", choices=_TYPES)
    add_ports(parser)


def add_live(parser: argparse.ArgumentParser) -> None:
    _repeatable(parser, "--interface", "IF", "where to listen (default lo)")
    _repeatable(parser, "--group", "ADDR", "join this group, so that a switch sends it here", type=_group)


def add_config(parser: argparse.ArgumentParser) -> None:
    _repeatable(parser, "--config", "FILE", "an XML device description, for names and values")


def ports(args: argparse.Namespace) -> frozenset[int]:
    return frozenset(args.port or PORTS)


def wanted(args: argparse.Namespace, telegram: Captured) -> bool:
    """A bad frame has no ComId or type to be trusted, so only its addresses can rule it out."""
    pdu = telegram.pdu
    return not (
        (args.source and telegram.source not in args.source)
        or (args.destination and telegram.destination not in args.destination)
        or (args.vlan and telegram.vlan not in args.vlan)
        or (pdu and args.com_id and pdu.com_id not in args.com_id)
        or (pdu and args.type and pdu.type not in args.type and pdu.format not in args.type)
    )


def device_from(args: argparse.Namespace) -> "Device | None":
    if not args.config:
        return None
    from trdp.config import load

    device = load(*args.config)
    if device.errors:
        log.warning("%s ('trdp config check' lists all %d errors)", device.errors[0], len(device.errors))
    return device


def event_of(telegram: Captured, pdu: Pdu, device: "Device | None") -> tuple[dict[str, Any], dict[str, str]]:
    """A telegram's JSON, and the units of its values."""
    event = telegram_event(pdu, telegram.source, **whereabouts(telegram))
    known = device.telegram(pdu.com_id) if device else None
    if known and known.name:
        event["name"] = known.name
    # Confirmations and errors have ComId 0, and a pull request need carry nothing.
    if not known or not known.dataset or (pdu.type in ("Mc", "Me", "Pr", "Mr") and not pdu.data):
        return event, {}
    try:
        event["values"] = known.dataset.unmarshal(pdu.data)
    except DecodeError as error:
        event["error"] = str(error)
    return event, dict(known.dataset.units)


def whereabouts(telegram: Captured) -> dict[str, Any]:
    names = "frame", "time_ns", "interface", "source_port", "destination", "port", "transport", "vlan", "pcp"
    return {name: value for name in names if (value := getattr(telegram, name)) is not None}


def summary_line(summary: dict[str, Any]) -> str:
    bad = ", ".join(f"{count} {reason}" for reason, count in summary["dropped"].items())
    line = f"{summary['received']} telegrams, {summary['missed']} missed, {summary['duplicates']} duplicates"
    return line + f", bad frames: {bad}" * bool(bad)


@contextlib.contextmanager
def file_frames(path: str, *, progress: bool) -> Iterator[Iterator[Frame]]:
    """`-` is standard input. A large file gets a progress bar if standard error is a terminal."""
    with open(0 if path == "-" else path, "rb", closefd=path != "-") as file:
        frames = read_frames(file, "standard input" if path == "-" else path)
        status = os.fstat(file.fileno())
        large = stat.S_ISREG(status.st_mode) and status.st_size >= PROGRESS_FROM
        if not (progress and large and sys.stderr.isatty()):
            yield frames
            return
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(escape(printable(os.path.basename(path))), total=status.st_size)

            def counted() -> Iterator[Frame]:
                for count, frame in enumerate(frames):
                    if not count % 4096:
                        bar.update(task, completed=file.tell())
                    yield frame

            yield counted()


class Tap:
    """The live captures that `add_live` asks for, until --duration is over."""

    def __init__(self, args: argparse.Namespace) -> None:
        interfaces = {each.name: each for each in map(find_interface, args.interface or ["lo"])}
        self.names = list(interfaces)
        self._captures = []
        with contextlib.ExitStack() as stack:
            for interface in interfaces.values():
                self._captures.append(
                    stack.enter_context(contextlib.closing(Capture(interface, ports(args))))
                )
                for group in args.group:
                    # It is bound to no port, so it gets no telegram.
                    with explained(f"join a group on {interface.name}"), new_socket() as member:
                        join(stack.enter_context(member), interface, group)
            self.close = stack.pop_all().close
        self._end_ns = time.monotonic_ns() + args.duration if args.duration else None

    def announce(self) -> None:
        note(f"listening on {', '.join(self.names)}")

    @property
    def over(self) -> bool:
        return self._end_ns is not None and time.monotonic_ns() >= self._end_ns

    @property
    def dropped(self) -> int:
        return sum(capture.dropped for capture in self._captures)

    def read(self, timeout_ns: int, also: Sequence[int] = ()) -> list[Frame]:
        """Wait for frames, or for one of the descriptors in `also`."""
        if self._end_ns is not None:
            timeout_ns = min(timeout_ns, self._end_ns - time.monotonic_ns())
        select.select([*map(Capture.fileno, self._captures), *also], [], [], max(timeout_ns, 0) / SECOND)
        frames = [
            Frame(time_ns, ETHERNET, capture.interface.name, data)
            for capture in self._captures
            for time_ns, data in capture.read()
        ]
        if not frames and all(capture.gone for capture in self._captures):
            raise NetworkError(f"{', '.join(self.names)} has been removed: start again when it is back")
        return sorted(frames, key=lambda frame: frame.time_ns or 0)
