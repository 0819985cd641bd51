"""The statistics telegram: answering for this session, and asking another device."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from trdp._errors import ParameterError, TimeoutExpired
from trdp._units import SECOND, Duration, format_duration, ip_text, is_multicast, to_ns
from trdp._version import VERSION
from trdp.core.calls import CONFIRM_TIMEOUT, REPLY_TIMEOUT
from trdp.core.publisher import PD_QOS, TTL
from trdp.wire.statistics import CONVENTIONS, decode_statistics, encode_statistics

if TYPE_CHECKING:
    from trdp.core.context import Context
    from trdp.core.telegram import Telegram
    from trdp.wire.pdu import Pdu

_TRIES = 3
_PROTOCOL_ERRORS = "too_short", "too_long", "truncated", "bad_version", "bad_type"


def _pairs(convention: object) -> list[tuple[int, int]]:
    if convention is None:
        return list(CONVENTIONS.values())
    if not isinstance(convention, str) or convention not in CONVENTIONS:
        raise ParameterError(f"the statistics convention is {convention!r}: use {', '.join(CONVENTIONS)}")
    return [CONVENTIONS[convention]]


def serve_statistics(
    context: Context,
    serve: Callable[[int, Callable[[Pdu], tuple[int, bytes]]], None],
    counters: Callable[[], dict[str, Any]],
    convention: bool | str,
) -> None:
    """True answers every convention: the request's reply ComId tells the two that share ComId 31 apart."""
    pairs = _pairs(None if convention is True else convention)
    started_ns = context.driver.monotonic_ns()

    def answer(request: Pdu) -> tuple[int, bytes]:
        replies = [reply for asked, reply in pairs if asked == request.com_id]
        uptime = (context.driver.monotonic_ns() - started_ns) // SECOND
        data = encode_statistics(_values(counters(), context.interfaces[0].address, uptime))
        return request.reply_com_id if request.reply_com_id in replies else replies[0], data

    for com_id in dict(pairs):
        serve(com_id, answer)


def _errors(dropped: dict[str, int]) -> dict[str, int]:
    return {
        "fcs_errors": dropped.get("bad_fcs", 0),
        "protocol_errors": sum(dropped.get(reason, 0) for reason in _PROTOCOL_ERRORS),
        "topography_errors": dropped.get("bad_topography", 0),
    }


def _values(counters: dict[str, Any], address: int, uptime: int) -> dict[str, Any]:
    from trdp.engine.channel import DEFAULT_MARKS

    send, receive = counters["send"], counters["receive"]
    # Our counters have the names of the telegram's fields, where it has them.
    process_data = {"qos": PD_QOS, "ttl": TTL, **receive, **receive["dropped"], **_errors(receive["dropped"])}
    process_data |= {
        "publishers": send["publishers"],
        "sent": send["sent"] + send["pulls"] + send["pull_replies"],
    }
    defaults = {"qos": DEFAULT_MARKS[0], "ttl": DEFAULT_MARKS[1]}
    defaults |= {
        "reply_timeout_us": int(REPLY_TIMEOUT * 1e6),
        "confirm_timeout_us": int(CONFIRM_TIMEOUT * 1e6),
    }
    values = {
        "version": f"{VERSION}.0",
        "uptime_s": uptime,
        "statistic_time_s": uptime,
        "host_name": os.uname().nodename,
        "address": ip_text(address),
        "pd": process_data,
    }
    for transport in "udp", "tcp":
        counts = counters["messages"][transport]
        values[f"md_{transport}"] = defaults | counts | counts["dropped"] | _errors(counts["dropped"])
    return values


class Query(ExitStack):
    """Pulls a device's statistics. Whoever runs it waits for `answers` after each of its `tries`."""

    def __init__(self, session: Any, host: str, convention: str | None, timeout: Duration) -> None:
        super().__init__()
        self.answers: list[Telegram] = []
        self.changed = threading.Condition()
        self._session, self._pairs = session, _pairs(convention)
        self._timeout_ns = to_ns(timeout, "timeout")
        address = session._context.destination(host)
        if is_multicast(address):
            raise ParameterError(f"{host} is a group: give one device's address")
        self._host = ip_text(address)

    def _heard(self, telegram: Telegram) -> None:
        with self.changed:
            # ComId 31 is also a request.
            if telegram.type != "Pr" and not self.answers:
                self.answers.append(telegram)
            self.changed.notify_all()

    def tries(self) -> Iterator[int]:
        """Ask, and yield how long to wait, in nanoseconds."""
        for com_id in {reply for _, reply in self._pairs}:
            self.enter_context(self._session.subscribe(com_id, source=self._host, callback=self._heard))
        for _ in range(_TRIES):
            for com_id, reply in self._pairs:
                self._session.pull(com_id, self._host, reply_com_id=reply)
            yield self._timeout_ns // _TRIES
            if self.answers:
                return
        raise TimeoutExpired(
            f"no statistics from {self._host} within {format_duration(self._timeout_ns)}: "
            "check the address, and that the device has them turned on"
        )

    def result(self) -> dict[str, Any]:
        return decode_statistics(self.answers[0].data)
