"""What `send` and `recv` do with `--config`."""

import argparse
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from trdp._errors import DecodeError, NetworkError, ParameterError, TrdpError
from trdp._units import SECOND, to_ns
from trdp.cli._options import UsageError
from trdp.cli._output import note
from trdp.cli._values import Values, follow_input
from trdp.config import ConfigError, Endpoint, Telegram, load
from trdp.core import telegram as received
from trdp.core.device import Opener, choose_bus, choose_telegrams, readdressed, session_defaults
from trdp.core.publisher import Publisher
from trdp.core.subscription import Subscription
from trdp.net.interface import find_interface
from trdp.net.transport import TsnStream
from trdp.session import Session


class Described:
    """The device that the options describe, and its telegrams for this run."""

    def __init__(self, args: argparse.Namespace, com_ids: list[int] | None) -> None:
        for name, value in vars(args).items():
            if name.startswith("sdt_") and value is not None and name != "sdt_consist_uuid":
                raise UsageError(f"--{name.replace('_', '-')} does not go with --config: put it in the file")
        self.args = args
        device = load(*args.config)
        if device.warnings:
            note(f"warning: 'trdp config check {' '.join(args.config)}' has {len(device.warnings)} warnings")
        if args.mapped_device:
            device = device.mapped(args.mapped_device)
        device = readdressed(device, dict(args.address or ()))
        self.bus = choose_bus(device, args.bus_interface, args.interface and args.interface[0])
        self.device = device.peer() if args.peer else device
        self.telegrams = choose_telegrams(self.device, self.bus, com_ids)

    def interface(self) -> str | list[str]:
        """Loopback, unless told otherwise or this host has been given the device's address."""
        if self.args.interface or self.args.peer or not self.bus.host_ip:
            return self.args.interface or "lo"
        try:
            find_interface(self.bus.host_ip)
        except NetworkError:
            note(f"warning: this host is not {self.bus.host_ip}, so loopback is used: give --interface")
            return "lo"
        return self.bus.host_ip

    def session_options(self, given: dict[str, Any]) -> dict[str, Any]:
        return session_defaults(self.bus) | given

    def opener(self, session: Session, tsn: TsnStream | None = None) -> Opener:
        sdt = {"on": True, "off": False}.get(self.args.sdt)
        return Opener(session, tsn or TsnStream(), sdt, self.args.sdt_consist_uuid or bytes(16))


class Sent(Described):
    def __init__(self, args: argparse.Namespace) -> None:
        super().__init__(args, None if args.com_id is None else [args.com_id])
        sent = [telegram for telegram in self.telegrams if telegram.sends]
        # A telegram that is asked for by its ComId is sent, whichever way the file has it go.
        if not sent and args.com_id is not None:
            sent = self.telegrams[:1]
        self.telegrams = [self._overridden(telegram) for telegram in sent]
        if not any(telegram.destinations for telegram in self.telegrams):
            remedy = "give --to" if sent else "choose a telegram with --com-id and --to"
            raise ConfigError(f"the description has no process data with a destination to send: {remedy}")
        for telegram in self.telegrams:
            if not telegram.destinations:
                note(f"warning: ComId {telegram.com_id} has no destination, and is not sent")
        self._publishers: dict[int, list[Publisher]] = {}

    def _overridden(self, telegram: Telegram) -> Telegram:
        args = self.args
        changes = {name: getattr(args, name) for name in ("qos", "ttl") if getattr(args, name) is not None}
        if args.cycle:
            changes["cycle"] = args.cycle / SECOND
        if args.tsn:
            changes["tsn"] = True
        if args.to:
            sdt = next((end.sdt for end in telegram.destinations), telegram.sdt)
            changes["destinations"] = (Endpoint(host=args.to, sdt=sdt),)
        return replace(telegram, **changes)

    def session_options(self, given: dict[str, Any]) -> dict[str, Any]:
        pulled = any(not telegram.cycle and not telegram.tsn for telegram in self.telegrams)
        return super().session_options(given) | ({"pull_replies": "any"} if pulled else {})

    def publish(self, session: Session, tsn: TsnStream | None) -> list[Publisher]:
        args, opener = self.args, self.opener(session, tsn)
        # Each destination by itself, because each may be a safe channel with its own period.
        singles = [
            (replace(telegram, destinations=(end,)), opener.coding(telegram, end, sending=True))
            for telegram in self.telegrams
            for end in telegram.destinations
        ]
        datasets = {
            one.com_id: coding["dataset"] for one, coding in singles if one.dataset and args.data is None
        }
        self._values = Values(datasets, {telegram.name: telegram.com_id for telegram in self.telegrams})
        try:
            self._values.change(dict(args.set or ()), text=True)
        except ParameterError as error:
            raise UsageError(f"--set: {error}") from None
        publishers = []
        for telegram, coding in singles:
            more = {"count": args.count, "topography": True, "send_time": args.send_time}
            if "sdt" in coding and telegram.cycle:
                more["producer"] = self._producer(
                    telegram.com_id, to_ns(coding["sdt"].tx_period, "tx-period")
                )
            (publisher,) = opener.publish(telegram, data=self._data(telegram.com_id), **more)
            publishers.append(publisher)
            if "producer" not in more:
                self._publishers.setdefault(telegram.com_id, []).append(publisher)
            if telegram.redundancy_group:
                session.set_leader(telegram.redundancy_group)
        if datasets:
            follow_input(self._apply)
        return publishers

    def _data(self, com_id: int) -> Any:
        return self._values.current.get(com_id, self.args.data or bytes(8 * self.args.send_time))

    def _producer(self, com_id: int, period_ns: int) -> Callable[[int], Any]:
        """The safe counter moves with each put, and a sink expects one for each of the source's periods."""
        last = None

        def produce(launch_ns: int) -> Any:
            nonlocal last
            previous, last = last, launch_ns // period_ns
            return None if previous == last else self._data(com_id)

        return produce

    def _apply(self, changes: dict[str, Any]) -> None:
        before = dict(self._values.current)
        try:
            for com_id in self._values.change(changes):
                for publisher in self._publishers.get(com_id, ()):
                    (publisher.put if publisher.cycle else publisher.send)(self._data(com_id))
        except TrdpError:
            # Values that fit their dataset may still be too long for the telegram.
            self._values.current = before
            raise


class Heard(Described):
    def __init__(self, args: argparse.Namespace) -> None:
        super().__init__(args, args.com_id)

    def subscribe(self, session: Session, given: dict[str, Any]) -> list[Subscription]:
        """`given` is what the command line says, which wins. Gives the subscriptions that print."""
        given = {name: value for name, value in given.items() if value is not None}
        opener = self.opener(session)
        if self.args.com_id:
            return [each for telegram in self._asked_for() for each in opener.subscribe(telegram, **given)]
        # Everything that is heard is shown; the device's own subscriptions only watch timeouts and SDT.
        watching = {name: given[name] for name in given.keys() & {"source", "timeout", "vlan"}}
        groups: dict[int | None, list[str]] = {given.get("vlan"): list(given.get("group", ()))}
        unicast: set[int | None] = set()
        for telegram in self.telegrams:
            try:
                joined = opener.groups(telegram)
                for group in joined:
                    session._context.resolve(group)
                vlan = given.get("vlan") or opener.tag(telegram)
                groups.setdefault(vlan, []).extend(joined)
                if not joined:
                    unicast.add(vlan)
                if telegram.receives:
                    opener.subscribe(telegram, **watching)
            except ParameterError as error:
                note(f"warning: ComId {telegram.com_id} is not watched: {error}")
        everything: list[dict[str, Any]] = [
            given | {"group": list(dict.fromkeys(joined)) or None, "vlan": vlan}
            for vlan, joined in groups.items()
        ]
        everything += [given | {"group": None, "vlan": vlan} for vlan in unicast if groups[vlan]]
        return [session.subscribe(None, **options) for options in everything]

    def _asked_for(self) -> list[Telegram]:
        """Those that the device receives; of the others, as its peer would."""
        taken = {telegram.com_id: telegram for telegram in self.telegrams if not telegram.receives}
        swapped = replace(self.device, telegrams=tuple(taken.values())).peer().telegrams
        inputs = [telegram for telegram in self.telegrams if telegram.receives]
        known = {telegram.com_id for telegram in inputs}
        return inputs + [telegram for telegram in swapped if telegram.com_id not in known]

    def describe(self, telegram: received.Telegram) -> tuple[dict[str, Any], dict[str, str]]:
        """The keys that the description adds to a telegram's event, and the units of its values."""
        known = self.device.telegram(telegram.com_id)
        dataset = telegram._subscription.dataset or (known and known.dataset)
        keys: dict[str, Any] = {"name": known.name} if known and known.name else {}
        if not dataset or telegram.type == "Pr":
            return keys, {}
        try:
            keys["values"] = dataset.unmarshal(telegram.data)
        except DecodeError as error:
            keys["error"] = str(error)
        return keys, dict(dataset.units)
