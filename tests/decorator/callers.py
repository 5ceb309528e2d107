"""Runs one test against a plain function called by threads and an async one called by tasks."""

import asyncio
import contextlib
import sysconfig
import threading
import time
from concurrent.futures import Future

from wcache import WeightedPredictiveCache, cached

PATIENCE = 20
FREE_THREADED = bool(sysconfig.get_config_var("Py_GIL_DISABLED"))


def until(check):
    deadline = time.monotonic() + PATIENCE
    while not check():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def memoize(cache=None, /, **options):
    """Takes its arguments as `cached` does."""
    if cache is not None and not hasattr(cache, "memoize"):
        return memoize()(cache)
    return (WeightedPredictiveCache("1MB") if cache is None else cache).memoize(**options)


class Source:
    """A cached `function` that returns or raises `outcome`, once the gate is open."""

    def __init__(self, *arguments, decorator=cached, **options):
        self.outcome = "first"
        self.runs = []
        self.gate = threading.Event()
        self.function = decorator(*arguments, **options)(self.load)

    def get(self, key):
        return self.start(key).result(PATIENCE)

    def crowd(self, key, count):
        """Start `count` calls, and return once each has missed."""
        misses = self.function.cache.stats().misses + count
        calls = [self.start(key) for _ in range(count)]
        until(lambda: self.function.cache.stats().misses == misses and key in self.runs)
        until(lambda: len(self.flight(key).waiters or ()) >= count - self.leader_is_busy)
        return calls

    def flight(self, key):
        return self.flights().of_key(self.function.cache_key(key))[0]

    def flights(self):
        return self.function._loader.shared.flights

    @staticmethod
    def _deliver(outcome):
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome


class ThreadSource(Source, contextlib.AbstractContextManager):
    leader_is_busy = True

    def load(self, key):
        outcome = self.outcome
        self.runs.append(key)
        assert key == "ungated" or self.gate.wait(PATIENCE)
        return self._deliver(outcome)

    def start(self, key):
        call, function = Future(), self.function

        def run():
            try:
                call.set_result(function(key))
            except BaseException as error:
                call.set_exception(error)

        threading.Thread(target=run, daemon=True).start()
        return call

    def __exit__(self, *_):
        self.gate.set()


class TaskSource(Source):
    leader_is_busy = False

    async def load(self, key):
        outcome = self.outcome
        self.runs.append(key)
        while key != "ungated" and not self.gate.is_set():
            await asyncio.sleep(0.002)
        return self._deliver(outcome)

    def start(self, key):
        return asyncio.run_coroutine_threadsafe(self.function(key), self.loop)

    def __enter__(self):
        self.loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self.loop.run_forever, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_):
        asyncio.run_coroutine_threadsafe(self.function.cache_close(), self.loop).result(PATIENCE)
        self.loop.call_soon_threadsafe(self.loop.stop)
        self._thread.join()
        self.loop.close()
