"""The errors of the stack. Every message names the cause and, where there is one, the remedy."""


class TrdpError(Exception):
    """The base of every error that this package raises."""


class ParameterError(TrdpError, ValueError):
    """An argument cannot be used: our caller's fault."""


class DecodeError(TrdpError, ValueError):
    """Bytes are not a TRDP telegram: the sender's fault. `reason` is the name of the drop counter."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(reason, message)
        self.reason = reason

    def __str__(self) -> str:
        return str(self.args[1])


class NetworkError(TrdpError):
    """The host refused: an unknown interface, a port in use, a missing capability, a broken connection."""


class ClosedError(TrdpError):
    """The session, or the object that belongs to it, has been closed."""


class LimitError(TrdpError):
    """A table or queue is full."""


class TopographyError(TrdpError):
    """The topography counters of a telegram are not those of the train as it is now."""


class LaunchError(TrdpError):
    """A launch time has already passed."""


class TimeoutExpired(TrdpError, TimeoutError):
    """Nothing arrived in time."""
