"""The counterpart of TCNOpen's trdp-pd-test, on the public API. Unlike the original, it compares contents.

Both ends play both roles of every pattern. The starter sends underscores with a moving label. The other end
sends them back as tildes: in a cyclic telegram of its own, or as the reply to a pull request.
"""

import re
from dataclasses import dataclass

import trdp
from interop import expect

STEP = 0.5
_ECHO = bytes.maketrans(b"_", b"~")


@dataclass(frozen=True)
class Pattern:
    com_id: int
    multicast: bool
    size: int
    answer_size: int
    cycle_ms: int
    """0 for a pull."""

    @property
    def answer_com_id(self) -> int:
        return self.com_id + 10000

    @property
    def types(self) -> tuple[str, str]:
        return ("Pd", "Pd") if self.cycle_ms else ("Pr", "Pp")


PATTERNS = [
    Pattern(com_id + 100 * multicast, multicast, *rest)
    for multicast in (False, True)
    for com_id, *rest in (
        (10046, 256, 256, 100),
        (10086, 256, 256, 250),
        (10049, 1432, 1432, 100),
        (10089, 1432, 1432, 250),
        (30003, 0, 256, 0),
        (30006, 256, 1432, 0),
    )
]


@dataclass(frozen=True)
class Flow:
    """What one row of the test carries: a pattern's first telegram or its answer."""

    pattern: Pattern
    starter: str
    destination: str
    """Of the first telegram."""
    is_answer: bool

    @property
    def com_id(self) -> int:
        return self.pattern.answer_com_id if self.is_answer else self.pattern.com_id

    @property
    def size(self) -> int:
        return self.pattern.answer_size if self.is_answer else self.pattern.size

    def data(self, step: int | None) -> bytes:
        """Zeros before the first step."""
        pattern = self.pattern
        if step is None or not pattern.size:
            return bytes(self.size)
        route = f"{pattern.types[0]}/{self.starter}->{self.destination}"
        label = f"<{route}/{pattern.cycle_ms}ms/{pattern.size}b:{step}>\0"
        data = (b"_" * (step % 128) + label.encode()).ljust(pattern.size, b"_")
        return _echo(data, pattern) if self.is_answer else data

    def check(self, contents: list[bytes], steps: int, zero: bytes = b"\0") -> None:
        """Every byte is as it should be, and the label has moved on through at least `steps` places."""
        expect(len(contents) >= steps, f"ComId {self.com_id} came {len(contents)} times")
        seen: list[int] = []
        for data in contents:
            label = re.search(rb"b:(\d+)>", data)
            step = int(label[1]) if label else None
            expect(data == self.data(step).replace(b"\0", zero), f"ComId {self.com_id} has wrong data")
            expect(step is not None or not seen, f"ComId {self.com_id} fell back to zeros")
            seen += [] if step is None else [step]
        expect(seen == sorted(seen), f"ComId {self.com_id} went back to older data")
        expect(
            len(set(seen)) >= steps or not self.pattern.size, f"the data of ComId {self.com_id} stood still"
        )


def _echo(data: bytes, pattern: Pattern) -> bytes:
    return data.translate(_ECHO).ljust(pattern.answer_size, b"\0")


@dataclass
class _Heard:
    subscription: trdp.Subscription
    telegrams: list[trdp.Telegram]


class Counterpart:
    """Call `step` every `STEP` seconds, and `check` at the end."""

    def __init__(self, session: trdp.Session, peer: str, group: str) -> None:
        self._session, self._peer, self._group = session, peer, group
        self._steps = 0
        self._heard: dict[int, _Heard] = {}
        for pattern in PATTERNS:
            destination, cycle = group if pattern.multicast else peer, pattern.cycle_ms / 1000 or None
            session.publish(pattern.answer_com_id, destination, cycle=cycle, data=bytes(pattern.answer_size))
            if pattern.cycle_ms:
                session.publish(pattern.com_id, destination, cycle=cycle, data=bytes(pattern.size))
            for com_id in pattern.com_id, pattern.answer_com_id:
                telegrams: list[trdp.Telegram] = []
                subscription = session.subscribe(
                    com_id, group=group if pattern.multicast else None, source=peer, callback=telegrams.append
                )
                self._heard[com_id] = _Heard(subscription, telegrams)

    def flow(self, pattern: Pattern, *, we_start: bool, is_answer: bool) -> Flow:
        starter, other = (self._session.address, self._peer)[:: 1 if we_start else -1]
        return Flow(pattern, starter, self._group if pattern.multicast else other, is_answer)

    def step(self) -> None:
        session = self._session
        for pattern in PATTERNS:
            if latest := self._heard[pattern.com_id].subscription.latest:
                session.publishers[pattern.answer_com_id].put(_echo(latest.data, pattern))
            flow = self.flow(pattern, we_start=True, is_answer=False)
            if pattern.cycle_ms:
                session.publishers[pattern.com_id].put(flow.data(self._steps))
            else:
                session.pull(
                    pattern.com_id,
                    flow.destination,
                    flow.data(self._steps),
                    reply_com_id=pattern.answer_com_id,
                    reply_address=self._group if pattern.multicast else None,
                )
        self._steps += 1

    def check(self, pattern: Pattern, we_start: bool, steps: int) -> None:
        """What came from the peer: its answers if we start, else its first telegrams."""
        flow = self.flow(pattern, we_start=we_start, is_answer=we_start)
        heard = self._heard[flow.com_id]
        telegrams, counters = list(heard.telegrams), heard.subscription.counters()
        flow.check([telegram.data for telegram in telegrams], steps)
        types = {telegram.type for telegram in telegrams}
        expect(types == {pattern.types[we_start]}, f"ComId {flow.com_id} came as {types}")
        for fault in "missed", "duplicates", "restarts", "dropped":
            expect(not counters[fault], f"ComId {flow.com_id}: {fault} {counters[fault]}")
