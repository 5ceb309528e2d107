"""Pickles and copies."""

import copy
import math
import pickle
import threading
import time
from pathlib import Path

import pytest

from tests.cache.parts import Clock, Removals, counted, request
from tests.paper.invariants import check_invariants
from wcache import WeightedPredictiveCache, _core

SAMPLE = Path(__file__).with_name("cache-v1.pickle")


def repickle(cache, protocol=pickle.DEFAULT_PROTOCOL):
    return pickle.loads(pickle.dumps(cache, protocol))


every_way = pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, repickle])


class Slotted(WeightedPredictiveCache):
    __slots__ = ("label",)

    def __init__(self, label):
        super().__init__(9)
        self.label, self.notes = label, ["kept"]

    def __setitem__(self, key, value):
        super().__setitem__(key, value + 1)


class Locked(WeightedPredictiveCache):
    def __getstate__(self):
        state = super().__getstate__()
        del state["lock"]
        return state


@every_way
def test_a_duplicate_has_the_entries_and_options_and_a_life_of_its_own(make, duplicate):
    source = make(6, len, ttl=5, timer=Clock(), on_removal=Removals())
    source.set("a", "xx", cost=3)
    source.set("b", "xxx", cost=0.5, ttl=math.inf)
    source.get("a")
    twin = duplicate(source)
    assert repr(twin) == repr(source)
    assert (twin.ttl, counted(twin)) == (5, (0, 0))
    assert (twin["a"], twin.stats().saved_cost) == ("xx", 3)
    assert twin.expire(5) == [("a", "xx")]
    twin["c"] = "xxxxxx"
    assert (list(twin), list(source)) == (["c"], ["a", "b"])
    check_invariants(twin)


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_every_pickle_protocol(protocol):
    source = WeightedPredictiveCache(3000)
    source.update((key, key) for key in range(3000))
    assert list(repickle(source, protocol).items()) == list(source.items())


def test_only_a_shallow_copy_shares_its_values():
    source = WeightedPredictiveCache(1)
    source["a"] = []
    assert copy.copy(source)["a"] is source["a"]
    assert copy.deepcopy(source)["a"] is not source["a"]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, repickle])
def test_a_cache_that_holds_itself(duplicate):
    source = WeightedPredictiveCache(1)
    source["me"] = [source]
    twin = duplicate(source)
    assert twin["me"][0] is twin


@every_way
def test_a_duplicate_knows_which_keys_are_popular(duplicate):
    source = WeightedPredictiveCache(20, seed=0)
    for key in [*range(5)] * 30 + [*range(5, 20)]:
        request(source, key)
    twin = duplicate(source)
    for key in range(100, 130):
        request(twin, key)
    assert set(range(5)) <= set(twin)


@every_way
def test_a_subclass_keeps_its_attributes_and_does_not_store_twice(duplicate):
    source = Slotted("mine")
    source["a"] = 1
    twin = duplicate(source)
    assert (type(twin), twin.label, twin.notes, twin["a"]) == (Slotted, "mine", ["kept"], 2)


def test_a_subclass_may_edit_the_state():
    source = Locked(1)
    source["a"], source.lock = 1, threading.Lock()
    assert repickle(source) == {"a": 1}


@pytest.mark.parametrize("monotonic_moved", [-1e6, 0, 1e6])
@pytest.mark.parametrize(("wall_moved", "left"), [(0, 3600), (600, 3000), (4000, 0), (-9e3, 3600)])
def test_deadlines_follow_the_wall_clock_across_a_reboot(monotonic_moved, wall_moved, left):
    source = WeightedPredictiveCache(1, ttl=3600)
    source["a"] = 1
    state = source.__getstate__()
    saved = state["wcache"]
    monotonic, wall = saved["clocks"]
    saved["clocks"] = monotonic - monotonic_moved, wall - wall_moved
    *entry, deadline, counts = saved["entries"][0]
    saved["entries"] = [(*entry, deadline - monotonic_moved, counts)]
    twin = WeightedPredictiveCache.__new__(WeightedPredictiveCache)
    twin.__setstate__(state)
    assert (twin._time_left("a") or 0) == pytest.approx(left, abs=60)


def test_a_version_1_pickle_still_loads():
    cache = pickle.loads(SAMPLE.read_bytes())
    assert list(cache.items()) == [("text", "abc"), ((1, None), b"de"), (7, [1])]
    assert (cache.maxsize, cache.currsize, cache.ttl) == (100, 6, 0.001)
    assert (cache["text"], cache.stats().saved_cost) == ("abc", 2)
    assert cache.expire(time.monotonic() + 1e10) == [(7, [1])]
    check_invariants(cache)


def test_a_newer_pickle_is_refused():
    state = WeightedPredictiveCache(1).__getstate__()
    state["wcache"] = {"version": 2}
    with pytest.raises(ValueError, match="newer"):
        WeightedPredictiveCache(1).__setstate__(state)


@pytest.mark.parametrize("position", range(2, 6))
@pytest.mark.parametrize("damage", [math.nan, None, (1,)])
def test_a_damaged_entry_is_an_error(position, damage):
    cache = WeightedPredictiveCache(1)
    cache["a"] = 1
    (entry,) = map(list, _core.save_entries(cache))
    entry[position] = damage
    with pytest.raises((ValueError, TypeError, IndexError)):
        _core.restore_entry(cache, *entry)
    check_invariants(cache)
