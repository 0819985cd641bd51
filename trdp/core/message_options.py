"""The options of notifications, requests and listeners: their names, defaults and checks."""

from collections.abc import Callable
from typing import Any, Literal, TypedDict

from trdp._errors import ParameterError
from trdp._units import U32, Duration, in_range, ip_text, is_multicast, to_ns
from trdp.core.context import Context
from trdp.core.options import check_options, dataset_of, topography_of
from trdp.engine.caller import MAX_REPLIES, stale
from trdp.engine.channel import DEFAULT_MARKS, MAX_RETRIES
from trdp.engine.sources import Source
from trdp.engine.topography import Topography
from trdp.wire.pdu import MAX_DATA, MAX_URI, check_size, uri_bytes

MAX_STATUS = 0x7FFFFFFF
_MAX_DATA = MAX_DATA["md"]
_KEPT_PLANS = 256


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


_CALLS: dict[type, str] = {NotifyOptions: "notify", RequestOptions: "request", ListenOptions: "listen"}


class Coding:
    """Values or bytes to the data of a message, and back."""

    def __init__(self, dataset: Any, sdt: Any) -> None:
        if sdt is not None:
            from trdp.sdt import Parameters

            if not isinstance(sdt, Parameters):
                raise ParameterError(f"sdt is {sdt!r}: give trdp.sdt.Parameters")
        self.dataset = dataset_of(dataset)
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

    def opener(self, context: Context) -> Callable[[bytes], bytes] | None:
        if self.sdt is None:
            return None
        from trdp.sdt import open_message

        return lambda data: open_message(self.sdt, context.topography.op_trn_topo_count, data)


class Settings:
    """The checked options of one call or listener."""

    def __init__(self, kind: type, options: Any) -> None:
        check_options(_CALLS[kind], options, kind)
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
        self.counters = topography_of(options)
        self.follow = bool(get("topography"))
        if self.follow and any(self.counters):
            raise ParameterError("topography=True uses the session's counters: do not give counters as well")
        self.coding = Coding(get("dataset"), get("sdt"))
        self.reply_coding = Coding(get("reply_dataset", get("dataset")), get("reply_sdt", get("sdt")))

    def topography(self, com_id: int, train: Topography) -> tuple[int, int]:
        """The counters to send with."""
        if self.follow:
            return train
        if self.counters != (0, 0) and not train.admits(*self.counters):
            raise stale(com_id, self.counters, train)
        return self.counters


class Plan(Settings):
    """The checked arguments of a notification or request."""

    def __init__(
        self,
        context: Context,
        kind: type,
        com_id: int,
        destination: str,
        timeout: Duration | None,
        repliers: int | None,
        options: Any,
    ) -> None:
        super().__init__(kind, options)
        self.com_id = in_range(com_id, "com_id", 0, U32)
        self.timeout_ns = 0 if timeout is None else wire_timeout_ns(timeout, "timeout")
        self.retries = in_range(options.get("retries", MAX_RETRIES), "retries", 0, MAX_RETRIES)
        self.auto_confirm = bool(options.get("auto_confirm", True))
        self.open = self.reply_coding.opener(context)
        address = context.destination(destination)
        self.peer = ip_text(address), context.md_port
        self.multicast = is_multicast(address)
        if repliers is None:
            self.expected = 0 if self.multicast else 1
        else:
            self.expected = in_range(repliers, "repliers", 1, MAX_REPLIES)
        if self.multicast and self.tcp:
            raise ParameterError(f"TCP cannot reach the group {destination}: use UDP, or a device's address")
        if self.expected > 1 and not self.multicast:
            raise ParameterError(f"{destination} is one device, not {repliers} repliers: give a group")
        if not self.expected and not self.timeout_ns:
            raise ParameterError("an unknown number of repliers needs a timeout: give one, or give repliers")


def plan_for(
    known: dict[object, Plan],
    context: Context,
    kind: type,
    com_id: int,
    destination: str,
    timeout: Duration | None,
    repliers: int | None,
    options: Any,
) -> Plan:
    """Applications make the same call again and again, and checking it costs as much as sending it."""
    key: object = kind, com_id, destination, timeout, repliers, *options.items()
    try:
        return known[key]
    except KeyError:
        pass
    except TypeError:
        key = None
    plan = Plan(context, kind, com_id, destination, timeout, repliers, options)
    # A name may mean another address next time.
    if key and plan.peer[0] == destination:
        if len(known) >= _KEPT_PLANS:
            known.clear()
        known[key] = plan
    return plan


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
