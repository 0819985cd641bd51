"""Per-stream policing on receipt, after IEEE 802.1Qci, and finding the floods that the kernel must stop."""

import math
from dataclasses import dataclass

from trdp._errors import ParameterError
from trdp._units import MAX_NS, MILLISECOND, SECOND, Duration, in_range, to_ns

MAX_METERS = 512
MAX_BLOCKED = 32
MAX_SUSPECTS = 4096
FLOOD_WINDOW_NS = 100 * MILLISECOND
FLOOD_TELEGRAMS = 500
BLOCK_NS = SECOND


@dataclass(frozen=True, kw_only=True)
class Policer:
    """What a subscription lets in. Each test is off unless its value is given."""

    max_size: int | None = None
    """Data bytes."""
    rate: float | None = None
    """Telegrams a second, from each source on each plane."""
    burst: int = 16
    """Telegrams that may arrive at once within that rate."""
    gate_cycle: Duration | None = None
    """With `gate_start` and `gate_length`: when in each cycle of CLOCK_TAI a telegram may arrive."""
    gate_start: Duration = 0
    gate_length: Duration | None = None
    gate_base_time_ns: int = 0

    def __post_init__(self) -> None:
        if self.max_size is not None:
            in_range(self.max_size, "max_size", 0, 65535)
        in_range(self.burst, "burst", 1, 1 << 20)
        if self.rate is not None and not (
            isinstance(self.rate, int | float) and 1e-6 <= self.rate < math.inf
        ):
            raise ParameterError(f"rate is {self.rate!r}: give telegrams a second, above 0")
        self._gate()

    def _gate(self) -> tuple[int, int, int] | None:
        """The first opening, the cycle and the length."""
        start = in_range(self.gate_base_time_ns, "gate_base_time_ns", 0, MAX_NS)
        start += to_ns(self.gate_start, "gate_start")
        if self.gate_cycle is None and self.gate_length is None:
            if start:
                raise ParameterError("gate_start and the base time place a gate: give its cycle and length")
            return None
        cycle, length = to_ns(self.gate_cycle or 0, "gate_cycle"), to_ns(self.gate_length or 0, "gate_length")
        if not 0 < length <= cycle:
            raise ParameterError("a gate needs gate_cycle, and a gate_length above 0 and within that cycle")
        return start, cycle, length


class Meter:
    """A `Policer` at work for one subscription."""

    def __init__(self, policer: Policer) -> None:
        self._max_size = policer.max_size
        self._gate = policer._gate()
        self._step_ns = max(1, round(SECOND / policer.rate)) if policer.rate else 0
        self._depth_ns = self._step_ns * policer.burst
        self._full_at: dict[tuple[int, int], int] = {}
        self.passed = 0

    def refusal(self, size: int, source: int, plane: int, received_ns: int) -> str | None:
        """The drop reason, if any. It goes by the kernel's timestamp, so our own delays are no burst."""
        if self._max_size is not None and size > self._max_size:
            return "policed_size"
        if self._gate and (received_ns - self._gate[0]) % self._gate[1] >= self._gate[2]:
            return "policed_gate"
        if self._step_ns:
            key = source, plane
            full_at = self._full_at.get(key, received_ns)
            # The second case is a clock that has stepped back.
            if full_at < received_ns or full_at - received_ns > self._depth_ns + MILLISECOND:
                full_at = received_ns
            if full_at + self._step_ns - received_ns > self._depth_ns:
                return "policed_rate"
            if key not in self._full_at and len(self._full_at) >= MAX_METERS:
                del self._full_at[next(iter(self._full_at))]
            self._full_at[key] = full_at + self._step_ns
        self.passed += 1
        return None


class Floods:
    """Streams that nobody wants and that come so fast that reading them would crowd out the others."""

    def __init__(self) -> None:
        self.blocked: dict[tuple[int, int], int] = {}
        """Until when, by ComId and source."""
        self.changed = False
        self._unwanted: dict[tuple[int, int], int] = {}
        self._window_ends_ns = 0

    def unwanted(self, com_id: int, source: int, now_ns: int) -> bool:
        """Count a telegram. True if its stream is to be blocked from now."""
        if now_ns >= self._window_ends_ns or len(self._unwanted) >= MAX_SUSPECTS:
            self._unwanted.clear()
            self._window_ends_ns = now_ns + FLOOD_WINDOW_NS
        key = com_id, source
        count = self._unwanted[key] = self._unwanted.get(key, 0) + 1
        if count < FLOOD_TELEGRAMS or key in self.blocked or len(self.blocked) >= MAX_BLOCKED:
            return False
        self.blocked[key] = now_ns + BLOCK_NS
        self.changed = True
        return True

    def release(self, now_ns: int | None = None) -> None:
        """Unblock what has served its time or, with no time given, everything."""
        for key, until_ns in list(self.blocked.items()):
            if now_ns is None or until_ns <= now_ns:
                del self.blocked[key]
                self.changed = True
