"""The service that asks the application for data a set lead before each slot."""

import heapq
import itertools
import threading

from trdp._errors import ClosedError
from trdp.core.context import Context, guarded
from trdp.core.publisher import Publisher


class Producers:
    def __init__(self, context: Context) -> None:
        self._driver = context.driver
        self._lock = threading.Lock()
        self._due: list[tuple[int, int, int, Publisher]] = []
        self._serial = itertools.count()

    def add(self, publisher: Publisher, after_ns: int = 0) -> None:
        lead_ns = publisher._producer_lead_ns
        hand_over_ns, launch_ns = publisher._stream.next_slot(max(after_ns, self._driver.monotonic_ns()))
        with self._lock:
            heapq.heappush(self._due, (hand_over_ns - lead_ns, next(self._serial), launch_ns, publisher))
        self._driver.wake(self)

    def fileno(self) -> int:
        return -1

    def deadline_ns(self) -> int | None:
        with self._lock:
            return self._due[0][0] if self._due else None

    def process(self) -> None:
        now_ns = self._driver.monotonic_ns()
        for _ in range(len(self._due)):
            with self._lock:
                if not self._due or self._due[0][0] > now_ns:
                    return
                due_ns, _, launch_ns, publisher = heapq.heappop(self._due)
            if not publisher._closed:
                self._produce(publisher, due_ns + publisher._producer_lead_ns, launch_ns)

    def _produce(self, publisher: Publisher, hand_over_ns: int, launch_ns: int) -> None:
        def produce(producer: object) -> None:
            assert callable(producer)
            if (data := producer(launch_ns)) is not None:
                try:
                    publisher.put(data)
                except ClosedError:
                    return

        cycle_ns = publisher._route.cycle_ns
        # A slot that has gone needs no data.
        if self._driver.monotonic_ns() <= hand_over_ns:
            guarded(produce, publisher._producer)
        if (late_ns := self._driver.monotonic_ns() - hand_over_ns) > 0:
            publisher._producer_late += 1 + late_ns // cycle_ns
        # The clocks are compared afresh each time, so stay clear of the slot just served.
        self.add(publisher, hand_over_ns + cycle_ns // 2)
