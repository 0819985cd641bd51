"""What both ends of a safe channel agree on."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from uuid import UUID

from trdp._errors import ParameterError
from trdp._units import U32, Duration, in_range
from trdp.sdt._monitors import Timing, check_monitors, period_ns
from trdp.sdt._sid import Sid, sid, sid_v4, uuid_bytes
from trdp.sdt._vdp import layout_of

_V4_FIELDS = ("safe_func_id", "safe_func_version", "safe_channel_id", "safe_channel_version")


@dataclass(frozen=True, slots=True)
class Parameters:
    """The value of `sdt=` on a publisher, a subscription or a message data call."""

    smi: int
    """The safe message identifier, unique within a consist. A source always sends with this one."""
    _: KW_ONLY
    redundant_smi: int | None = None
    """A second source that a sink also accepts, one at a time."""
    version: int = 1
    """The main user data version, which must match."""
    sub_version: int = 0
    """Sent, and not checked."""
    consist_uuid: bytes | UUID = bytes(16)
    stc: int | None = None
    """A fixed safe topography counter. None follows the session's operational train topography counter."""
    tx_period: Duration | None = None
    """How often the source's application puts data. A subscription needs it."""
    rx_period: Duration | None = None
    """How often the sink samples. None means `tx_period`."""
    n_rxsafe: int = 3
    """Samples without new data until the safe state is lost."""
    n_guard: int = 100
    """Samples after synchronising in which the other redundant source must not appear."""
    cm_thr: int | None = None
    """Good VDPs that must lie between two corrupt ones. None: 43 for SDTv2, not monitored for SDTv4."""
    lmi_max: int | None = None
    """Samples in one interval of latency monitoring. None: 40 for SDTv2, not monitored for SDTv4."""
    truncate_uuid: bool = False
    """SDTv2: zero the UUID from its first zero byte on, as TCNOpen's library does."""
    protocol: int = 2
    """2 for SDTv2, 4 for SDTv4."""
    variant: int = 2
    """SDTv4: 1 for up to 8 bytes under one CRC, 2 for two CRCs."""
    safe_func_id: int = 0
    safe_func_version: int = 0
    safe_channel_id: int = 0
    safe_channel_version: int = 0
    make_sid: Callable[[int, int], Sid] | None = None
    """Replaces the SID calculation: it is given an SMI and the STC, and gives an integer or a `SidV4`."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "consist_uuid", uuid_bytes(self.consist_uuid))
        in_range(self.smi, "smi", 0, U32)
        if (
            self.redundant_smi is not None
            and in_range(self.redundant_smi, "redundant_smi", 0, U32) == self.smi
        ):
            raise ParameterError(f"smi and redundant_smi are both {self.smi}: give each source its own")
        in_range(self.version, "version", 1, 255)
        in_range(self.sub_version, "sub_version", 0, 255)
        in_range(self.n_rxsafe, "n_rxsafe", 1, 255)
        check_monitors(self.n_guard, self.cm_thr, self.lmi_max)
        for name, period in (("tx_period", self.tx_period), ("rx_period", self.rx_period)):
            if period is not None:
                period_ns(period, name)
        self._check_protocol()

    def _check_protocol(self) -> None:
        if self.protocol not in (2, 4):
            raise ParameterError(f"protocol is {self.protocol!r}: give 2 for SDTv2 or 4 for SDTv4")
        if self.protocol == 4 and self.truncate_uuid:
            raise ParameterError("truncate_uuid is for SDTv2 peers only: leave it out with SDTv4")
        if self.protocol == 2 and (self.variant != 2 or any(getattr(self, name) for name in _V4_FIELDS)):
            raise ParameterError(
                "the variant, safe function and safe channel belong to SDTv4: set protocol to 4"
            )
        if self.make_sid is not None and not callable(self.make_sid):
            raise ParameterError(f"make_sid is {self.make_sid!r}: give a function of the SMI and the STC")
        layout = layout_of(self._standard_sid(self.smi, self.stc or 0))
        if any(layout_of(each) is not layout for each in self.sids(0)):
            raise ParameterError(f"make_sid must give a SID for {layout.name}: check protocol and variant")

    def _standard_sid(self, smi: int, stc: int) -> Sid:
        if self.protocol == 2:
            return sid(smi, self.consist_uuid, stc, truncate_uuid=self.truncate_uuid)
        fields = {name: getattr(self, name) for name in _V4_FIELDS}
        return sid_v4(smi, self.consist_uuid, stc, variant=self.variant, **fields)

    def sids(self, stc: int) -> tuple[Sid, ...]:
        """The SID of `smi`, then that of `redundant_smi` if there is one. A fixed `self.stc` wins."""
        make = self.make_sid or self._standard_sid
        stc = stc if self.stc is None else self.stc
        return tuple(make(smi, stc) for smi in (self.smi, self.redundant_smi) if smi is not None)

    @property
    def trailer_size(self) -> int:
        return layout_of(self.sids(0)[0]).trailer_size

    @property
    def warnings(self) -> list[str]:
        """Why a sink with these periods would never, or not reliably, give fresh data."""
        if self.tx_period is None:
            return []
        return Timing.of(self.rx_period or self.tx_period, self.tx_period, self.n_rxsafe).warnings()
