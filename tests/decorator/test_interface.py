"""What users of cachetools.cached, functools.lru_cache and async-lru expect."""

import asyncio
import copy
import functools
import gc
import inspect
import pickle
import subprocess
import sys
import threading
import time
import typing
import weakref
from datetime import timedelta
from pathlib import Path

import cachetools
import pytest

from wcache import WeightedPredictiveCache, cached


@cached
def double(number: int, *, plus: int = 0) -> int:
    """Twice the number."""
    return 2 * number + plus


class Shop:
    def __init__(self, rate):
        self.rate = rate

    @cached(maxsize=10)
    def price(self, amount):
        return self.rate * amount

    @cached(maxsize=10)
    async def quote(self, amount):
        return self.rate * amount

    @classmethod
    @cached
    def label(cls, suffix):
        return cls.__name__ + suffix

    @staticmethod
    @cached
    def tax(amount):
        return amount / 10

    @property
    @cached
    def inverse(self):
        return 1 / self.rate


@pytest.mark.parametrize(
    ("decorator", "maxsize"),
    [
        (cached, 128),
        (cached(), 128),
        (cached(5), 5),
        (cached(maxsize=5, ttl=60), 5),
        (cached(maxsize=None), None),
        (cached({}), None),
        (cached(cache=cachetools.TTLCache(5, 60), lock=threading.Lock(), info=True), 5),
        (cached(cachetools.LRUCache(5), condition=threading.Condition()), 5),
        (cached(WeightedPredictiveCache(5), lock=threading.Lock()), 5),
    ],
)
def test_each_spelling_caches_counts_and_clears(decorator, maxsize):
    calls = []
    function = decorator(lambda *args, **kwargs: calls.append((args, kwargs)))
    for _ in range(3):
        assert function(1) is None
        assert function(1, self=2) is None
    assert calls == [((1,), {}), ((1,), {"self": 2})]
    assert function.cache_info() == (4, 2, maxsize, 2)
    assert function.cache_parameters() == {"maxsize": maxsize, "typed": False}
    assert function.cache_key(1) in function.cache
    assert function.cache_invalidate(1, self=2)
    assert not function.cache_invalidate(1, self=2)
    assert function.cache_contains(1)
    assert not function.cache_contains(1, self=2)
    function.cache_clear()
    assert function.cache_info() == (0, 0, maxsize, 0)


def test_the_default_key_is_that_of_cachetools():
    function = cached(lambda *args, **kwargs: None)
    function(1, 2, z=3, a=4)
    assert list(function.cache) == [cachetools.keys.hashkey(1, 2, a=4, z=3)]


def test_typed_and_custom_keys():
    typed = cached(typed=True)(repr)
    assert (typed(1), typed(1.0)) == ("1", "1.0")
    folded = cached({}, key=str.lower)(repr)
    assert (folded("a"), folded("A")) == ("'a'", "'a'")


def test_one_decorator_gives_each_function_its_own_cache():
    decorator = cached(maxsize=5)
    assert (decorator(str)(1), decorator(float)(1)) == ("1", 1.0)


def test_it_looks_like_the_function():
    assert (double.__name__, double.__doc__) == ("double", "Twice the number.")
    assert str(inspect.signature(double)) == "(number: int, *, plus: int = 0) -> int"
    assert typing.get_type_hints(double) == {"number": int, "plus": int, "return": int}
    assert double.__wrapped__(2) == 4
    assert pickle.loads(pickle.dumps(double)) is copy.deepcopy(double) is double
    assert not inspect.iscoroutinefunction(double)
    assert inspect.iscoroutinefunction(Shop.quote)
    assert asyncio.iscoroutinefunction(Shop(1).quote)


def test_methods_are_cached_per_instance_and_invalidated_through_it():
    one, two = Shop(1), Shop(2)
    assert (one.price(5), two.price(5), Shop.price(two, 5)) == (5, 10, 10)
    assert asyncio.run(two.quote(5)) == 10
    one.rate = two.rate = 3
    assert one.price.cache_invalidate(5)
    assert (one.price(5), two.price(5)) == (15, 10)
    assert Shop.price.cache_invalidate(two, 5)
    assert str(inspect.signature(one.price)) == "(amount)"
    assert one.price == one.price != two.price
    assert pickle.loads(pickle.dumps(one.price))(2) == 6
    assert (Shop.label("s"), one.label("s"), one.tax(5), two.inverse) == ("Shops",) * 2 + (
        0.5,
        1 / 3,
    )


def test_typed_may_be_the_second_argument_as_in_lru_cache():
    typed, untyped = cached(5, True)(repr), cached(5, False)(repr)
    assert [typed(1), typed(1.0), untyped(1), untyped(1.0)] == ["1", "1.0", "1", "1"]


def test_it_stacks_on_lru_cache():
    function = cached(maxsize=3)(functools.lru_cache(maxsize=7)(abs))
    assert function.cache_parameters()["maxsize"] == 3


def test_the_running_time_is_the_cost_unless_the_cache_has_getcost():
    timed = cached(time.sleep)
    timed(0.02)
    assert timed.cache.stats().miss_cost >= 0.02
    assert timed.cache.stats().misses == 1
    priced = cached(WeightedPredictiveCache(5, getcost=lambda key, value: 7.0))(abs)
    priced(1)
    assert priced.cache.stats().miss_cost == pytest.approx(7)


def test_a_result_with_a_bad_cost_is_returned_and_logged(caplog):
    function = cached(WeightedPredictiveCache(5, getcost=lambda key, value: -1))(abs)
    assert (function(-1), len(function.cache)) == (1, 0)
    assert "cost must be finite" in caplog.text


def test_ttl_and_jitter_set_each_entrys_life():
    now = 0
    cache = WeightedPredictiveCache(200, ttl=1, timer=lambda: now)
    function = cached(cache, ttl=timedelta(seconds=10), jitter=10)(abs)
    for number in range(200):
        function(number)
    held = {}
    for now in (9, 15, 21):
        held[now] = sum(map(function.cache_contains, range(200)))
    assert 200 == held[9] > held[15] > held[21] == 0


def test_deep_recursion_works_and_too_deep_leaves_no_load_behind():
    @cached(maxsize=None)
    def depth(n):
        return n and depth(n - 1) + 1

    assert depth(250) == 250
    with pytest.raises(RecursionError):
        depth(5000)
    assert not depth._loader.shared.flights


DEEP_RECURSION = """
import sys, threading, wcache
sys.setrecursionlimit(10**7)
threading.stack_size(1 << 19)
depth = wcache.cached(maxsize=None)(lambda n: n and depth(n - 1) + 1)
threading.Thread(target=depth, args=[10**6]).start()
"""


def test_a_recursion_that_fills_the_c_stack_is_an_error_and_no_crash():
    result = subprocess.run([sys.executable, "-c", DEEP_RECURSION], capture_output=True, text=True)
    assert result.returncode == 0
    assert "RecursionError" in result.stderr


def test_a_key_is_hashed_once_on_a_hit():
    class Key:
        hashes = 0

        def __hash__(self):
            self.hashes += 1
            return 1

    function, key = cached(id), Key()
    function(key)
    key.hashes = 0
    function(key)
    assert key.hashes == 1


def test_none_caches_nothing():
    function = cached(None)(lambda items: [*items])
    assert function([1]) == [1]
    assert function([1]) is not function([1])
    assert function.cache_info() == (0, 3, 0, 0)


def test_a_second_function_with_the_same_plain_keys_gets_a_warning(recwarn):
    cache = WeightedPredictiveCache(9)
    kept = [cached(cache)(str), cached(cache)(str), cached(cache, key=repr)(abs)]
    assert not recwarn
    with pytest.warns(UserWarning, match="builtins.str and builtins.hex share a cache") as caught:
        kept.append(cached(cache)(hex))
    assert caught[0].filename == __file__


def test_the_import_loads_nothing_heavy():
    heavy = {"asyncio", "dataclasses", "inspect", "json", "logging", "typing"}
    code = f"import sys, wcache; print(sys.modules.keys() & {heavy})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("first", ["import typing", "import re", "pass"])
def test_it_can_replace_lru_cache_before_the_modules_that_it_needs_are_loaded(first):
    code = f"""import functools, wcache
functools.lru_cache = wcache.cached
{first}
double = functools.cache(lambda number: 2 * number)
import typing
print(double(2), double.cache_invalidate(2), typing.List[int])"""
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert output.strip() == "4 True typing.List[int]"


def test_a_dropped_function_frees_its_values():
    function = cached(lambda: Shop(1))
    value = weakref.ref(function())
    del function
    gc.collect()
    assert value() is None


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        (["big"], {}, TypeError, "mutable mapping"),
        ([{}], {"maxsize": 3}, TypeError, "not both"),
        ([128, "id"], {}, TypeError, "key must be a function"),
        ([], {"key": str, "typed": True}, TypeError, "not both"),
        ([{}], {"ttl": 3}, TypeError, "need a wcache cache"),
        ([], {"jitter": 1}, ValueError, "needs a ttl"),
        ([], {"ttl": -1}, ValueError, "ttl must be"),
        ([], {"ttl": 5, "refresh_ahead": True}, TypeError, "number of seconds"),
        ([], {"refresh_ahead": 3}, ValueError, "longer ttl"),
        ([], {"refresh_ahead": 3, "ttl": 3}, ValueError, "longer ttl"),
    ],
)
def test_a_wrong_option_is_named(arguments, options, error, message):
    with pytest.raises(error, match=message):
        cached(*arguments, **options)(abs)


def test_a_wrong_decorator_order_is_explained():
    with pytest.raises(TypeError, match="below @classmethod"):
        cached()(classmethod(abs))
    with pytest.raises(TypeError, match="directly on the async def"):
        cached(lambda: asyncio.sleep(0))()


TYPED_USE = """
from typing import assert_type
from wcache import WeightedPredictiveCache, cached

budget: WeightedPredictiveCache[object, object] = WeightedPredictiveCache("1MB")

@cached(WeightedPredictiveCache(5))
def plain(a: int, *, b: str = "") -> bytes: return b""

@cached
async def later(a: int) -> str: return ""

class Shop:
    @cached({})
    def method(self, a: int) -> float: return 0
    @classmethod
    @cached(maxsize=5)
    def make(cls, a: int) -> str: return ""
    @staticmethod
    @cached(5)
    def helper(a: int) -> str: return ""
    @budget.memoize
    def memoized(self, a: int) -> float: return 0

class Outlet(Shop):
    def method(self, a: int) -> float: return super().method(a)
    def memoized(self, a: int) -> float: return 0

class Stall(Shop):
    @cached
    def method(self, a: int) -> float: return 0

@budget.memoize(ttl=lambda result: 5, tags=lambda a: [f"a:{a}"], ignore=["b"])
async def tagged(a: int, b: str) -> bytes: return b""

async def use() -> None:
    assert_type(plain(1, b="x"), bytes)
    assert_type(await later(1), str)
    assert_type(Shop().method(1), float)
    assert_type(Shop.method(Shop(), 1), float)
    assert_type(Shop.make(1), str)
    assert_type(Shop().make(1), str)
    assert_type(Shop.helper(1), str)
    assert_type(Shop().helper(1), str)
    assert_type(Shop().method.cache_invalidate(1), bool)
    assert_type(await tagged.cache_refresh(1, ""), bytes)
    plain("1")  # type: ignore[arg-type]
    Shop().method("1")  # type: ignore[arg-type]
    plain.cache_invalidate()  # type: ignore[call-arg]
"""


def test_a_type_checker_sees_the_signatures(tmp_path):
    command = [sys.executable, "-m", "mypy", "--strict", "--follow-imports=silent"]
    command += ["--config-file=", f"--cache-dir={tmp_path}", "-c", TYPED_USE]
    result = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout
