import contextlib
import socket

import pytest

import trdp
from trdp.testing import Network
from trdp.wire.pdu import md_size


@pytest.fixture
def network():
    with Network() as made:
        yield made


class Raw:
    """A plain socket that stands in for another stack."""

    def __init__(self, sock):
        self.sock = sock
        sock.settimeout(10)

    def send(self, message, to=None):
        message = trdp.encode(message) if isinstance(message, trdp.Pdu) else message
        self.sock.sendto(message, to) if to else self.sock.sendall(message)

    def read(self):
        if self.sock.type == socket.SOCK_DGRAM:
            message, self.sender = self.sock.recvfrom(65536)
            return message
        header = self._exactly(116)
        return header + self._exactly(md_size(header) - 116)

    def _exactly(self, size):
        data = b""
        while len(data) < size:
            chunk = self.sock.recv(size - len(data))
            assert chunk, "the connection was closed"
            data += chunk
        return data

    def pdu(self):
        return trdp.decode(self.read())

    def closed(self):
        with contextlib.suppress(ConnectionResetError):
            while self.sock.recv(1 << 20):
                pass
        return True


class Site:
    """Two hosts, 10.0.1.1 and 10.0.1.2. The test runs on the first."""

    def __init__(self, lab, stack):
        self.hosts = lab.pair()
        self._stack = stack
        stack.enter_context(self.hosts[0].entered())

    def session(self, host=0, **options):
        with self.hosts[host].entered():
            return self._stack.enter_context(trdp.Session("eth0", **options))

    def listen(self, *arguments, **options):
        """On the second host."""
        if not hasattr(self, "there"):
            self.there = self.session(1)
        with self.hosts[1].entered():
            return self.there.listen(*arguments, **options)

    def socket(self, host, kind=socket.SOCK_DGRAM):
        with self.hosts[host].entered():
            return self._stack.enter_context(socket.socket(type=kind))

    def udp(self, host=0, port=0, group=None):
        sock, own = self.socket(host), socket.inet_aton(f"10.0.1.{host + 1}")
        sock.bind(("", port))
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, own)
        if group:
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(group) + own)
        return Raw(sock)

    def tcp(self, host=0):
        """A connection to the other host."""
        raw = Raw(self.socket(host, socket.SOCK_STREAM))
        raw.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        raw.sock.connect((f"10.0.1.{2 - host}", 17225))
        return raw

    def door(self):
        """Listens on the second host, and gives the function that accepts."""
        door = self.socket(1, socket.SOCK_STREAM)
        door.settimeout(10)
        door.bind(("", 17225))
        door.listen()
        return lambda: Raw(self._stack.enter_context(door.accept()[0]))


@pytest.fixture
def site(lab):
    with contextlib.ExitStack() as stack:
        yield Site(lab, stack)
