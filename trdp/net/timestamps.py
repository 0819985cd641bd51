"""SO_TIMESTAMPING, and the error queue that returns transmit timestamps and missed launches."""

import array
import contextlib
import fcntl
import os
import socket
import struct
import time
from collections.abc import Iterator
from typing import NamedTuple

from trdp._units import SECOND
from trdp.net.interface import Interface
from trdp.wire.frame import split_ethernet

_SO_TIMESTAMPING, _SIOCSHWTSTAMP = 37, 0x89B0
_TX_HARDWARE, _TX_SOFTWARE, _RX_HARDWARE, _RX_SOFTWARE = 1, 2, 4, 8
_SOFTWARE, _RAW_HARDWARE, _TX_SCHED, _OPT_TX_SWHW = 16, 64, 256, 1 << 14
_ORIGIN_TIMESTAMPING, _ORIGIN_TXTIME, _TXTIME_MISSED, _STAMP_SCHED = 4, 6, 2, 1
_ERROR_MESSAGES = ((socket.IPPROTO_IP, 11), (263, 16))
_MAX_READS = 4096


def stamp_arrivals(sock: socket.socket, hardware: bool) -> None:
    flags = _RX_SOFTWARE | _SOFTWARE | (_RX_HARDWARE | _RAW_HARDWARE) * hardware
    sock.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPING, flags)


def stamp_departures(sock: socket.socket) -> None:
    flags = _TX_SCHED | _TX_SOFTWARE | _SOFTWARE | _TX_HARDWARE | _RAW_HARDWARE | _OPT_TX_SWHW
    sock.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPING, flags)


def enable_hardware(interface: Interface) -> None:
    """Have the NIC stamp every frame, if it can and we may. That includes all that ptp4l asks of it."""
    setting = array.array("i", [0, 1, 1])
    request = struct.pack(
        "16sP16x", os.fsencode(interface.parent or interface.name), setting.buffer_info()[0]
    )
    with contextlib.suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        fcntl.ioctl(sock, _SIOCSHWTSTAMP, request)


def tai_offset_ns() -> int:
    """CLOCK_TAI minus CLOCK_REALTIME: whole seconds."""
    return round((time.clock_gettime_ns(time.CLOCK_TAI) - time.time_ns()) / SECOND) * SECOND


class Returned(NamedTuple):
    com_id: int
    sequence: int
    destination: int
    stage: str
    """`scheduler` or `transmit` for a timestamp; `missed` for a frame that etf has dropped."""
    at_ns: int = 0
    source: str = ""


def drain(sock: socket.socket) -> Iterator[Returned]:
    """Refusals are left out: the sender has counted them from the result of its call."""
    offset_ns = tai_offset_ns()
    for _ in range(_MAX_READS):
        try:
            frame, control, _, _ = sock.recvmsg(128, 256, socket.MSG_ERRQUEUE)
        except OSError:
            return
        origin = code = stage = software_ns = hardware_ns = 0
        for level, kind, data in control:
            if (level, kind) in _ERROR_MESSAGES:
                origin, code, stage = struct.unpack_from("4xBxBxI", data)
            elif (level, kind) == (socket.SOL_SOCKET, _SO_TIMESTAMPING):
                seconds, ns, _, _, nic_seconds, nic_ns = struct.unpack_from("6l", data)
                software_ns, hardware_ns = seconds * SECOND + ns, nic_seconds * SECOND + nic_ns
        # The frame comes back whole, and our own IPv4 headers have no options.
        ip_at = split_ethernet(frame)[2]
        if len(frame) < ip_at + 40:
            continue
        destination, sequence, com_id = struct.unpack_from(">I8xI4xI", frame, ip_at + 16)
        if (origin, code) == (_ORIGIN_TXTIME, _TXTIME_MISSED):
            yield Returned(com_id, sequence, destination, "missed")
        elif origin == _ORIGIN_TIMESTAMPING and (hardware_ns or software_ns):
            stamp = (hardware_ns, "hardware") if hardware_ns else (software_ns + offset_ns, "software")
            yield Returned(
                com_id, sequence, destination, "scheduler" if stage == _STAMP_SCHED else "transmit", *stamp
            )
