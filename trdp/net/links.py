"""The kernel's notices of changed links, addresses and qdiscs.

A bare netlink socket, used only as a doorbell: every session has one, and pyroute2 is slow to import.
"""

import errno
import socket
import struct

from trdp.net.transport import Changes
from trdp.net.udp import explained, new_socket

_GROUPS = 0x1 | 0x8 | 0x10  # links, traffic control, IPv4 addresses
_NEWLINK, _DELLINK, _NEWADDR, _DELADDR, _NEWQDISC, _DELQDISC = 16, 17, 20, 21, 36, 37
_IFF_LOWER_UP, _ROOT = 0x10000, 0xFFFFFFFF
_MAX_READS = 256


class LinkMonitor:
    def __init__(self) -> None:
        with explained("watch the links"), new_socket(socket.AF_NETLINK, socket.SOCK_RAW) as sock:
            sock.bind((0, _GROUPS))
        self._socket = sock

    def fileno(self) -> int:
        return self._socket.fileno()

    def read(self) -> Changes | None:
        changes = Changes(set(), set(), set(), set())
        for _ in range(_MAX_READS):
            try:
                message = self._socket.recv(64)
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    break
                changes = changes._replace(overrun=True)
                continue
            # Each notice is a datagram of its own, and all these begin with the interface's index.
            kind, index, flags, parent = struct.unpack_from("4xH14xiII", message.ljust(32, b"\0"))
            if kind in (_NEWQDISC, _DELQDISC):
                changes.qdiscs.add(index)
                if parent != _ROOT:
                    changes.child_qdiscs.add(index)
            elif kind in (_NEWLINK, _DELLINK, _NEWADDR, _DELADDR):
                changes.links.add(index)
                if kind == _NEWLINK and not flags & _IFF_LOWER_UP:
                    changes.went_down.add(index)
        return changes if any(changes) else None

    def close(self) -> None:
        self._socket.close()
