"""The session for asyncio: the same engine and the same options, run by the event loop."""

from __future__ import annotations

import asyncio
import contextlib
import inspect
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Generator, Mapping, Sequence
from typing import Any, Self, Unpack

from trdp import session as blocking
from trdp._errors import ClosedError, ParameterError, TimeoutExpired
from trdp._units import SECOND, Duration, to_ns
from trdp.core import listener, messages
from trdp.core.calls import REPLY_TIMEOUT
from trdp.core.context import log
from trdp.core.message_options import ListenOptions, NotifyOptions, RequestOptions
from trdp.core.options import hook
from trdp.core.statistics import Query
from trdp.core.subscription import SubscribeOptions
from trdp.core.subscription import Subscription as _Subscription
from trdp.core.telegram import Telegram

__all__ = ["Call", "Listener", "Request", "Session", "Subscription"]

MAX_HANDLER_TASKS = 1024
"""Coroutine handlers of one listener that run at a time. Further messages wait in its backlog."""
_LOOKUP_POLL = 0.005


def _seconds(timeout: Duration | None) -> float | None:
    return None if timeout is None else to_ns(timeout, "timeout") / SECOND


class _Signal:
    """Wakes the tasks that wait for one thing. Any thread may ring it."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._waiting: list[asyncio.Future[None]] = []

    def __call__(self) -> None:
        if asyncio._get_running_loop() is self._loop:
            for future in self._waiting:
                if not future.done():
                    future.set_result(None)
        elif not self._loop.is_closed():
            self._loop.call_soon_threadsafe(self)

    async def until(self, ready: Callable[[], object], seconds: float | None = None) -> bool:
        """False on timeout."""
        if seconds is not None and not ready():
            try:
                async with asyncio.timeout(seconds):
                    return await self.until(ready)
            except TimeoutError:
                return bool(ready())
        while not ready():
            future = self._loop.create_future()
            self._waiting.append(future)
            try:
                await future
            finally:
                self._waiting.remove(future)
        return True


def _signal_of(item: messages.Waitable) -> _Signal:
    if not isinstance(item._watcher, _Signal):
        item._watcher = _Signal()
    return item._watcher


async def _until_closed(recv: Callable[[], Awaitable[Any]]) -> AsyncIterator[Any]:
    while True:
        try:
            item = await recv()
        except ClosedError:
            return
        yield item


class Subscription:
    """Has all that `trdp.Subscription` has; `recv` is awaited, and iteration is `async for`."""

    def __init__(self, session: Session, inner: _Subscription) -> None:
        self._session, self._inner = session, inner

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    async def recv(self, timeout: Duration | None = None) -> Telegram:
        """A cancelled call loses no telegram."""
        inner, seconds = self._inner, _seconds(timeout)
        while not (telegram := inner._take()):
            if not await self._session._until(lambda: inner._inbox.queue or inner._inbox.closed, seconds):
                raise TimeoutExpired(f"no telegram for {inner._label} within {seconds} s: check the sender")
        return telegram

    def __aiter__(self) -> AsyncIterator[Telegram]:
        return _until_closed(self.recv)

    def close(self) -> None:
        self._inner.close()
        self._session._look()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()


class Request(listener.Request):
    """As `trdp.Request`; `confirmation` is awaited."""

    async def confirmation(self, timeout: Duration | None = None) -> int:  # type: ignore[override]
        incoming = self._confirming()
        await _signal_of(self).until(lambda: incoming.done, _seconds(timeout))
        return self._confirm_status()


class Listener(listener.Listener):
    """As `trdp.Listener`; `recv` is awaited, and iteration is `async for`."""

    _request_type = Request
    _served = False
    __iter__ = None  # type: ignore[assignment]

    async def recv(self, timeout: Duration | None = None) -> Request:  # type: ignore[override]
        """A cancelled call loses no message."""
        if self._served:
            raise listener.handled()
        request: Request = await self._recv(_seconds(timeout))
        return request

    async def _recv(self, seconds: float | None = None) -> Any:
        while not (request := self._next()):
            if not await _signal_of(self).until(lambda: self._lane.queue or self._closed, seconds):
                raise self._nothing()
        return request

    def __aiter__(self) -> AsyncIterator[Request]:
        return _until_closed(self.recv)

    async def _serve(self, handler: Callable[[Request], Any]) -> None:
        signal = _signal_of(self)
        tasks: set[asyncio.Task[None]] = set()
        try:
            async for request in _until_closed(self._recv):
                try:
                    result = handler(request)
                    if not inspect.isawaitable(result):
                        request._answer(result)
                        continue
                except Exception:
                    request._failed()
                    continue
                task = asyncio.create_task(_finish(request, result))
                tasks.add(task)
                task.add_done_callback(tasks.discard)
                task.add_done_callback(lambda _: signal())
                await signal.until(lambda: len(tasks) < MAX_HANDLER_TASKS or self._closed)
        finally:
            # Not at once: a task that has not begun would leave its coroutine never awaited.
            for task in tasks:
                task.get_loop().call_soon(task.cancel)
            await asyncio.gather(*tasks, return_exceptions=True)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()


async def _finish(request: Request, result: Awaitable[Any]) -> None:
    try:
        request._answer(await result)
    except asyncio.CancelledError:
        request.abort()
        raise
    except Exception:
        request._failed()


class Call:
    """A request under way. Await it for the reply, or take its replies as they arrive with `async for`."""

    def __init__(self, inner: messages.Call) -> None:
        self._inner = inner
        self._signal = _signal_of(inner)

    @property
    def done(self) -> bool:
        return self._inner.done

    async def _ended(self) -> messages.Call:
        try:
            await self._signal.until(lambda: self._inner.done)
        except asyncio.CancelledError:
            self.cancel()
            raise
        return self._inner

    async def result(self) -> messages.Reply:
        """Cancelling this cancels the request."""
        return (await self._ended()).result()

    async def replies(self) -> list[messages.Reply]:
        return (await self._ended()).replies()

    def __await__(self) -> Generator[Any, None, messages.Reply]:
        return self.result().__await__()

    async def __aiter__(self) -> AsyncIterator[messages.Reply]:
        inner, seen = self._inner, 0

        def news() -> bool:
            return seen < len(inner._replies)

        while await self._signal.until(lambda: news() or inner.done) and news():
            yield inner._replies[seen]
            seen += 1
        inner.replies()

    def cancel(self) -> None:
        self._inner.cancel()


class _Subscriptions(Mapping[int | str | None, Subscription]):
    def __init__(self, session: Session) -> None:
        self._session, self._inner = session, session._inner.subscriptions

    def __getitem__(self, key: int | str | None) -> Subscription:
        return Subscription(self._session, self._inner[key])

    def __iter__(self) -> Any:
        return iter(self._inner)

    def __len__(self) -> int:
        return len(self._inner)

    def all(self, key: int | str | None = None) -> list[Subscription]:
        return [Subscription(self._session, inner) for inner in self._inner.all(key)]


class Session:
    """Make it inside a running loop. What never waits, such as `publish`, is as in `trdp.Session`."""

    def __init__(
        self, interface: str | Sequence[str] = "lo", **options: Unpack[blocking.SessionOptions]
    ) -> None:
        self._run(lambda **given: blocking.Session(interface, **given), options)

    @classmethod
    def from_config(cls, source: Any, **options: Any) -> Self:
        session = cls.__new__(cls)
        session._run(lambda **given: blocking.Session.from_config(source, **given), options)
        return session

    def _run(self, make: Callable[..., blocking.Session], options: Mapping[str, Any]) -> None:
        if options.get("threaded"):
            raise ParameterError("the event loop runs this session: leave threaded out")
        self._loop = asyncio.get_running_loop()
        self._inner = make(**{**options, "threaded": False})
        self._descriptor = self._inner.fileno()
        self._tasks: set[asyncio.Task[None]] = set()
        self._watches: dict[_Signal, Callable[[], object]] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._timer_ns = 0
        self._loop.add_reader(self._descriptor, self._process)
        self._arm()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("fileno", "process", "next_deadline_ns"):
            raise AttributeError(name)
        return getattr(self._inner, name)

    def _process(self) -> None:
        try:
            self._inner.process()
        finally:
            self._look()
            self._arm()

    def _arm(self) -> None:
        deadline_ns = None if self._inner._context.closed else self._inner.next_deadline_ns
        # A timer that is too early costs one idle turn; moving it for every telegram would cost more.
        if deadline_ns is not None and not (self._timer and self._timer_ns <= deadline_ns):
            if self._timer:
                self._timer.cancel()
            self._timer = self._loop.call_later((deadline_ns - time.monotonic_ns()) / SECOND, self._due)
            self._timer_ns = deadline_ns

    def _due(self) -> None:
        self._timer = None
        self._process()

    async def _until(self, ready: Callable[[], object], seconds: float | None) -> bool:
        """Wait for something that only running the session can bring about."""
        signal = _Signal()
        self._watches[signal] = ready
        try:
            return await signal.until(ready, seconds)
        finally:
            del self._watches[signal]

    def _look(self) -> None:
        for signal, ready in tuple(self._watches.items()):
            if ready():
                signal()

    async def _look_up(self, name: str) -> None:
        """Get a name into the resolver's cache without blocking the loop."""
        if steps := getattr(self._inner._context.resolver, "steps", None):
            with contextlib.closing(steps(name)) as lookup:
                for _ in lookup:
                    await asyncio.sleep(_LOOKUP_POLL)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        task = self._loop.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    @property
    def subscriptions(self) -> _Subscriptions:
        return _Subscriptions(self)

    def subscribe(self, com_id: int | None, **options: Unpack[SubscribeOptions]) -> Subscription:
        """A `callback` that is a coroutine function is awaited for one telegram after another."""
        callback = hook(options, "callback", awaited=True)
        if awaited := inspect.iscoroutinefunction(callback):
            options["callback"] = None
        subscription = Subscription(self, self._inner.subscribe(com_id, **options))
        if awaited and callback:
            self._spawn(_feed(subscription, callback))
        return subscription

    def listen(
        self,
        com_id: int | None,
        handler: Callable[[Request], Any] | None = None,
        **options: Unpack[ListenOptions],
    ) -> Listener:
        """Coroutine handlers run concurrently, each message in a task. Closing the listener cancels them."""
        hook({"handler": handler}, "handler", awaited=True)
        made = Listener(self._inner._load_messages(), com_id, None, options)._start()
        if handler:
            made._served = True
            self._spawn(made._serve(handler))
        return made

    async def notify(
        self, com_id: int, destination: str, data: Any = b"", **options: Unpack[NotifyOptions]
    ) -> None:
        await self._look_up(destination)
        if delivery := messages.notify(self._inner._load_messages(), com_id, destination, data, options):
            await _signal_of(delivery).until(lambda: delivery.done)
            delivery.wait()

    def start_request(
        self,
        com_id: int,
        destination: str,
        data: Any = b"",
        *,
        repliers: int | None = 1,
        timeout: Duration | None = REPLY_TIMEOUT,
        **options: Unpack[RequestOptions],
    ) -> Call:
        service = self._inner._load_messages()
        return Call(messages.start_request(service, com_id, destination, data, timeout, options, repliers))

    async def request(
        self,
        com_id: int,
        destination: str,
        data: Any = b"",
        *,
        timeout: Duration | None = REPLY_TIMEOUT,
        **options: Unpack[RequestOptions],
    ) -> messages.Reply:
        await self._look_up(destination)
        return await self.start_request(com_id, destination, data, timeout=timeout, **options).result()

    async def request_all(
        self,
        com_id: int,
        destination: str,
        data: Any = b"",
        *,
        repliers: int | None = None,
        timeout: Duration | None = REPLY_TIMEOUT,
        **options: Unpack[RequestOptions],
    ) -> list[messages.Reply]:
        await self._look_up(destination)
        call = self.start_request(com_id, destination, data, repliers=repliers, timeout=timeout, **options)
        return await call.replies()

    async def statistics(
        self, host: str, *, convention: str | None = None, timeout: Duration = 1.0
    ) -> dict[str, Any]:
        await self._look_up(host)
        with Query(self._inner, host, convention, timeout) as query:
            for wait_ns in query.tries():
                await self._until(lambda: query.answers, wait_ns / SECOND)
            return query.result()

    async def close(self) -> None:
        """Whoever waits gets `ClosedError`; handlers and callbacks that are running are cancelled."""
        if not self._inner._context.closed:
            self._loop.remove_reader(self._descriptor)
            if self._timer:
                self._timer.cancel()
            self._inner.close()
            self._look()
        for task in self._tasks:
            task.cancel()
        # A handler that closes its own session cannot wait for itself; it is cancelled here.
        if self._tasks:
            await asyncio.wait(self._tasks)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def __repr__(self) -> str:
        return repr(self._inner).replace("Session", "aio.Session", 1)


async def _feed(subscription: Subscription, callback: Callable[[Telegram], Awaitable[object]]) -> None:
    async for telegram in subscription:
        try:
            await callback(telegram)
        except Exception:
            log.exception("the callback of ComId %d raised", telegram.com_id)
