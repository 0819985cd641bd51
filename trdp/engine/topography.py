"""The two topography counters, which tie a telegram to one make-up of the train."""

from typing import NamedTuple


class Topography(NamedTuple):
    etb_topo_count: int = 0
    op_trn_topo_count: int = 0

    def admits(self, etb: int, op: int) -> bool:
        """Whether a device with these counters may send or accept a telegram. In a telegram, 0 is any."""
        return etb in (0, self.etb_topo_count) and op in (0, self.op_trn_topo_count)

    def selects(self, etb: int, op: int) -> bool:
        """Whether a subscription or listener with these counters wants a telegram. Here our 0 is any."""
        return not (etb or op) or (self.etb_topo_count in (0, etb) and self.op_trn_topo_count in (0, op))
