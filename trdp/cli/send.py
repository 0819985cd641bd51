"""Publish process data, v1 or TSN, until the count, the duration or Ctrl-C."""

import argparse
import threading
from typing import Any

from trdp._errors import ParameterError
from trdp._units import SECOND, format_duration, parse_duration
from trdp.cli import _options
from trdp.cli._data import add_data
from trdp.cli._device_options import add_device, add_names, check_device, names_options
from trdp.cli._options import UsageError, duration, number, positive_duration
from trdp.cli._output import emit, note, write_line
from trdp.cli._sdt import add_sdt, sdt_from
from trdp.cli._session import add_session, counts_text, session_options, wait
from trdp.core.context import Event
from trdp.core.publisher import Publisher
from trdp.engine.outbox import HEADERS
from trdp.net.transport import Realtime, TsnStream
from trdp.session import Session

_TSN_ONLY = ("header", "vlan", "pcp", "offset", "base_time", "lead", "socket_priority", "mac")


def _base_time(text: str) -> int:
    try:
        return parse_duration(text if text[-1:].isalpha() else text + "s")
    except ParameterError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is no instant: give seconds of CLOCK_TAI, as in 0 or 12.5"
        ) from None


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--com-id", type=_options.com_id, metavar="N")
    parser.add_argument("--to", metavar="ADDR", help="a device or a multicast group")
    add_session(parser)
    parser.add_argument(
        "--cycle", type=positive_duration, metavar="10ms", help="default: 10ms, or the schedule's"
    )
    parser.add_argument("--qos", type=number(0, 7), metavar="5", help="the priority class of v1 telegrams")
    parser.add_argument("--ttl", type=number(1, 255), metavar="64")
    _options.add_limits(parser)
    _options.add_json(parser)

    add_data(parser).add_argument(
        "--send-time", action="store_true", help="start the data with the send time, as OCORA does"
    )

    tsn = parser.add_argument_group("TSN")
    tsn.add_argument(
        "--tsn", action="store_true", help="send TSN process data, each telegram at its launch time"
    )
    tsn.add_argument("--header", choices=HEADERS, help="default tsn16; TCNOpen 2.x needs tsn20, and 3.0 pt")
    tsn.add_argument("--vlan", type=number(0, 4094), metavar="10", help="tag the frames (needs CAP_NET_RAW)")
    tsn.add_argument("--pcp", type=number(0, 7), metavar="7")
    tsn.add_argument("--offset", type=duration, metavar="50us", help="the launch time within the cycle")
    tsn.add_argument(
        "--base-time", type=_base_time, metavar="SECONDS", help="where cycles count from, on CLOCK_TAI"
    )
    tsn.add_argument("--schedule", metavar="FILE", help="take cycle, offset, PCP and VLAN from this schedule")
    tsn.add_argument(
        "--lead", type=positive_duration, metavar="500us", help="how early the kernel gets a frame"
    )
    tsn.add_argument(
        "--socket-priority", type=number(0, 15), metavar="N", help="default: read from the qdiscs"
    )
    tsn.add_argument("--mac", help="of a unicast destination that does not answer ARP")
    tsn.add_argument("--ptp", metavar="SOCKET", help="watch this ptp4l and report loss of synchronisation")

    thread = parser.add_argument_group("the sender's thread")
    thread.add_argument("--rt-priority", type=number(1, 99), metavar="N", help="run it under SCHED_FIFO")
    thread.add_argument("--cpu", type=number(0, 4095), metavar="N", help="pin it to this CPU")
    thread.add_argument("--lock-memory", action="store_true")
    add_sdt(parser)
    add_device(parser)
    add_names(parser)


def _tsn_stream(args: argparse.Namespace) -> TsnStream | None:
    given = {name: getattr(args, name) for name in _TSN_ONLY if getattr(args, name) is not None}
    if not (args.tsn or args.schedule or (args.config and given)):
        for name in given:
            raise UsageError(f"--{name.replace('_', '-')} is for TSN telegrams: add --tsn")
        return None
    if args.qos is not None:
        raise UsageError("a TSN stream's class is its PCP: use --pcp in place of --qos")
    for name in given.keys() & {"offset", "lead"}:
        given[name] /= SECOND
    base_time_ns = given.pop("base_time", None)
    return TsnStream(base_time_ns=base_time_ns, **given)


def _publish_options(args: argparse.Namespace, planned_ns: int | None) -> dict[str, Any]:
    cycle_ns = args.cycle or planned_ns or _options.DEFAULT_CYCLE_NS
    data = args.data or b""
    options = {"cycle": cycle_ns / SECOND, "tsn": _tsn_stream(args), "count": args.count, "topography": True}
    options |= {name: getattr(args, name) for name in ("qos", "ttl") if getattr(args, name) is not None}
    if args.send_time:
        options["send_time"], data = True, data or bytes(8)
    if sdt := sdt_from(args, cycle_ns):
        # The safe counter moves only when the application puts data, and here the application is us.
        options |= {"sdt": sdt, "producer": lambda _: data}
    return options | {"data": data}


def _session_options(args: argparse.Namespace) -> dict[str, Any]:
    def on_event(event: Event) -> None:
        if args.json:
            emit({"event": event.kind, "com_id": event.com_id, "message": event.message})
        else:
            note(f"{event.kind}: {event.message}")

    options = session_options(args) | names_options(args) | {"ptp": args.ptp, "on_event": on_event}
    if args.rt_priority or args.cpu is not None or args.lock_memory:
        options["realtime"] = Realtime(priority=args.rt_priority, cpu=args.cpu, lock_memory=args.lock_memory)
    if args.schedule:
        from trdp import tsn

        options["schedule"] = tsn.load(args.schedule)
    return options


def run(args: argparse.Namespace) -> int:
    check_device(args)
    if args.config:
        return _run_device(args)
    if args.com_id is None or args.to is None:
        raise UsageError("give --com-id and --to, or --config")
    options = _session_options(args)
    stream = options["schedule"].stream(args.com_id) if args.schedule else None
    publish_options = _publish_options(args, stream.period_ns if stream else None)
    with Session(args.interface or "lo", **options) as session:
        publishers = [session.publish(args.com_id, args.to, **publish_options)]
        _run_until_done(args, session, publishers)
    return _summary(args, session, publishers)


def _run_device(args: argparse.Namespace) -> int:
    from trdp.cli._device import Sent

    tsn, device = _tsn_stream(args), Sent(args)
    with Session(device.interface(), **device.session_options(_session_options(args))) as session:
        publishers = device.publish(session, tsn)
        _run_until_done(args, session, publishers)
    return _summary(args, session, publishers)


def _run_until_done(args: argparse.Namespace, session: Session, publishers: list[Publisher]) -> None:
    done, cyclic = threading.Event(), [publisher for publisher in publishers if publisher.cycle]

    def poll() -> float | None:
        # The sender itself stops at the count; we only have to notice.
        if not args.count:
            return None
        left = max(((args.count - each.counters()["sent"]) * (each.cycle or 0) for each in cyclic), default=0)
        if left <= 0:
            done.set()
        return max(0.002, left / 2)

    def announce_and_poll() -> float | None:
        while waiting:
            publisher = waiting.pop(0)
            cycle = (
                f"every {format_duration(round(publisher.cycle * SECOND))}"
                if publisher.cycle
                else "when pulled"
            )
            where = " and ".join(session.interfaces)
            note(f"sending ComId {publisher.com_id} {cycle} on {where}: {publisher.timing}")
        return poll()

    waiting = list(publishers)
    wait(args.duration, done, announce_and_poll)


def _summary(args: argparse.Namespace, session: Session, publishers: list[Publisher]) -> int:
    counters = session.counters()
    totals = {name: counters["send"][name] for name in ("sent", "missed", "missed_by_reason", "skipped")}
    timing = publishers[0].timing if publishers else None
    if args.json:
        modes = {"mode": timing.mode, "transport": timing.transport} if timing else {}
        emit(
            {
                "event": "summary",
                **totals,
                **modes,
                **{k: counters[k] for k in ("planes", "timing_log") if k in counters},
            }
        )
    else:
        reasons = f" ({counts_text(totals['missed_by_reason'])})" if totals["missed"] else ""
        mode = f"; {timing.mode} timing" if timing else ""
        write_line(
            f"sent {totals['sent']}, of them missed {totals['missed']}{reasons}; "
            f"slots skipped {totals['skipped']}{mode}"
        )
    return int(0 < totals["sent"] == totals["missed"] or _left_behind_gates(session, publishers))


def _left_behind_gates(session: Session, publishers: list[Publisher]) -> bool:
    """The kernel takes frames for a gate that has stopped, and reports nothing."""
    if not any("taprio" in publisher.timing.detail for publisher in publishers):
        return False
    from trdp.tsn._show import STOPPED, show

    stopped = [name for name in session.interfaces if STOPPED in show(name)["warnings"]]
    for name in stopped:
        note(f"error: {name}: {STOPPED}")
    return bool(stopped)
