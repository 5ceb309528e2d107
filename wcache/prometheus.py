"""A Prometheus collector for the `stats()` of any cache. Needs prometheus-client."""

from collections.abc import Iterator, Sequence
from typing import Protocol

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from wcache._stats import Stats

__all__ = ["CacheCollector"]

# Field of `Stats` -> (metric name, help).
_COUNTERS = {
    "hits": ("hits", "Look-ups that found their key."),
    "misses": ("misses", "Look-ups that did not find their key."),
    "evictions": ("evictions", "Entries removed to make room."),
    "expirations": ("expirations", "Entries removed because their time was up."),
    "miss_cost": ("miss_cost_seconds", "Cost paid for misses."),
    "lru_miss_cost": ("lru_miss_cost_seconds", "Cost that an LRU cache would have paid."),
    "saved_cost": ("saved_cost_seconds", "Cost that hits avoided."),
    "surprises": ("surprises", "Requests that came out of their predicted order."),
    "weighted_surprises": ("weighted_surprises", "Surprises, each weighted by its class."),
    "surprise_misses": ("surprise_misses", "Misses that a wrong prediction caused."),
    "leader_changes": ("leader_changes", "Switches between the predictions and the fallback."),
}
_REDIS_COUNTERS = {
    "errors": ("errors", "Round trips to Redis that failed."),
    "refused": ("refused", "Computed values that could not be stored in Redis."),
    "wait_time": ("wait_seconds", "Time spent waiting for other processes or for the governor."),
}
_FUNCTION_COUNTERS = {
    "hits": ("hits", "Calls answered without running the function."),
    "misses": ("misses", "Calls that ran the function."),
    "miss_cost": _COUNTERS["miss_cost"],
    "saved_cost": _COUNTERS["saved_cost"],
    "stale_hits": ("stale_hits", "Calls that raised, and were answered with a stale result."),
    "not_stored": ("not_stored", "Results that the cache could not take."),
}
_CLASS_COUNTERS = ("hits", "misses", "evictions", "miss_cost", "saved_cost", "surprise_misses")
_GAUGES = {"entries": "Entries held.", "size": "Size held, in the unit of maxsize."}


class _HasStats(Protocol):
    def stats(self) -> Stats: ...


class CacheCollector(Collector):
    """Exports `wcache_*` metrics, read at each scrape and labelled with the cache's name.

    `CacheCollector(cache)` names it "default"; `CacheCollector(users=a, pages=b)` exports several.
    """

    def __init__(self, default: _HasStats | None = None, /, **named: _HasStats) -> None:
        self._caches = named if default is None else {"default": default, **named}
        for name, cache in self._caches.items():
            if not callable(getattr(cache, "stats", None)):
                raise TypeError(f"cache {name!r}, a {type(cache).__name__}, has no stats()")

    def collect(self) -> Iterator[Metric]:
        snapshots = {name: cache.stats() for name, cache in self._caches.items()}
        yield from _totals(snapshots)
        yield from _by_class(snapshots)
        yield from _by_function(snapshots)


def _totals(snapshots: dict[str, Stats]) -> Iterator[Metric]:
    for field, (metric, summary) in (_COUNTERS | _REDIS_COUNTERS).items():
        counter = CounterMetricFamily(f"wcache_{metric}", summary, labels=["cache"])
        for name, stats in snapshots.items():
            counter.add_metric([name], getattr(stats, field))
        yield counter
    for field, summary in _GAUGES.items():
        gauge = GaugeMetricFamily(f"wcache_{field}", summary, labels=["cache"])
        for name, stats in snapshots.items():
            gauge.add_metric([name], sum(getattr(row, field) for row in stats.classes))
        yield gauge
    leader = GaugeMetricFamily(
        "wcache_leader", "1 for the policy that chooses the victims.", labels=["cache", "policy"]
    )
    for name, stats in snapshots.items():
        for policy in ("predictions", "fallback"):
            leader.add_metric([name, policy], stats.leader == policy)
    yield leader
    rule = GaugeMetricFamily(
        "wcache_rule", "1 for the rule that chooses the victims.", labels=["cache", "rule"]
    )
    for name, stats in snapshots.items():
        rule.add_metric([name, stats.rule], 1)
    yield rule


def _by_class(snapshots: dict[str, Stats]) -> Iterator[Metric]:
    rows = [
        ([name, f"{row.weight:g}"], row)
        for name, stats in snapshots.items()
        for row in stats.classes
    ]
    counters = {field: _COUNTERS[field] for field in _CLASS_COUNTERS}
    return _families("wcache_class", "weight", counters, rows)


def _by_function(snapshots: dict[str, Stats]) -> Iterator[Metric]:
    rows = [
        ([name, function], row)
        for name, stats in snapshots.items()
        for function, row in stats.functions.items()
    ]
    return _families("wcache_function", "function", _FUNCTION_COUNTERS, rows)


def _families(
    prefix: str,
    label: str,
    counters: dict[str, tuple[str, str]],
    rows: Sequence[tuple[list[str], object]],
) -> Iterator[Metric]:
    labels = ["cache", label]
    families: dict[str, CounterMetricFamily | GaugeMetricFamily] = {}
    for field, (metric, summary) in counters.items():
        families[field] = CounterMetricFamily(f"{prefix}_{metric}", summary, labels=labels)
    for field, summary in _GAUGES.items():
        families[field] = GaugeMetricFamily(f"{prefix}_{field}", summary, labels=labels)
    for field, family in families.items():
        for values, row in rows:
            family.add_metric(values, getattr(row, field))
        yield family
