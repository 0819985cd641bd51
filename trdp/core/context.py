"""What the services of one session share, and what they ask of whoever runs them."""

import logging
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

from trdp._errors import ClosedError, ParameterError
from trdp._units import U32, ip_number, ip_text, is_multicast
from trdp.engine.topography import Topography
from trdp.net.interface import Interface
from trdp.net.transport import Extras, Transport

log = logging.getLogger("trdp")
_GOOD_NEWS = {
    "resumed",
    "link_up",
    "plane_up",
    "path_up",
    "sdt_safe",
    "sync_locked",
    "topography",
    "timing_mode",
}
_GOOD_NEWS |= {"names_resolved"}


@dataclass(frozen=True, slots=True)
class Event:
    """Something that happened to a session, other than a telegram."""

    kind: str
    message: str
    com_id: int | None = None
    interface: str | None = None


class Service(Protocol):
    """Work that a driver runs: whenever the descriptor is readable or the deadline has come."""

    def fileno(self) -> int: ...

    def deadline_ns(self) -> int | None:
        """On the driver's monotonic clock. A service that moves it earlier calls `Driver.wake`."""

    def process(self) -> None:
        """Do a bounded amount of work, callbacks included, without blocking."""


class Driver(Protocol):
    """Runs services: on threads, in the application's own loop, or on a virtual clock."""

    threaded: bool
    """If so, each service has a thread of its own and may start more. If not, none may."""

    takes_time: bool
    """False on a virtual clock, which stands still while we work."""

    def monotonic_ns(self) -> int: ...

    def tai_ns(self) -> int: ...

    def attach(self, service: Service) -> None: ...

    def wake(self, service: Service) -> None: ...

    def wait(self, changed: threading.Condition, ready: Callable[[], object], timeout_ns: int | None) -> bool:
        """Block until `ready()`, running the services meanwhile if no thread does. False on timeout.

        Call it without holding `changed`; whoever makes `ready()` true notifies `changed`.
        """

    def find_interface(self, wanted: str) -> Interface: ...

    def pd_transport(self) -> Callable[[list[Interface], int, Extras], Transport]:
        """What carries process data here."""

    def md_transport(self) -> Callable[..., Any]:
        """The class that carries message data here."""

    def close(self) -> None:
        """Stop running the services. Safe from a callback."""

    def abandon(self) -> None:
        """In the child of a fork: close descriptors, and touch no lock or thread."""


@dataclass(kw_only=True)
class Context:
    driver: Driver
    interfaces: list[Interface]
    """One for each plane. An entry is replaced when its link or address changes."""
    port: int
    md_port: int
    topography: Topography = field(default_factory=Topography)
    resolver: Callable[[str], int] = ip_number
    expires: Callable[[str], bool] = lambda name: False
    """Whether a name's address holds only until the next inauguration."""
    observers: list[Callable[[Event], object]] = field(default_factory=list)
    watched: bool = False
    """Whether the application is among the observers."""
    closed: bool = False

    def check_open(self) -> None:
        if self.closed:
            raise ClosedError("the session is closed: open a new one")

    def resolve(self, name: str) -> int:
        """An address or URI as a number. It may block, so hold no lock."""
        if not isinstance(name, str):
            raise ParameterError(f"{name!r} is no address or name: give a string")
        try:
            return ip_number(name)
        except ParameterError:
            return self.resolver(name)

    def destination(self, name: str) -> int:
        """`resolve`, for an address that we are about to send to."""
        address = self.resolve(name)
        if not address:
            raise ParameterError("0.0.0.0 is no destination: give a device's address or a multicast group")
        first = self.interfaces[0]
        if address >> 28 == 15 or (
            first.netmask < 0xFFFFFFFE and address == first.address | ~first.netmask & U32
        ):
            raise ParameterError(
                f"{ip_text(address)} is a broadcast address, which TRDP lacks: use a multicast group"
            )
        if first.loopback and address >> 24 != 127 and not is_multicast(address):
            raise ParameterError(
                f"{ip_text(address)} is not on loopback: name the interface that leads to it"
            )
        return address

    def report(
        self, kind: str, message: str, com_id: int | None = None, interface: str | None = None
    ) -> None:
        """Tell the log and the application. Hold no lock."""
        # With nobody listening, the log is the only place where trouble can show.
        log.log(logging.INFO if kind in _GOOD_NEWS or self.watched else logging.WARNING, "%s", message)
        event = Event(kind, message, com_id, interface)
        for observer in tuple(self.observers):
            guarded(observer, event)


def guarded(callback: Callable[[Any], object], argument: object) -> bool:
    """Run the application's code; what it raises is logged and stops nothing."""
    try:
        callback(argument)
    except BaseException as error:
        # On a thread of ours, sys.exit would end only that thread, and every subscription with it.
        if not isinstance(error, Exception) and threading.current_thread() is threading.main_thread():
            raise
        log.exception("the callback %s raised", getattr(callback, "__qualname__", callback))
        return False
    return True
