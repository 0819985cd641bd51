"""Send the UDP telegrams of a capture again, with their original timing. TCP is left out."""

import argparse
import collections
import contextlib
import math
import time
from collections.abc import Iterator

from trdp._errors import DecodeError, NetworkError
from trdp._units import ip_number
from trdp.analysis._dissect import Dissector, captured, udp_payload
from trdp.analysis._packets import TCP, Packet
from trdp.analysis._replay import Pacer, Transmitter
from trdp.analysis._text import rounded
from trdp.cli import _capture, _options
from trdp.cli._output import emit, note
from trdp.net.interface import find_interface


def _speed(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0.001 <= float(text) <= math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a factor of 0.001 or more")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="pcap or pcapng; - is standard input")
    parser.add_argument(
        "--interface", required=True, metavar="IF", help="where to send: devices will act on these telegrams"
    )
    parser.add_argument(
        "--to",
        type=_capture.address,
        metavar="ADDR",
        help="send them from our own address to this one, untagged, in place of the recorded frames",
    )
    parser.add_argument("--speed", type=_speed, default=1.0, metavar="X", help="2 is twice as fast")
    _capture.add_filters(parser)
    _options.add_limits(parser)
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")


def _packets(args: argparse.Namespace, left_out: collections.Counter[str]) -> Iterator[Packet]:
    dissector = Dissector(_capture.ports(args))
    for path in args.files:
        # Drawing a progress bar would disturb the timing.
        with _capture.file_frames(path, progress=False) as frames:
            for packet in (packet for frame in frames for packet in dissector.packets(frame)):
                if packet.protocol == TCP:
                    left_out["tcp"] += 1
                    continue
                telegram = captured(packet, udp_payload(packet))
                # Bad frames are part of the traffic, unless particular telegrams were asked for.
                if _capture.wanted(args, telegram) and (telegram.pdu or not (args.com_id or args.type)):
                    yield packet
    left_out.update("fragments_missing" for _ in dissector.unfinished())


def run(args: argparse.Namespace) -> int:
    interface = find_interface(args.interface)
    pacer = Pacer(args.speed)
    left_out: collections.Counter[str] = collections.Counter()
    sent, refusal = 0, None
    end_ns = time.monotonic_ns() + args.duration if args.duration else math.inf
    with (
        contextlib.closing(Transmitter(interface, args.to and ip_number(args.to))) as transmitter,
        contextlib.suppress(KeyboardInterrupt),
    ):
        for packet in _packets(args, left_out):
            due_ns = pacer.due_ns(packet.frame.time_ns)
            if sent == args.count or max(due_ns, time.monotonic_ns()) > end_ns:
                break
            pacer.wait(due_ns)
            try:
                transmitter.send(packet)
                sent += 1
            except DecodeError as error:
                left_out[error.reason] += 1
            except OSError as error:
                left_out["refused"] += 1
                refusal = error
    if args.json:
        emit({"event": "summary", "sent": sent, "left_out": left_out, "max_late_ns": pacer.worst_late_ns})
    else:
        others = ", ".join(f"{count} {reason}" for reason, count in left_out.items())
        timing = f"at most {rounded(pacer.worst_late_ns)} late"
        note(f"{sent} telegrams sent on {interface.name}, {timing}" + f"; left out: {others}" * bool(others))
    if refusal:
        raise NetworkError(
            f"{interface.name} refused {left_out['refused']} telegrams ({refusal.strerror or refusal}): "
            "check its link, MTU and qdisc"
        )
    return 0
