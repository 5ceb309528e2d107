import asyncio
import contextlib

from wcache_service._support.tasks import Tasks


def test_stopping_ends_a_task_that_swallows_a_cancellation():
    async def deaf_once():
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.Event().wait()
        await asyncio.Event().wait()

    async def scenario():
        tasks = Tasks()
        task = tasks.start(deaf_once())
        await asyncio.sleep(0)
        stopping = asyncio.create_task(tasks.stop())
        await asyncio.wait([stopping], timeout=20)
        return stopping.done() and task.cancelled()

    assert asyncio.run(scenario())
