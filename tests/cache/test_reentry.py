"""The user's code may raise, use the cache or collect garbage at any point where it runs."""

import contextlib
import copy
import gc
import random
import sys
import weakref

import pytest

from tests.cache.parts import Thing, run_python
from tests.paper.invariants import check_invariants
from wcache import WeightedPredictiveCache


class Mischief(Exception):
    pass


class Overriding(WeightedPredictiveCache):
    def __getitem__(self, key):
        return super().__getitem__(key)

    def __delitem__(self, key):
        super().__delitem__(key)

    def expire(self, time=None):
        return super().expire(time)


class Meddler:
    """Random operations on a cache whose every call to user code may start more of them."""

    def __init__(self, kind, policy, seed):
        self.rng = random.Random(seed)
        self.depth = self.now = 0
        self.calm = False
        self.values = weakref.WeakSet()
        meddler = self

        class Key:
            def __init__(self, number):
                self.number = number

            def __hash__(self):
                return meddler.meddle(self.number % 5)

            def __eq__(self, other):
                return meddler.meddle(self.number == other.number)

            def __del__(self):
                with contextlib.suppress(Mischief):
                    meddler.meddle(None)

        class Value(Key):
            __hash__ = object.__hash__
            __eq__ = object.__eq__

        self.Key, self.Value = Key, Value
        self.cache = kind(
            20,
            lambda value: self.meddle(value.number % 4),
            getcost=(lambda key, _: self.meddle(4.0 ** (key.number % 3))) if seed % 2 else None,
            predictor=(lambda _, now: self.meddle(now + now % 7)) if seed % 3 == 2 else None,
            timer=lambda: self.meddle(self.now),
            on_removal=lambda *_: self.meddle(None, may_raise=False),
            policy=policy,
            seed=seed,
        )

    def meddle(self, answer, may_raise=True):
        chance = self.rng.random()
        if not self.calm and chance < 0.1 and self.depth < 3:
            self.operate()
        elif not self.calm and chance > 0.99 and may_raise:
            raise Mischief
        return answer

    def operate(self):
        cache, rng = self.cache, self.rng
        key = self.Key(rng.randrange(30))
        value = self.Value(key.number)
        self.values.add(value)
        self.now += 1
        reads = [cache.get, cache.__getitem__, cache.pop, lambda key: cache.setdefault(key, value)]
        changes = [
            *[lambda: cache.set(key, value, ttl=rng.choice([None, 0, 5, 50]))] * 8,
            lambda: cache.__delitem__(key),
            lambda: list(cache.items()),
            cache.popitem,
            cache.expire,
            cache.stats,
            cache.clear if rng.random() < 0.2 else cache.__len__,
        ]
        self.depth += 1
        with contextlib.suppress(Mischief, KeyError):
            if rng.random() < 0.4:
                assert (rng.choice(reads)(key) or value).number == key.number
            else:
                rng.choice(changes)()
        self.depth -= 1

    def check(self):
        self.calm = True
        check_invariants(self.cache)
        pairs = list(self.cache.items())
        assert len({key.number for key, _ in pairs}) == len(pairs) == len(self.cache)
        assert all(key.number == value.number for key, value in pairs)
        assert self.cache.currsize == sum(value.number % 4 for _, value in pairs) <= 20
        del pairs
        self.calm = False


@pytest.mark.parametrize("kind", [WeightedPredictiveCache, Overriding])
@pytest.mark.parametrize("seed", range(4))
def test_user_code_that_raises_and_re_enters_corrupts_and_leaks_nothing(kind, policy, seed):
    meddler = Meddler(kind, policy, seed)
    for _ in range(20):
        for _ in range(40):
            meddler.operate()
        meddler.check()
    meddler.calm = True
    meddler.cache.clear()
    assert not meddler.values


def test_a_collection_in_mid_operation_may_use_the_cache(make, clock):
    def meddle(phase, _info):
        if phase == "start":
            clock.now += 1
            cache.update((("gc", rng.randrange(99)), [0]) for _ in range(3))
            cache.popitem()

    rng = random.Random(0)
    cache = make(30, ttl=200, timer=clock)
    thresholds = gc.get_threshold()
    gc.callbacks.append(meddle)
    gc.set_threshold(1, 10**6, 10**6)
    try:
        for number in range(300):
            cache.setdefault((number % 50,), [number])
            assert all(len(value) == 1 for _, value in [*cache.items(), *cache.expire()])
            assert sum(row.entries for row in cache.stats().classes) <= 30
            if number % 50 == 0:
                assert len(copy.copy(cache)) <= 30
    finally:
        gc.set_threshold(*thresholds)
        gc.callbacks.remove(meddle)
    check_invariants(cache)


@pytest.mark.parametrize("method", ["get", "pop", "setdefault", "__contains__", "__delitem__"])
def test_an_unhashable_key_changes_nothing(method):
    cache = WeightedPredictiveCache(1)
    cache["a"] = 1
    before = cache.stats()
    with pytest.raises(TypeError, match="unhashable"):
        getattr(cache, method)(("a", []))
    assert (cache, cache.stats()) == ({"a": 1}, before)


def test_a_del_that_raises_is_only_reported(monkeypatch):
    class Raising:
        def __del__(self):
            raise Mischief

    reports = []
    monkeypatch.setattr(sys, "unraisablehook", lambda report: reports.append(report.exc_type))
    cache = WeightedPredictiveCache(1)
    cache[Raising()] = Raising()
    cache["a"] = 1
    assert (reports, cache) == ([Mischief] * 2, {"a": 1})


@pytest.mark.parametrize("kind", [WeightedPredictiveCache, Overriding])
def test_a_key_whose_hash_changes_is_still_evicted(kind):
    class Fickle:
        def __hash__(self):
            return random.getrandbits(60)

    cache = kind(2)
    for _ in range(20):
        cache[Fickle()] = 1
    assert len(cache) == 2
    check_invariants(cache)


def test_an_eq_that_changes_the_cache_every_time_still_ends():
    class Restless(int):
        __hash__ = int.__hash__

        def __eq__(self, other):
            cache["other"] = object()
            return int(self) == int(other)

    cache = WeightedPredictiveCache(9)
    cache[Restless(1)] = "one"
    assert cache[Restless(1)] == "one"


def test_a_listener_that_always_stores_again_ends(caplog):
    cache = WeightedPredictiveCache(1, on_removal=lambda key, *_: cache.set(key + 2, 0))
    cache.update({0: 0, 1: 0})
    assert len(cache) == 1
    assert "listener failed" in caplog.text
    check_invariants(cache)


def test_the_cache_may_be_initialised_again_in_mid_operation():
    cache = WeightedPredictiveCache(1, getcost=lambda *_: cache.__init__(5) or 1)
    cache["a"] = 1
    cache["b"] = 2
    assert (cache, cache.maxsize) == ({"b": 2}, 5)


@pytest.mark.parametrize(
    "link", ["key", "value", "getsizeof", "getcost", "timer", "predictor", "on_removal"]
)
def test_a_cycle_through_the_cache_is_collected(link):
    class Owner:
        def __call__(self, *_):
            return 1

    owner = Owner()
    options = {} if link in ("key", "value") else {link: owner}
    owner.cache = WeightedPredictiveCache(9, **options)
    owner.cache[owner if link == "key" else 0] = owner if link == "value" else 0
    owner.iterator = iter(owner.cache)
    next(owner.iterator)
    alive = weakref.WeakSet([owner])
    del owner, options
    gc.collect()
    assert not alive


def test_evicted_and_missed_keys_are_not_kept_alive(make):
    cache = make(1)
    things = [Thing(), Thing(), Thing()]
    cache.get(things[0])
    cache[things[1]] = things[2]
    cache["next"] = 1
    alive = weakref.WeakSet(things)
    del things
    assert not alive


def test_a_long_chain_of_caches_is_freed_without_overflowing_the_stack():
    source = """if True:
        import threading, wcache
        def chain():
            inner = None
            for _ in range(60_000):
                outer = wcache.WeightedPredictiveCache(1, predictor=max)
                outer[0] = inner
                inner = outer
            del inner, outer
            print("freed")
        threading.stack_size(8 << 20)  # Python 3.13 itself needs this much
        threading.Thread(target=chain).start()
    """
    assert run_python(source) == "freed\n"
