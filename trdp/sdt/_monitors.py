"""The sink's settings and its three monitors. Time is counted in samples: a sink has no clock."""

from dataclasses import dataclass
from typing import Self

from trdp._errors import ParameterError
from trdp._units import U32, Duration, format_duration, in_range, to_ns
from trdp.sdt._vdp import V2, Layout, Reason

# The defaults of the XML schema, which has neither for SDTv4.
_V2_CM_THR = 43
_V2_LMI_MAX = 40


def period_ns(period: Duration, name: str) -> int:
    if not (ns := to_ns(period, name)):
        raise ParameterError(f"{name} is {period!r}: give a duration above 0")
    return ns


@dataclass(frozen=True, slots=True)
class Timing:
    rx_ns: int
    tx_ns: int
    n_rxsafe: int

    @classmethod
    def of(cls, rx_period: Duration, tx_period: Duration, n_rxsafe: int) -> Self:
        tx_ns = period_ns(tx_period, "tx_period")
        return cls(period_ns(rx_period, "rx_period"), tx_ns, in_range(n_rxsafe, "n_rxsafe", 1, 255))

    @property
    def window(self) -> int:
        """How many VDPs the source makes in the time that the sink waits for one, rounded."""
        return (2 * self.n_rxsafe * self.rx_ns + self.tx_ns) // (2 * self.tx_ns)

    def warnings(self) -> list[str]:
        wait_ns = self.n_rxsafe * self.rx_ns
        # The sink gives up on the initial VDP before its successor can come.
        if self.tx_ns >= max(wait_ns, 2 * self.rx_ns):
            effect = "the sink can never give fresh data"
        elif 1 in (self.window, self.n_rxsafe):
            effect = "the phase of sampling alone can lose the safe state"
        else:
            return []
        enough = max(-(-2 * self.tx_ns // self.rx_ns), 2)
        remedy = f"raise n_rxsafe to {enough} or more" if enough <= 255 else "lengthen rx_period"
        return [
            f"n_rxsafe × rx_period is {format_duration(wait_ns)} and tx_period is "
            f"{format_duration(self.tx_ns)}: {effect}; {remedy}"
        ]


def check_monitors(n_guard: int, cm_thr: int | None, lmi_max: int | None) -> None:
    in_range(n_guard, "n_guard", 1, 0xFFFF)
    if cm_thr is not None:
        in_range(cm_thr, "cm_thr", 1, U32)
    if lmi_max is not None:
        in_range(lmi_max, "lmi_max", 1, 0xFFFF)


class Guard:
    """Of two redundant sources only one may send. Two changes within the guard time mean that both do."""

    def __init__(self, length: int) -> None:
        self._length = length
        self.reset()

    def reset(self) -> None:
        self._left = 0
        self.alarm = False

    def tick(self) -> None:
        self._left = max(self._left - 1, 0)

    def synchronised(self) -> None:
        if not self.alarm:
            self._left = self._length

    def shift(self) -> bool:
        """The other source has spoken. True if that came too soon."""
        too_soon = self._left > 0
        self.alarm |= too_soon
        self._left = self._length
        return too_soon

    def release(self) -> bool:
        """End the alarm if one source has had the channel to itself for the whole guard time."""
        self.alarm = self._left > 0
        return not self.alarm


class Latency:
    """Compares the counter with where the two periods say it should be, over intervals of `lmi_max`."""

    def __init__(self, timing: Timing, lmi_max: int | None, layout: Layout) -> None:
        self._timing = timing
        self._interval = lmi_max or (_V2_LMI_MAX if layout is V2 else 0)
        self._base: int | None = None
        self._samples = 0

    def reset(self) -> None:
        self._base = None

    def on_time(self, ssc: int) -> bool:
        # With an interval of 0 every VDP is its own reference: the monitor is off.
        if self._base is None or self._samples >= self._interval:
            self._base, self._samples = ssc, 0
            return True
        self._samples += 1
        lag = (self._base + self._samples * self._timing.rx_ns // self._timing.tx_ns - ssc) & U32
        return min(lag, U32 + 1 - lag) < self._timing.window


class Channel:
    """A CRC proves little on a channel that corrupts often: `cm_thr` good VDPs must part two bad ones."""

    def __init__(self, cm_thr: int | None, layout: Layout) -> None:
        self._threshold = cm_thr or (_V2_CM_THR if layout is V2 else 0)
        self._owed = 0
        self._last_bad = b""
        self.alarm = False

    def reset(self) -> None:
        self._owed = 0

    def good(self) -> None:
        if self._owed:
            self._owed -= 1
        else:
            self.alarm = False

    def bad(self, fingerprint: bytes, *, synchronised: bool) -> Reason | None:
        """CRC or CMTHR; None for the same bad VDP sampled again, which is no new fault."""
        if self._owed and fingerprint == self._last_bad:
            return None
        too_soon = self._owed > 0
        if synchronised:
            self.alarm, self._owed, self._last_bad = too_soon, self._threshold, fingerprint
        else:
            self.alarm |= too_soon
        return Reason.CMTHR if too_soon else Reason.CRC
