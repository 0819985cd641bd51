"""Subscribe to process data, v1 and TSN, and print it until the count, the duration or Ctrl-C."""

import argparse
import threading
from typing import TYPE_CHECKING, Any

from trdp._units import SECOND, printable
from trdp.cli import _options
from trdp.cli._device_options import add_device, add_names, check_device, names_options
from trdp.cli._options import UsageError, number, positive_duration
from trdp.cli._output import emit, note, telegram_event, telegram_line, write_line
from trdp.cli._sdt import add_sdt, sdt_from
from trdp.cli._session import add_session, counts_text, session_options, wait
from trdp.core.context import Event
from trdp.core.subscription import Subscription
from trdp.core.telegram import Telegram
from trdp.engine.policing import Policer
from trdp.net.timestamps import tai_offset_ns
from trdp.net.udp import may_use_raw_sockets
from trdp.session import Session
from trdp.wire.pdu import decode

if TYPE_CHECKING:
    from trdp.cli._device import Heard
    from trdp.cli._latency import Latency

MAX_LATENCY_STREAMS = 1024


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--com-id", type=_options.com_id, action="append", metavar="N", help="repeatable; default: all"
    )
    parser.add_argument(
        "--group", action="append", metavar="ADDR", help="join this multicast group; repeatable"
    )
    parser.add_argument(
        "--source", action="append", metavar="ADDR", help="only from this address or range; repeatable"
    )
    parser.add_argument("--vlan", type=number(0, 4094), metavar="10", help="receive frames with this tag")
    add_session(parser)
    parser.add_argument(
        "--timeout", type=positive_duration, metavar="100ms", help="report a silence this long"
    )
    parser.add_argument(
        "--max-size", type=number(0, 65535), metavar="N", help="drop telegrams with more data"
    )
    parser.add_argument("--max-rate", type=number(1, 10**7), metavar="N", help="drop what exceeds N a second")
    parser.add_argument(
        "--latency", action="store_true", help="show latency and jitter, from a send time in the data"
    )
    _options.add_limits(parser)
    _options.add_json(parser)
    parser.add_argument("--quiet", action="store_true", help="print only the summary")
    add_sdt(parser)
    add_device(parser)
    add_names(parser)


class _Printer:
    def __init__(self, args: argparse.Namespace, device: "Heard | None") -> None:
        self._args, self._device = args, device
        self.done = threading.Event()
        self.received = 0
        self.failure: OSError | None = None
        self.latencies: dict[tuple[int, str], Latency] = {}
        self._warned = False
        self._sees_tags = may_use_raw_sockets()

    def _show(self, event: dict[str, Any], line: str) -> None:
        try:
            if self._args.json:
                emit(event)
            else:
                write_line(printable(line))
        except OSError as error:
            self.failure = error
            self.done.set()

    def telegram(self, telegram: Telegram) -> None:
        args = self._args
        if self.done.is_set():
            return
        self.received += 1
        if self.received == args.count:
            self.done.set()
        if args.quiet and not args.latency:
            return
        time_ns = telegram.received_ns - tai_offset_ns()
        latency = self._latency(telegram, time_ns) if args.latency else {}
        if not args.quiet:
            pdu = decode(telegram._record[1])
            pdu.data = telegram.data
            interface = telegram.interface if len(args.interface or ()) > 1 else None
            named, units = self._device.describe(telegram) if self._device else ({}, None)
            vlan = (self._sees_tags and telegram._subscription._vlan) or None
            event = telegram_event(
                pdu, telegram.source, time_ns=time_ns, vlan=vlan, interface=interface, **latency, **named
            )
            self._show(event, "" if args.json else telegram_line(event, units) + _latency_text(latency))

    def _latency(self, telegram: Telegram, time_ns: int) -> dict[str, Any]:
        from trdp.cli._latency import Latency

        key = telegram.com_id, telegram.source
        if key not in self.latencies and len(self.latencies) >= MAX_LATENCY_STREAMS:
            return {}
        latency = self.latencies.get(key) or self.latencies.setdefault(key, Latency())
        figures = latency.add(telegram.data, time_ns)
        if latency.warning and not self._warned:
            self._warned = True
            note(f"warning: {latency.warning}")
        return figures

    def event(self, event: Event) -> None:
        if not (self._args.quiet or self.done.is_set()):
            where = {"interface": event.interface} if event.interface else {}
            # A timeout has nothing to add to its ComId.
            why = {} if event.kind in ("timeout", "resumed") else {"message": event.message}
            self._show(
                {"event": event.kind, "com_id": event.com_id, **where, **why},
                f"{event.kind}: {event.message}",
            )


def _latency_text(figures: dict[str, Any]) -> str:
    if not figures:
        return ""
    from trdp.cli._latency import rounded

    return "".join(
        f"  {name} {rounded(figures[f'{name}_ns'])}"
        for name in ("latency", "jitter")
        if f"{name}_ns" in figures
    )


def _subscribe_options(args: argparse.Namespace, printer: _Printer) -> dict[str, Any]:
    options = {"group": args.group, "source": args.source, "vlan": args.vlan, "callback": printer.telegram}
    if args.timeout:
        options["timeout"] = args.timeout / SECOND
    if args.max_size is not None or args.max_rate:
        options["policer"] = Policer(max_size=args.max_size, rate=args.max_rate)
    if not args.config and (sdt := sdt_from(args, None)):
        if len(args.com_id or ()) != 1:
            raise UsageError("an SDT sink watches one ComId: give --com-id once")
        options["sdt"] = sdt
    return options


def run(args: argparse.Namespace) -> int:
    check_device(args)
    device, opening = None, session_options(args) | names_options(args)
    if args.config:
        from trdp.cli._device import Heard

        device = Heard(args)
        opening = device.session_options(opening)
    printer = _Printer(args, device)
    options = _subscribe_options(args, printer)
    interface = device.interface() if device else args.interface or "lo"
    with Session(interface, on_event=printer.event, **opening) as session:
        if device:
            printing = device.subscribe(session, options)
        else:
            printing = [
                session.subscribe(com_id, **options) for com_id in dict.fromkeys(args.com_id or [None])
            ]
        heard = dict.fromkeys(group for each in printing for group in each._group or [session.address])
        where = f"{', '.join(heard)} port {session._context.port}"
        vlan = f" VLAN {args.vlan}" if args.vlan else ""
        lines = [f"listening on {' and '.join(session.interfaces)}: {where}{vlan}"]
        # From inside the wait, so that a signal that follows the line at once still gets the summary.
        finished = wait(args.duration, printer.done, lambda: note(lines.pop()) if lines else None)
        printer.done.set()
    if printer.failure:
        raise printer.failure
    _summary(args, session, printer, printing)
    return int(finished and printer.received < (args.count or 0))


def _summary(
    args: argparse.Namespace, session: Session, printer: _Printer, printing: list[Subscription]
) -> None:
    counters = session.counters()
    totals = {
        name: counters["receive"][name]
        for name in ("missed", "duplicates", "dropped", "restarts", "timeouts")
    }
    # Subscriptions that only watch have seen the same telegrams again.
    for name in ("missed", "duplicates", "restarts"):
        totals[name] = sum(each.counters()[name] for each in printing)
    sinks = {each.com_id: sdt for each in printing if (sdt := each.counters().get("sdt"))}
    if args.json:
        more: dict[str, Any] = {name: counters[name] for name in ("planes", "timing_log") if name in counters}
        if sinks:
            more["sdt"] = [{"com_id": com_id, **counts} for com_id, counts in sinks.items()]
        if args.latency:
            more["latency"] = [
                {"com_id": com_id, "source": source, **latency.summary()}
                for (com_id, source), latency in printer.latencies.items()
            ]
        emit({"event": "summary", "received": printer.received, **totals, **more})
        return
    dropped = (
        f"{sum(totals['dropped'].values())} ({counts_text(totals['dropped'])})" if totals["dropped"] else "0"
    )
    write_line(
        f"received {printer.received}, missed {totals['missed']}, duplicates {totals['duplicates']}, "
        f"timeouts {totals['timeouts']}, dropped {dropped}"
    )
    for com_id, counts in sinks.items():
        write_line(
            f"ComId {com_id}, SDT: {counts_text({name: n for name, n in counts.items() if n}) or 'no data'}"
        )
    for name, plane in counters.get("planes", {}).items():
        state = "alive" if plane["alive"] else "dead"
        write_line(printable(f"{name}: {state}, {plane['received']} copies, {plane['first']} first"))
    for (com_id, source), latency in printer.latencies.items():
        write_line(f"ComId {com_id} from {source}: {latency.text()}")
