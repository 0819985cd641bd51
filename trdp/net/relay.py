"""A bridge between two interfaces that passes TRDP telegrams through a fault injector."""

import contextlib
import select
import socket
import struct
import time
from typing import NamedTuple, Self

from trdp._errors import DecodeError, ParameterError
from trdp._units import SECOND
from trdp.engine.faults import Faults, Injector
from trdp.net import packet
from trdp.net.interface import Interface
from trdp.net.udp import enlarge, explained, new_socket
from trdp.wire.frame import ETH_IPV4, Envelope, parse_udp, split_ethernet
from trdp.wire.pdu import decode

_VNET_HDR = 15
# The kernel's note of work left to the NIC: flags, segmentation, header size, segment size, checksum place.
# veth never does that work, so a frame's checksum is unfinished, and the note must travel on with it.
_OFFLOAD = struct.Struct("BBHHHH")
_NEEDS_CHECKSUM = 1
_NO_OFFLOAD = bytes(_OFFLOAD.size)
_BUFFER = 1 << 17
_BATCH = 64


class _Path(NamedTuple):
    """All that is needed to put a frame around a telegram again."""

    side: int
    link_header: bytes
    tos: int
    envelope: Envelope

    def frame(self, datagram: bytes) -> bytes:
        packet = bytearray(self.envelope.headers(datagram)[14:])
        # The envelope has TOS 0. Put the sender's back, and take it off the header checksum.
        packet[1] = self.tos
        packet[10:12] = ((int.from_bytes(packet[10:12]) - self.tos) % 0xFFFF).to_bytes(2)
        return self.link_header + packet + datagram


def _tap(interface: Interface) -> socket.socket:
    with explained(f"relay on {interface.name}"), new_socket(socket.AF_PACKET, socket.SOCK_RAW) as sock:
        for option in packet.AUXDATA, _VNET_HDR, packet.IGNORE_OUTGOING:
            sock.setsockopt(packet.SOL_PACKET, option, 1)
        enlarge(sock, socket.SO_RCVBUF)
        enlarge(sock, socket.SO_SNDBUF)
        packet.admit(sock, interface.index)
        sock.bind((interface.name, packet.ETH_P_ALL))
    return sock


def _with_tag(offload: bytes, frame: bytes, aux: bytes) -> tuple[bytes, bytes]:
    """Put back the VLAN tag that the kernel took off."""
    if not (tag := packet.removed_tag(aux)):
        return offload, frame
    flags, kind, header_size, segment, start, offset = _OFFLOAD.unpack(offload)
    start += 4 * (flags & _NEEDS_CHECKSUM)
    return _OFFLOAD.pack(flags, kind, header_size, segment, start, offset), frame[:12] + tag + frame[12:]


def _telegram(side: int, offload: bytes, frame: bytes) -> tuple[bytes, _Path] | None:
    ether_type, _, at = split_ethernet(frame)
    flags, segmented = offload[:2]
    if ether_type != ETH_IPV4 or segmented:
        return None
    try:
        udp = parse_udp(frame, at, verify=not flags & _NEEDS_CHECKSUM)
        decode(udp.payload)
    except DecodeError:
        return None
    envelope = Envelope(
        source_mac=frame[6:12],
        destination_mac=frame[:6],
        source=udp.source,
        destination=udp.destination,
        source_port=udp.source_port,
        port=udp.port,
        ttl=frame[at + 8],
    )
    return udp.payload, _Path(side, frame[:at], frame[at + 1], envelope)


class Relay:
    """Everything that is not a whole telegram in one UDP frame passes at once and unchanged."""

    def __init__(self, first: Interface, second: Interface, faults: Faults, *, one_way: bool = False) -> None:
        if first.index == second.index or first.loopback or second.loopback:
            raise ParameterError(
                f"a relay between {first.name} and {second.name} would send frames round in circles: "
                "name two different interfaces, neither of them loopback"
            )
        self._one_way = one_way
        self._injector: Injector[_Path] = Injector(faults)
        self._counts = {"other_frames": 0, "receive_dropped": 0, "send_failed": 0}
        self._received = 0
        with contextlib.ExitStack() as stack:
            self._sockets = [stack.enter_context(_tap(interface)) for interface in (first, second)]
            self._stack = stack.pop_all()

    def run(self, *, duration_ns: int | None = None, count: int | None = None) -> None:
        """Until the time is up, or until `count` telegrams have come in and none is still held."""
        end_ns = None if duration_ns is None else time.monotonic_ns() + duration_ns
        while end_ns is None or time.monotonic_ns() < end_ns:
            due_ns = self._injector.deadline_ns
            if self._received == count and due_ns is None:
                return
            now_ns = time.monotonic_ns()
            wait_ns = min(at - now_ns for at in (due_ns, end_ns, now_ns + SECOND) if at is not None)
            for sock in select.select(self._sockets, [], [], max(wait_ns, 0) / SECOND)[0]:
                self._read(self._sockets.index(sock), count)
            for datagram, path in self._injector.due(time.monotonic_ns()):
                self._send(1 - path.side, _NO_OFFLOAD + path.frame(datagram))

    def _read(self, side: int, count: int | None) -> None:
        for _ in range(_BATCH):
            try:
                data, notes, flags, _ = self._sockets[side].recvmsg(
                    _BUFFER, socket.CMSG_SPACE(packet.AUX.size)
                )
            except OSError:
                # Nothing more, or the link went down. It may come back.
                return
            if flags & socket.MSG_TRUNC:
                self._counts["receive_dropped"] += 1
                continue
            offload, frame = _with_tag(data[: _OFFLOAD.size], data[_OFFLOAD.size :], notes[0][2])
            found = None if self._one_way and side else _telegram(side, offload, frame)
            if found is None:
                self._counts["other_frames"] += 1
                self._send(1 - side, offload + frame)
            elif self._received != count:
                self._received += 1
                self._injector.feed(found[0], time.monotonic_ns(), found[1])

    def _send(self, side: int, data: bytes) -> None:
        try:
            self._sockets[side].send(data)
        except OSError:
            self._counts["send_failed"] += 1

    def counters(self) -> dict[str, int]:
        for sock in self._sockets:
            # Reading the kernel's counters resets them.
            self._counts["receive_dropped"] += packet.new_drops(sock)
        return self._injector.counters() | self._counts

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()
