"""Process data on its way out: what a publisher has to say, when it must be silent, and when it is due."""

from dataclasses import dataclass

from trdp._errors import ParameterError
from trdp._units import MILLISECOND, U32
from trdp.engine.topography import Topography
from trdp.wire.pdu import Pdu, encode

HEADERS = {"tsn16": ("tsn16", "plain"), "tsn20": ("tsn20", "plain"), "pt": ("pd", "Pt")}
MAX_PHASES = 100


@dataclass(slots=True, kw_only=True, eq=False)
class Outbox:
    com_id: int
    format: str = "pd"
    type: str = "Pd"
    topography: Topography | None = None
    """None follows the device's counters."""
    max_datagram: int = 1472
    leader: bool = True
    epoch: int = 0
    """Rises whenever the sequence counter is to restart."""
    data: bytes = b""
    reply_sequence: int = 0
    replied: int = 0

    def lead(self, leader: bool) -> None:
        if leader and not self.leader:
            self.epoch += 1
            self.reply_sequence = 0
        self.leader = leader

    def is_current(self, device: Topography) -> bool:
        return device.admits(*(self.topography or device))

    def datagram(self, data: bytes, device: Topography, kind: str | None = None, sequence: int = 0) -> bytes:
        etb, op = self.topography or device
        datagram = encode(
            Pdu(
                format=self.format,
                type=kind or self.type,
                com_id=self.com_id,
                sequence=sequence,
                data=data,
                etb_topo_count=etb,
                op_trn_topo_count=op,
            )
        )
        if (excess := len(datagram) - self.max_datagram) > 0:
            raise ParameterError(
                f"ComId {self.com_id}: with {len(data)} data bytes the telegram is {excess} too long for the "
                "interface's MTU, and process data is never fragmented: shorten the data"
            )
        return datagram

    def reply(self, device: Topography) -> bytes:
        """The answer to a pull request. Replies have a counter of their own."""
        sequence, self.reply_sequence = self.reply_sequence, (self.reply_sequence + 1) & U32
        self.replied += 1
        return self.datagram(self.data, device, "Pp", sequence)


class Phases:
    """Spreads v1 publishers over their cycle, in groups a millisecond apart that each cost one wake-up."""

    def __init__(self, shift_ns: int) -> None:
        self._shift_ns = shift_ns
        self._load: dict[int, dict[int, int]] = {}

    def take(self, cycle_ns: int, now_ns: int) -> int:
        """The first slot: in the emptiest of the groups that come soon."""
        groups, load = max(1, cycle_ns // MILLISECOND), self._load.setdefault(cycle_ns, {})
        step_ns, now_ns = cycle_ns // groups, now_ns - self._shift_ns
        start_ns = now_ns - now_ns % cycle_ns
        first = -((start_ns - now_ns) // step_ns)
        best = min(
            range(first, first + min(groups, MAX_PHASES)), key=lambda n: load.get(n % groups * step_ns, 0)
        )
        phase_ns = best % groups * step_ns
        load[phase_ns] = load.get(phase_ns, 0) + 1
        return start_ns + best // groups * cycle_ns + phase_ns + self._shift_ns

    def give_back(self, cycle_ns: int, slot_ns: int) -> None:
        load, phase_ns = self._load[cycle_ns], (slot_ns - self._shift_ns) % cycle_ns
        load[phase_ns] -= 1
        if not load[phase_ns]:
            del load[phase_ns]
        if not load:
            del self._load[cycle_ns]
