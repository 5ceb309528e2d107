import cachetools
import pytest

from tests.replay.traces import trace_of, unruly_trace, zipf_trace
from wcache_predictor._replay import RIVALS, Size, replay_rival
from wcache_predictor._replay.simulation.workload import Workload, no_progress

GOLDEN_SIZES = (Size(20), Size(200), Size(10_000, in_bytes=True), Size(100_000, in_bytes=True))
GOLDEN_MISSES = {
    "LRU": [4567, 2320, 4396, 2236],
    "LFU": [3700, 2052, 3277, 1961],
    "S3-FIFO": [3720, 2057, 3387, 1977],
    "W-TinyLFU": [3731, 1933, 3390, 1956],
    "GreedyDual-Size": [4786, 3090, 4165, 2489],
    "GDSF": [4588, 2787, 3904, 2276],
    "GDSF-remembered": [4107, 2464, 3510, 2065],
    "Hyperbolic": [4684, 2912, 4047, 2358],
}


def held_after(name, capacity, keys, costs=None, sizes=None):
    rival = RIVALS[name](capacity)
    for row, key in enumerate(keys):
        rival.request(row, ord(key), (sizes or {}).get(key, 1), (costs or {}).get(key, 1))
    return "".join(sorted(map(chr, rival.sizes)))


@pytest.mark.parametrize("name", RIVALS)
def test_golden_miss_counts(name):
    trace = zipf_trace()
    assert [replay_rival(trace, size, name).misses for size in GOLDEN_SIZES] == GOLDEN_MISSES[name]


@pytest.mark.parametrize("name", RIVALS)
@pytest.mark.parametrize("capacity", [1, 30, 400, 2000])
def test_every_rival_keeps_the_rules_that_the_bounds_rely_on(name, capacity):
    trace = unruly_trace(capacity, length=1500, keys=250, largest=40)
    rival = RIVALS[name](capacity)
    for row, key, size, cost, is_delete in Workload(trace, Size(capacity, True)).rows(no_progress):
        before = dict(rival.sizes)
        if is_delete:
            rival.delete(key)
            before.pop(key, None)
            assert rival.sizes == before
        elif rival.request(row, key, size, cost):
            assert key in before
            assert rival.sizes == before
        elif size > capacity:
            assert rival.sizes == before
        else:
            assert key not in before
            assert rival.sizes[key] == size
            if sum(before.values()) + size <= capacity:
                assert rival.sizes == {**before, key: size}
        assert rival.used == sum(rival.sizes.values()) <= capacity


def test_lru_is_the_lru_of_cachetools():
    trace = unruly_trace(3, length=3000, keys=200, largest=40)
    rival, peer = RIVALS["LRU"](900), cachetools.LRUCache(900, getsizeof=int)
    for row, key, size, cost, is_delete in Workload(trace, Size(900, True)).rows(no_progress):
        if is_delete:
            rival.delete(key)
            peer.pop(key, None)
        else:
            assert rival.request(row, key, size, cost) == (key in peer)
            peer.setdefault(key, size)


def test_lfu_evicts_the_least_used_and_then_the_oldest():
    assert held_after("LFU", 3, "aabcd") == "acd"


def test_greedy_dual_size_keeps_a_dear_key_until_the_floor_passes_it():
    assert held_after("GreedyDual-Size", 2, "abcd", {"a": 3.5}) == "ad"
    assert held_after("GreedyDual-Size", 2, "abcdef", {"a": 3.5}) == "ef"
    assert held_after("GreedyDual-Size", 3, "abc", {"b": 1.5}, {"b": 2}) == "ac"


def test_only_the_remembering_gdsf_counts_requests_from_before_an_eviction():
    keys, costs = "aaa" + "xy" + "abc", {"x": 3.2, "y": 0.1}
    assert held_after("GDSF", 2, keys, costs) == "bc"
    assert held_after("GDSF-remembered", 2, keys, costs) == "ac"


def test_hyperbolic_evicts_the_lowest_rate_of_savings():
    assert held_after("Hyperbolic", 2, "aabc") == "bc"  # 2 in 3 rows, against 1 in 1
    assert held_after("Hyperbolic", 2, "aabc", {"a": 2}) == "ac"


@pytest.mark.parametrize("name", ["S3-FIFO", "W-TinyLFU"])
def test_a_scan_does_not_flush_the_popular_keys(name):
    popular = list(range(50))
    trace = trace_of([*popular * 4, *range(1000, 1500), *popular])
    assert replay_rival(trace, Size(100), name, start=700).misses == 0
    assert replay_rival(trace, Size(100), "LRU", start=700).misses == 50
