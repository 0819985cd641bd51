"""Message data on a UDP socket."""

import errno
import socket
from collections.abc import Sequence

from trdp._errors import NetworkError, TrdpError
from trdp.engine.channel import Congested, Marks, Peer, Receiver
from trdp.net.interface import Interface
from trdp.net.md_poll import BATCH, Poller
from trdp.net.udp import enlarge, set_class

# EPERM is how a packet filter says that it dropped the datagram.
_PASSING = {errno.EAGAIN, errno.ENOBUFS, errno.ENOMEM, errno.EPERM}


class Datagrams:
    """A channel that outlives its socket, so that exchanges survive a link restart."""

    tcp = False

    def __init__(
        self, receiver: Receiver, poller: Poller, group: int = 0, ways_out: Sequence["Datagrams"] = ()
    ) -> None:
        self.group = group
        self.users = 0
        self.counts = receiver.udp
        self.sock: socket.socket | None = None
        self._receive = receiver.receive
        self._poller = poller
        self._ways_out = ways_out
        """A group's socket cannot send: its replies leave by the first of these that is open."""
        self._marks: Marks | None = None

    def use(self, sock: socket.socket | None, interface: Interface) -> None:
        self._poller.discard(self.sock)
        self.sock, self._interface, self._marks = sock, interface, None
        if sock:
            enlarge(sock, socket.SO_SNDBUF)
            enlarge(sock, socket.SO_RCVBUF)
            self._poller.add(sock, self._drain if self._poller.shared else self._read)

    def send(self, message: bytes, peer: Peer, marks: Marks) -> TrdpError | None:
        for channel in self._ways_out:
            if channel.sock:
                return channel.send(message, peer, marks)
        try:
            if self.sock is None:
                raise OSError(errno.ENETDOWN, "the interface has no address")
            if marks != self._marks:
                set_class(self.sock, self._interface, *marks)
                self._marks = marks
            self.sock.sendto(message, peer)
        except OSError as error:
            self.counts.dropped["send_failed"] += 1
            cause = f"cannot send to {peer[0]}: {str(error.strerror).lower()}"
            if error.errno in _PASSING:
                return Congested(f"{cause}: send more slowly, and check the firewall")
            return NetworkError(f"{cause}: check the address and the link of {self._interface.name}")
        self.counts.sent += 1
        return None

    def _read(self, _: int) -> None:
        assert self.sock
        try:
            message, peer = self.sock.recvfrom(65536)
        except OSError:
            return
        self._receive(message, self, peer)

    def _drain(self, _: int) -> None:
        assert self.sock
        for _ in range(BATCH):
            try:
                message, peer = self.sock.recvfrom(65536)
            except BlockingIOError:
                return
            except OSError:
                continue
            self._receive(message, self, peer)
        self._poller.watch(self.sock)
