"""What `notify`, `request` and `serve` share."""

import argparse
from typing import TYPE_CHECKING, Any

from trdp._errors import DecodeError
from trdp._units import SECOND
from trdp.cli import _options
from trdp.cli._data import add_data, data_from_set
from trdp.cli._options import UsageError, number
from trdp.cli._output import emit, telegram_event, telegram_line, write_line
from trdp.cli._sdt import add_sdt, sdt_from
from trdp.core.messages import Message
from trdp.net.timestamps import tai_offset_ns
from trdp.session import Session
from trdp.wire.pdu import MD_PORT

if TYPE_CHECKING:
    from trdp.config import Telegram


def add_common(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--interface", default="lo", metavar="IF", help="a name or an own address (default: lo)"
    )
    parser.add_argument(
        "--port", type=_options.port, metavar="P", help=f"the message data port (default {MD_PORT})"
    )
    transport = parser.add_mutually_exclusive_group()
    for name in "udp", "tcp":
        transport.add_argument(
            f"--{name}", dest="transport", action="store_const", const=name, help=f"use {name.upper()}"
        )
    parser.add_argument("--source-uri", metavar="URI", help="the user part of the caller's URI")
    parser.add_argument("--destination-uri", metavar="URI", help="the user part of the replier's URI")
    parser.add_argument("--qos", type=number(0, 7), metavar="3")
    parser.add_argument("--ttl", type=number(1, 255), metavar="64")
    for name in "etb", "op-trn":
        parser.add_argument(
            f"--{name}-topo-count", type=_options.com_id, default=0, metavar="N", help="a topography counter"
        )
    parser.add_argument(
        "--config", metavar="FILE", help="an XML device description, for datasets and defaults"
    )
    _options.add_json(parser)
    add_sdt(parser)


def add_sending(parser: argparse.ArgumentParser, things: str) -> None:
    parser.add_argument("--com-id", type=_options.com_id, required=True, metavar="N")
    parser.add_argument("--to", metavar="ADDR", help="a device or a multicast group")
    parser.add_argument("--count", type=number(1, 1 << 62), default=1, metavar="N", help=f"send N {things}")
    parser.add_argument("--interval", type=_options.duration, default=0, metavar="1s", help="between them")
    add_data(parser)
    add_common(parser)


class Setup:
    """The command line, with what the device description adds to it."""

    def __init__(self, args: argparse.Namespace) -> None:
        self._args = args
        self._device = None
        self._sdt = sdt_from(args, None)
        if args.config:
            from trdp.config import load

            self._device = load(args.config)

    def telegram(self, com_id: int | None) -> "Telegram | None":
        return self._device.telegram(com_id) if self._device and com_id is not None else None

    def dataset(self, com_id: int) -> Any:
        telegram = self.telegram(com_id)
        dataset = telegram.dataset if telegram else None
        if dataset and self._sdt:
            from trdp.config._trailer import without_trailer

            return without_trailer(dataset, self._sdt.trailer_size) or dataset
        return dataset

    def session(self, com_id: int | None, *, echo: bool = False, statistics: bool = False) -> Session:
        args, telegram = self._args, self.telegram(com_id)
        return Session(
            args.interface,
            md_port=args.port or (telegram.interface.md_port if telegram else MD_PORT),
            etb_topo_count=args.etb_topo_count,
            op_trn_topo_count=args.op_trn_topo_count,
            statistics=statistics,
            pull_replies="any" if statistics else "off",
            echo=echo,
        )

    def options(self, com_id: int | None, *names: str) -> dict[str, Any]:
        """`names` are further options that the command line and the description call as the library does."""
        telegram = self.telegram(com_id)
        options: dict[str, Any] = {"topography": True, "sdt": self._sdt}
        for name in "transport", "source_uri", "destination_uri", "qos", "ttl", *names:
            if (value := getattr(self._args, name)) is not None:
                options[name] = value / SECOND if name.endswith("timeout") else value
            elif telegram and telegram.kind == "md":
                value = getattr(telegram, name, None)
                options |= {} if value is None else {name: value}
        return options

    def message(self) -> tuple[int, str, bytes]:
        """The ComId, destination and data to send."""
        args, telegram, dataset = (
            self._args,
            self.telegram(self._args.com_id),
            self.dataset(self._args.com_id),
        )
        if telegram and telegram.error:
            raise UsageError(str(telegram.error))
        destination = (
            args.to or next((end.host for end in telegram.destinations), None) if telegram else args.to
        )
        if not destination:
            raise UsageError("give the destination with --to")
        if args.set and not dataset:
            raise UsageError(f"--set needs a --config with a dataset for ComId {args.com_id}")
        if args.data is None and dataset:
            return (args.com_id, destination, data_from_set(args, dataset, args.com_id))
        return args.com_id, destination, args.data or b""

    def show(self, message: Message, remark: str = "", **more: Any) -> None:
        dataset = self.dataset(message.com_id)
        if dataset:
            try:
                more["values"] = dataset.unmarshal(message.data)
            except DecodeError as error:
                more["error"] = str(error)
        event = telegram_event(
            message.pdu, message.source, time_ns=message.received_ns - tai_offset_ns(), **more
        )
        if self._args.json:
            emit(event)
        else:
            write_line(telegram_line(event, dataset and dataset.units) + remark)
