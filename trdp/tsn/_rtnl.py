"""A routing netlink socket that carries messages made and read elsewhere.

pyroute2's own socket runs an asyncio loop, which a thread with a running loop cannot enter.
"""

import errno
import os
import socket
import struct
from typing import Self

from trdp._errors import NetworkError

RTM_GETQDISC = 38
DUMP = 0x300
_HEADER = struct.Struct("IHHII")
_REQUEST, _ACK = 1, 4
_ERROR, _DONE = 2, 3
_SOL_NETLINK, _CAP_ACK, _EXT_ACK = 270, 10, 11
_BUFFER = 1 << 16
# Long enough for a driver that resets its NIC inside the request.
_TIMEOUT = 30.0
_ENOTSUPP = 524


class KernelError(NetworkError):
    """The kernel refused a request. The message is its own text."""

    def __init__(self, code: int, text: str) -> None:
        super().__init__(code, text)
        self.code = code

    @property
    def is_about_privilege(self) -> bool:
        return self.code == errno.EPERM

    def __str__(self) -> str:
        name = os.strerror(errno.EOPNOTSUPP if self.code == _ENOTSUPP else self.code)
        return f'"{self.args[1]}" ({name})' if self.args[1] else f'"{name}"'


def _explanation(message: bytes, at: int) -> str:
    """The text of an extended acknowledgement, which is its first attribute."""
    if len(message) < at + 4:
        return ""
    length, kind = struct.unpack_from("HH", message, at)
    return message[at + 4 : at + length].rstrip(b"\0").decode(errors="replace") if kind == 1 else ""


class Rtnl:
    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self._socket.settimeout(_TIMEOUT)
        for option in (_CAP_ACK, _EXT_ACK):
            self._socket.setsockopt(_SOL_NETLINK, option, 1)
        self._sequence = 0
        # The kernel sizes a dump by the largest read so far, and leaves out a qdisc that does not fit.
        self.request(1, 0, b"")

    def request(self, kind: int, flags: int, payload: bytes) -> list[bytes]:
        """The whole messages that answer one request."""
        self._sequence += 1
        flags |= _REQUEST if flags == DUMP else _REQUEST | _ACK
        self._socket.send(_HEADER.pack(_HEADER.size + len(payload), kind, flags, self._sequence, 0) + payload)
        answers: list[bytes] = []
        while True:
            data, at = self._socket.recv(_BUFFER), 0
            while at < len(data):
                length, answer, _, sequence, _ = _HEADER.unpack_from(data, at)
                message, at = data[at : at + length], at + (length + 3 & ~3)
                if sequence != self._sequence:
                    continue
                if answer not in (_ERROR, _DONE):
                    answers.append(message)
                elif code := -struct.unpack_from("i", message, _HEADER.size)[0]:
                    raise KernelError(code, _explanation(message, 36 if answer == _ERROR else 20))
                else:
                    return answers

    def qdisc_messages(self) -> list[bytes]:
        """The qdiscs of every interface, unparsed."""
        return self.request(RTM_GETQDISC, DUMP, bytes(20))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._socket.close()
