"""Asks ptp4l how its synchronisation stands, in PTP management messages over its Unix socket."""

import contextlib
import os
import socket
import struct
import tempfile
import time
from dataclasses import dataclass

from trdp._units import format_duration

DEFAULT_SOCKET = "/var/run/ptp4l"
# ptp4l stays in SLAVE while its servo pulls in a large error.
MAX_OFFSET_NS = 100_000
_WAIT = 0.2
_MANAGEMENT, _GET, _RESPONSE, _TLV_MANAGEMENT = 0x0D, 0, 2, 1
_DEFAULT_DATA_SET, _CURRENT_DATA_SET, _PORT_DATA_SET = 0x2000, 0x2001, 0x2004
# The common header, the management fields and the start of the TLV.
_MESSAGE = struct.Struct(">BBHB15x10sHBb10sBBBxHHH")
_DATA_SIZE = {_DEFAULT_DATA_SET: 20, _CURRENT_DATA_SET: 18, _PORT_DATA_SET: 26}
_STATES = "INITIALIZING FAULTY DISABLED LISTENING PRE_MASTER MASTER PASSIVE UNCALIBRATED SLAVE GRAND_MASTER"
_STATE_NAMES = dict(enumerate(_STATES.split(), 1))
# Of several ports, the one that says most about this clock.
_TELLING = ("SLAVE", "UNCALIBRATED", "MASTER", "GRAND_MASTER")
# ptp4l ignores a request of another domain or transportSpecific (1 in gPTP), so all are tried.
_PROFILES = [(domain, transport) for domain in range(128) for transport in (0, 1)]


@dataclass(frozen=True, slots=True, kw_only=True)
class PtpState:
    locked: bool
    """This clock follows a master, closely."""
    offset_ns: int | None = None
    port_state: str | None = None
    """None if ptp4l did not answer."""
    detail: str


def _judge(states: list[str], offset_ns: int) -> PtpState:
    state = next((state for state in _TELLING if state in states), states[0])
    if state in ("MASTER", "GRAND_MASTER"):
        detail = f"ptp4l is not locked: it has no master, and its own port is {state}"
        return PtpState(locked=False, port_state=state, detail=detail)
    if state != "SLAVE":
        return PtpState(locked=False, port_state=state, detail=f"ptp4l is not locked: its port is {state}")
    locked = abs(offset_ns) <= MAX_OFFSET_NS
    detail = f"ptp4l is {'' if locked else 'not '}locked, {format_duration(offset_ns)} from its master"
    return PtpState(locked=locked, offset_ns=offset_ns, port_state=state, detail=detail)


class PtpWatch:
    """Only ever reads. For one thread at a time."""

    def __init__(self, socket_path: str | os.PathLike[str] = DEFAULT_SOCKET) -> None:
        self._server = os.path.abspath(socket_path)
        self._profile: tuple[int, int] | None = None
        self._sequence = 0

    def poll(self) -> PtpState:
        """Waits 0.2 s at most. A ptp4l that is absent or silent is not locked."""
        try:
            with contextlib.ExitStack() as stack:
                return self._ask(self._connect(stack), time.monotonic() + _WAIT)
        except TimeoutError:
            reason = "it does not answer"
        except OSError as error:
            reason = error.strerror or str(error)
        self._profile = None
        return PtpState(locked=False, detail=f"no ptp4l at {self._server}: {reason}")

    def close(self) -> None:
        """Nothing stays open between polls, so a killed process leaves no socket file behind."""
        self._profile = None

    def _connect(self, stack: contextlib.ExitStack) -> socket.socket:
        own = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        # The answer needs a file: an abstract address would not cross network namespaces. The
        # server's own folder is the one that it surely sees.
        folder = os.path.dirname(self._server)
        path = os.path.join(
            folder if os.access(folder, os.W_OK) else tempfile.gettempdir(), f"trdp.{os.urandom(4).hex()}"
        )
        own.bind(path)
        stack.callback(os.unlink, path)
        own.connect(self._server)
        return own

    def _send(self, own: socket.socket, profile: tuple[int, int], item: int, deadline: float) -> None:
        domain, transport = profile
        header = (
            transport << 4 | _MANAGEMENT,
            2,
            _MESSAGE.size,
            domain,
            bytes(9) + b"\1",
            self._sequence,
            4,
            0x7F,
        )
        # No boundary hops: the request stays on this host.
        own.settimeout(_left(deadline))
        own.send(_MESSAGE.pack(*header, b"\xff" * 10, 0, 0, _GET, _TLV_MANAGEMENT, 2, item))

    def _receive(self, own: socket.socket, item: int, deadline: float) -> bytes:
        while True:
            own.settimeout(_left(deadline))
            message = own.recv(1500)
            if len(message) < _MESSAGE.size + _DATA_SIZE[item]:
                continue
            first, _, _, domain, _, sequence, *_, action, tlv, _, answered = _MESSAGE.unpack_from(message)
            seen = first & 15, sequence, action & 15, tlv, answered
            if seen == (_MANAGEMENT, self._sequence, _RESPONSE, _TLV_MANAGEMENT, item):
                self._profile = domain, first >> 4
                return message[_MESSAGE.size :]

    def _ask(self, own: socket.socket, deadline: float) -> PtpState:
        self._sequence = (self._sequence + 1) & 0xFFFF
        for profile in [self._profile] if self._profile else _PROFILES:
            self._send(own, profile, _DEFAULT_DATA_SET, deadline)
            own.settimeout(0)
            with contextlib.suppress(BlockingIOError):
                own.recv(1, socket.MSG_PEEK)
                break
        ports = int.from_bytes(self._receive(own, _DEFAULT_DATA_SET, deadline)[2:4])
        assert self._profile
        self._send(own, self._profile, _PORT_DATA_SET, deadline)
        states = [self._receive(own, _PORT_DATA_SET, deadline)[10] for _ in range(max(ports, 1))]
        self._send(own, self._profile, _CURRENT_DATA_SET, deadline)
        scaled_offset = int.from_bytes(self._receive(own, _CURRENT_DATA_SET, deadline)[2:10], signed=True)
        return _judge([_STATE_NAMES.get(state, "UNKNOWN") for state in states], scaled_offset >> 16)


def _left(deadline: float) -> float:
    if (left := deadline - time.monotonic()) <= 0:
        raise TimeoutError
    return left
