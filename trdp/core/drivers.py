"""The two ways to run services on the real clock: a thread each, or the application's own loop."""

import os
import select
import threading
import time
from collections.abc import Callable
from typing import Any

from trdp._units import MILLISECOND, SECOND
from trdp.core.context import Service, log
from trdp.net import udp
from trdp.net.interface import Interface, find_interface
from trdp.net.sockets import open_sockets
from trdp.net.transport import Extras, Transport

MAX_JOIN_SECONDS = 5.0
_MAX_WAIT_NS = 3600 * SECOND


class _Bell:
    """An eventfd that is safe to ring while it is being closed, even from a signal handler."""

    def __init__(self) -> None:
        with udp.explained("create an event descriptor"):
            self.file = open(os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC), "r+b", buffering=0)  # noqa: SIM115
        self._lock = threading.RLock()

    def ring(self) -> None:
        with self._lock:
            if not self.file.closed:
                os.eventfd_write(self.file.fileno(), 1)

    def close(self) -> None:
        with self._lock:
            self.file.close()


class _RealTime:
    takes_time = True
    monotonic_ns = staticmethod(time.monotonic_ns)

    def tai_ns(self) -> int:
        return time.clock_gettime_ns(time.CLOCK_TAI)

    def find_interface(self, wanted: str) -> Interface:
        with udp.explained(f"look up the interface {wanted}"):
            return find_interface(wanted)

    def pd_transport(self) -> Callable[[list[Interface], int, Extras], Transport]:
        return open_sockets

    def md_transport(self) -> Callable[..., Any]:
        from trdp.net.md_sockets import MdSockets

        return MdSockets


def _wait_ns(deadline_ns: int | None) -> int:
    return (
        _MAX_WAIT_NS if deadline_ns is None else min(max(0, deadline_ns - time.monotonic_ns()), _MAX_WAIT_NS)
    )


class Threads(_RealTime):
    threaded = True

    def __init__(self) -> None:
        self._running: dict[Service, tuple[threading.Thread, _Bell]] = {}
        self._closed = False

    def attach(self, service: Service) -> None:
        bell, name = _Bell(), f"trdp-{type(service).__name__}"
        thread = threading.Thread(target=self._serve, args=(service, bell), name=name, daemon=True)
        self._running[service] = thread, bell
        try:
            thread.start()
        except RuntimeError:
            del self._running[service]
            bell.close()
            raise

    def wake(self, service: Service) -> None:
        running = self._running.get(service)
        if running and running[0].ident != threading.get_ident():
            running[1].ring()

    def _serve(self, service: Service, bell: _Bell) -> None:
        poller, ringing = select.poll(), bell.file.fileno()
        poller.register(ringing, select.POLLIN)
        descriptor = -1 if self._closed else service.fileno()
        if descriptor >= 0:
            poller.register(descriptor, select.POLLIN)
        while not self._closed:
            try:
                wait_ns = _wait_ns(service.deadline_ns())
                # poll counts in milliseconds. A service that only keeps time needs better than that.
                if descriptor < 0 and wait_ns < MILLISECOND:
                    time.sleep(wait_ns / SECOND)
                    wait_ns = 0
                for ready, _ in poller.poll(
                    wait_ns // MILLISECOND if descriptor < 0 else wait_ns / MILLISECOND
                ):
                    if ready == ringing:
                        bell.file.read(8)
                if not self._closed:
                    service.process()
            except Exception:
                if not self._closed:
                    log.exception("internal error in %s; it carries on", type(service).__name__)
                    time.sleep(0.05)
        bell.close()

    def wait(self, changed: threading.Condition, ready: Callable[[], object], timeout_ns: int | None) -> bool:
        with changed:
            return bool(changed.wait_for(ready, None if timeout_ns is None else timeout_ns / SECOND))

    def close(self) -> None:
        self._closed = True
        running = list(self._running.values())
        for _, bell in running:
            bell.ring()
        for thread, _ in running:
            if thread.ident and thread is not threading.current_thread():
                thread.join(MAX_JOIN_SECONDS)

    def abandon(self) -> None:
        self._closed = True
        for _, bell in self._running.values():
            bell.file.close()


class OwnLoop(_RealTime):
    """One descriptor and one deadline for all the services."""

    threaded = False

    def __init__(self) -> None:
        self._services: dict[Service, int] = {}
        self._woken: set[Service] = set()
        self._pollers: list[None] = []
        self._closed = False
        self._bell = _Bell()
        try:
            with udp.explained("create an epoll descriptor"):
                self._epoll = select.epoll()
        except BaseException:
            self._bell.close()
            raise
        self._epoll.register(self._bell.file, select.EPOLLIN)

    def attach(self, service: Service) -> None:
        self._services[service] = descriptor = service.fileno()
        if descriptor >= 0:
            self._epoll.register(descriptor, select.EPOLLIN)
        self.wake(service)

    def wake(self, service: Service) -> None:
        self._woken.add(service)
        self._bell.ring()

    def fileno(self) -> int:
        return self._epoll.fileno()

    def deadline_ns(self) -> int | None:
        deadlines = [service.deadline_ns() for service in tuple(self._services)]
        return min((deadline for deadline in deadlines if deadline is not None), default=None)

    def process(self, timeout_ns: int | None = 0) -> None:
        wait_ns = 0 if timeout_ns == 0 else min(_wait_ns(self.deadline_ns()), timeout_ns or _MAX_WAIT_NS)
        self._pollers.append(None)
        try:
            ready = {
                descriptor for descriptor, _ in (() if self._closed else self._epoll.poll(wait_ns / SECOND))
            }
            if not self._closed and self._bell.file.fileno() in ready:
                self._bell.file.read(8)
        finally:
            self._pollers.pop()
            if self._closed:
                self.close()
        for service, descriptor in tuple(self._services.items()):
            if self._closed:
                return
            if descriptor in ready or service in self._woken or not _wait_ns(service.deadline_ns()):
                self._woken.discard(service)
                service.process()

    def wait(self, changed: threading.Condition, ready: Callable[[], object], timeout_ns: int | None) -> bool:
        deadline_ns = None if timeout_ns is None else time.monotonic_ns() + timeout_ns
        while not ready():
            left_ns = _wait_ns(deadline_ns)
            if self._closed:
                # Whoever is closing the session is about to release us.
                with changed:
                    return bool(changed.wait_for(ready, min(left_ns / SECOND, MAX_JOIN_SECONDS)))
            self.process(left_ns)
            if not left_ns:
                break
        return bool(ready())

    def close(self) -> None:
        self._closed = True
        self._services.clear()
        self._bell.ring()
        # Closing would not wake a thread that waits in it, so the last of those does that.
        if not self._pollers:
            self._epoll.close()
            self._bell.close()

    def abandon(self) -> None:
        self._closed = True
        self._epoll.close()
        self._bell.file.close()
