"""The sink: it is given the newest VDP once per period, and says whether the data may be used.

It is in one of two states:

    UNSYNCHRONISED --(an authentic VDP that it has not seen: the initial VDP)--> SYNCHRONISED
    SYNCHRONISED   --(n_rxsafe samples without new data, a change of source or of SID)--> UNSYNCHRONISED

Each sample is one of four events, and each event has one method:

    corrupt    no configured SID gives its safety code
    misfit     wrong size or version, counter outside the window, or the other source too soon
    repeat     authentic, but seen before
    new        authentic, and within the window

Only a new VDP, in the synchronised state, with no monitor objecting, is FRESH. Anything else is INVALID
while the last fresh data still holds, and ERROR once it does not. Only FRESH ends an ERROR.
"""

import enum
import logging
from dataclasses import dataclass

from trdp._errors import ParameterError
from trdp._units import U32, Duration, in_range
from trdp.sdt._monitors import Channel, Guard, Latency, Timing, check_monitors
from trdp.sdt._sid import Sid
from trdp.sdt._vdp import Reason, layout_of

_log = logging.getLogger("trdp.sdt")
_COUNTERS = ("rx", "err", "sid", "oos", "dpl", "lmg", "udv", "cm")


class Validity(enum.Enum):
    FRESH = "fresh"
    """New data: use it."""
    INVALID = "invalid"
    """Nothing new to use, but the last fresh data still holds."""
    ERROR = "error"
    """Safe communication is lost, or not yet established."""


@dataclass(frozen=True, slots=True)
class Sample:
    validity: Validity
    reason: Reason
    """For diagnosis. Only `validity` releases data."""
    data: bytes | None = None
    """The payload, with its padding, if FRESH."""
    ssc: int | None = None
    """The safe sequence counter, if FRESH."""
    sid: Sid | None = None
    """Which source sent it, if FRESH."""


class Sink:
    """Validates the VDPs of one source, or of a redundant pair. Call `sample` every `rx_period`.

    An integer `sid` means SDTv2, a `SidV4` SDTv4. `cm_thr` and `lmi_max` default to 43 and 40 for SDTv2;
    for SDTv4 their monitors are off unless they are given.
    """

    def __init__(
        self,
        sid: Sid,
        redundant_sid: Sid | None = None,
        *,
        version: int = 1,
        rx_period: Duration = 0.1,
        tx_period: Duration = 0.1,
        n_rxsafe: int = 3,
        n_guard: int = 100,
        cm_thr: int | None = None,
        lmi_max: int | None = None,
    ) -> None:
        check_monitors(n_guard, cm_thr, lmi_max)
        self._layout = layout_of(sid)
        self._version = in_range(version, "version", 1, 255)
        self._timing = Timing.of(rx_period, tx_period, n_rxsafe)
        self._guard = Guard(n_guard)
        self._latency = Latency(self._timing, lmi_max, self._layout)
        self._channel = Channel(cm_thr, self._layout)
        self._counts = dict.fromkeys(_COUNTERS, 0)
        self._synchronised = False
        self._active = 0
        self._ssc = 0
        self._age = 0
        # A frozen source's last VDP stays in the receive buffer; it must not synchronise the sink again.
        self._stale = b""
        self._validity = Validity.ERROR
        self._reason = Reason.OK
        self.set_sids(sid, redundant_sid)
        for warning in self._timing.warnings():
            _log.warning("SDT: %s", warning)

    def set_sids(self, sid: Sid, redundant_sid: Sid | None = None) -> None:
        """After a change of topography. The next authentic VDP is an initial one."""
        sids = (sid,) if redundant_sid is None else (sid, redundant_sid)
        if any(layout_of(each) is not self._layout for each in sids):
            raise ParameterError(f"this sink is for {self._layout.name}: give it only SIDs of that kind")
        self._sids = sids
        self._active %= len(sids)
        self._desynchronise()
        self._channel.reset()
        self._guard.reset()

    def counters(self) -> dict[str, int]:
        """`rx` accepted, `err` bad safety code, `sid` changes of source, `oos` out of sequence,
        `dpl` repeats, `lmg` latency violations, `udv` wrong version, `cm` channel alarms."""
        return {name: min(count, U32) for name, count in self._counts.items()}

    def sample(self, vdp: bytes) -> Sample:
        """Judge the newest VDP received, changed or not."""
        vdp = bytes(vdp)
        self._age += 1
        self._guard.tick()
        self._validity = self._dispatch(vdp)
        if self._validity is not Validity.FRESH:
            return Sample(self._validity, self._reason)
        return Sample(
            Validity.FRESH, Reason.OK, self._layout.payload(vdp), self._ssc, self._sids[self._active]
        )

    def _dispatch(self, vdp: bytes) -> Validity:
        if not self._layout.allows(len(vdp)):
            return self._misfit(Reason.SIZE)
        fingerprint = self._layout.due_code(vdp, self._sids[self._active])
        if not vdp.endswith(fingerprint):
            if not self._from_other_source(vdp):
                return self._corrupt(fingerprint)
            if self._shift():
                return self._misfit(Reason.REDUNDANCY)

        version, ssc = self._layout.version_and_ssc(vdp)
        if version != self._version:
            self._counts["udv"] += 1
            return self._misfit(Reason.VERSION)

        step = (ssc - self._ssc) & U32
        if not self._synchronised:
            seen = fingerprint == self._stale or (step == 0 and self._reason is Reason.DUP)
        elif step > self._timing.window:
            self._counts["oos"] += 1
            return self._misfit(Reason.LOSS)
        else:
            seen = step == 0
        return self._repeat(fingerprint) if seen else self._new(fingerprint, ssc)

    # The four events.

    def _corrupt(self, fingerprint: bytes) -> Validity:
        self._counts["err"] += 1
        reason = self._channel.bad(fingerprint, synchronised=self._synchronised)
        self._reason = reason or self._reason
        if reason is Reason.CMTHR and self._synchronised:
            self._counts["cm"] += 1
        if not self._synchronised or self._times_out() or self._channel.alarm:
            return Validity.ERROR
        return self._hold()

    def _misfit(self, reason: Reason) -> Validity:
        self._reason = reason
        if not self._guard.alarm and self._times_out():
            return Validity.ERROR
        if self._channel.alarm:
            self._reason = Reason.CMTHR
        if self._channel.alarm or self._guard.alarm or not self._synchronised:
            return Validity.ERROR
        return self._hold()

    def _repeat(self, fingerprint: bytes) -> Validity:
        self._counts["dpl"] += 1
        self._stale = fingerprint
        if self._guard_objects():
            return self._misfit(Reason.REDUNDANCY)
        return self._misfit(Reason.LTM if self._latency_objects() else Reason.DUP)

    def _new(self, fingerprint: bytes, ssc: int) -> Validity:
        self._ssc = ssc
        self._reason = self._objection(fingerprint)
        if self._reason is Reason.LTM:
            return Validity.ERROR if self._times_out() else self._hold()
        if not self._synchronised:
            return self._synchronise()
        self._age = 0
        self._counts["rx"] += 1
        return Validity.FRESH if self._reason is Reason.OK else Validity.ERROR

    # The transitions.

    def _synchronise(self) -> Validity:
        self._synchronised = True
        self._age = 1
        self._guard.synchronised()
        self._reason = Reason.REDUNDANCY if self._guard.alarm else Reason.INIT
        return Validity.ERROR if self._age >= self._timing.n_rxsafe else self._hold()

    def _desynchronise(self) -> None:
        self._synchronised = False
        self._latency.reset()

    def _times_out(self) -> bool:
        """Sink time supervision."""
        if expired := self._age >= self._timing.n_rxsafe:
            self._desynchronise()
        return expired

    def _from_other_source(self, vdp: bytes) -> bool:
        return len(self._sids) == 2 and vdp.endswith(self._layout.due_code(vdp, self._sids[1 - self._active]))

    def _shift(self) -> bool:
        """Follow the other source. True if it came within the guard time."""
        self._counts["sid"] += 1
        self._active = 1 - self._active
        self._desynchronise()
        self._channel.reset()
        return self._guard.shift()

    def _hold(self) -> Validity:
        return Validity.ERROR if self._validity is Validity.ERROR else Validity.INVALID

    # The monitors.

    def _objection(self, fingerprint: bytes) -> Reason:
        """What the monitors hold against a new VDP: the gravest, or OK."""
        if self._guard_objects():
            return Reason.REDUNDANCY
        self._channel.good()
        if late := self._latency_objects():
            self._stale = fingerprint
        if self._channel.alarm:
            return Reason.CMTHR
        return Reason.LTM if late else Reason.OK

    def _guard_objects(self) -> bool:
        if not self._guard.alarm:
            return False
        if self._guard.release():
            self._desynchronise()
        return True

    def _latency_objects(self) -> bool:
        late = not self._latency.on_time(self._ssc)
        self._counts["lmg"] += late
        return late
