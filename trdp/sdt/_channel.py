"""Sources and sinks as a session uses them: made from `Parameters`, and following the topography."""

from collections import Counter
from collections.abc import Mapping
from typing import TypeAlias

from trdp._errors import ParameterError
from trdp._units import U32, format_duration, in_range
from trdp.sdt._monitors import period_ns
from trdp.sdt._parameters import Parameters
from trdp.sdt._records import pack, unpack
from trdp.sdt._sid import Sid
from trdp.sdt._sink import Sample, Sink, Validity
from trdp.sdt._vdp import Reason, SdtError, Source, check_payload, layout_of

# One VDP a telegram, or several SDTv4 VDPs by ComId.
Sdt: TypeAlias = Parameters | Mapping[int, Parameters]

# A sink that has timed out synchronises on any counter, so two stray old VDPs could pass for a source.
# One whose counter went back must first send this many in sequence, as a restarted source does.
PROBATION = 8


def _single(parameters: Parameters) -> Parameters:
    if not isinstance(parameters, Parameters):
        raise ParameterError(f"sdt is {parameters!r}: give a trdp.sdt.Parameters")
    return parameters


def _by_com_id(sdt: Sdt) -> dict[int, Parameters]:
    if not isinstance(sdt, Mapping):
        return {0: _single(sdt)}
    parts = {in_range(com_id, "a ComId in sdt", 0, U32): _single(each) for com_id, each in sdt.items()}
    if not parts or any(each.protocol != 4 for each in parts.values()):
        raise ParameterError(
            "only SDTv4 has several VDPs in a frame: map each ComId to Parameters(protocol=4)"
        )
    # No safety code covers a record's ComId, so only the SID tells the records apart.
    sids = [sid for each in parts.values() for sid in each.sids(0)]
    if len(set(sids)) < len(sids):
        raise ParameterError("two VDPs of one frame have the same SID: give each its own SMI")
    return parts


def _source(parameters: Parameters, stc: int) -> Source:
    return Source(parameters.sids(stc)[0], version=parameters.version, sub_version=parameters.sub_version)


def _payload(sid: Sid, data: bytes) -> bytes:
    payload = bytes(data) + bytes(-len(data) % 4)
    check_payload(layout_of(sid), len(payload))
    return payload


class Sealer:
    """The sending end. A VDP left out of a frame's data goes again unchanged, so its sink sees it age."""

    def __init__(self, parameters: Sdt, stc: int) -> None:
        self._parts = _by_com_id(parameters)
        self._several = isinstance(parameters, Mapping)
        self.tsn_type = "multi_safe" if self._several else "safe"
        self._sources = {com_id: _source(each, stc) for com_id, each in self._parts.items()}
        self._vdps: dict[int, bytes] = {}
        self.set_stc(stc)

    def set_stc(self, stc: int) -> None:
        """Takes effect with the next `seal`: data from before an inauguration is not vouched for again."""
        self._sids = {com_id: each.sids(stc)[0] for com_id, each in self._parts.items()}
        for com_id, source in self._sources.items():
            source.set_sid(self._sids[com_id])

    def doubt(self, cycle_ns: int, puts_each_cycle: bool) -> str | None:
        """Why a publisher with this cycle cannot keep a sink safe."""
        for each in self._parts.values():
            tx_ns = period_ns(each.tx_period, "tx_period") if each.tx_period else cycle_ns
            if cycle_ns > tx_ns or (puts_each_cycle and cycle_ns != tx_ns):
                return (
                    f"the cycle is {format_duration(cycle_ns)} and tx_period is {format_duration(tx_ns)}, "
                    "so the sink will find the data late or out of sequence: make them the same"
                )
        return None

    def seal(self, data: bytes) -> bytes:
        # Everything is checked before any counter moves.
        payloads = {com_id: _payload(self._sids[com_id], part) for com_id, part in self._split(data).items()}
        self._vdps |= {com_id: self._sources[com_id].seal(payload) for com_id, payload in payloads.items()}
        return pack(self._vdps) if self._several else self._vdps[0]

    def _split(self, data: bytes) -> dict[int, bytes]:
        if not self._several:
            return {0: data}
        try:
            parts = unpack(data)
        except SdtError as error:
            raise ParameterError(str(error)) from None
        if unknown := parts.keys() - self._parts.keys():
            raise ParameterError(f"ComId {min(unknown)} has no SDT parameters: add it to the sdt mapping")
        return parts


class _Watch:
    """One sink, and what the application is told about it."""

    def __init__(self, parameters: Parameters, stc: int) -> None:
        if parameters.tx_period is None:
            raise ParameterError("an SDT sink must know how often its source puts data: give tx_period")
        rx_period = parameters.rx_period or parameters.tx_period
        self.period_ns = period_ns(rx_period, "rx_period")
        self._parameters = parameters
        self._sids = parameters.sids(stc)
        self.sink = Sink(
            *self._sids,
            version=parameters.version,
            rx_period=rx_period,
            tx_period=parameters.tx_period,
            n_rxsafe=parameters.n_rxsafe,
            n_guard=parameters.n_guard,
            cm_thr=parameters.cm_thr,
            lmi_max=parameters.lmi_max,
        )
        self.safe = False
        self.reason = "no_data"
        self.rewound = 0
        self._previous: bytes | None = None
        self._released: dict[Sid | None, int] = {}
        self._in_sequence = 0

    def set_stc(self, stc: int) -> None:
        if (sids := self._parameters.sids(stc)) != self._sids:
            self._sids = sids
            self._released.clear()
            self.sink.set_sids(*sids)

    def sample(self, vdp: bytes | None) -> bytes | None:
        sample = self.sink.sample(vdp or b"")
        unchanged, self._previous = vdp == self._previous, vdp
        if sample.validity is Validity.FRESH:
            self.safe = self._believe(sample)
            self.reason = "ok" if self.safe else "rewound"
            return sample.data if self.safe else None
        if sample.validity is Validity.ERROR or sample.reason is Reason.INIT:
            self._in_sequence = 0
        if sample.validity is Validity.ERROR:
            self.safe = False
            # A sink that samples faster than its source sends sees repeats long before its time is up.
            if sample.reason is not Reason.DUP or not self.sink._synchronised:
                self.reason = "no_data" if vdp is None else _explain(sample.reason, unchanged)
        return None

    def _believe(self, sample: Sample) -> bool:
        assert sample.ssc is not None
        self._in_sequence += 1
        last = self._released.get(sample.sid)
        if last is not None and (last - sample.ssc) & U32 <= U32 // 2 and self._in_sequence <= PROBATION:
            self.rewound += 1
            return False
        self._released[sample.sid] = sample.ssc
        return True


def _explain(reason: Reason, unchanged: bool) -> str:
    if reason is Reason.DUP or (reason is Reason.LTM and unchanged):
        return "timeout"
    # The sink keeps its last reason, even OK, when a corrupt VDP that it knows comes again.
    return (Reason.CRC if reason is Reason.OK else reason).value


class Checker:
    """The receiving end. With several VDPs it is safe while all are, and gives the records that are fresh."""

    def __init__(self, parameters: Sdt, stc: int) -> None:
        self._watches = {com_id: _Watch(each, stc) for com_id, each in _by_com_id(parameters).items()}
        self._several = isinstance(parameters, Mapping)
        self.period_ns, *others = {watch.period_ns for watch in self._watches.values()}
        if others:
            raise ParameterError(
                "the VDPs of one subscription differ in rx_period: subscribe once per period"
            )

    @property
    def safe(self) -> bool:
        return all(watch.safe for watch in self._watches.values())

    @property
    def reason(self) -> str:
        """`ok` while safe. Else a `Reason`'s value, `no_data`, `timeout` or `rewound`."""
        return next((watch.reason for watch in self._watches.values() if not watch.safe), "ok")

    def set_stc(self, stc: int) -> None:
        for watch in self._watches.values():
            watch.set_stc(stc)

    def counters(self) -> dict[str, int]:
        total: Counter[str] = Counter()
        for watch in self._watches.values():
            total.update(watch.sink.counters(), rewound=watch.rewound)
        return dict(total)

    def sample(self, vdp: bytes | None) -> bytes | None:
        if not self._several:
            return self._watches[0].sample(vdp)
        try:
            vdps = unpack(vdp or b"")
        except SdtError:
            vdps = dict.fromkeys(self._watches, b"")
        samples = {com_id: watch.sample(vdps.get(com_id)) for com_id, watch in self._watches.items()}
        fresh = {com_id: data for com_id, data in samples.items() if data is not None}
        return pack(fresh) if fresh and self.safe else None


def seal_message(parameters: Parameters, stc: int, data: bytes) -> bytes:
    """Message data as a VDP. Its counter is 0, as in the standard's own messages."""
    return Sealer(_single(parameters), stc).seal(data)


def open_message(parameters: Parameters, stc: int, vdp: bytes) -> bytes:
    """The payload of one message, or `SdtError`. Finds corruption and masquerade, not repetition or delay."""
    vdp = bytes(vdp)
    sids = _single(parameters).sids(stc)
    layout = layout_of(sids[0])
    if not layout.allows(len(vdp)):
        raise SdtError(
            Reason.SIZE.value,
            f"{len(vdp)} bytes cannot be a VDP of {layout.name}: check that the peer uses it",
        )
    if not any(vdp.endswith(layout.due_code(vdp, sid)) for sid in sids):
        cause = "the message is corrupt, or the peer has another SMI, consist UUID or topography counter"
        if not any(vdp[-layout.trailer_size :]):
            cause = "the trailer is all zero, so the peer does not use SDT"
        raise SdtError(Reason.CRC.value, f"the safety code is wrong: {cause}")
    version, _ = layout.version_and_ssc(vdp)
    if version != parameters.version:
        raise SdtError(
            Reason.VERSION.value,
            f"the user data version is {version}, not {parameters.version}: give both ends the same",
        )
    return layout.payload(vdp)
