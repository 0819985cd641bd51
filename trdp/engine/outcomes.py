"""The ways in which an exchange of message data fails."""

from collections.abc import Sequence
from typing import Any

from trdp._errors import TimeoutExpired, TrdpError


class ReplyTimeout(TimeoutExpired):
    """No reply came, or too few. `replies` holds those that did."""

    replies: Sequence[Any] = ()


class ConfirmTimeout(TimeoutExpired):
    """A reply that asked for a confirmation did not get it in time."""


class ReplierError(TrdpError):
    """The peer's stack answered with 'Me'. `status` is its negative code, such as -3 for no listener."""

    status = 0


class StatusError(TrdpError):
    """The peer's application replied with a user status other than 0. See `status` and `reply`."""

    status = 0
    reply: Any = None


_MEANINGS = {
    -2: "its application gave up on the request: see that device's log",
    -3: "nothing there listens for this request: check the ComId, the URIs and the transport",
    -4: "it has no room for the request: try again later",
}


def replier_error(com_id: int, source: str, status: int) -> ReplierError:
    meaning = _MEANINGS.get(status, "see that device's log")
    error = ReplierError(f"ComId {com_id}: {source} answered with error {status}: {meaning}")
    error.status = status
    return error
