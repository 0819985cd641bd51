"""Host names to addresses: a hosts file, TCN-DNS and DNS, asked again after each inauguration."""

from __future__ import annotations

import codecs
import contextlib
import os
import socket
import threading
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

from trdp._errors import DecodeError, NetworkError, ParameterError, TrdpError
from trdp._units import MILLISECOND, SECOND, Duration, ip_number, ip_text, to_ns
from trdp.engine.topography import Topography
from trdp.wire import train

if TYPE_CHECKING:
    from trdp.core.context import Event
    from trdp.session import Session

MAX_HOSTS_BYTES = 4 << 20
MAX_NAMES = 8192
MAX_LOOKUPS = 32
_POLL_NS = 2 * MILLISECOND
_FIRST_RETRY_NS, _LAST_RETRY_NS = SECOND, 16 * SECOND
_DNS_TRIES = 2

# Yields while it waits, so that a caller can block on it and a service can run many. None: no such name.
_Lookup: TypeAlias = Generator[None, None, int | None]


@dataclass(frozen=True, slots=True, kw_only=True)
class Names:
    """Where a session finds host names, in the order of these fields. The system's resolver is never used."""

    hosts_file: str | os.PathLike[str] | None = None
    tcn_dns: str | bool = False
    """The server's address; or True, with `follow_train`, for whoever sends the train's status."""
    dns_server: str | None = None
    """An address, with `:port` if that is not 53."""
    timeout: Duration = 3.0
    """For each server."""


def read_hosts(path: str | os.PathLike[str]) -> dict[str, int]:
    try:
        with open(path, "rb") as stream:
            data = stream.read(MAX_HOSTS_BYTES + 1)
    except OSError as error:
        raise ParameterError(f"the hosts file {path} cannot be read: {error.strerror}") from error
    if len(data) > MAX_HOSTS_BYTES:
        raise ParameterError(f"the hosts file {path} is over {MAX_HOSTS_BYTES >> 20} MiB: use a name server")
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Names are ASCII, so a code page can only matter in a comment.
    text = data.decode("utf-16" if wide else "utf-8-sig", "replace").rstrip("\x1a")
    hosts: dict[str, int] = {}
    for number, line in enumerate(text.replace("\r\n", "\n").replace("\r", "\n").split("\n"), 1):
        address, *names = line.partition("#")[0].split() or [":"]
        if ":" in address:
            continue  # Blank, or IPv6.
        try:
            value = ip_number(address)
            if not names or not all(name.isascii() and name.isprintable() for name in names):
                raise ParameterError("write an address and then its names, in ASCII")
        except ParameterError as error:
            raise ParameterError(f"{path}:{number}: {error}") from None
        for name in names:
            hosts.setdefault(name.lower(), value)
    return hosts


def _server(text: str) -> tuple[str, int]:
    address, _, port = str(text).partition(":")
    if port and not (port.isdecimal() and len(port) < 6 and 0 < int(port) < 65536):
        raise ParameterError(f"the DNS server is {text!r}: give an address, with :port if that is not 53")
    return ip_text(ip_number(address)), int(port or train.DNS_PORT)


def _host(uri: str) -> str:
    return uri.rpartition("@")[2]


class Resolver:
    """A session's `Context.resolver`, and the service that renews its names without blocking."""

    def __init__(self, names: Names, session: Session) -> None:
        if not isinstance(names, Names):
            raise ParameterError(f"names is {names!r}: give a trdp.Names")
        self._session, self._context, self._driver = session, session._context, session._context.driver
        self._hosts = {} if names.hosts_file is None else read_hosts(names.hosts_file)
        self._timeout_ns = to_ns(names.timeout, "the timeout of names")
        self._tcn_dns = ip_text(ip_number(names.tcn_dns)) if isinstance(names.tcn_dns, str) else None
        self._dns = None if names.dns_server is None else _server(names.dns_server)
        if self._dns and not self._driver.takes_time:
            raise ParameterError("a virtual network has no DNS: use a hosts file or TCN-DNS")
        self._servers = [self._ask_tcn_dns] * bool(names.tcn_dns) + [self._ask_dns] * bool(self._dns)
        self.status_sender: str | None = None

        self._lock = threading.Lock()
        # By the name in lower case, oldest first: its spelling, its address and when that holds.
        self._cache: dict[str, tuple[str, int, Topography]] = {}
        self._inaugurated = False
        self._due_ns: int | None = None
        self._retry_ns = _FIRST_RETRY_NS
        self._wanted: list[str] = []
        self._running: dict[str, _Lookup] = {}
        self._failures: dict[str, TrdpError] = {}
        self._renewing_thread: int | None = None
        if self._servers:
            self._context.expires = lambda uri: self._needs_server(_host(uri))
            self._context.observers.append(self._notice)
            session._resources.callback(self._stop)
            self._driver.attach(self)

    def _needs_server(self, name: str) -> bool:
        return bool(name.strip("0123456789.")) and name.lower() not in self._hosts

    def _known(self, uri: str) -> int | None:
        name = _host(uri) if isinstance(uri, str) else uri
        if not isinstance(name, str) or not self._needs_server(name):
            return self._hosts.get(str(name).lower()) or ip_number(name)
        _, address, topography = self._cache.get(name.lower(), (name, 0, None))
        return address if topography == self._context.topography else None

    def steps(self, uri: str) -> Iterator[None]:
        """Yields while the name is being looked up, for a caller that waits in its own way."""
        # An inauguration during a look-up makes its answer useless.
        while self._known(uri) is None:
            name = _host(uri)
            if self._renewing_thread == threading.get_ident():
                self._wanted.append(name)
                raise self._failures.get(name.lower()) or NetworkError(
                    f"{name} has yet to be looked up again"
                )
            with contextlib.closing(self._look_up(name)) as lookup:
                for _ in lookup:
                    yield
                    self._context.check_open()

    def __call__(self, uri: str) -> int:
        while (address := self._known(uri)) is None:
            nobody_notifies = threading.Condition()
            for _ in self.steps(uri):
                self._driver.wait(nobody_notifies, lambda: False, _POLL_NS)
        return address

    def _look_up(self, name: str) -> _Lookup:
        """Ends with the name in the cache, or raises."""
        topography, silent = self._context.topography, None
        for ask in self._servers:
            try:
                address = yield from ask(name)
            except ParameterError:
                raise
            except TrdpError as error:
                silent = NetworkError(f"{name} cannot be looked up: {error}")
                continue
            if address:
                with self._lock:
                    self._cache.pop(name.lower(), None)
                    self._cache[name.lower()] = name, address, topography
                    if len(self._cache) > MAX_NAMES:
                        del self._cache[next(iter(self._cache))]
                return address
        raise silent or ParameterError(
            f"the name {name} is unknown: give a hosts file or a name server that has it, or its address"
        )

    def _ask_tcn_dns(self, name: str) -> _Lookup:
        deadline_ns = self._driver.monotonic_ns() + self._timeout_ns
        while not (server := self._tcn_dns or self.status_sender):
            if self._driver.monotonic_ns() >= deadline_ns:
                raise NetworkError(
                    "no train status has named the TCN-DNS server: follow the train, or name it"
                )
            yield
        request = train.tcn_dns_request(*self._context.topography, [name])
        call = self._session.start_request(
            train.TCN_DNS_REQUEST, server, request, timeout=self._timeout_ns / SECOND, retries=0
        )
        try:
            while not call.done:
                yield
        finally:
            if not call.done and not self._context.closed:
                call.cancel()
        return train.tcn_dns_reply(call.result().data).get(name.lower())

    def _ask_dns(self, name: str) -> _Lookup:
        assert self._dns
        query = train.dns_query(int.from_bytes(os.urandom(2)), name)
        server = "the DNS server {}:{}".format(*self._dns)
        # As for telegrams: a session on loopback reaches nothing else.
        self._context.destination(self._dns[0])
        try:
            with socket.socket(socket.AF_INET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as sock:
                sock.connect(self._dns)
                for _ in range(_DNS_TRIES):
                    sock.send(query)
                    deadline_ns = self._driver.monotonic_ns() + self._timeout_ns // _DNS_TRIES
                    while self._driver.monotonic_ns() < deadline_ns:
                        yield
                        try:
                            return train.dns_answer(query, sock.recv(4096))
                        except BlockingIOError:
                            pass
                        except DecodeError as error:
                            if error.reason != "not_ours":
                                raise
        except OSError as error:
            raise NetworkError(f"{server}: {error.strerror}") from error
        raise NetworkError(f"{server} does not answer")

    def _notice(self, event: Event) -> None:
        if event.kind == "topography":
            self._inaugurated = True
            self._driver.wake(self)

    def fileno(self) -> int:
        return -1

    def deadline_ns(self) -> int | None:
        return self._driver.monotonic_ns() if self._inaugurated else self._due_ns

    def process(self) -> None:
        now_ns = self._driver.monotonic_ns()
        if self._inaugurated:
            self._inaugurated = False
            self._stop()
            with self._lock:
                self._wanted = [name for name, _, _ in self._cache.values()]
            self._due_ns, self._retry_ns = now_ns if self._wanted else None, _FIRST_RETRY_NS
        if self._due_ns is None or now_ns < self._due_ns:
            return
        while self._wanted and len(self._running) < MAX_LOOKUPS:
            name = self._wanted.pop()
            self._running[name.lower()] = self._look_up(name)
        for key, lookup in list(self._running.items()):
            try:
                next(lookup)
                continue
            except StopIteration:
                pass
            except TrdpError as error:
                self._failures[key] = error
            del self._running[key]
        self._due_ns = now_ns + _POLL_NS
        if not (self._running or self._wanted or self._inaugurated):
            self._renew(now_ns)

    def _renew(self, now_ns: int) -> None:
        """Hand the answers to publishers and subscriptions. The names they still lack are tried again."""
        self._renewing_thread = threading.get_ident()
        try:
            complete = self._session._resolve_again()
        finally:
            self._renewing_thread = None
        self._failures.clear()
        self._wanted = list(dict.fromkeys(self._wanted))
        self._due_ns = None if complete else now_ns + self._retry_ns
        self._retry_ns = min(2 * self._retry_ns, _LAST_RETRY_NS)
        if complete:
            self._context.report("names_resolved", "all names have been looked up again")

    def _stop(self) -> None:
        while self._running:
            self._running.popitem()[1].close()
        self._failures.clear()
