"""Print notifications and requests, from UDP and TCP, and answer each request with its own data."""

import argparse
import threading
from collections import Counter

from trdp._errors import ClosedError, NetworkError, TimeoutExpired
from trdp.cli import _options
from trdp.cli._data import add_data, data_from_set
from trdp.cli._messages import Setup, add_common
from trdp.cli._options import UsageError, number, positive_duration
from trdp.cli._output import emit, note, write_line
from trdp.cli._session import counts_text, wait
from trdp.core.listener import Request
from trdp.core.message_options import MAX_STATUS


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--com-id", type=_options.com_id, action="append", metavar="N", help="repeatable; default: all"
    )
    parser.add_argument(
        "--group", action="append", default=[], metavar="ADDR", help="also serve this group; repeatable"
    )
    parser.add_argument(
        "--source", action="append", metavar="ADDR", help="only from this address or range; repeatable"
    )
    parser.add_argument("--reply-com-id", type=_options.com_id, metavar="N", help="default: the request's")
    parser.add_argument(
        "--status", type=number(0, MAX_STATUS), default=0, metavar="N", help="the user status of replies"
    )
    parser.add_argument("--confirm", action="store_true", help="ask the caller to confirm each reply")
    parser.add_argument("--confirm-timeout", type=positive_duration, metavar="1s")
    parser.add_argument("--no-echo", dest="echo", action="store_false", help="leave ComId 10 to --com-id")
    parser.add_argument(
        "--no-statistics", dest="statistics", action="store_false", help="ignore 'trdp stats'"
    )
    _options.add_limits(parser, "messages")
    parser.add_argument("--quiet", action="store_true", help="print only the summary")
    add_data(parser, "the data of replies (default: the request's)")
    add_common(parser)


class _Server:
    def __init__(self, args: argparse.Namespace, setup: Setup) -> None:
        self._args, self._setup = args, setup
        self._lock = threading.Lock()
        self.done = threading.Event()
        self.received = self.replied = 0
        self.failure: OSError | None = None
        self._data = args.data
        if args.set:
            com_ids = (args.com_id or []) if args.reply_com_id is None else [args.reply_com_id]
            if len(com_ids) != 1 or not (dataset := setup.dataset(com_ids[0])):
                raise UsageError("--set needs one ComId for the replies, and a --config with its dataset")
            self._data = data_from_set(args, dataset, com_ids[0])

    def handle(self, request: Request) -> None:
        with self._lock:
            if self.done.is_set() or self.received == self._args.count:
                return request.abort()
            self.received += 1
            last = self.received == self._args.count
        try:
            if request.needs_reply:
                request.reply(request.data if self._data is None else self._data, status=self._args.status)
                self.replied += 1
            self._show(request)
            if last and self._args.confirm and request.pdu.type == "Mr":
                request.confirmation()
        except (TimeoutExpired, NetworkError, ClosedError):
            pass  # The caller has given up or gone: that is no fault of ours.
        finally:
            if last:
                self.done.set()

    def _show(self, request: Request) -> None:
        try:
            if not self._args.quiet:
                self._setup.show(request, transport=request.transport)
        except OSError as error:
            self.failure = error
            self.done.set()


def run(args: argparse.Namespace) -> int:
    if args.group and args.transport == "tcp":
        raise UsageError("TCP cannot serve a group: leave out --tcp or --group")
    setup, com_ids = Setup(args), list(dict.fromkeys(args.com_id or [None]))
    server = _Server(args, setup)
    # Listening to any ComId already covers the echo's.
    with setup.session(
        com_ids[0], echo=args.echo and bool(args.com_id), statistics=args.statistics
    ) as session:
        for com_id in com_ids:
            options = setup.options(com_id, "source", "reply_com_id", "confirm", "confirm_timeout")
            for group in None, *args.group:
                options |= {"transport": args.transport, "group": group}
                session.listen(com_id, server.handle, **options)
        where = ", ".join([session.address, *args.group])
        transports = args.transport or "udp and tcp"
        lines = [
            f"listening on {session.interfaces[0]}: {where} port {session._context.md_port}, {transports}"
        ]
        finished = wait(args.duration, server.done, lambda: note(lines.pop()) if lines else None)
        server.done.set()
    if server.failure:
        raise server.failure
    udp, tcp = (session.counters()["messages"][name] for name in ("udp", "tcp"))
    totals = {
        "received": server.received,
        "replied": server.replied,
        "duplicates": udp["repeats"] + tcp["repeats"],
    }
    dropped = dict(Counter(udp["dropped"]) + Counter(tcp["dropped"]))
    if args.json:
        emit({"event": "summary", **totals, "dropped": dropped})
    else:
        line = ", ".join(f"{name} {count}" for name, count in totals.items())
        write_line(f"{line}, dropped {sum(dropped.values())}" + f" ({counts_text(dropped)})" * bool(dropped))
    return int(finished and server.received < (args.count or 0))
