"""A subclass's methods are called where cachetools would call them."""

import pytest

from tests.cache.parts import Removals, counted, request, skewed_keys
from tests.paper.invariants import check_invariants
from wcache import WeightedPredictiveCache


class Loading(WeightedPredictiveCache):
    def __missing__(self, key):
        self.timer.__self__.now += 3
        self[key] = value = key.upper()
        return value


def test_missing_serves_only_subscripts_and_its_time_is_the_cost(clock):
    cache = Loading(2, timer=clock.__call__)
    assert (cache.get("a"), cache.pop("a", None), "a" in cache) == (None, None, False)
    assert cache.setdefault("b", "given") == "given"
    assert (cache["c"], cache["c"]) == ("C", "C")
    assert (cache.stats().miss_cost, cache.stats().saved_cost) == (3, 3)


@pytest.mark.parametrize("method", [staticmethod(len), lambda _self, value: len(value)])
def test_getsizeof_by_subclass(method):
    cache = type("Sized", (WeightedPredictiveCache,), {"getsizeof": method})(5)
    cache.update(a="xx", b="xxxx")
    assert (cache, cache.currsize) == ({"b": "xxxx"}, 4)


def spying_on(name):
    def spy(self, *arguments):
        result = getattr(WeightedPredictiveCache, name)(self, *arguments)
        self.seen.append(arguments[0] if arguments else result[0])
        return result

    return type("Spying", (WeightedPredictiveCache,), {name: spy, "seen": []})


@pytest.mark.parametrize("name", ["popitem", "pop", "__delitem__"])
def test_an_override_sees_every_eviction(policy, name):
    removals = Removals()
    cache = spying_on(name)(20, policy=policy, seed=0, on_removal=removals)
    plain = WeightedPredictiveCache(20, policy=policy, seed=0)
    for key in skewed_keys(3000, 200):
        request(cache, key, 4.0 ** (key % 3))
        request(plain, key, 4.0 ** (key % 3))
    assert [(key, 1, "evicted") for key in cache.seen] == removals
    assert len(removals) == cache.stats().evictions == cache.stats().misses - 20
    assert cache.stats().miss_cost == pytest.approx(plain.stats().miss_cost, rel=0.05)
    check_invariants(cache)


def test_popitem_may_choose_its_own_victim(policy):
    class FirstIn(WeightedPredictiveCache):
        def popitem(self):
            key = next(iter(self))
            return key, self.pop(key)

    cache = FirstIn(3, policy=policy)
    for key in range(50):
        request(cache, key, cost=50 - key)
    assert list(cache) == [47, 48, 49]
    check_invariants(cache)


def test_a_popitem_that_raises_stops_the_store(policy):
    class Full(WeightedPredictiveCache):
        def popitem(self):
            raise OverflowError

    cache = Full(2, policy=policy)
    cache.update(a=1, b=2)
    for key in range(100):
        with pytest.raises(OverflowError):
            cache[key] = 3
    assert cache == {"a": 1, "b": 2}
    check_invariants(cache)


@pytest.mark.parametrize("name", ["popitem", "__delitem__"])
def test_an_override_that_removes_nothing_cannot_overfill_the_cache(name):
    cache = type("Idle", (WeightedPredictiveCache,), {name: lambda *_: None})(2)
    cache.update(a=1, b=2, c=3)
    assert len(cache) == 2
    assert "c" in cache


class Translating(WeightedPredictiveCache):
    """Its keys ignore case, and it keeps its values encoded."""

    def __contains__(self, key):
        return super().__contains__(key.lower())

    def __getitem__(self, key):
        return super().__getitem__(key.lower()).decode()

    def __setitem__(self, key, value):
        super().__setitem__(key.lower(), value.encode())

    def __delitem__(self, key):
        super().__delitem__(key.lower())


def test_every_method_goes_through_a_subclass_that_translates():
    removals = Removals()
    cache = Translating(2, on_removal=removals)
    cache.update(Ab="one", Cd="two")
    assert (cache.get("AB"), cache.setdefault("CD", "other"), cache.get("EF")) == (
        "one",
        "two",
        None,
    )
    assert list(cache.items()) == [("ab", "one"), ("cd", "two")]
    assert cache.pop("AB") == "one"
    assert cache.popitem() == ("cd", "two")
    assert removals == [("ab", b"one", "deleted"), ("cd", b"two", "evicted")]
    assert counted(cache) == (2, 1)


def test_get_respects_an_overridden_contains():
    class Hiding(WeightedPredictiveCache):
        def __contains__(self, key):
            return key != "hidden" and super().__contains__(key)

    cache = Hiding(1)
    cache["hidden"] = 1
    assert (cache.get("hidden"), cache.pop("hidden", None)) == (None, None)
    assert cache.popitem() == ("hidden", 1)


def test_an_overridden_expire_sees_every_expiry(clock):
    class Closing(WeightedPredictiveCache):
        def expire(self, time=None):
            pairs = super().expire(time)
            closed.extend(pairs)
            return pairs

    closed = []
    cache = Closing(9, ttl=1, timer=clock)
    cache["a"] = 1
    clock.now = 1
    assert cache.get("a") is None
    cache["b"] = 2
    clock.now = 2
    assert len(cache) == 0
    assert closed == [("a", 1), ("b", 2)]


def test_setitem_may_call_set():
    class Priced(WeightedPredictiveCache):
        def __setitem__(self, key, value):
            self.set(key, value, cost=value)

    cache = Priced(2)
    assert cache.setdefault("a", 7) == 7
    assert cache.stats().miss_cost == 7


def test_forgetting_init_is_an_error_and_no_crash():
    cache = WeightedPredictiveCache.__new__(WeightedPredictiveCache)
    for use in (len, list, repr, lambda cache: cache.get(1), lambda cache: cache.set(1, 1)):
        with pytest.raises(RuntimeError, match="__init__"):
            use(cache)
