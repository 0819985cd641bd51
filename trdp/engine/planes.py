"""Two planes: who is who on each, removal of second copies (after IEEE 802.1CB), and their health."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from trdp._units import MILLISECOND, SECOND, U32
from trdp.engine.sequence import HALF, Run, Verdict, restarted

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


def _distance(one: int, other: int) -> int:
    return min((one - other) & U32, (other - one) & U32)


@dataclass(slots=True)
class _Path:
    """One sender's telegrams on one plane."""

    peak: int | None = None
    """The highest counter of the life that this plane is in."""
    lives_behind: int = 0
    """Restarts that the other plane has shown, and this one has yet to."""
    rewound: bool = False
    """It has jumped to near 0, as if the sender had restarted and this plane had lost the 0."""
    idle: int = 0
    """Copies on the other plane since the last on this one."""
    heard: bool = False
    unanswered: int = 0
    unanswered_since_ns: int = 0
    down: bool = False

    @property
    def paused(self) -> bool:
        return self.idle > DEAD_AFTER_TELEGRAMS


class MergedRun(Run):
    """A `Run` that arrives twice. Each plane keeps its order, but either may trail or lose telegrams.

    A sender's life lasts from one restart to the next. The history window covers the current life, so a
    plane that still carries an earlier one is ignored until it has caught up.
    """

    __slots__ = ("old_top", "paths", "restart_ns", "seen", "span")

    def __init__(self, sequence: int, plane: int, now_ns: int) -> None:
        self.paths = _Path(), _Path()
        self.top = self.paths[plane].peak = sequence
        self._begin(sequence, now_ns)

    def _begin(self, sequence: int, now_ns: int) -> None:
        self.old_top, self.top, self.heard_ns, self.restart_ns = self.top, sequence, now_ns, now_ns
        self.seen, self.span = 1, 0

    def judge(self, sequence: int, plane: int, now_ns: int, silence_ns: int) -> tuple[Verdict, int]:
        path, other = self.paths[plane], self.paths[1 - plane]
        if (path.lives_behind or other.lives_behind) and now_ns - self.restart_ns >= MAX_SKEW_NS:
            dead = path if path.lives_behind else other
            dead.peak, dead.lives_behind = None, 0
        step = None if path.peak is None else (sequence - path.peak) & U32
        follows, paused = step in (0, 1), path.paused
        path.idle, other.idle = 0, other.idle + 1
        if path.lives_behind:
            path.peak = sequence
            if self._from_earlier_life(path, sequence, follows, paused):
                return Verdict.DUPLICATE, 0
            path.lives_behind = 0
        elif self._restarts(path, sequence, now_ns, silence_ns):
            self._begin(sequence, now_ns)
            if other.rewound and not other.paused:
                other.peak, other.lives_behind = None, 0
            else:
                other.lives_behind += 1
            path.peak, path.rewound, other.rewound = sequence, False, False
            return Verdict.RESTART, 0
        elif step is None or step < HALF:
            path.peak = sequence

        ahead, behind = (sequence - self.top) & U32, (self.top - sequence) & U32
        path.rewound = sequence < behind < HALF and (path.rewound or paused or not follows)
        if 0 < ahead < HALF:
            self.top, self.heard_ns, self.span = sequence, now_ns, self.span + ahead
            self.seen = (self.seen << min(ahead, MAX_HISTORY) | 1) & _WINDOW
            return Verdict.NEW, ahead - 1
        # From before the first telegram that we saw, only a trailing plane may bring more, in its own order.
        if behind >= MAX_HISTORY or (behind > self.span and path.peak != sequence):
            return Verdict.OUT_OF_ORDER, 0
        if self.seen >> behind & 1:
            return Verdict.DUPLICATE, 0
        self.seen |= 1 << behind
        return Verdict.LATE, -(behind < self.span)

    def _restarts(self, path: _Path, sequence: int, now_ns: int, silence_ns: int) -> bool:
        silent_ns = now_ns - self.heard_ns
        if silent_ns >= max(silence_ns, MAX_SKEW_NS):
            return restarted(self.top, sequence, True)
        if path.peak is None:
            too_late = self.top >= MAX_HISTORY or now_ns - self.restart_ns >= MAX_SKEW_NS
            return too_late and restarted(self.top, sequence, False)
        # Only a plane's own order shows a restart: a 0 on the slower plane is just a second copy.
        return restarted(path.peak, sequence, sequence != path.peak and silent_ns >= silence_ns)

    def _from_earlier_life(self, path: _Path, sequence: int, follows: bool, paused: bool) -> bool:
        if not sequence and not follows:
            path.lives_behind -= 1
            return path.lives_behind > 0 and not paused
        if follows and not paused and (path.lives_behind > 1 or (self.old_top - sequence) & U32 < HALF):
            return True
        # The plane has lost telegrams, and the 0 may have been among them.
        return _distance(sequence, self.old_top) < _distance(sequence, self.top)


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

    def heard(self, plane: int, run: MergedRun, first: bool, now_ns: int) -> tuple[int, bool] | None:
        """If this sender has left a living plane, or is back on it: which plane, and whether back."""
        this, other = self.planes[plane], self.planes[1 - plane]
        path, other_path = run.paths[plane], run.paths[1 - plane]
        this.received += 1
        this.first += first
        this.alive, this.unanswered = True, 0
        path.heard, path.unanswered = True, 0
        if path.down:
            path.down = False
            return plane, True
        # A sender with one port says nothing about the other plane, unless that plane has never worked.
        if not first or other_path.down or (other.received and not other_path.heard):
            return None
        for silent in other, other_path:
            if not silent.unanswered:
                silent.unanswered_since_ns = now_ns
            silent.unanswered += 1
        # If the whole plane is silent, that is the news.
        if other.unanswered >= DEAD_AFTER_TELEGRAMS and now_ns - other.unanswered_since_ns >= DEAD_AFTER_NS:
            other_path.unanswered = 0
        other_path.down = (
            other_path.unanswered > DEAD_AFTER_TELEGRAMS
            and now_ns - other_path.unanswered_since_ns >= MAX_SKEW_NS
        )
        return (1 - plane, False) if other_path.down else None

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
