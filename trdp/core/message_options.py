"""The options of notifications, requests and listeners: their names, defaults and checks."""

from collections.abc import Callable
from typing import Any, Literal, TypedDict

from trdp._errors import ParameterError
from trdp._units import U32, Duration, in_range, to_ns
from trdp.engine.caller import stale
from trdp.engine.channel import DEFAULT_MARKS, MAX_RETRIES
from trdp.engine.sources import Source
from trdp.engine.topography import Topography
from trdp.wire.pdu import MAX_DATA, MAX_URI, check_size, uri_bytes

CONFIRM_TIMEOUT = 1.0
MAX_STATUS = 0x7FFFFFFF
_MAX_DATA = MAX_DATA["md"]


class NotifyOptions(TypedDict, total=False):
    transport: Literal["udp", "tcp"] | None
    source_uri: str
    destination_uri: str
    dataset: Any
    sdt: Any
    qos: int
    ttl: int
    etb_topo_count: int
    op_trn_topo_count: int
    topography: bool


class _ReplyOptions(NotifyOptions, total=False):
    reply_dataset: Any
    reply_sdt: Any


class RequestOptions(_ReplyOptions, total=False):
    retries: int
    auto_confirm: bool


class ListenOptions(_ReplyOptions, total=False):
    group: str | None
    source: Source
    reply_com_id: int | None
    confirm: bool
    confirm_timeout: Duration


class Coding:
    """Values or bytes to the data of a message, and back."""

    def __init__(self, dataset: Any, sdt: Any) -> None:
        if dataset is not None:
            from trdp.dataset._declare import as_dataset

            dataset = as_dataset(dataset)
        if sdt is not None:
            from trdp.sdt import Parameters

            if not isinstance(sdt, Parameters):
                raise ParameterError(f"sdt is {sdt!r}: give trdp.sdt.Parameters")
        self.dataset = dataset
        self.sdt = sdt

    def encode(self, com_id: int, data: Any, train: Topography) -> bytes:
        if type(data) is not bytes:
            if isinstance(data, bytes | bytearray | memoryview):
                data = bytes(data)
            elif self.dataset is not None:
                data = self.dataset.marshal(data)
            else:
                raise ParameterError(
                    f"ComId {com_id}: the data is {type(data).__name__}: give bytes, or name a dataset"
                )
        if self.sdt is not None:
            from trdp.sdt import seal_message

            data = seal_message(self.sdt, train.op_trn_topo_count, data)
        if len(data) > _MAX_DATA:
            check_size("md", com_id, len(data))
        return data  # type: ignore[no-any-return]

    def opener(self, train: Callable[[], Topography]) -> Callable[[bytes], bytes] | None:
        if self.sdt is None:
            return None
        from trdp.sdt import open_message

        return lambda data: open_message(self.sdt, train().op_trn_topo_count, data)


class Settings:
    """The checked options of one call or listener."""

    def __init__(self, kind: type, options: Any) -> None:
        if unknown := options.keys() - kind.__annotations__.keys():
            raise TypeError(
                f"unexpected keyword argument {min(unknown)!r}: use {', '.join(kind.__annotations__)}"
            )
        get = options.get
        self.transport = get("transport")
        if self.transport not in ("udp", "tcp", None):
            raise ParameterError(f"transport is {self.transport!r}: give 'udp' or 'tcp'")
        self.tcp = self.transport == "tcp"
        self.source_uri = checked_uri(get("source_uri", ""))
        self.destination_uri = checked_uri(get("destination_uri", ""))
        self.marks = (
            in_range(get("qos", DEFAULT_MARKS[0]), "qos", 0, 7),
            in_range(get("ttl", DEFAULT_MARKS[1]), "ttl", 1, 255),
        )
        self.counters = (
            in_range(get("etb_topo_count", 0), "etb_topo_count", 0, U32),
            in_range(get("op_trn_topo_count", 0), "op_trn_topo_count", 0, U32),
        )
        self.follow = bool(get("topography"))
        if self.follow and any(self.counters):
            raise ParameterError("topography=True uses the session's counters: do not give counters as well")
        self.coding = Coding(get("dataset"), get("sdt"))
        self.reply_coding = Coding(get("reply_dataset", get("dataset")), get("reply_sdt", get("sdt")))
        self.retries = in_range(get("retries", MAX_RETRIES), "retries", 0, MAX_RETRIES)
        self.auto_confirm = bool(get("auto_confirm", True))

    def topography(self, com_id: int, train: Topography) -> tuple[int, int]:
        """The counters to send with."""
        if self.follow:
            return train
        if self.counters != (0, 0) and not train.admits(*self.counters):
            raise stale(com_id, self.counters, train)
        return self.counters


def checked_uri(uri: str) -> bytes:
    if not isinstance(uri, str) or "\0" in uri:
        raise ParameterError(f"the URI is {uri!r}: give text without zero bytes")
    # One less than fits: some stacks need the terminator.
    return uri_bytes(uri, MAX_URI - 1)


def wire_timeout_ns(timeout: Duration, name: str) -> int:
    """The header holds 32 bits of microseconds, and 0 there means for ever."""
    ns = to_ns(timeout, name)
    if not 1000 <= ns <= U32 * 1000:
        raise ParameterError(f"{name} is {timeout!r}: give a duration from 1 microsecond to 4294 seconds")
    return ns
