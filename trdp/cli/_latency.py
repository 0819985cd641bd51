"""Live latency and jitter from the send time at the start of a telegram's data."""

import math
from typing import Any

from trdp.analysis._text import rounded as rounded
from trdp.wire.send_time import clock_disagreement, send_time_ns


class Latency:
    """One stream's statistics, in constant memory. Jitter is latency minus the mean latency so far."""

    def __init__(self) -> None:
        self._count = self._without_time = 0
        self._least = self._most = self._sum = self._squares = 0

    def add(self, data: bytes, received_unix_ns: int) -> dict[str, Any]:
        """The keys to add to the telegram's JSON; none if its data does not start with a time."""
        sent_ns = send_time_ns(data)
        if sent_ns is None:
            self._without_time += 1
            return {}
        latency = received_unix_ns - sent_ns
        self._least = min(self._least, latency) if self._count else latency
        self._most = max(self._most, latency) if self._count else latency
        self._count += 1
        self._sum += latency
        self._squares += latency * latency
        keys: dict[str, Any] = {"latency_ns": latency, "jitter_ns": latency - self._sum // self._count}
        return keys | {"clocks_disagree": True} if self.warning else keys

    @property
    def warning(self) -> str | None:
        """A sentence for the operator if the clocks evidently disagree."""
        return clock_disagreement(self._least)

    def summary(self) -> dict[str, Any]:
        count = self._count
        summary: dict[str, Any] = {"count": count, "without_send_time": self._without_time}
        if count:
            mean = self._sum // count
            summary |= {"min_ns": self._least, "mean_ns": mean, "max_ns": self._most}
            summary["stddev_ns"] = math.isqrt(count * self._squares - self._sum**2) // count
            summary["max_jitter_ns"] = max(self._most - mean, mean - self._least)
        return summary | {"clocks_disagree": bool(self.warning)}

    def text(self) -> str:
        summary = self.summary()
        if not self._count:
            why = "no data started with a send time (trdp-send --send-time writes one)"
            return f"latency unknown: {why if self._without_time else 'no telegram arrived'}"
        parts = [
            "latency "
            + ", ".join(f"{key} {rounded(summary[f'{key}_ns'])}" for key in ("min", "mean", "max")),
            f"jitter {rounded(summary['stddev_ns'])} rms, {rounded(summary['max_jitter_ns'])} worst",
            f"{self._without_time} without a send time" if self._without_time else None,
            self.warning,
        ]
        return "; ".join(filter(None, parts))
