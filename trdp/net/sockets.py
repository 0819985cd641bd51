"""Process data on real sockets."""

import contextlib

from trdp.net import timestamps
from trdp.net.inputs import InputSockets
from trdp.net.interface import Interface
from trdp.net.links import LinkMonitor
from trdp.net.outputs import OutputSockets
from trdp.net.transport import Extras, Transport


def open_sockets(interfaces: list[Interface], port: int, extras: Extras) -> Transport:
    for interface in interfaces if extras.timing_log else ():
        timestamps.enable_hardware(interface)
    with contextlib.ExitStack() as undo:
        links = undo.enter_context(contextlib.closing(LinkMonitor()))
        inputs = undo.enter_context(
            contextlib.closing(InputSockets(interfaces, port, bool(extras.timing_log)))
        )
        outputs = OutputSockets(interfaces, port, extras)
        undo.pop_all()
    return Transport(inputs, outputs, links)
