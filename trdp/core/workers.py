"""Runs the application's message handlers so that a slow one holds up nothing else.

Each listener has a lane, whose messages are handled one at a time and in order. With threads, every idle
worker waits on the listening sockets, and the one that reads a message also handles it, with no hand-over.
One worker is always kept out of the handlers, to go on reading.
"""

import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from trdp.core.context import log
from trdp.net.md_poll import BATCH, Poller

MAX_WORKERS = 16
"""Handlers that run at one time."""
_PATIENCE = 1.0
# One to handle and one to read. Any others end when a peak is over.
_KEPT, _IDLE_SECONDS = 2, 10.0


class Lane:
    def __init__(self, run: Callable[[Any], object]) -> None:
        self.run = run
        self.queue: deque[Any] = deque()
        self.scheduled = False


class Workers:
    """Call everything but `run_here` and `join` under the lock."""

    def __init__(self, lock: threading.Lock, wake: Callable[[], None], left: Callable[[], None]) -> None:
        self.ready: deque[Lane] = deque()
        self.threads: list[threading.Thread] = []
        self._lock = lock
        self._wake = wake
        self._left = left
        self._running = 0
        self._reading = self._stopped = False

    def put(self, lane: Lane, item: object) -> None:
        lane.queue.append(item)
        if not lane.scheduled:
            lane.scheduled = True
            self.ready.append(lane)
            if not self._reading:
                self._wake()

    def _take(self) -> tuple[Lane, Any] | None:
        while self.ready and self._running < MAX_WORKERS:
            lane = self.ready.popleft()
            if lane.queue:
                self._running += 1
                return lane, lane.queue.popleft()
            lane.scheduled = False
        return None

    def _give_back(self, lane: Lane) -> None:
        self._running -= 1
        if lane.queue:
            self.ready.append(lane)
        else:
            lane.scheduled = False

    @property
    def due_here(self) -> bool:
        """Whether `run_here` has work."""
        return bool(self.ready) and not self.threads and self._running < MAX_WORKERS

    def run_here(self) -> None:
        """Without workers, the driver runs the handlers."""
        for _ in range(BATCH):
            with self._lock:
                if self.threads or not (job := self._take()):
                    return
            try:
                job[0].run(job[1])
            finally:
                with self._lock:
                    self._give_back(job[0])
                    if self.threads:
                        self._wake()

    def start(self, poller: Poller) -> None:
        self._poller = poller
        self._add()
        self._wake = poller.ring

    def _add(self) -> None:
        thread = threading.Thread(target=self._work, name="trdp-md-worker", daemon=True)
        thread.start()
        self.threads.append(thread)

    def _work(self) -> None:
        poller, lock = self._poller, self._lock
        wait = poller.epoll.poll
        job = None
        events: list[tuple[int, int]] = []
        while True:
            with lock:
                if job:
                    self._give_back(job[0])
                elif events and not self._stopped:
                    self._read(events)
                if self._stopped:
                    self.threads.remove(threading.current_thread())
                    poller.ring()
                    return self._left()
                if job := self._take():
                    if self._running >= len(self.threads):
                        self._grow()
                    elif self.ready:
                        poller.ring()
            if job:
                try:
                    job[0].run(job[1])
                except BaseException:
                    log.exception("a message handler tried to end its thread")
            else:
                events = wait(_IDLE_SECONDS if len(self.threads) > _KEPT else -1, BATCH)
                if not events and self._retire():
                    return None

    def _retire(self) -> bool:
        with self._lock:
            spare = not self._stopped and len(self.threads) > max(_KEPT, self._running + 1)
            if spare:
                self.threads.remove(threading.current_thread())
            return spare

    def _read(self, events: list[tuple[int, int]]) -> None:
        self._reading = True
        try:
            self._poller.handle(events)
        except Exception:
            log.exception("reading message data failed")
        self._reading = False

    def _grow(self) -> None:
        try:
            self._add()
        except RuntimeError as error:
            log.warning("no thread for a further message handler: %s", error)

    def stop(self) -> None:
        self._stopped = True
        if self.threads:
            self._poller.ring()

    def join(self) -> None:
        """A handler that hangs is left behind."""
        until = time.monotonic() + _PATIENCE
        for thread in self.threads.copy():
            if thread is not threading.current_thread():
                thread.join(max(0, until - time.monotonic()))
