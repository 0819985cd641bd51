"""VLAN devices whose egress map turns each socket priority into its PCP."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from trdp.tsn._schedule import TIMED, Vlan

if TYPE_CHECKING:
    from trdp.tsn._kernel import Kernel, Link

EGRESS = {priority: priority % TIMED for priority in range(2 * TIMED)}
# Tells `remove` which devices are its to delete.
ALIAS = "made by trdp tsn apply"
_NAME_SIZE = 15


def device_name(port: str, vlan: Vlan) -> str:
    suffix = f".{vlan.id}"
    return vlan.name or port[: _NAME_SIZE - len(suffix)] + suffix


def ip_commands(port: str, vlan: Vlan, existing: str | None) -> list[str]:
    name = existing or device_name(port, vlan)
    egress = "egress-qos-map " + " ".join(f"{priority}:{pcp}" for priority, pcp in EGRESS.items())
    if existing:
        commands = [f"ip link set dev {name} type vlan {egress}"]
    else:
        commands = [f"ip link add link {port} name {name} type vlan id {vlan.id} {egress}"]
    commands += [f"ip address replace {vlan.address} dev {name}"] if vlan.address else []
    return [*commands, f"ip link set dev {name} up"]


def set_up(kernel: "Kernel", port: "Link", vlan: Vlan, undo: list[Callable[[], object]]) -> None:
    """Make the device, or adapt the one that is there. Each change adds its reverse to `undo`."""
    found = next((link for link in kernel.vlans(port) if link.vlan == vlan.id), None)
    link = found or kernel.add_vlan(port, device_name(port.name, vlan), vlan.id, EGRESS)
    before = {priority: link.egress.get(priority, 0) for priority in EGRESS}
    if not found:
        undo.append(lambda: kernel.delete_link(link))
        kernel.set_alias(link, ALIAS)
    elif before != EGRESS:
        kernel.set_egress(link, EGRESS)
        undo.append(lambda: kernel.set_egress(link, before))
    if (address := vlan.address) and kernel.set_address(link, address, True):
        undo.append(lambda: kernel.set_address(link, address, False))
    if port.up and not link.up:
        kernel.set_up(link, True)
        undo.append(lambda: kernel.set_up(link, False))
