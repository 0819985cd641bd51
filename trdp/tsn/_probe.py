"""Whether gates still run. The kernel does not say: stopped gates show only in frames that do not leave."""

import contextlib
import socket
import time
from typing import TYPE_CHECKING

from trdp._units import SECOND
from trdp.tsn._qdisc import Taprio, on_queue, root_of

if TYPE_CHECKING:
    from trdp.tsn._kernel import Kernel, Link

_LOCAL_EXPERIMENTAL = 0x88B5
_PATIENCE = 0.1


def send_probe(port: "Link", priority: int) -> None:
    """Queue one frame to our own address, which no switch forwards. Without NET_RAW nothing is sent."""
    frame = port.mac * 2 + _LOCAL_EXPERIMENTAL.to_bytes(2) + bytes(46)
    with contextlib.suppress(OSError), socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as raw:
        raw.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, priority)
        raw.sendto(frame, socket.MSG_DONTWAIT, (port.name, _LOCAL_EXPERIMENTAL))


def gates_run(kernel: "Kernel", port: "Link") -> bool:
    root = root_of(kernel.qdiscs(port))
    if not root or not isinstance(taprio := root.options, Taprio) or not (gates := taprio.newest):
        return False
    classes, priorities = taprio.map.classes, [0]
    if taprio.mode == "software":
        # The timer may have stopped with the gate of priority 0 open, so try one that is closed then.
        bulk = set(gates.openings(classes[0]))
        priorities += [p for p, tc in enumerate(classes) if bulk.isdisjoint(gates.openings(tc))][:1]

    def sent() -> list[int]:
        qdiscs = kernel.qdiscs(port)
        queues = (taprio.map.queues[classes[priority]].start for priority in priorities)
        # Older kernels do not report taprio's default children.
        counting = (on_queue(qdiscs, queue) or root_of(qdiscs) for queue in queues)
        return [qdisc.packets if qdisc else 0 for qdisc in counting]

    before = sent()
    for priority in priorities:
        send_probe(port, priority)
    deadline = time.monotonic() + (2 * gates.cycle_ns + taprio.txtime_delay_ns) / SECOND + _PATIENCE
    while True:
        late = time.monotonic() > deadline
        moved = all(new != old for new, old in zip(sent(), before, strict=True))
        if moved or late:
            return moved
        time.sleep(0.005)
