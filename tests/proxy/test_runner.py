"""A server may run an event loop in each of several threads, as Granian does on free threads."""

import asyncio
import contextlib
import threading
import types
from concurrent.futures import ThreadPoolExecutor

from wcache_service._embedded.runner import Runner


def test_of_two_loops_that_start_together_one_is_refused():
    starting, settled = threading.Barrier(2), threading.Barrier(2)

    class SlowLoop(asyncio.SelectorEventLoop):
        def create_future(self):
            with contextlib.suppress(threading.BrokenBarrierError):
                starting.wait(0.1)  # for the other thread, if it can get this far
            return super().create_future()

    async def request():
        try:
            await asyncio.wait_for(runner.ensure_running(), 5)
            return "served"
        except RuntimeError as error:
            return str(error)
        finally:
            settled.wait(10)

    def serve(_):
        with asyncio.Runner(loop_factory=SlowLoop) as loop:
            return loop.run(request())

    settings = types.SimpleNamespace(state_dir=None)
    runner = Runner(types.SimpleNamespace(settings=settings, running=contextlib.nullcontext))
    with ThreadPoolExecutor(2) as pool:
        refusal, served = sorted(pool.map(serve, range(2)))
    assert served == "served"
    assert "only one event loop" in refusal
