"""A client of gpsd, and its reports as the values of the location packet."""

import json
import math
import socket
import time
from datetime import datetime
from typing import Any

from trdp._errors import NetworkError
from trdp._units import U32
from trdp.dataset import LOCATION

MAX_REPORT_BYTES = 1 << 16
_CONNECT_TIMEOUT = 2.0
_DEAD_RECKONING, _GNSS_AND_DEAD_RECKONING = 5, 6
_FLAT = {"POSITION_LAT": "lat", "POSITION_LONG": "lon", "POSITION_ERROR_EST": "eph"}
_FLAT |= {"TRACK": "track", "TRACK_ERROR_EST": "epd", "SPEED": "speed", "SPEED_ERROR_EST": "eps"}
_UPRIGHT = {"ALT_MSL": "altMSL", "ALT_ERROR_EST": "epv", "CLIMB": "climb", "CLIMB_ERROR_EST": "epc"}

# The document gives no code for an absent value, and 0 would be a place, a speed or a perfect estimate.
UNKNOWN: dict[str, Any] = {element.name: math.nan for element in LOCATION.elements}
UNKNOWN |= {"STATUS": 0, "TIME_UTC": 0, "TIME_ERROR_EST": U32}


def location(report: dict[str, Any]) -> dict[str, Any]:
    """The packet for one TPV report."""

    def number(key: str) -> float:
        value = report.get(key)
        return float(value) if isinstance(value, int | float) and abs(value) < 1e30 else math.nan

    mode = int(number("mode")) if number("mode") in (1, 2, 3) else 0
    values = UNKNOWN | {"STATUS": mode}
    if mode >= 2:
        values |= {name: number(key) for name, key in (_FLAT | _UPRIGHT if mode == 3 else _FLAT).items()}
        if "eph" not in report:
            values["POSITION_ERROR_EST"] = math.hypot(number("epx"), number("epy"))
        if mode == 3 and "altMSL" not in report:
            # The name before gpsd 3.20.
            values["ALT_MSL"] = number("alt")
        if number("status") in (_DEAD_RECKONING, _GNSS_AND_DEAD_RECKONING):
            values["STATUS"] = 5 if (mode, number("status")) == (3, _GNSS_AND_DEAD_RECKONING) else 4
    try:
        values["TIME_UTC"] = round(datetime.fromisoformat(report["time"]).timestamp() * 1000)
    except (KeyError, TypeError, ValueError, OverflowError):
        return values
    if 0 <= number("ept") * 1000 < U32:
        values["TIME_ERROR_EST"] = math.ceil(round(number("ept") * 1000, 6))
    return values


class Gpsd:
    """Connects when it is first asked, and again after a failure."""

    def __init__(self, host: str, port: int) -> None:
        self._address = host, port
        self._socket: socket.socket | None = None
        self._pending = b""
        self.dropped = 0
        """Lines that were not JSON objects, or too long."""

    def connect(self) -> socket.socket:
        if self._socket is None:
            try:
                self._socket = socket.create_connection(self._address, _CONNECT_TIMEOUT)
                self._socket.sendall(b'?WATCH={"enable":true,"json":true};\n')
            except (OSError, UnicodeError) as error:
                raise self._lost(getattr(error, "strerror", None) or str(error)) from None
        return self._socket

    def newest(self, timeout: float) -> dict[str, Any] | None:
        """The latest TPV report among those that come first; None if none came in time."""
        connection, deadline = self.connect(), time.monotonic() + timeout
        while (left := deadline - time.monotonic()) > 0:
            connection.settimeout(left)
            try:
                received = connection.recv(MAX_REPORT_BYTES)
            except TimeoutError:
                break
            except OSError as error:
                raise self._lost(str(error.strerror)) from None
            if not received:
                raise self._lost("it closed the connection")
            *lines, self._pending = (self._pending + received).split(b"\n")
            if len(self._pending) > MAX_REPORT_BYTES:
                self._pending = b""
                self.dropped += 1
            if reports := [report for line in lines if (report := self._tpv(line))]:
                return reports[-1]
        return None

    def _tpv(self, line: bytes) -> dict[str, Any] | None:
        try:
            report: dict[str, Any] = json.loads(line)
            return report if report["class"] == "TPV" else None
        except (ValueError, TypeError, KeyError, RecursionError):
            self.dropped += 1
            return None

    def _lost(self, cause: str) -> NetworkError:
        self.close()
        return NetworkError(
            "gpsd at {}:{}: {}: start it, or name it with --gpsd".format(*self._address, cause)
        )

    def close(self) -> None:
        if self._socket:
            self._socket.close()
        self._socket, self._pending = None, b""
