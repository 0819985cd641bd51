"""All the message data sockets of one session.

They are watched in two sets. `calling` holds what replies to us arrive on, so that a thread that waits for a
reply can read it itself. `serving` holds the listening ports. `fileno` covers whichever no thread has taken.
"""

import select
import socket
from contextlib import ExitStack, closing

from trdp._errors import NetworkError
from trdp._units import ip_text
from trdp.engine.channel import Connection, Peer, Receiver
from trdp.net import udp
from trdp.net.interface import Interface
from trdp.net.md_poll import BATCH, Poller
from trdp.net.md_tcp import Streams
from trdp.net.md_udp import Datagrams


class MdSockets:
    def __init__(self, receiver: Receiver, interface: Interface, port: int) -> None:
        self._receiver = receiver
        self._interface = interface
        self._port = port
        with udp.explained("watch the message data sockets"), ExitStack() as undo:
            self.calling = undo.enter_context(closing(Poller(shared=False)))
            self.serving = undo.enter_context(closing(Poller(shared=True)))
            self._both = select.epoll()
            undo.pop_all()
        self._watched = {self.calling, self.serving}
        for poller in self._watched:
            self._both.register(poller.epoll, select.EPOLLIN)
        self._streams = Streams(receiver, interface, self.calling, self.serving)
        self._ephemeral = Datagrams(receiver, self.calling)
        self._unicast = Datagrams(receiver, self.serving)
        self._groups: dict[int, Datagrams] = {}
        self._wanted: set[str] = set()
        """What to open again after a change of address."""
        self._claims: dict[str, socket.socket] = {}
        for channel in self._ephemeral, self._unicast:
            channel.use(None, interface)

    def fileno(self) -> int:
        return self._both.fileno()

    @property
    def deadline_ns(self) -> int:
        return self._streams.deadline_ns

    @property
    def connections(self) -> int:
        return len(self._streams.opened) + len(self._streams.accepted)

    def hand_over(self, poller: Poller) -> None:
        """From now on a thread waits for this set itself."""
        if poller in self._watched:
            self._watched.remove(poller)
            self._both.modify(poller.epoll, 0)

    def take_back(self, poller: Poller) -> None:
        if poller not in self._watched:
            self._watched.add(poller)
            self._both.modify(poller.epoll, select.EPOLLIN)

    def advance(self, now_ns: int) -> None:
        """Read what has arrived, then look at the connections' timers."""
        if self.serving in self._watched:
            self.serving.handle(self.serving.epoll.poll(0, BATCH))
        if self.calling in self._watched:
            for _ in range(BATCH):
                if not (events := self.calling.epoll.poll(0, BATCH)):
                    break
                self.calling.handle(events)
        self._streams.advance(now_ns)

    def datagrams(self) -> Datagrams:
        """The channel for our own notifications and requests over UDP."""
        if self._ephemeral.sock is None:
            self._need_address()
            with udp.explained(f"send from {self._interface.name}"), udp.new_socket() as sock:
                udp.bind_to_device(sock, self._interface)
                sock.bind((ip_text(self._interface.address), 0))
                self._ephemeral.use(sock, self._interface)
            self._wanted.add("ephemeral")
        return self._ephemeral

    def connect(self, peer: Peer) -> Connection:
        self._need_address()
        return self._streams.connect(peer)

    def stand_by(self) -> None:
        """Receive on our UDP port if nobody else does, and only until somebody does."""
        self._wanted.add("standby")
        if self._unicast.sock is None:
            self._unicast.use(udp.standby_socket(self._interface, self._port), self._interface)

    def claim(self, transport: str) -> None:
        """Take our port, `udp` or `tcp`, for the rest of the session."""
        if transport in self._claims:
            return
        self._need_address()
        token = udp.claim_port(self._interface, self._port, transport)
        try:
            if transport == "udp":
                self._unicast.use(udp.unicast_socket(self._interface, self._port), self._interface)
            else:
                self._streams.listen(self._port)
        except BaseException:
            token.close()
            raise
        self._claims[transport] = token
        self._wanted.add(transport)

    def join(self, group: int) -> None:
        ways_out = self._unicast, self.datagrams()
        channel = self._groups.get(group) or Datagrams(self._receiver, self.serving, group, ways_out)
        channel.use(udp.group_socket(self._interface, group, self._port), self._interface)
        self._groups[group] = channel

    def leave(self, group: int) -> None:
        self._groups.pop(group).use(None, self._interface)

    def _need_address(self) -> None:
        if not self._interface.address:
            raise NetworkError(f"{self._interface.name} has no IPv4 address: give it one for message data")

    def rebind(self, interface: Interface) -> None:
        """Follow a change of link or address. It may be called again after a `NetworkError`."""
        old, self._interface = self._interface, interface
        self._streams.interface = interface
        if (old.index, old.address) != (interface.index, interface.address):
            self._release("our own address changed")
        if not interface.address:
            return
        if "ephemeral" in self._wanted:
            self.datagrams()
        for transport in self._wanted & {"udp", "tcp"}:
            self.claim(transport)
        if "standby" in self._wanted:
            self.stand_by()
        if interface.up:
            for group in self._groups:
                self.join(group)

    def _release(self, why: str) -> None:
        self._streams.close(why)
        for channel in self._ephemeral, self._unicast, *self._groups.values():
            channel.use(None, self._interface)
        while self._claims:
            self._claims.popitem()[1].close()

    def close(self) -> None:
        """Close the sockets. The sets stay for the threads that are still waiting on them."""
        self._release("the session was closed")

    def dispose(self) -> None:
        for item in self._both, self.calling, self.serving:
            item.close()
        for token in self._claims.values():
            token.close()
