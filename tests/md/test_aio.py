"""The asyncio session, between two network namespaces, both on one loop."""

import asyncio
import threading

import pytest

import trdp
from support import ROOT
from trdp import aio

THERE, GROUP = "10.0.1.2", "239.0.0.1"


@pytest.fixture
def run(site):
    """Runs `scenario(here, there)` with a session on each host."""

    def runner(scenario):
        async def main():
            async with aio.Session("eth0") as here:
                with site.hosts[1].entered():
                    there = aio.Session("eth0")
                async with there, asyncio.timeout(30):
                    await scenario(here, _On(site.hosts[1], there))
            assert asyncio.all_tasks() == {asyncio.current_task()}

        asyncio.run(main())

    return runner


class _On:
    """Calls a session's methods inside its namespace."""

    def __init__(self, host, session):
        self._host, self._session = host, session

    def __getattr__(self, name):
        def call(*arguments, **options):
            with self._host.entered():
                return getattr(self._session, name)(*arguments, **options)

        return call


def test_process_data(run):
    async def scenario(here, there):
        seen = asyncio.Queue()
        subscription = there.subscribe(1, group=GROUP)
        there.subscribe(1, group=GROUP, callback=seen.put)
        with pytest.raises(trdp.TimeoutExpired):
            await subscription.recv(0.01)
        here.publish(1, GROUP, cycle=0.005, data=b"pd", count=3)
        sequences = []
        async for telegram in subscription:
            sequences.append(telegram.sequence)
            if len(sequences) == 3:
                asyncio.get_running_loop().call_soon(subscription.close)
        assert sequences == [0, 1, 2]
        assert [(await seen.get()).data for _ in range(3)] == [b"pd"] * 3
        assert subscription.latest.data == b"pd"

    run(scenario)


def test_a_timeout_is_noticed_with_no_traffic(run):
    async def scenario(here, there):
        events = asyncio.Queue()
        here.subscribe(1, timeout=0.02, on_event=events.put_nowait)
        assert (await events.get()).kind == "timeout"
        with pytest.raises(trdp.ReplyTimeout):
            await here.request(1, "10.0.1.9", timeout=0.01)

    run(scenario)


@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_a_thousand_handlers_run_at_once_on_no_further_thread(run, transport):
    async def scenario(here, there):
        everyone = asyncio.Barrier(1000)

        async def handler(request):
            await everyone.wait()
            return request.data

        there.listen(1, handler)
        payloads = [b"%d" % number for number in range(1000)]
        calls = [here.request(1, THERE, data, timeout=20, transport=transport) for data in payloads]
        assert [reply.data for reply in await asyncio.gather(*calls)] == payloads
        assert set(threading.enumerate()) <= before

    before = set(threading.enumerate())
    run(scenario)


def test_handlers_beyond_the_limit_wait(run, monkeypatch):
    monkeypatch.setattr(aio, "MAX_HANDLER_TASKS", 2)

    async def scenario(here, there):
        release, started = asyncio.Event(), []

        async def handler(request):
            started.append(request)
            await release.wait()
            return b""

        there.listen(1, handler)
        calls = [here.start_request(1, THERE) for _ in range(3)]
        await here.request(10, THERE)
        await asyncio.sleep(0.02)
        assert len(started) == 2
        release.set()
        await asyncio.gather(*calls)

    run(scenario)


def test_iterating_confirming_and_notifying(run):
    async def scenario(here, there):
        async with there.listen(1, confirm=True) as listener:
            await here.notify(1, THERE, b"news", transport="tcp")
            assert (await listener.recv()).data == b"news"
            call = here.start_request(1, THERE, b"ask", auto_confirm=False)
            async for request in listener:
                await asyncio.to_thread(request.reply, b"answer")
                break
            (await call).confirm(status=3)
            assert await request.confirmation() == 3
        with pytest.raises(trdp.ClosedError):
            await listener.recv()

    run(scenario)


def test_a_group(run):
    async def scenario(here, there):
        there.listen(1, lambda request: b"there", group=GROUP)
        here.listen(1, lambda request: b"here", group=GROUP)
        assert {reply.data for reply in await here.request_all(1, GROUP, repliers=2)} == {b"here", b"there"}
        assert {reply.source async for reply in here.start_request(1, GROUP, repliers=2)} == {
            "10.0.1.1",
            THERE,
        }

    run(scenario)


def test_failing_handlers_give_errors(run):
    async def failing(request):
        raise KeyError

    async def scenario(here, there):
        there.listen(1, failing)
        there.listen(2, lambda request: 1 / 0)
        for com_id in 1, 2, 1:
            with pytest.raises(trdp.ReplierError):
                await here.request(com_id, THERE)

    run(scenario)


def test_cancellation_ends_the_request_and_loses_no_message(run):
    async def scenario(here, there):
        listener, subscription = there.listen(1), there.subscribe(1)
        for waiting in here.request(1, "10.0.1.9", timeout=None), listener.recv(), subscription.recv():
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(waiting, 0.01)
        assert here.counters()["messages"]["calls"] == 0
        await here.notify(1, THERE, b"md")
        here.publish(1, THERE).send(b"pd")
        assert [(await source.recv()).data for source in (listener, subscription)] == [b"md", b"pd"]

    run(scenario)


def test_closing_wakes_everyone_and_cancels_handlers(run):
    async def scenario(here, there):
        started = asyncio.Event()

        async def handler(request):
            started.set()
            await asyncio.Future()

        there.listen(1, handler)
        call = here.start_request(1, THERE, timeout=None)
        waits = [asyncio.create_task(source.recv()) for source in (there.subscribe(2), there.listen(2))]
        await started.wait()
        await there.close()
        results = await asyncio.gather(call, *waits, return_exceptions=True)
        assert list(map(type, results)) == [trdp.ReplierError, trdp.ClosedError, trdp.ClosedError]

    run(scenario)


def test_a_handler_may_close_its_session(run):
    async def scenario(here, there):
        async def handler(request):
            request.reply(b"bye")
            await there.close()

        there.listen(1, handler)
        assert (await here.request(1, THERE)).data == b"bye"

    run(scenario)


def test_statistics(site):
    async def main():
        async with aio.Session("eth0") as session:
            assert (await session.statistics(THERE, timeout=10))["address"] == THERE
            with pytest.raises(trdp.TimeoutExpired):
                await session.statistics("10.0.1.9", timeout=0.03)

    site.session(1)
    asyncio.run(main())


def test_looking_up_a_name_leaves_the_loop_running(run):
    def name_server(request):
        # The one entry's state and address.
        return request.data[:114] + bytes([0, 0, 10, 0, 1, 2]) + request.data[120:]

    async def scenario(here, there):
        there.listen(140, name_server, reply_com_id=141)
        async with aio.Session("eth0", names=trdp.Names(tcn_dns=THERE)) as session:
            assert (await session.request(10, "door")).source == THERE

    run(scenario)


def test_from_config(site):
    async def main():
        async with aio.Session.from_config(ROOT / "examples" / "door.xml", interface="eth0") as session:
            assert session.publishers and session.subscriptions
            for subscription in session.subscriptions.values():
                with pytest.raises(trdp.TimeoutExpired):
                    await subscription.recv(0)

    asyncio.run(main())
