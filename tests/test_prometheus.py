import dataclasses
import subprocess
import sys
import types

import pytest
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.parser import text_string_to_metric_families

from wcache import WeightedPredictiveCache
from wcache.prometheus import CacheCollector


def registry_of(*default, **named):
    registry = CollectorRegistry(auto_describe=True)
    registry.register(CacheCollector(*default, **named))
    return registry


def test_each_scrape_reads_the_current_stats():
    cache = WeightedPredictiveCache(10)
    sample = registry_of(cache).get_sample_value
    labels = {"cache": "default"}
    assert sample("wcache_hits_total", labels) == 0
    cache.get("a")
    cache.set("a", 1, cost=2.0)
    cache.get("a")
    cache.get("a")
    assert sample("wcache_hits_total", labels) == 2
    assert sample("wcache_misses_total", labels) == 1
    assert sample("wcache_miss_cost_seconds_total", labels) == pytest.approx(2.0)
    assert sample("wcache_saved_cost_seconds_total", labels) == pytest.approx(4.0)
    assert sample("wcache_entries", labels) == 1
    (row,) = (row for row in cache.stats().classes if row.entries)
    assert sample("wcache_class_hits_total", {**labels, "weight": f"{row.weight:g}"}) == 2
    assert sample("wcache_leader", {**labels, "policy": cache.stats().leader}) == 1


def test_several_caches_share_each_family_and_keep_their_names():
    odd = 'pa"ges\n'
    registry = registry_of(users=WeightedPredictiveCache(1), **{odd: WeightedPredictiveCache(1)})
    families = list(text_string_to_metric_families(generate_latest(registry).decode()))
    (hits,) = (family for family in families if family.name == "wcache_hits")
    assert [sample.labels["cache"] for sample in hits.samples] == ["users", odd]


def test_each_memoized_function_has_its_metrics():
    cache = WeightedPredictiveCache("1MB", getcost=lambda key, value: 2.0)
    function = cache.memoize(name="block")(bytes)
    for size in (5000, 5000, 5000):
        function(size)
    sample, labels = registry_of(cache).get_sample_value, {"cache": "default", "function": "block"}
    assert sample("wcache_function_hits_total", labels) == 2
    assert sample("wcache_function_miss_cost_seconds_total", labels) == 2
    assert sample("wcache_function_saved_cost_seconds_total", labels) == 4
    assert sample("wcache_function_size", labels) == cache.currsize > 5000


def test_a_cache_without_stats_is_refused():
    with pytest.raises(TypeError, match="dict, has no stats"):
        CacheCollector({})


def test_the_package_imports_no_optional_dependency():
    code = "import sys, wcache; print({'prometheus_client', 'redis'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_other_sizes_are_exported_once_they_are_known():
    cache = WeightedPredictiveCache("10kB", len)
    sample, labels = registry_of(cache).get_sample_value, {"cache": "default", "size": "20000"}
    assert sample("wcache_miss_cost_at", labels) is None
    for key in [*range(150)] * 4:
        if cache.get(key) is None:
            cache.set(key, bytes(100), cost=1.0)
    assert sample("wcache_miss_cost_at", labels) == cache.stats().miss_cost_at[20_000] < 300
    assert sample("wcache_maxsize", {"cache": "default"}) == 10_000


def test_a_functions_own_costs_are_not_called_seconds():
    cache = WeightedPredictiveCache(10)
    cache.memoize(name="ask", cost=len)(str)(12345)
    sample, whole = registry_of(cache).get_sample_value, {"cache": "default"}
    for prefix, labels in [("wcache", whole), ("wcache_function", {**whole, "function": "ask"})]:
        assert sample(f"{prefix}_miss_cost_total", labels) == 5
        assert sample(f"{prefix}_miss_cost_seconds_total", labels) is None


def test_saved_cost_falls_only_when_the_counts_start_again():
    cache = WeightedPredictiveCache(1)
    snapshots = (
        dataclasses.replace(cache.stats(), hits=hits, saved_cost=saved)
        for hits, saved in [(5, 9), (6, 4), (7, 10), (1, 2)]
    )
    registry = CollectorRegistry()
    registry.register(CacheCollector(types.SimpleNamespace(stats=snapshots.__next__)))
    labels = {"cache": "default"}
    scraped = [registry.get_sample_value("wcache_saved_cost_total", labels) for _ in range(4)]
    assert scraped == [9, 9, 10, 2]


def test_a_scrape_that_another_overtakes_is_not_taken_for_a_restart():
    empty, counts = WeightedPredictiveCache(1).stats(), iter([(5, 9), (6, 4), (7, 4), (8, 4)])

    def scrape():
        return registry.get_sample_value("wcache_saved_cost_total", {"cache": "default"})

    def stats():
        hits, saved = next(counts)
        if hits == 6:
            assert scrape() == 9  # as from another thread
        return dataclasses.replace(empty, hits=hits, saved_cost=saved)

    registry = CollectorRegistry()
    registry.register(CacheCollector(types.SimpleNamespace(stats=stats)))
    assert [scrape() for _ in range(3)] == [9, 9, 9]
