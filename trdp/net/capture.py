"""A passive copy of an interface's TRDP frames, in both directions. It takes none from anybody."""

import errno
import logging
import socket
import struct
from collections.abc import Collection

from trdp._errors import NetworkError, ParameterError
from trdp._units import SECOND
from trdp.net import filters, packet
from trdp.net.interface import Interface
from trdp.net.udp import enlarge, explained, new_socket
from trdp.wire.frame import ETH_IPV4, ETH_VLAN

log = logging.getLogger(__name__)

MAX_PORTS = 32
_BATCH = 256
_SNAP = 1 << 18
_SO_TIMESTAMPNS = 35
_ARPHRD_ETHER, _ARPHRD_LOOPBACK = 1, 772
# Classic BPF.
_LDX, _LDH_X, _LDB_X, _TAX, _RET = 0x01, 0x48, 0x50, 0x07, 0x06
_JEQ, _JSET, _AND, _LSH, _ADD_X = 0x15, 0x45, 0x54, 0x64, 0x0C


def _filter(ports: Collection[int]) -> filters.Program:
    """IPv4 under up to two tags: UDP or TCP on one of `ports`, or a later fragment, which has no ports."""
    # Each step is a code, a constant, and where to go if true and if false. X holds what the tags add.
    steps: list[tuple[int, int, int | str, int | str]] = [(_LDX, 0, 0, 0)]
    for tagged in (4, 8):
        steps += [(_LDH_X, 12, 0, 0), (_JEQ, ETH_VLAN, 1, 0), (_JEQ, 0x88A8, 0, 1), (_LDX, tagged, 0, 0)]
    steps += [(_LDH_X, 12, 0, 0), (_JEQ, ETH_IPV4, 0, "drop")]
    steps += [(_LDB_X, 23, 0, 0), (_JEQ, socket.IPPROTO_UDP, 1, 0), (_JEQ, socket.IPPROTO_TCP, 0, "drop")]
    steps += [(_LDH_X, 20, 0, 0), (_JSET, 0x1FFF, "keep", 0)]
    steps += [(_LDB_X, 14, 0, 0), (_AND, 15, 0, 0), (_LSH, 2, 0, 0), (_ADD_X, 0, 0, 0), (_TAX, 0, 0, 0)]
    for at in (14, 16):
        steps += [(_LDH_X, at, 0, 0), *((_JEQ, port, "keep", 0) for port in ports)]
    labels = {"drop": len(steps), "keep": len(steps) + 1}

    def jump(index: int, to: int | str) -> int:
        return labels[to] - index - 1 if isinstance(to, str) else to

    program = [(code, jump(at, yes), jump(at, no), k) for at, (code, k, yes, no) in enumerate(steps)]
    return [*program, (_RET, 0, 0, 0)]


class Capture:
    """Promiscuous while it is open, so that it also works on a switch's mirror port."""

    def __init__(self, interface: Interface, ports: Collection[int]) -> None:
        if len(ports) > MAX_PORTS:
            raise ParameterError(f"{len(ports)} ports are too many: give at most {MAX_PORTS}")
        self.interface = interface
        self._dropped = 0
        self._buffer = memoryview(bytearray(_SNAP))
        # The socket has no protocol, and so no frames, until the filter is in place.
        with explained(f"capture on {interface.name}"), new_socket(socket.AF_PACKET, socket.SOCK_RAW) as sock:
            filters.attach(sock, _filter(ports), ())
            sock.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
            sock.setsockopt(packet.SOL_PACKET, packet.AUXDATA, 1)
            enlarge(sock, socket.SO_RCVBUF)
            sock.bind((interface.name, packet.ETH_P_ALL))
            if sock.getsockname()[3] not in (_ARPHRD_ETHER, _ARPHRD_LOOPBACK):
                raise NetworkError(f"{interface.name} is not Ethernet: use tcpdump there, and 'trdp decode'")
            if not interface.loopback:
                packet.admit(sock, interface.index)
        self._socket = sock

    def fileno(self) -> int:
        return self._socket.fileno()

    def read(self) -> list[tuple[int, bytes]]:
        """Some of the frames that wait, each with its Unix time in nanoseconds and its VLAN tag."""
        frames = []
        for _ in range(_BATCH):
            try:
                size, extras, _, address = self._socket.recvmsg_into([self._buffer], 128)
            except BlockingIOError:
                break
            except OSError as error:
                if error.errno != errno.ENETDOWN:
                    raise
                log.warning("%s is down: the capture goes on when it is up again", self.interface.name)
                continue
            # Loopback shows every frame twice: going out and coming in.
            if self.interface.loopback and address[2] == socket.PACKET_OUTGOING:
                continue
            frame = bytes(self._buffer[:size])
            by_kind = {kind: data for _, kind, data in extras}
            if tag := packet.removed_tag(by_kind[packet.AUXDATA]):
                frame = frame[:12] + tag + frame[12:]
            seconds, nanoseconds = struct.unpack("ll", by_kind[_SO_TIMESTAMPNS])
            frames.append((seconds * SECOND + nanoseconds, frame))
        return frames

    @property
    def gone(self) -> bool:
        """Whether the interface has been removed; one of the same name would be another."""
        return not self._socket.getsockname()[0]

    @property
    def dropped(self) -> int:
        """Frames that the kernel could not hand over because we read too slowly."""
        self._dropped += packet.new_drops(self._socket)
        return self._dropped

    def close(self) -> None:
        self._socket.close()
