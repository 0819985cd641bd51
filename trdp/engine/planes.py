"""Two planes: who is who on each, removal of second copies (after IEEE 802.1CB), and their health."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from trdp._units import MILLISECOND, SECOND, U32
from trdp.engine.sequence import HALF, MAX_GAP, Run, Verdict, restarted

MAX_HISTORY = 1024
"""By how many telegrams one plane may trail the other."""
MAX_SKEW_NS = SECOND
DEAD_AFTER_TELEGRAMS = 3
DEAD_AFTER_NS = 50 * MILLISECOND
_WINDOW = (1 << MAX_HISTORY) - 1


class Twins:
    """A device has the same host number in the subnets of both planes, unless it is listed otherwise."""

    def __init__(self, subnets: list[tuple[int, int]], listed: Mapping[int, int]) -> None:
        self.subnets = subnets
        """Own address and netmask, for each plane."""
        self._listed = {second: first for first, second in listed.items()}, dict(listed)

    def on(self, plane: int, address: int) -> int:
        """The address on `plane` of the device that has `address` on the other."""
        if address in self._listed[plane]:
            return self._listed[plane][address]
        (own, mask), (other, other_mask) = self.subnets[plane], self.subnets[1 - plane]
        if own and other and mask == other_mask and address & mask == other & mask:
            return own & mask | address & ~mask
        return address


class MergedRun(Run):
    """A `Run` that arrives twice. Each plane keeps its order, but either may trail or lose telegrams."""

    __slots__ = ("last", "restart_ns", "seen", "span", "trailing")

    def __init__(self, sequence: int, plane: int, now_ns: int) -> None:
        self.last: list[int | None] = [None, None]
        self.last[plane] = sequence
        self._begin(sequence, now_ns)
        self.trailing: int | None = None
        """The plane that may still carry telegrams from before the last restart."""

    def _begin(self, sequence: int, now_ns: int) -> None:
        self.top, self.heard_ns, self.restart_ns = sequence, now_ns, now_ns
        self.seen, self.span = 1, 0

    def judge(self, sequence: int, plane: int, now_ns: int, silence_ns: int) -> tuple[Verdict, int]:
        last, self.last[plane] = self.last[plane], sequence
        silent_ns = now_ns - self.heard_ns
        ahead, behind = (sequence - self.top) & U32, (self.top - sequence) & U32
        if plane == self.trailing and now_ns - self.restart_ns < MAX_SKEW_NS:
            continues = last is not None and not restarted(last, sequence, True)
            if (continues or sequence == last) and sequence:
                return Verdict.DUPLICATE, 0
            self.trailing = None
        elif (
            # Only a plane's own order shows a restart: a 0 on the slower plane is just a second copy.
            (last is not None and restarted(last, sequence, sequence != last and silent_ns >= silence_ns))
            or (last is None and not sequence and min(ahead, behind) >= MAX_HISTORY)
            or (silent_ns >= max(silence_ns, MAX_SKEW_NS) and not 0 < ahead <= MAX_GAP)
        ):
            self._begin(sequence, now_ns)
            self.trailing = 1 - plane
            return Verdict.RESTART, 0
        if 0 < ahead < HALF:
            self.top, self.heard_ns, self.span = sequence, now_ns, self.span + ahead
            self.seen = (self.seen << min(ahead, MAX_HISTORY) | 1) & _WINDOW
            return Verdict.NEW, ahead - 1
        if behind >= MAX_HISTORY:
            return Verdict.OUT_OF_ORDER, 0
        if self.seen >> behind & 1:
            return Verdict.DUPLICATE, 0
        self.seen |= 1 << behind
        return Verdict.LATE, -(behind < self.span)


@dataclass(slots=True)
class Plane:
    received: int = 0
    first: int = 0
    """Telegrams whose first copy came this way."""
    alive: bool = True
    reported_alive: bool = True
    unanswered: int = 0
    """Telegrams that the other plane has brought since this one brought any."""
    unanswered_since_ns: int = 0


class Health:
    """A plane is dead when it stays silent while the other brings telegrams that it used to bring too."""

    def __init__(self) -> None:
        self.planes = Plane(), Plane()

    def heard(self, plane: int, run: MergedRun, first: bool, now_ns: int) -> None:
        this, other = self.planes[plane], self.planes[1 - plane]
        this.received += 1
        this.first += first
        this.alive, this.unanswered = True, 0
        # A sender with one port says nothing about the other plane, unless that plane has never worked.
        if first and (run.last[1 - plane] is not None or not other.received):
            if not other.unanswered:
                other.unanswered_since_ns = now_ns
            other.unanswered += 1

    def _suspect(self, plane: Plane) -> bool:
        return plane.alive and plane.unanswered >= DEAD_AFTER_TELEGRAMS

    def deadlines(self) -> list[int]:
        return [plane.unanswered_since_ns + DEAD_AFTER_NS for plane in self.planes if self._suspect(plane)]

    def changes(self, now_ns: int) -> Iterator[tuple[int, bool]]:
        """Each plane whose state has changed, and whether it is alive."""
        for number, plane in enumerate(self.planes):
            if self._suspect(plane) and now_ns - plane.unanswered_since_ns >= DEAD_AFTER_NS:
                plane.alive = False
            if plane.alive != plane.reported_alive:
                plane.reported_alive = plane.alive
                yield number, plane.alive
