"""A received process data telegram, as the application sees it."""

from typing import TYPE_CHECKING, Any

from trdp._errors import ParameterError
from trdp._units import ip_text
from trdp.engine.inbox import Record, data_of, sequence_of

if TYPE_CHECKING:
    from trdp.core.subscription import Subscription


class Telegram:
    """Read-only. Nothing is copied or unmarshalled until it is asked for."""

    __slots__ = ("_record", "_subscription", "_valid", "_values")

    _record: Record
    _subscription: "Subscription"
    _valid: bool

    @property
    def data(self) -> bytes:
        """Without padding; with SDT, the validated payload without its trailer."""
        data: bytes = data_of(self._record)
        return data if self._valid or self._subscription._keeps else bytes(len(data))

    @property
    def values(self) -> Any:
        """The data unmarshalled. Raises `DecodeError` if it is too short for the dataset."""
        if not hasattr(self, "_values"):
            dataset = self._subscription.dataset
            if dataset is None:
                raise ParameterError(
                    f"ComId {self.com_id} has no dataset: subscribe with dataset=, or use .data"
                )
            self._values: Any = dataset.unmarshal(self.data)
        return self._values

    @property
    def valid(self) -> bool:
        """False from `Subscription.latest` after a timeout, or while the SDT channel is lost."""
        return self._valid

    @property
    def format(self) -> str:
        return self._record[0][0]

    @property
    def type(self) -> str:
        return self._record[0][1]

    @property
    def sequence(self) -> int:
        return sequence_of(self._record)

    @property
    def com_id(self) -> int:
        return self._record[0][3]

    @property
    def etb_topo_count(self) -> int:
        return self._record[0][4]

    @property
    def op_trn_topo_count(self) -> int:
        return self._record[0][5]

    @property
    def source(self) -> str:
        return ip_text(self._record[2])

    @property
    def received_ns(self) -> int:
        """The kernel's timestamp, on CLOCK_TAI."""
        return self._record[3]

    @property
    def interface(self) -> str:
        """Where its first copy arrived."""
        return self._subscription._context.interfaces[self._record[4]].name

    def __repr__(self) -> str:
        return (
            f"<Telegram {self.type} com_id={self.com_id} sequence={self.sequence} source={self.source} "
            f"{len(self.data)} bytes{'' if self._valid else ' invalid'}>"
        )


def telegram_of(record: Record, subscription: "Subscription", valid: bool = True) -> Telegram:
    """Cheaper than an `__init__`, and this runs for every telegram that is read."""
    telegram = Telegram()
    telegram._record, telegram._subscription, telegram._valid = record, subscription, valid
    return telegram
