"""A Prometheus collector for the `stats()` of any cache. Needs prometheus-client."""

from collections.abc import Iterator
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
    "saved_cost": ("saved_cost_seconds", "Cost that hits avoided."),
    "surprises": ("surprises", "Requests that came out of their predicted order."),
    "weighted_surprises": ("weighted_surprises", "Surprises, each weighted by its class."),
    "surprise_misses": ("surprise_misses", "Misses that a wrong prediction caused."),
    "leader_changes": ("leader_changes", "Switches between the predictions and the fallback."),
}
_CLASS_COUNTERS = ("hits", "misses", "evictions", "miss_cost", "saved_cost", "surprise_misses")
_CLASS_GAUGES = {"entries": "Entries held.", "size": "Size held, in the unit of maxsize."}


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


def _totals(snapshots: dict[str, Stats]) -> Iterator[Metric]:
    for field, (metric, summary) in _COUNTERS.items():
        counter = CounterMetricFamily(f"wcache_{metric}", summary, labels=["cache"])
        for name, stats in snapshots.items():
            counter.add_metric([name], getattr(stats, field))
        yield counter
    for field, summary in _CLASS_GAUGES.items():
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


def _by_class(snapshots: dict[str, Stats]) -> Iterator[Metric]:
    labels = ["cache", "weight"]
    families: dict[str, CounterMetricFamily | GaugeMetricFamily] = {}
    for field in _CLASS_COUNTERS:
        metric, summary = _COUNTERS[field]
        families[field] = CounterMetricFamily(f"wcache_class_{metric}", summary, labels=labels)
    for field, summary in _CLASS_GAUGES.items():
        families[field] = GaugeMetricFamily(f"wcache_class_{field}", summary, labels=labels)
    for field, family in families.items():
        for name, stats in snapshots.items():
            for row in stats.classes:
                family.add_metric([name, f"{row.weight:g}"], getattr(row, field))
        yield family
