"""Threads, forks, and what must be the same from one process to the next."""

import os
import random
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.cache.parts import counted, run_python
from tests.paper.invariants import check_invariants
from wcache import WeightedPredictiveCache


class Yielding(int):
    """A key that lets other threads in while it is compared."""

    def __hash__(self):
        return int(self) % 16

    def __eq__(self, other):
        time.sleep(0)
        return int(self) == int(other)


class Overriding(WeightedPredictiveCache):
    def __getitem__(self, key):
        return super().__getitem__(key)

    def popitem(self):
        return super().popitem()


@pytest.fixture
def eager_switching():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    yield
    sys.setswitchinterval(interval)


@pytest.mark.usefixtures("eager_switching")
@pytest.mark.parametrize("kind", [WeightedPredictiveCache, Overriding])
@pytest.mark.parametrize(("key_type", "steps"), [(int, 3000), (Yielding, 300)])
def test_threads_need_no_lock(policy, kind, key_type, steps):
    def work(seed):
        rng, stored, look_ups = random.Random(seed), [], 0
        for step in range(steps):
            key, choice = key_type(rng.randrange(40)), rng.random()
            value = (int(key), seed, step)
            if choice < 0.5:
                look_ups += 1
                assert cache.get(key, value)[0] == int(key)
            elif choice < 0.9:
                cache.set(key, value, ttl=rng.choice([None, 0.001]))
                stored.append(value)
            elif choice < 0.98:
                assert cache.pop(key, value)[0] == int(key)
            else:
                assert all(int(key) == value[0] for key, value in cache.items())
                assert cache.currsize <= 20
        return stored, look_ups

    removed = []
    cache = kind(
        20,
        lambda value: value[0] % 3,
        policy=policy,
        on_removal=lambda _key, value, _cause: removed.append(value),
    )
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(work, range(4)))
    check_invariants(cache)
    assert sum(counted(cache)) == sum(look_ups for _, look_ups in results)
    cache.clear()
    assert Counter(removed) == Counter(value for stored, _ in results for value in stored)


@pytest.mark.usefixtures("eager_switching")
def test_setdefault_gives_every_thread_the_same_value():
    cache = WeightedPredictiveCache(9999, getsizeof=lambda _: time.sleep(0) or 1)
    with ThreadPoolExecutor(4) as pool:
        seen = list(pool.map(lambda me: [cache.setdefault(n, me) for n in range(300)], range(4)))
    assert seen[1:] == seen[:-1]


def test_one_threads_frozen_time_is_not_anothers(clock):
    cache = WeightedPredictiveCache(1, timer=clock)
    times = []
    with cache.timer:
        clock.now = 7
        other = threading.Thread(target=lambda: times.append(cache.timer()))
        other.start()
        other.join()
    assert times == [7]


@pytest.mark.parametrize("hook", ["getsizeof", "getcost", "predictor", "on_removal"])
def test_a_fork_while_another_thread_is_inside_the_cache(hook):
    source = """if True:
        import os, signal, sys, threading, time, wcache
        inside, done = threading.Event(), threading.Event()
        def hook(*_):
            if threading.current_thread().name == "stuck":
                inside.set()
                done.wait()
            return 1
        def store():
            with cache.timer:
                cache["b"] = 2
        def use():
            cache.update(c=3, d=4)
            print(dict(cache.items()), cache.timer() > forked_at, flush=True)
        cache = wcache.WeightedPredictiveCache(1, **{sys.argv[1]: hook})
        cache["a"] = 1
        threading.Thread(target=store, name="stuck").start()
        inside.wait()
        forked_at = time.monotonic()
        if os.fork() == 0:
            signal.alarm(60)
            child_thread = threading.Thread(target=use)
            child_thread.start()
            child_thread.join()
            os._exit(0)
        done.set()
        sys.exit(os.wait()[1])
    """
    assert run_python(source, hook) == "{'d': 4} True\n"


def test_a_seeded_run_repeats_in_another_process():
    source = """if True:
        import datetime, decimal, enum, random, uuid, zlib, cachetools.keys, wcache
        Colour = enum.Enum("Colour", "RED GREEN")
        kinds = [
            str, int, float, decimal.Decimal, lambda n: b"%d" % n, lambda n: uuid.UUID(int=n),
            lambda n: cachetools.keys.typedkey("user", None, page=n),
            lambda n: frozenset(["a", str(n)]),
            lambda n: (Colour.RED, n),
            lambda n: datetime.date.fromordinal(n + 1),
            lambda n: datetime.datetime(2030, 1, 1) + datetime.timedelta(seconds=n),
        ]
        for policy in wcache._core.POLICIES:
            cache = wcache.WeightedPredictiveCache(50, policy=policy, seed=7)
            rng, hits = random.Random(0), bytearray()
            for _ in range(10_000):
                number = int(20_000 * rng.random() ** 4)
                key = kinds[number % len(kinds)](number)
                hits.append(cache.get(key, 0))
                if not hits[-1]:
                    cache.set(key, 1, cost=3.0 ** (number % 4))
            print(zlib.crc32(hits), cache.stats())
        print([wcache._core.key_fingerprint(kind(5)) for kind in kinds])
    """
    first, second = (
        run_python(source, env={**os.environ, "PYTHONHASHSEED": seed}) for seed in ("1", "2")
    )
    assert first == second


def test_using_the_cache_imports_nothing_heavy():
    source = """if True:
        import sys, wcache
        wcache.WeightedPredictiveCache(1).setdefault("a")
        print(*{name.partition(".")[0] for name in sys.modules})
    """
    imported = set(run_python(source).split())
    assert "cachetools" in imported
    assert not imported & {"numpy", "lightgbm", "redis", "wcache_predictor", "wcache_service"}
