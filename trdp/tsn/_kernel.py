"""Reading and changing links and qdiscs. Importing this module loads pyroute2."""

import errno
import ipaddress
import socket
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from pyroute2.netlink import NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE, rtnl
from pyroute2.netlink.rtnl.ifaddrmsg import ifaddrmsg
from pyroute2.netlink.rtnl.ifinfmsg import ifinfmsg

from trdp._errors import NetworkError
from trdp.tsn._messages import decode_qdisc, encode_qdisc, parsed, payload
from trdp.tsn._qdisc import ROOT, Qdisc, Taprio, root_of
from trdp.tsn._rtnl import DUMP, KernelError, Rtnl

_INGRESS = 0xFFFFFFF1
_LOOPBACK_INDEX = 1
_IFF_UP, _IFF_LOWER_UP = 1, 0x10000


@dataclass(frozen=True, slots=True, kw_only=True)
class Link:
    index: int
    name: str
    up: bool
    carrier: bool
    mac: bytes
    queues: int
    """As many as the driver could use; fewer may be active."""
    queue_length: int
    alias: str | None = None
    vlan: int | None = None
    parent: int | None = None
    """The interface under a VLAN device."""
    egress: Mapping[int, int] = field(default_factory=dict)
    """A VLAN device's PCP for each socket priority; 0 where there is none."""


def _link(data: bytes) -> Link:
    message = parsed(ifinfmsg, data)
    link = Link(
        index=message["index"],
        name=message.get_attr("IFLA_IFNAME"),
        up=bool(message["flags"] & _IFF_UP),
        carrier=bool(message["flags"] & _IFF_LOWER_UP),
        mac=bytes.fromhex((message.get_attr("IFLA_ADDRESS") or "").replace(":", "")),
        queues=message.get_attr("IFLA_NUM_TX_QUEUES") or 1,
        queue_length=message.get_attr("IFLA_TXQLEN") or 0,
        alias=message.get_attr("IFLA_IFALIAS"),
    )
    if message.get_nested("IFLA_LINKINFO", "IFLA_INFO_KIND") != "vlan":
        return link
    details = message.get_nested("IFLA_LINKINFO", "IFLA_INFO_DATA")
    egress = details.get_attr("IFLA_VLAN_EGRESS_QOS")
    elsewhere = message.get_attr("IFLA_LINK_NETNSID") is not None
    return replace(
        link,
        vlan=details.get_attr("IFLA_VLAN_ID"),
        parent=None if elsewhere else message.get_attr("IFLA_LINK"),
        egress={m["from"]: m["to"] for m in egress.get_attrs("IFLA_VLAN_QOS_MAPPING")} if egress else {},
    )


def _vlan_info(egress: Mapping[int, int], *attributes: tuple[str, int]) -> tuple[str, Any]:
    pairs = [("IFLA_VLAN_QOS_MAPPING", {"from": priority, "to": pcp}) for priority, pcp in egress.items()]
    details = {"attrs": [*attributes, ("IFLA_VLAN_EGRESS_QOS", {"attrs": pairs})]}
    return "IFLA_LINKINFO", {"attrs": [("IFLA_INFO_KIND", "vlan"), ("IFLA_INFO_DATA", details)]}


class Kernel(Rtnl):
    def _link_at(self, index: int) -> Link:
        return _link(self.request(rtnl.RTM_GETLINK, 0, payload(ifinfmsg(), [], index=index))[0])

    def link(self, name: str) -> Link:
        try:
            return self._link_at(socket.if_nametoindex(name))
        except (OSError, ValueError, KernelError):
            known = ", ".join(known for _, known in socket.if_nameindex()[:20])
            raise NetworkError(f"there is no interface {name!r}: use one of {known}") from None

    def port(self, name: str) -> Link:
        """The interface whose qdiscs a frame meets last: under a VLAN device, its parent."""
        link = self.link(name)
        while link.parent is not None:
            link = self._link_at(link.parent)
        return link

    def vlans(self, port: Link) -> list[Link]:
        # The kind is a filter that the kernel ignores while the 8021q module is not loaded.
        wanted = payload(ifinfmsg(), [("IFLA_LINKINFO", {"attrs": [("IFLA_INFO_KIND", "vlan")]})])
        links = [_link(data) for data in self.request(rtnl.RTM_GETLINK, DUMP, wanted) if b"vlan\0" in data]
        return [link for link in links if link.parent == port.index]

    def qdiscs(self, port: Link) -> list[Qdisc]:
        """Those on the way out."""
        found = (decode_qdisc(port.index, data) for data in self.qdisc_messages())
        return [qdisc for qdisc in found if qdisc and qdisc.parent != _INGRESS]

    def has_filters(self, port: Link, qdisc: Qdisc) -> bool:
        below = encode_qdisc(port.index, Qdisc(kind="", handle=0, parent=qdisc.handle))
        return bool(self.request(rtnl.RTM_GETTFILTER, DUMP, below))

    def put(self, port: Link, qdisc: Qdisc, wait: Callable[[], None] | None = None) -> None:
        """`wait` is called once the request is ready, to choose the moment at which it is sent."""
        request = encode_qdisc(port.index, qdisc)
        if wait:
            wait()
        self.request(rtnl.RTM_NEWQDISC, NLM_F_CREATE | NLM_F_REPLACE, request)

    def delete_root(self, port: Link) -> None:
        """Go back to the kernel's default qdisc."""
        try:
            self.request(
                rtnl.RTM_DELQDISC, 0, encode_qdisc(port.index, Qdisc(kind="", handle=0, parent=ROOT))
            )
        except KernelError as error:
            if error.code != errno.ENOENT:
                raise

    def refusal(self, kind: str) -> KernelError | None:
        """Why no qdisc of this kind can be made: it is not in this kernel, or we lack the privilege."""
        # Without options the request always fails, and its error tells how far it got. It goes to
        # loopback because a taprio that fails to start wipes the class map of its device.
        probe = encode_qdisc(_LOOPBACK_INDEX, Qdisc(kind=kind, handle=0, parent=ROOT))
        try:
            self.request(rtnl.RTM_NEWQDISC, NLM_F_CREATE | NLM_F_REPLACE, probe)
        except KernelError as error:
            if error.code in (errno.ENOENT, errno.EPERM):
                return error
        return None

    def _send_again(self, port: Link, root: Qdisc, taprio: Taprio) -> None:
        # A past base time takes over at once. With a future one, a stopped timer would first
        # run through every entry that it missed.
        for gates in (taprio.gates and taprio.gates.in_phase(), taprio.pending):
            if gates:
                self.put(port, replace(root, options=replace(taprio, gates=gates, limits=())))

    def restart_gates(self, port: Link) -> bool:
        root = root_of(self.qdiscs(port))
        if not root or not isinstance(root.options, Taprio) or root.options.mode != "software":
            return False
        self._send_again(port, root, root.options)
        return True

    def forget_time(self, port: Link) -> None:
        """After a step back of the clock, etf and taprio would wait until it is where it was."""
        qdiscs = self.qdiscs(port)
        if any(qdisc.kind == "etf" for qdisc in qdiscs):
            # A new queue length resets every qdisc. Making etf anew would reset the card and its clock.
            for length in (port.queue_length + 1, port.queue_length):
                self._set_link(port, [("IFLA_TXQLEN", length)])
        root = root_of(qdiscs)
        if root and isinstance(root.options, Taprio) and root.options.mode != "offload":
            if root.options.mode == "software" and sum(bool(qdisc.handle) for qdisc in qdiscs) == 1:
                # Sending the list again leaves the timer of the running one where it is.
                self.delete_root(port)
            self._send_again(port, root, root.options)

    def _set_link(self, link: Link, attributes: list[Any], **fields: int) -> None:
        self.request(rtnl.RTM_NEWLINK, 0, payload(ifinfmsg(), attributes, index=link.index, **fields))

    def add_vlan(self, port: Link, name: str, vlan: int, egress: Mapping[int, int]) -> Link:
        attributes = [
            ("IFLA_IFNAME", name),
            ("IFLA_LINK", port.index),
            _vlan_info(egress, ("IFLA_VLAN_ID", vlan)),
        ]
        self.request(rtnl.RTM_NEWLINK, NLM_F_CREATE | NLM_F_EXCL, payload(ifinfmsg(), attributes))
        return self.link(name)

    def set_egress(self, link: Link, egress: Mapping[int, int]) -> None:
        self._set_link(link, [_vlan_info(egress)])

    def set_alias(self, link: Link, alias: str) -> None:
        self._set_link(link, [("IFLA_IFALIAS", alias)])

    def set_up(self, link: Link, up: bool) -> None:
        self._set_link(link, [], flags=up, change=_IFF_UP)

    def delete_link(self, link: Link) -> None:
        self.request(rtnl.RTM_DELLINK, 0, payload(ifinfmsg(), [], index=link.index))

    def set_address(self, link: Link, address: str, present: bool) -> bool:
        """Whether that changed anything."""
        own = ipaddress.IPv4Interface(address)
        attributes = [("IFA_LOCAL", str(own.ip)), ("IFA_ADDRESS", str(own.ip))]
        fields = {"index": link.index, "family": socket.AF_INET, "prefixlen": own.network.prefixlen}
        kind, flags = (rtnl.RTM_NEWADDR, NLM_F_CREATE | NLM_F_EXCL) if present else (rtnl.RTM_DELADDR, 0)
        try:
            self.request(kind, flags, payload(ifaddrmsg(), attributes, **fields))
        except KernelError as error:
            if error.code != errno.EEXIST:
                raise
            return False
        return True
