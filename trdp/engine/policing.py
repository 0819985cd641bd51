"""Per-stream policing on receipt, after IEEE 802.1Qci, and finding the floods that the kernel must stop."""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from trdp._errors import ParameterError
from trdp._units import MAX_NS, MILLISECOND, SECOND, Duration, in_range, to_ns

MAX_METERS = 512
MAX_BLOCKED = 32
MAX_SUSPECTS = 4096
FLOOD_WINDOW_NS = 100 * MILLISECOND
FLOOD_TELEGRAMS = 500
BLOCK_NS = SECOND
# No publisher's cycle gives this many telegrams a second.
CROWDING_RATE = 25_000
CROWDING_BACKLOG_NS = 10 * MILLISECOND
# More than the burst that follows a link's stall.
CROWDING_TELEGRAMS = 2048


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


class _Tally:
    """Telegrams by ComId and source, within a window of time."""

    def __init__(self, window_ns: int) -> None:
        self._window_ns = window_ns
        self._counts: dict[tuple[int, int], int] = {}
        self._ends_ns = 0

    def add(self, key: tuple[int, int], telegrams: int, now_ns: int) -> int:
        if now_ns >= self._ends_ns or len(self._counts) >= MAX_SUSPECTS:
            self._counts.clear()
            self._ends_ns = now_ns + self._window_ns
        count = self._counts[key] = self._counts.get(key, 0) + telegrams
        return count


class Floods:
    """Streams that come so fast that reading them would crowd out the others."""

    def __init__(self) -> None:
        self.blocked: dict[tuple[int, int], int] = {}
        """Until when, by ComId and source."""
        self.changed = False
        self._unwanted = _Tally(FLOOD_WINDOW_NS)
        self._crowding = _Tally(SECOND)

    def unwanted(self, com_id: int, source: int, now_ns: int) -> bool:
        """Count a telegram that nobody took. True if its stream is to be blocked from now."""
        key = com_id, source
        return self._unwanted.add(key, 1, now_ns) >= FLOOD_TELEGRAMS and self._block(key, now_ns)

    def crowding(
        self, batch: Sequence[tuple[bytes, int, int]], subscribed: Collection[int], tai_ns: int, now_ns: int
    ) -> tuple[int, int] | None:
        """Look at a batch behind which more waits. Gives the ComId and source to be blocked from now, if any.

        Even a wanted stream is blocked if we cannot keep up with it and another ComId would suffer.
        """
        if not batch or tai_ns - batch[-1][2] < CROWDING_BACKLOG_NS:
            return None
        # The ComId's place is the same in every format, and this is how the kernel's filter reads it.
        (raw, source), count = Counter((each[0][8:12], each[1]) for each in batch).most_common(1)[0]
        key = int.from_bytes(raw), source
        if count * SECOND < CROWDING_RATE * (batch[-1][2] - batch[0][2]) or 2 * count < len(batch):
            return None
        if all(com_id == key[0] for com_id in subscribed):
            return None
        too_many = self._crowding.add(key, count, now_ns) >= CROWDING_TELEGRAMS
        return key if too_many and self._block(key, now_ns) else None

    def _block(self, key: tuple[int, int], now_ns: int) -> bool:
        if key in self.blocked or len(self.blocked) >= MAX_BLOCKED:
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
