"""TRDP (IEC 61375-2-3) and TSN process data for Linux."""

import importlib
from typing import TYPE_CHECKING, Any

from trdp._errors import (
    ClosedError,
    DecodeError,
    LaunchError,
    LimitError,
    NetworkError,
    ParameterError,
    TimeoutExpired,
    TopographyError,
    TrdpError,
)
from trdp._version import VERSION as __version__

if TYPE_CHECKING:
    from trdp.core.context import Event
    from trdp.core.listener import Listener, Request
    from trdp.core.messages import Call, Reply
    from trdp.core.names import Names
    from trdp.core.publisher import Publisher
    from trdp.core.subscription import Subscription
    from trdp.core.telegram import Telegram
    from trdp.engine.outcomes import ConfirmTimeout, ReplierError, ReplyTimeout, StatusError
    from trdp.engine.policing import Policer
    from trdp.net.transport import Realtime, Timing, TsnStream
    from trdp.session import Session
    from trdp.wire.pdu import Pdu, decode, encode

__all__ = [
    "Call",
    "ClosedError",
    "ConfirmTimeout",
    "DecodeError",
    "Event",
    "LaunchError",
    "LimitError",
    "Listener",
    "Names",
    "NetworkError",
    "ParameterError",
    "Pdu",
    "Policer",
    "Publisher",
    "Realtime",
    "ReplierError",
    "Reply",
    "ReplyTimeout",
    "Request",
    "Session",
    "StatusError",
    "Subscription",
    "Telegram",
    "TimeoutExpired",
    "Timing",
    "TopographyError",
    "TrdpError",
    "TsnStream",
    "__version__",
    "decode",
    "encode",
]

# Loaded on first use, so that a program pays only for what it touches.
_HOMES = {
    "core.context": "Event",
    "core.listener": "Listener Request",
    "core.messages": "Call Reply",
    "core.names": "Names",
    "core.publisher": "Publisher",
    "core.subscription": "Subscription",
    "core.telegram": "Telegram",
    "engine.outcomes": "ConfirmTimeout ReplierError ReplyTimeout StatusError",
    "engine.policing": "Policer",
    "net.transport": "Realtime Timing TsnStream",
    "session": "Session",
    "wire.pdu": "Pdu decode encode",
}
_PARTS = ("aio", "analysis", "config", "dataset", "sdt", "testing", "tsn")


def _load(name: str) -> Any:
    if name in _PARTS:
        return importlib.import_module(f"trdp.{name}")
    for home, names in _HOMES.items():
        if name in names.split():
            return globals().setdefault(name, getattr(importlib.import_module(f"trdp.{home}"), name))
    raise AttributeError(f"module 'trdp' has no attribute {name!r}")


if not TYPE_CHECKING:
    __getattr__ = _load


def __dir__() -> list[str]:
    return [*__all__, *(part for part in _PARTS if part != "analysis")]
