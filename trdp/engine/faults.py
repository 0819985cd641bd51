"""Seeded fault injection: datagrams and the time go in; damaged datagrams and the next deadline come out."""

import heapq
import itertools
import math
import random
from collections import deque
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Self, TypeVar

from trdp._errors import DecodeError, ParameterError
from trdp._units import MILLISECOND, SECOND, U32, Duration, in_range, to_ns
from trdp.sdt import sc32
from trdp.wire.pdu import HEADER_SIZE, Pdu, decode, encode

MAX_HELD = 65536
MAX_HELD_BYTES = 32 << 20
MAX_STREAMS = 1024
MAX_BABBLE = 1000
# How far back a repetition reaches, in telegrams.
_HISTORY = 16
# Stands in for a stream's cycle until two of its telegrams have been seen.
_FIRST_GAP_NS = 10 * MILLISECOND

PROBABILITIES = (
    *("loss", "duplication", "repetition", "insertion", "resequencing"),
    *("corruption", "header_corruption", "masquerade", "stall"),
)
_DURATIONS = ("start", "stop", "delay", "jitter", "stall_time", "crash")
_COUNTERS = (
    *("received", "forwarded", *PROBABILITIES, "delay", "omission"),
    *("babble", "outage", "crash", "stuck", "overflow", "streams_forgotten"),
)

T = TypeVar("T", bound=Hashable)


def _real(value: float, name: str, low: float, high: float) -> None:
    if not isinstance(value, int | float) or not low <= value <= high:
        raise ParameterError(f"{name} is {value!r}: give a number from {low} to {high}")


@dataclass(frozen=True, slots=True, kw_only=True)
class Faults:
    """What goes wrong on a link. Probabilities are per telegram; times count from the first telegram.

    The same seed and the same telegrams give the same faults.
    """

    seed: int = 0
    com_ids: Collection[int] | None = None
    """Harm only these. None means all."""
    start: Duration = 0
    stop: Duration | None = None
    """Faults happen from `start` until `stop`."""
    loss: float = 0
    """Deletion: the share of telegrams that vanish."""
    loss_burst: float = 1
    """Above 1, losses come in runs of this mean length."""
    duplication: float = 0
    """The telegram arrives twice."""
    repetition: float = 0
    """One of the 16 telegrams before it arrives again."""
    insertion: float = 0
    """An extra telegram follows, with the next sequence counter and random data."""
    resequencing: float = 0
    """The telegram arrives after its successor."""
    corruption: float = 0
    """One to three bits of the data flip. The UDP checksum is right, as after a faulty switch or gateway."""
    header_corruption: float = 0
    """One to three bits of the TRDP header flip."""
    masquerade: float = 0
    """The data is a stranger's: another payload, with a plausible SDT trailer under a foreign SID."""
    delay: Duration = 0
    jitter: Duration = 0
    """A further delay, uniform from 0 to this. A stream keeps its order."""
    stall: float = 0
    stall_time: Duration = 0.1
    """With probability `stall` the link holds everything for this long, as in a radio handover."""
    drift: float = 0
    """Loss of clock synchronisation: the delay grows by this many seconds each second."""
    omit_every: int = 0
    """Omission: every n-th telegram of a stream is missing."""
    babble: int = 0
    """Babbling idiot: this many extra copies of each telegram, spread over its cycle."""
    outages: Sequence[tuple[Duration, Duration]] = ()
    """Link failure: pairs of beginning and length, in which nothing passes."""
    crash: Duration = 0
    """From `start` the sender is silent for this long; then its sequence counter begins again at 0."""
    stuck: bool = False
    """The sender repeats one telegram in place of all that follow."""
    renumber: bool = False
    """Give everything that leaves a new sequence counter, as a gateway does. Then only SDT can tell."""

    def __post_init__(self) -> None:
        in_range(self.seed, "seed", 0, 2**64 - 1)
        for name in PROBABILITIES:
            _real(getattr(self, name), name, 0, 1)
        _real(self.loss_burst, "loss_burst", 1, 1_000_000)
        if self.loss_burst > 1 and self.loss_burst / (self.loss_burst + 1) < self.loss < 1:
            raise ParameterError(
                f"runs of {self.loss_burst} cannot add up to a loss of {self.loss}: raise loss_burst"
            )
        _real(self.drift, "drift", 0, 1000)
        in_range(self.omit_every, "omit_every", 0, U32)
        in_range(self.babble, "babble", 0, MAX_BABBLE)
        times = _nanoseconds(self)
        if times["stop"] <= times["start"]:
            raise ParameterError("stop is not after start, so no fault would happen: give a later stop")
        try:
            object.__setattr__(self, "outages", tuple((begin, length) for begin, length in self.outages))
        except (TypeError, ValueError):
            raise ParameterError(f"outages is {self.outages!r}: give pairs of beginning and length") from None
        _outages_ns(self)
        if self.com_ids is not None:
            if not isinstance(self.com_ids, Collection):
                raise ParameterError(f"com_ids is {self.com_ids!r}: give a list of ComIds")
            object.__setattr__(
                self, "com_ids", frozenset(in_range(n, "a ComId", 0, U32) for n in self.com_ids)
            )

    @classmethod
    def wireless(cls, **changes: Any) -> Self:
        """A lossy, jittery link with handovers. The figures are an example, not a measurement."""
        link = cls(loss=0.02, loss_burst=2, delay=0.002, jitter=0.015, stall=0.001, stall_time=0.15)
        return replace(link, **changes)


def _nanoseconds(faults: Faults) -> dict[str, Any]:
    return {
        name: math.inf if name == "stop" and faults.stop is None else to_ns(getattr(faults, name), name)
        for name in _DURATIONS
    }


def _outages_ns(faults: Faults) -> list[range]:
    spans = [(to_ns(begin, "an outage"), to_ns(length, "an outage")) for begin, length in faults.outages]
    return [range(begin, begin + length) for begin, length in spans]


@dataclass(slots=True)
class _Stream:
    """The telegrams of one ComId and type between two addresses."""

    # Its own generator, so that its faults do not depend on how streams interleave.
    chance: random.Random
    history: deque[Pdu] = field(default_factory=lambda: deque(maxlen=_HISTORY))
    count: int = 0
    seen_ns: int | None = None
    gap_ns: int = _FIRST_GAP_NS
    leaves_ns: int = 0
    losing: bool = False
    stuck_on: Pdu | None = None
    crashed: bool = False
    first_sequence: int = 0
    next_sequence: int = 0


class Injector(Generic[T]):
    """Applies `Faults` to UDP payloads. What is not a TRDP telegram passes untouched.

    `tag` says between whom a datagram travels, and comes back with all that is made from it.
    """

    def __init__(self, faults: Faults) -> None:
        if not isinstance(faults, Faults):
            raise ParameterError(f"faults is {faults!r}: give a trdp.testing.Faults")
        self._faults = faults
        self._ns = _nanoseconds(faults)
        self._outages = _outages_ns(faults)
        self._origin_ns: int | None = None
        self._stalled_until_ns = 0
        self._streams: dict[tuple[T, int, str], _Stream] = {}
        self._held: list[tuple[int, int, bytes, T, _Stream | None]] = []
        self._held_bytes = 0
        self._order = itertools.count()
        self._counts = dict.fromkeys(_COUNTERS, 0)

    @property
    def deadline_ns(self) -> int | None:
        return self._held[0][0] if self._held else None

    def counters(self) -> dict[str, int]:
        """Datagrams `received`, `forwarded` and still `held`, and how often each fault was injected."""
        return self._counts | {"held": len(self._held)}

    def due(self, now_ns: int) -> list[tuple[bytes, T]]:
        leaving = []
        while self._held and self._held[0][0] <= now_ns:
            _, _, datagram, tag, stream = heapq.heappop(self._held)
            self._held_bytes -= len(datagram)
            if stream and self._faults.renumber:
                datagram = _renumbered(datagram, stream)
            leaving.append((datagram, tag))
        self._counts["forwarded"] += len(leaving)
        return leaving

    def feed(self, datagram: bytes, now_ns: int, tag: T) -> None:
        self._counts["received"] += 1
        try:
            pdu = decode(datagram)
        except DecodeError:
            return self._hold(now_ns, datagram, tag, None)
        if self._faults.com_ids is not None and pdu.com_id not in self._faults.com_ids:
            return self._hold(now_ns, datagram, tag, None)
        if self._origin_ns is None:
            self._origin_ns = now_ns
        elapsed_ns = now_ns - self._origin_ns
        stream = self._stream(tag, pdu, now_ns)
        active = self._ns["start"] <= elapsed_ns < self._ns["stop"]
        if active and self._silenced(stream, elapsed_ns):
            return None
        sent = self._as_sent(stream, pdu, active)
        if sent is not pdu:
            datagram = encode(sent)
        if active:
            self._impair(stream, sent, datagram, self._departure(stream, now_ns, elapsed_ns), tag)
        else:
            self._hold(max(now_ns, stream.leaves_ns), datagram, tag, stream)
        # A message's data may be 64 kB: keep less of such a stream.
        if len(datagram) > 1500:
            stream.history.clear()
        return stream.history.append(sent)

    def _stream(self, tag: T, pdu: Pdu, now_ns: int) -> _Stream:
        key = tag, pdu.com_id, pdu.type
        stream = self._streams.pop(key, None)
        if stream is None:
            if len(self._streams) == MAX_STREAMS:
                del self._streams[next(iter(self._streams))]
                self._counts["streams_forgotten"] += 1
            # Streams of one ComId, such as its copies on two planes, must not fail in step.
            twins = sum(other[1:] == key[1:] for other in self._streams)
            seed = f"{self._faults.seed} {pdu.com_id} {pdu.type} {twins} {self._counts['streams_forgotten']}"
            stream = _Stream(random.Random(seed), next_sequence=pdu.sequence)
        self._streams[key] = stream
        if stream.seen_ns is not None and now_ns > stream.seen_ns:
            stream.gap_ns = min(now_ns - stream.seen_ns, SECOND)
        stream.seen_ns = now_ns
        return stream

    def _count(self, fault: str, happens: bool) -> bool:
        self._counts[fault] += happens
        return happens

    def _strikes(self, fault: str, stream: _Stream) -> bool:
        probability = getattr(self._faults, fault)
        return probability > 0 and self._count(fault, stream.chance.random() < probability)

    def _silenced(self, stream: _Stream, elapsed_ns: int) -> bool:
        faults = self._faults
        stream.count += 1
        down = self._count("crash", elapsed_ns < self._ns["start"] + self._ns["crash"])
        stream.crashed |= down
        return (
            down
            or self._count("outage", any(elapsed_ns in outage for outage in self._outages))
            or self._count("omission", faults.omit_every > 0 and stream.count % faults.omit_every == 0)
            or self._lost(stream)
        )

    def _lost(self, stream: _Stream) -> bool:
        loss, burst = self._faults.loss, self._faults.loss_burst
        if burst == 1 or loss == 1:
            return self._strikes("loss", stream)
        # Gilbert's two states, with the rates that give this share and this mean length.
        probability = 1 - 1 / burst if stream.losing else loss / burst / (1 - loss)
        stream.losing = stream.chance.random() < probability
        return self._count("loss", stream.losing)

    def _as_sent(self, stream: _Stream, pdu: Pdu, active: bool) -> Pdu:
        """The telegram as a restarted or stuck sender would have made it."""
        if stream.crashed:
            stream.crashed, stream.first_sequence = False, pdu.sequence
        if stream.first_sequence:
            pdu = replace(pdu, sequence=(pdu.sequence - stream.first_sequence) & U32)
        if active and self._faults.stuck:
            self._count("stuck", stream.stuck_on is not None)
            pdu = stream.stuck_on = stream.stuck_on or pdu
        return pdu

    def _departure(self, stream: _Stream, now_ns: int, elapsed_ns: int) -> int:
        if self._strikes("stall", stream):
            self._stalled_until_ns = now_ns + self._ns["stall_time"]
        delay_ns: int = self._ns["delay"] + round(self._faults.drift * (elapsed_ns - self._ns["start"]))
        if self._ns["jitter"]:
            delay_ns += round(stream.chance.random() * self._ns["jitter"])
        stream.leaves_ns = max(now_ns + delay_ns, stream.leaves_ns, self._stalled_until_ns)
        self._count("delay", stream.leaves_ns > now_ns)
        return stream.leaves_ns

    def _impair(self, stream: _Stream, pdu: Pdu, datagram: bytes, at_ns: int, tag: T) -> None:
        chance, gap_ns = stream.chance, stream.gap_ns
        start = HEADER_SIZE[pdu.format]
        if pdu.data and self._strikes("masquerade", stream):
            datagram = encode(replace(pdu, data=_foreign(pdu.data, chance)))
        if pdu.data and self._strikes("corruption", stream):
            datagram = _flipped(datagram, start, len(pdu.data), chance)
        if self._strikes("header_corruption", stream):
            datagram = _flipped(datagram, 0, start, chance)
        if self._strikes("resequencing", stream):
            at_ns += gap_ns + self._ns["jitter"] + round(gap_ns * chance.uniform(0.1, 0.9))
        self._hold(at_ns, datagram, tag, stream)

        if self._strikes("duplication", stream):
            self._hold(at_ns, datagram, tag, stream)
        if stream.history and self._strikes("repetition", stream):
            earlier = encode(chance.choice(stream.history))
            self._hold(at_ns + round(gap_ns * chance.random()), earlier, tag, stream)
        if self._strikes("insertion", stream):
            extra = replace(pdu, sequence=(pdu.sequence + 1) & U32, data=chance.randbytes(len(pdu.data)))
            self._hold(at_ns + round(gap_ns * chance.random()), encode(extra), tag, stream)
        copies = self._faults.babble
        self._counts["babble"] += copies
        for copy in range(1, copies + 1):
            self._hold(at_ns + gap_ns * copy // (copies + 1), datagram, tag, stream)

    def _hold(self, at_ns: int, datagram: bytes, tag: T, stream: _Stream | None) -> None:
        full = len(self._held) >= MAX_HELD or self._held_bytes + len(datagram) > MAX_HELD_BYTES
        if not self._count("overflow", full):
            self._held_bytes += len(datagram)
            heapq.heappush(self._held, (at_ns, next(self._order), datagram, tag, stream))


def _renumbered(datagram: bytes, stream: _Stream) -> bytes:
    try:
        pdu = decode(datagram)
    except DecodeError:
        # Its header was corrupted on purpose.
        return datagram
    pdu.sequence, stream.next_sequence = stream.next_sequence, (stream.next_sequence + 1) & U32
    return encode(pdu)


def _flipped(datagram: bytes, start: int, size: int, chance: random.Random) -> bytes:
    damaged = bytearray(datagram)
    for bit in chance.sample(range(8 * size), chance.randint(1, 3)):
        damaged[start + bit // 8] ^= 1 << bit % 8
    return bytes(damaged)


def _foreign(data: bytes, chance: random.Random) -> bytes:
    """Another payload under the same version and counter, sealed as SDTv2 does, with a random SID."""
    if len(data) < 16:
        return chance.randbytes(len(data))
    covered = chance.randbytes(len(data) - 16) + data[-16:-4]
    return covered + sc32(covered, chance.getrandbits(32)).to_bytes(4)
