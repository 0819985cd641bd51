"""An in-memory network on a virtual clock, for testing applications without sockets or waiting."""

from trdp.engine.faults import Faults
from trdp.testing._network import Datagram, Impairment, Network

__all__ = ["Datagram", "Faults", "Impairment", "Network"]
