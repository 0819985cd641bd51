"""What a network card is and can do, asked of its driver. /sys shows the wrong namespace after setns."""

import ctypes
import fcntl
import os
import re
import socket
import struct
from dataclasses import dataclass
from pathlib import Path

MODELS = {"i210": "igb", "i225": "igc", "i226": "igc"}
_SIOCETHTOOL = 0x8946
_GSET, _GDRVINFO, _GCHANNELS, _GET_TS_INFO = 0x01, 0x03, 0x3C, 0x41
_HARDWARE_TIMESTAMPS = 0x45  # TX_HARDWARE | RX_HARDWARE | RAW_HARDWARE
_SOFTWARE_TX_TIMESTAMPS = 0x02
_UNKNOWN_SPEEDS = (0, 0xFFFF, 0xFFFFFFFF)
# PCI device ids. The i211 and the other igb parts have no launch time.
_I210 = {0x1533, 0x1536, 0x1537, 0x1538, 0x157B, 0x157C}
_I226 = {0x125B, 0x125C, 0x125D, 0x125F, 0x3102, 0x5503}


@dataclass(frozen=True, slots=True, kw_only=True)
class Nic:
    driver: str
    model: str | None
    """One of `MODELS`, or None for a card whose rules we do not know."""
    queues: int
    link_speed: int | None = None
    phc: int | None = None
    """N of /dev/ptpN."""
    hardware_timestamps: bool = False
    software_timestamps: bool = False

    @property
    def lowest_queue_first(self) -> bool:
        """Which end taprio serves first. From Linux 6.3 it is the highest class, except on igb and igc."""
        release = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
        return self.driver in MODELS.values() or release < (6, 3)


def model_of(driver: str, pci_device: int | None) -> str | None:
    if driver == "igc":
        # An unknown part gets the stricter rules.
        return "i226" if pci_device in _I226 else "i225"
    return "i210" if driver == "igb" and pci_device in _I210 else None


def _ethtool(interface: str, command: int) -> bytes | None:
    buffer = ctypes.create_string_buffer(struct.pack("I", command), 256)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as handle:
        try:
            request = struct.pack("16sP16x", os.fsencode(interface), ctypes.addressof(buffer))
            fcntl.ioctl(handle, _SIOCETHTOOL, request)
        except OSError:
            return None
    return buffer.raw


def _pci_device(bus: str) -> int | None:
    try:
        return int(Path("/sys/bus/pci/devices", bus, "device").read_text(), 16)
    except (OSError, ValueError):
        return None


def link_speed(interface: str) -> int | None:
    low, high = struct.unpack_from("12xH14xH", _ethtool(interface, _GSET) or bytes(32))
    return None if (megabits := high << 16 | low) in _UNKNOWN_SPEEDS else megabits * 10**6


def read_nic(interface: str, most_queues: int) -> Nic:
    names = struct.unpack_from("4x32s64x32s", _ethtool(interface, _GDRVINFO) or bytes(132))
    driver, bus = (name.partition(b"\0")[0].decode(errors="replace") for name in names)
    transmit, combined = struct.unpack_from("24xI4xI", _ethtool(interface, _GCHANNELS) or bytes(36))
    stamps, phc = struct.unpack_from("4xIi", _ethtool(interface, _GET_TS_INFO) or bytes(8) + b"\xff" * 4)
    return Nic(
        driver=driver or "none",
        model=model_of(driver, _pci_device(bus)),
        queues=transmit + combined or most_queues,
        link_speed=link_speed(interface),
        phc=phc if phc >= 0 else None,
        hardware_timestamps=stamps & _HARDWARE_TIMESTAMPS == _HARDWARE_TIMESTAMPS,
        software_timestamps=bool(stamps & _SOFTWARE_TX_TIMESTAMPS),
    )
