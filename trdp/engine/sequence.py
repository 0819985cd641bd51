"""Sequence counter supervision for one sender of one ComId and type, on one plane."""

from enum import Enum

from trdp._units import U32

HALF = 1 << 31
# A 0 this soon after the last counter is the wrap, with some telegrams lost; any other 0 is a restart.
WRAP_REACH = 1024
# After a silence, a jump beyond this is a restart whose 0 we did not see, and no loss.
MAX_GAP = 1 << 20


class Verdict(Enum):
    NEW = "new"
    RESTART = "restart"
    LATE = "late"
    """A first copy that a later telegram has overtaken on the other plane."""
    DUPLICATE = "duplicate"
    OUT_OF_ORDER = "out_of_order"


def restarted(last: int, sequence: int, silent: bool) -> bool:
    step = (sequence - last) & U32
    return (not sequence and step > WRAP_REACH) or (silent and not 0 < step <= MAX_GAP)


class Run:
    """The counters of one sender since it last started."""

    __slots__ = ("began", "heard_ns", "top")

    def __init__(self, sequence: int, now_ns: int) -> None:
        self.top = sequence
        self.heard_ns = now_ns
        self.began = sequence, now_ns

    def _within_reach(self, step: int, now_ns: int) -> bool:
        """Whether the sender, at its pace so far, may have got this far while we heard nothing."""
        count, span_ns = (self.top - self.began[0]) & U32, self.heard_ns - self.began[1]
        return step <= 16 + (4 * count * (now_ns - self.heard_ns) // span_ns if span_ns else 0)

    def judge(self, sequence: int, plane: int, now_ns: int, silence_ns: int) -> tuple[Verdict, int]:
        """The verdict, and by how much the number of missed telegrams changes."""
        step = (sequence - self.top) & U32
        silent = now_ns - self.heard_ns >= silence_ns
        if restarted(self.top, sequence, silent) or (silent and not self._within_reach(step, now_ns)):
            self.began = sequence, now_ns
            result = Verdict.RESTART, 0
        elif 0 < step < HALF:
            result = Verdict.NEW, step - 1
        else:
            return (Verdict.OUT_OF_ORDER if step else Verdict.DUPLICATE), 0
        self.top, self.heard_ns = sequence, now_ns
        return result
