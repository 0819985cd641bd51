"""Opening the publishers and subscriptions that a device description lists."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeVar
from uuid import UUID

from trdp._errors import NetworkError, ParameterError, TrdpError
from trdp._units import is_multicast
from trdp.config import BusInterface, ConfigError, Device, Endpoint, SdtParameter, Telegram, load
from trdp.config._trailer import without_trailer
from trdp.core.context import log
from trdp.core.names import Names
from trdp.dataset._layout import did_you_mean
from trdp.net.transport import TsnStream

if TYPE_CHECKING:
    from trdp.core.publisher import Publisher
    from trdp.core.subscription import Subscription
    from trdp.session import Session

S = TypeVar("S", bound="Session")


def open_device(
    open_session: Callable[..., S],
    source: Device | str | os.PathLike[str],
    *,
    interface: str | Sequence[str] | None = None,
    bus_interface: str | None = None,
    telegrams: Iterable[int | str] | None = None,
    addresses: Mapping[str, str] | None = None,
    data: Mapping[int | str, Any] | None = None,
    callback: Callable[[Any], object] | None = None,
    tsn: TsnStream | None = None,
    sdt: bool | None = None,
    consist_uuid: bytes | UUID = bytes(16),
    topography: bool | None = None,
    **options: Any,
) -> S:
    device = readdressed(source if isinstance(source, Device) else load(source), addresses or {})
    if not isinstance(source, Device):
        for problem in device.warnings:
            log.warning("%s", problem)
    bus = choose_bus(device, bus_interface, interface)
    chosen = choose_telegrams(device, bus, telegrams)
    first_data = {find(device, key).com_id: values for key, values in (data or {}).items()}
    for com_id in first_data.keys() - {telegram.com_id for telegram in chosen if telegram.sends}:
        raise ConfigError(f"there is data for ComId {com_id}, but it is not sent: leave it out")
    if topography is None:
        topography = any(
            options.get(name) for name in ("follow_train", "etb_topo_count", "op_trn_topo_count")
        )
    session = open_session(interface or bus.host_ip or bus.name, **session_defaults(bus) | options)
    try:
        opener = Opener(session, tsn=tsn or TsnStream(), sdt=sdt, consist_uuid=consist_uuid)
        for telegram in chosen:
            if telegram.receives:
                opener.subscribe(telegram, callback=callback)
            if telegram.sends:
                opener.publish(telegram, data=first_data.get(telegram.com_id), topography=topography)
    except BaseException:
        session.close()
        raise
    return session


def session_defaults(bus: BusInterface) -> dict[str, Any]:
    # Even with nowhere to look, a resolver says what to do about a name.
    return {"port": bus.port, "md_port": bus.md_port, "names": Names()}


def readdressed(device: Device, addresses: Mapping[str, str]) -> Device:
    """The device with each address or name among the keys replaced."""
    if not addresses:
        return device
    new, used = {old.lower(): value for old, value in addresses.items()}, set()

    def swap(host: str) -> str:
        used.add(host.lower())
        return new.get(host.lower(), host)

    def ends(old: tuple[Endpoint, ...]) -> tuple[Endpoint, ...]:
        return tuple(
            replace(end, host=swap(end.host), redundant_host=swap(end.redundant_host)) for end in old
        )

    buses = {bus: replace(bus, host_ip=bus.host_ip and swap(bus.host_ip)) for bus in device.interfaces}
    telegrams = tuple(
        replace(
            old,
            interface=buses[old.interface],
            sources=ends(old.sources),
            destinations=ends(old.destinations),
        )
        for old in device.telegrams
    )
    for unused in new.keys() - used:
        raise ConfigError(
            f"the description has no address {unused}: {did_you_mean(unused, used) or 'leave it out'}"
        )
    return replace(device, interfaces=tuple(buses.values()), telegrams=telegrams)


def choose_bus(device: Device, name: str | None, interface: object) -> BusInterface:
    """The named one; else the one that `interface` is; else the first."""
    names = list(dict.fromkeys(bus.name for bus in device.interfaces))
    if not names:
        raise ConfigError(
            "the description has no <bus-interface>: load the file that lists the telegrams too"
        )
    if name is not None and name not in names:
        raise ConfigError(f"there is no bus interface {name!r}: the description has {', '.join(names)}")
    for bus in device.interfaces:
        if bus.name == name or (name is None and interface and interface in (bus.name, bus.host_ip)):
            return bus
    if names[1:]:
        log.warning(
            "only the bus interface %s is run: choose %s by name to run that",
            names[0],
            " or ".join(names[1:]),
        )
    return device.interfaces[0]


def find(device: Device, key: int | str) -> Telegram:
    if telegram := device.telegram(key):
        return telegram
    remedy = did_you_mean(key, (telegram.name for telegram in device.telegrams))
    raise ConfigError(f"the description has no telegram {key!r}: {remedy or 'trdp config check lists them'}")


def choose_telegrams(device: Device, bus: BusInterface, keys: Iterable[int | str] | None) -> list[Telegram]:
    """The process data of one interface. A disabled telegram is left out, unless it is asked for."""
    here = [item for item in device.telegrams if item.interface.name == bus.name and item.kind == "pd"]
    if keys is None:
        for error in dict.fromkeys(telegram.error for telegram in here if telegram.error):
            log.warning("%s", error)
        return [telegram for telegram in here if not telegram.error]
    wanted = {find(device, key).com_id for key in ([keys] if isinstance(keys, str | int) else keys)}
    chosen = [telegram for telegram in here if telegram.com_id in wanted]
    for com_id in wanted - {telegram.com_id for telegram in chosen}:
        raise ConfigError(
            f"ComId {com_id} is not process data of the bus interface {bus.name}: choose another"
        )
    for error in (telegram.error for telegram in chosen if telegram.error):
        raise ConfigError(str(error))
    return chosen


@contextlib.contextmanager
def _located(telegram: Telegram) -> Iterator[None]:
    try:
        yield
    except (ParameterError, NetworkError) as error:
        raise type(error)(f"{telegram.file}:{telegram.line}: {error}") from error


def _sdt_of(telegram: Telegram, end: Endpoint, sending: bool) -> SdtParameter | None:
    """In a telegram that goes one way only, the parameters may stand at either end."""
    if end.sdt or (telegram.sends and telegram.receives):
        return end.sdt
    return next((other.sdt for other in (telegram.sources if sending else telegram.destinations)), None)


@dataclass
class Opener:
    session: Session
    tsn: TsnStream = field(default_factory=TsnStream)
    """What the XML cannot say about a stream."""
    sdt: bool | None = None
    """None: where the dataset has room for the trailer, because a dataset is all that is on the wire."""
    consist_uuid: bytes | UUID = bytes(16)

    def coding(self, telegram: Telegram, end: Endpoint, *, sending: bool) -> dict[str, Any]:
        """The `dataset` and `sdt` options for one destination or source."""
        dataset, parameter = telegram.dataset, _sdt_of(telegram, end, sending)
        if parameter is None or self.sdt is False:
            return {"dataset": dataset}
        safe = parameter.parameters(consist_uuid=self.consist_uuid)
        payload = without_trailer(dataset, safe.trailer_size) if dataset else None
        if dataset and not payload and not self.sdt:
            log.warning(
                "ComId %d runs without SDT, as its dataset does not end in a trailer", telegram.com_id
            )
            return {"dataset": dataset}
        return {"dataset": payload or dataset, "sdt": safe}

    def publish(self, telegram: Telegram, **more: Any) -> list[Publisher]:
        """One for each destination. What is put into the first goes to all."""
        options: dict[str, Any] = {
            "cycle": telegram.cycle,
            "ttl": telegram.ttl,
            "name": telegram.name or None,
        }
        options["redundancy_group"] = telegram.redundancy_group
        if telegram.tsn:
            pcp = telegram.qos if self.tsn.pcp is None else self.tsn.pcp
            options["tsn"] = replace(self.tsn, vlan=self.tsn.vlan or telegram.vlan, pcp=pcp)
        else:
            options["qos"] = telegram.qos
            if self.tag(telegram):
                log.warning(
                    "ComId %d belongs on VLAN %d, but is sent untagged: run on that VLAN's interface",
                    *(telegram.com_id, telegram.vlan),
                )
        if not telegram.destinations:
            log.warning(
                "%s:%d: ComId %d has no destination, and is not sent",
                telegram.file,
                telegram.line,
                telegram.com_id,
            )
        with _located(telegram):
            publishers = [
                self.session.publish(
                    telegram.com_id, end.host, **options | self.coding(telegram, end, sending=True) | more
                )
                for end in telegram.destinations
            ]
        if publishers:
            publishers[0]._copies = tuple(publishers[1:])
        return publishers

    def subscribe(self, telegram: Telegram, **more: Any) -> list[Subscription]:
        """One for all its sources; but a safe channel has its own."""
        channels: dict[object, tuple[dict[str, Any], list[str]]] = {}
        for end in telegram.sources or (Endpoint(host=""),):
            coding = self.coding(telegram, end, sending=False)
            _, hosts = channels.setdefault(coding.get("sdt"), (coding, []))
            hosts += [end.host, end.redundant_host] if end.redundant_host else [end.host]
        options: dict[str, Any] = {"name": telegram.name or None, "vlan": self.tag(telegram)}
        # What comes only when it is pulled or sent by hand is not overdue.
        options |= {
            "timeout": telegram.cycle and telegram.timeout,
            "timeout_behavior": telegram.timeout_behavior,
        }
        with _located(telegram):
            options["group"] = self.groups(telegram) or None
            subscriptions = []
            for coding, hosts in channels.values():
                options["source"] = hosts if all(hosts) else None
                subscriptions.append(self.session.subscribe(telegram.com_id, **options | coding | more))
            return subscriptions

    def groups(self, telegram: Telegram) -> list[str]:
        def is_group(end: Endpoint) -> bool:
            try:
                return end.multicast or is_multicast(self.session._context.resolve(end.host))
            except TrdpError:
                # Our own name, most likely, which a receiver has no use for.
                return False

        return [end.host for end in telegram.destinations if is_group(end)]

    def tag(self, telegram: Telegram) -> int | None:
        """Its VLAN, unless the session's interface is a VLAN device, which tags by itself."""
        return None if self.session._context.interfaces[0].parent else telegram.vlan
