"""Faults reported against other caches, with threads and with tasks."""

import asyncio
import functools
import importlib
import multiprocessing
import random
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import cachetools
import pytest

from tests.decorator.callers import PATIENCE, TaskSource, ThreadSource, until
from wcache import WeightedPredictiveCache, cached


@pytest.fixture(params=[ThreadSource, TaskSource])
def kind(request, decorator):
    return functools.partial(request.param, decorator=decorator)


@pytest.fixture
def source(kind):
    with kind() as source:
        yield source


def results(calls):
    return [call.result(PATIENCE) for call in calls]


def test_many_callers_run_the_function_once_and_other_keys_go_ahead(source):
    calls = source.crowd("a", 20)
    assert source.get("ungated") == "first"
    source.gate.set()
    assert results(calls) == ["first"] * 20
    assert source.runs == ["a", "ungated"]
    assert source.function.cache_info()[:2] == (19, 2)


def test_an_exception_reaches_every_waiter_and_is_not_cached(source):
    error = source.outcome = KeyError("no such row")
    calls = source.crowd("a", 5)
    source.gate.set()
    assert [call.exception(PATIENCE) for call in calls] == [error] * 5
    source.outcome = "second"
    assert source.get("a") == "second"
    assert source.runs == ["a", "a"]


@pytest.mark.parametrize(
    "invalidate", [lambda f: f.cache_invalidate("a"), lambda f: f.cache_clear()]
)
def test_an_invalidation_during_a_load_is_not_undone(source, invalidate):
    calls = source.crowd("a", 2)
    invalidate(source.function)
    source.gate.set()
    assert results(calls) == ["first"] * 2
    assert not source.function.cache_contains("a")


def test_a_caller_after_an_invalidation_does_not_join_the_old_load(source):
    calls = source.crowd("a", 1)
    source.function.cache_invalidate("a")
    source.outcome = "second"
    calls += source.crowd("a", 1)
    until(lambda: len(source.runs) == 2)
    source.gate.set()
    assert results(calls) == ["first", "second"]
    assert source.get("a") == "second"


def test_a_refresh_outdates_an_earlier_load(source):
    (call,) = source.crowd("a", 1)
    source.outcome = "second"
    function, source.function = source.function, source.function.cache_refresh
    refresh = source.start("a")
    source.function = function
    until(lambda: len(source.runs) == 2)
    source.gate.set()
    assert results([call, refresh]) == ["first", "second"]
    assert (source.get("a"), len(source.runs)) == ("second", 2)


def test_none_is_cached(source):
    source.outcome = None
    assert [source.get("ungated"), source.get("ungated")] == [None, None]
    assert len(source.runs) == 1


def test_a_value_too_large_to_keep_reaches_every_caller(kind):
    with kind(WeightedPredictiveCache(3, len)) as source:
        calls = source.crowd("a", 3)
        source.gate.set()
        assert results(calls) == ["first"] * 3
        assert (source.runs, len(source.function.cache)) == (["a"], 0)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_fork_during_a_load_does_not_hang_the_child(source):
    def child():
        source.outcome, source.gate = "child", threading.Event()
        source.gate.set()
        value = source.function("a")
        assert (asyncio.run(value) if asyncio.iscoroutine(value) else value) == "child"
        assert source.function.cache_contains("a")

    calls = source.crowd("a", 2)
    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start()
    process.join(PATIENCE)
    assert process.exitcode == 0
    source.gate.set()
    assert results(calls) == ["first"] * 2


def test_when_the_first_thread_is_interrupted_another_loads():
    with ThreadSource() as source:
        source.outcome = KeyboardInterrupt()
        (first,) = source.crowd("a", 1)
        source.outcome = "second"
        others = source.crowd("a", 4)
        source.gate.set()
        assert isinstance(first.exception(PATIENCE), KeyboardInterrupt)
        assert results(others) == ["second"] * 4
        assert len(source.runs) == 2


def test_when_the_first_task_is_cancelled_the_others_get_its_load():
    with TaskSource() as source:
        first, *others = source.crowd("a", 4)
        first.cancel()
        source.get("ungated")
        source.gate.set()
        assert results(others) == ["first"] * 3
        assert source.runs.count("a") == 1


def test_a_load_that_nobody_waits_for_is_cancelled():
    with TaskSource() as source:
        calls = source.crowd("a", 2)
        task = source.flight("a").task
        for call in calls:
            call.cancel()
        until(task.cancelled)
        source.gate.set()
        assert source.get("a") == "first"


def test_a_function_that_cancels_itself_is_not_retried_for_ever():
    with TaskSource() as source:
        source.outcome = asyncio.CancelledError()
        until(source.start("ungated").cancelled)
        assert len(source.runs) == 1


def test_a_base_exception_reaches_the_first_task():
    with TaskSource() as source:
        source.outcome = BaseException("stop")
        assert source.start("ungated").exception(PATIENCE) is source.outcome


def test_cache_close_cancels_the_loads_and_their_callers():
    with TaskSource() as source:
        calls = source.crowd("a", 3)
        asyncio.run_coroutine_threadsafe(source.function.cache_close(), source.loop)
        until(lambda: all(call.cancelled() for call in calls))
        assert source.runs == ["a"]


def test_loops_in_turn_and_in_several_threads_share_one_result():
    source = TaskSource()
    source.start = lambda key: pool.submit(lambda: asyncio.run(source.function(key)))
    with ThreadPoolExecutor(4) as pool:
        calls = source.crowd("a", 4)
        source.gate.set()
        assert results(calls) == ["first"] * 4
    assert [asyncio.run(source.function("a")) for _ in range(2)] == ["first"] * 2
    assert source.runs == ["a"]


def test_a_load_left_on_a_stopped_loop_is_taken_over():
    source, loop = TaskSource(), asyncio.new_event_loop()
    stranded = loop.create_task(source.function("a"))
    loop.run_until_complete(asyncio.sleep(0.01))
    source.gate.set()
    assert asyncio.run(asyncio.wait_for(source.function("a"), PATIENCE)) == "first"
    assert loop.run_until_complete(stranded) == "first"
    loop.run_until_complete(asyncio.sleep(0.01))
    loop.close()


def test_a_function_may_call_itself_with_the_same_key(decorator):
    @decorator(key=lambda depth: "same")
    def plain(depth):
        return depth and plain(depth - 1) + 1

    @decorator(key=lambda depth: "same")
    async def in_tasks(depth):
        return depth and sum(await asyncio.gather(in_tasks(depth - 1), in_tasks(0))) + 1

    assert (plain(3), plain(0)) == (3, 3)
    assert asyncio.run(asyncio.wait_for(in_tasks(3), PATIENCE)) == 3


def test_a_load_may_import_a_module_that_another_thread_is_importing_and_that_needs_it(
    decorator, tmp_path, monkeypatch
):
    importing, loading, results = threading.Event(), threading.Event(), []

    @decorator()
    def setting():
        loading.set()
        return importlib.import_module("lazy_plugin").SETTING

    def as_it_loads():
        importing.set()
        loading.wait(PATIENCE)
        results.append(setting())

    (tmp_path / "lazy_plugin.py").write_text("import host; SETTING = 7; host.as_it_loads()")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "host", SimpleNamespace(as_it_loads=as_it_loads))
    threading.Thread(target=importlib.import_module, args=["lazy_plugin"], daemon=True).start()
    importing.wait(PATIENCE)
    threading.Thread(target=lambda: results.append(setting()), daemon=True).start()
    until(lambda: results == [7, 7])
    del sys.modules["lazy_plugin"]


def test_two_loads_that_need_each_other_do_not_deadlock(decorator):
    both_loading = threading.Barrier(2)
    both_awaiting = asyncio.Barrier(2)

    @decorator(key=lambda key, other=None: key)
    def plain(key, other=None):
        if other:
            both_loading.wait(PATIENCE)
            plain(other)
        return key

    @decorator(key=lambda key, other=None: key)
    async def in_tasks(key, other=None):
        if other:
            await both_awaiting.wait()
            await in_tasks(other)
        return key

    async def both():
        async with asyncio.timeout(PATIENCE):
            return await asyncio.gather(in_tasks("a", "b"), in_tasks("b", "a"))

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(plain, "ab", "ba", timeout=PATIENCE)) == ["a", "b"]
    assert asyncio.run(both()) == ["a", "b"]


@pytest.mark.parametrize("cache", [WeightedPredictiveCache(4), cachetools.LRUCache(4)])
def test_no_call_returns_a_value_older_than_a_finished_invalidation(cache):
    written, invalidated = [0] * 8, [0] * 8
    read = cached(cache)(lambda key: (written[key], threading.Event().wait(0.0001))[0])

    def work(owned):
        draw = random.Random(owned)
        for _ in range(300):
            written[owned] += 1
            read.cache_invalidate(owned)
            invalidated[owned] = written[owned]
            for key in (owned, draw.randrange(8)):
                assert invalidated[key] <= read(key)

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(work, range(8)))


GEVENT = """
from gevent import monkey; monkey.patch_all()
import time, gevent, wcache
runs = []
slow = wcache.cached(lambda key: (runs.append(key), time.sleep(0.05), key)[2])
calls = [gevent.spawn(slow, key % 2) for key in range(20)]
assert [call.get(20) for call in calls] == [0, 1] * 10 and runs == [0, 1], runs
"""


def test_greenlets_share_a_load():
    subprocess.run([sys.executable, "-c", GEVENT], check=True)


def test_tasks_that_start_eagerly_share_a_load(decorator):
    if not hasattr(asyncio, "eager_task_factory"):
        pytest.skip("needs Python 3.12")

    @decorator
    async def function(waits):
        return await asyncio.sleep(0.001, "late") if waits else "now"

    async def calls():
        asyncio.get_running_loop().set_task_factory(asyncio.eager_task_factory)
        return await asyncio.gather(*map(function, [0, 0, 1, 1]))

    assert asyncio.run(calls()) == ["now", "now", "late", "late"]
    assert function.cache_info()[:2] == (2, 2)


class TestRefreshAhead:
    @pytest.fixture
    def source(self, kind):
        """Holds "first" under "a", with three of its ten seconds left."""
        self.now = 0
        cache = WeightedPredictiveCache(99, ttl=10, timer=lambda: self.now)
        with kind(cache, refresh_ahead=3) as source:
            source.gate.set()
            source.get("a")
            source.gate.clear()
            self.now = 6
            assert source.get("a") == "first"
            assert not source.flights()
            self.now, source.outcome = 7, "second"
            yield source

    def finish(self, source):
        source.gate.set()
        until(lambda: not source.flights())

    def test_the_old_value_is_served_while_one_refresh_runs(self, source):
        assert [source.get("a") for _ in range(5)] == ["first"] * 5
        self.finish(source)
        self.now = 12
        assert source.get("a") == "second"
        assert len(source.runs) == 2

    def test_a_caller_after_the_expiry_waits_for_the_refresh(self, source):
        source.get("a")
        until(lambda: len(source.runs) == 2)
        self.now = 11
        calls = source.crowd("a", 2)
        self.finish(source)
        assert (results(calls), len(source.runs)) == (["second"] * 2, 2)

    def test_a_failed_refresh_is_logged_and_keeps_the_old_value(self, source, caplog):
        source.outcome = OSError("origin is down")
        source.get("a")
        self.finish(source)
        until(lambda: "origin is down" in caplog.text)
        assert source.get("a") == "first"

    def test_a_refresh_does_not_undo_an_invalidation(self, source):
        source.get("a")
        source.function.cache_invalidate("a")
        self.finish(source)
        assert not source.function.cache_contains("a")
