"""What a device description says, with every default filled in. Durations are seconds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from uuid import UUID

from trdp._errors import ParameterError, TrdpError
from trdp._units import ip_number, is_multicast
from trdp.dataset import Dataset
from trdp.dataset._layout import did_you_mean
from trdp.sdt import Parameters
from trdp.wire.frame import IP_UDP_SIZE
from trdp.wire.pdu import HEADER_SIZE, MAX_DATA, MD_PORT, PD_PORT, padded

# Addresses, EtherType and frame check; then the preamble and the gap between frames.
_ETHERNET, _LEAST_FRAME, _BETWEEN_FRAMES, _VLAN_TAG = 18, 64, 20, 4


class ConfigError(TrdpError, ValueError):
    """A file is not a device description, or what it describes cannot be run."""


@dataclass(frozen=True, slots=True)
class Problem:
    file: str
    line: int
    message: str

    def __str__(self) -> str:
        return f"{self.file}:{self.line}: {self.message}"


@dataclass(frozen=True, slots=True, kw_only=True)
class SdtParameter:
    """An `sdt-parameter` or `sdtv4-parameter`, under the names of its attributes."""

    protocol: int
    """2 or 4."""
    smi1: int
    smi2: int = 0
    udv_main: int
    udv_sub: int = 0
    rx_period: float
    tx_period: float
    n_rxsafe: int = 3
    n_guard: int = 100
    cm_thr: int | None = None
    lmi_max: int | None = None
    proto_var: int = 2
    safe_func_id: int = 0
    safe_func_vers: int = 0
    safe_channel_id: int = 0
    safe_channel_vers: int = 0

    def parameters(self, *, consist_uuid: bytes | UUID = bytes(16), stc: int | None = None) -> Parameters:
        """These as `sdt=` takes them. The two arguments are the parts of the SID that the file lacks."""
        v4 = self.protocol == 4
        return Parameters(
            self.smi1,
            redundant_smi=self.smi2 if self.smi2 not in (0, self.smi1) else None,
            version=self.udv_main,
            sub_version=self.udv_sub,
            consist_uuid=consist_uuid,
            stc=stc,
            tx_period=self.tx_period,
            rx_period=self.rx_period,
            n_rxsafe=self.n_rxsafe,
            n_guard=self.n_guard,
            cm_thr=self.cm_thr,
            lmi_max=self.lmi_max,
            protocol=self.protocol,
            variant=self.proto_var if v4 else 2,
            safe_func_id=self.safe_func_id * v4,
            safe_func_version=self.safe_func_vers * v4,
            safe_channel_id=self.safe_channel_id * v4,
            safe_channel_version=self.safe_channel_vers * v4,
        )


@dataclass(frozen=True, slots=True, kw_only=True)
class Endpoint:
    """A source or a destination."""

    id: int = 0
    name: str = ""
    user: str = ""
    host: str
    """An address or a name; empty for any sender."""
    redundant_host: str = ""
    sdt: SdtParameter | None = None

    @property
    def multicast(self) -> bool:
        """Whether it is a group's address, or a train name such as `grpAll.aCar.aCst`."""
        try:
            return is_multicast(ip_number(self.host))
        except ParameterError:
            return self.host.lower().startswith("grp")


@dataclass(frozen=True, slots=True, kw_only=True)
class BusInterface:
    name: str
    network_id: int = 0
    host_ip: str | None = None
    leader_ip: str | None = None
    port: int = PD_PORT
    md_port: int = MD_PORT
    md_tcp_port: int = MD_PORT


@dataclass(frozen=True, slots=True, kw_only=True)
class Telegram:
    com_id: int
    name: str
    kind: str
    """`pd` or `md`."""
    interface: BusInterface
    sends: bool
    receives: bool
    sources: tuple[Endpoint, ...] = ()
    destinations: tuple[Endpoint, ...] = ()
    dataset: Dataset | None = None
    qos: int
    ttl: int
    vlan: int | None = None
    tsn: bool = False
    cycle: float | None = None
    timeout: float | None = None
    """How long process data may stay away; for message data, how long its reply may take."""
    timeout_behavior: str = "zero"
    redundancy_group: int = 0
    transport: str = "udp"
    confirm_timeout: float | None = None
    retries: int = 0
    error: Problem | None = None
    """Why it is disabled, if it is."""
    file: str
    line: int

    @property
    def sdt(self) -> SdtParameter | None:
        """The first SDT parameters among its sources and destinations."""
        return next((end.sdt for end in self.sources + self.destinations if end.sdt), None)

    @property
    def max_size(self) -> int | None:
        """The most data bytes it can carry with its dataset; None without one."""
        return min(self.dataset.max_size, MAX_DATA[self._format]) if self.dataset else None

    @property
    def bits_per_second(self) -> float | None:
        """The share of an Ethernet link that it takes at `max_size`, for one destination."""
        if not self.cycle or self.max_size is None:
            return None
        frame = _ETHERNET + _VLAN_TAG * bool(self.vlan) + IP_UDP_SIZE + HEADER_SIZE[self._format]
        return 8 * (max(frame + padded(self.max_size), _LEAST_FRAME) + _BETWEEN_FRAMES) / self.cycle

    @property
    def _format(self) -> str:
        return "tsn16" if self.tsn else self.kind


@dataclass(frozen=True, kw_only=True)
class Device:
    host_name: str
    leader_name: str = ""
    interfaces: tuple[BusInterface, ...] = ()
    telegrams: tuple[Telegram, ...] = field(default=(), repr=False)
    datasets: Mapping[int, Dataset] = field(repr=False)
    """By id; broken ones are left out."""
    warnings: tuple[Problem, ...] = field(default=(), repr=False)
    errors: tuple[Problem, ...] = field(default=(), repr=False)
    _mapped: Mapping[str, Mapped] = field(default_factory=dict, repr=False)

    @cached_property
    def _index(self) -> dict[int | str, Telegram]:
        index: dict[int | str, Telegram] = {}
        for telegram in sorted(self.telegrams, key=lambda telegram: telegram.dataset is None):
            index.setdefault(telegram.com_id, telegram)
            if telegram.name:
                index.setdefault(telegram.name, telegram)
        return index

    def telegram(self, key: int | str) -> Telegram | None:
        """The first telegram with this ComId or name, preferring one that has a dataset."""
        return self._index.get(key)

    @property
    def mapped_devices(self) -> tuple[str, ...]:
        return tuple(self._mapped)

    def mapped(self, host_name: str) -> Device:
        """This description with the addresses and SMIs of one of its `mapped_devices`."""
        if host_name not in self._mapped:
            known = ", ".join(self._mapped) or "none"
            remedy = did_you_mean(host_name, self._mapped) or f"the file has {known}"
            raise ConfigError(f"there is no mapped device {host_name!r}: {remedy}")
        return self._mapped[host_name].apply(self)

    def peer(self) -> Device:
        """The other side: it sends what this device receives, and receives what it sends."""
        return replace(
            self,
            interfaces=tuple(map(_without_address, self.interfaces)),
            telegrams=tuple(map(_swapped, self.telegrams)),
        )


def _without_address(interface: BusInterface) -> BusInterface:
    return replace(interface, host_ip=None, leader_ip=None)


def _swapped(telegram: Telegram) -> Telegram:
    own = telegram.interface.host_ip or ""
    first_sdt = telegram.sdt
    sent_sdt = next((end.sdt for end in telegram.destinations if end.sdt), first_sdt)
    destinations = [end for end in telegram.destinations if end.multicast]
    if telegram.receives and not destinations:
        # Only in a telegram that the device does not send can a destination be the device itself.
        listed = telegram.destinations[0].host if telegram.destinations and not telegram.sends else ""
        destinations = [Endpoint(host=own or listed)] if own or listed else []
    return replace(
        telegram,
        interface=_without_address(telegram.interface),
        sends=telegram.receives,
        receives=telegram.sends,
        sources=(Endpoint(host="", sdt=sent_sdt),) if telegram.sends else (),
        destinations=tuple(replace(end, sdt=first_sdt) for end in destinations),
    )


@dataclass(frozen=True, slots=True)
class Mapped:
    """What a `mapped-device` changes: new values for the fields of interfaces, endpoints and their SDT."""

    names: dict[str, str]
    interfaces: dict[str, dict[str, str]] = field(default_factory=dict)
    # By interface name, ComId, "source" or "destination", and id.
    endpoints: dict[tuple[str, int, str, int], tuple[dict[str, str], dict[str, int]]] = field(
        default_factory=dict
    )

    def apply(self, device: Device) -> Device:
        def interface(old: BusInterface) -> BusInterface:
            return replace(old, **self.interfaces.get(old.name, {}))  # type: ignore[arg-type]

        def endpoint(telegram: Telegram, role: str, old: Endpoint) -> Endpoint:
            hosts, smis = self.endpoints.get(
                (telegram.interface.name, telegram.com_id, role, old.id), ({}, {})
            )
            return replace(old, sdt=old.sdt and replace(old.sdt, **smis), **hosts)  # type: ignore[arg-type]

        telegrams = tuple(
            replace(
                telegram,
                interface=interface(telegram.interface),
                sources=tuple(endpoint(telegram, "source", end) for end in telegram.sources),
                destinations=tuple(endpoint(telegram, "destination", end) for end in telegram.destinations),
            )
            for telegram in device.telegrams
        )
        interfaces = tuple(map(interface, device.interfaces))
        return replace(device, interfaces=interfaces, telegrams=telegrams, **self.names)  # type: ignore[arg-type]
