"""A Prometheus collector for the `stats()` of any cache. Needs prometheus-client."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, Protocol, TypeVar

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from wcache._stats import ClassStats, FunctionStats, Stats

__all__ = ["CacheCollector"]

_Saver = TypeVar("_Saver", Stats, ClassStats, FunctionStats)

# Field of `Stats` -> (metric name, help).
_COUNTERS = {
    "hits": ("hits", "Look-ups that found their key."),
    "misses": ("misses", "Look-ups that did not find their key."),
    "evictions": ("evictions", "Entries removed to make room."),
    "expirations": ("expirations", "Entries removed because their time was up."),
    "miss_cost": ("miss_cost", "Cost paid for misses."),
    "lru_miss_cost": ("lru_miss_cost", "Cost that an LRU cache would have paid."),
    "saved_cost": ("saved_cost", "Cost that hits avoided."),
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
    "uncached": ("uncached", "Calls that ran without the cache, because of their arguments."),
    "cost_errors": ("cost_errors", "Results for which `cost=` raised or gave no number."),
    "key_time": ("key_seconds", "Time spent on making keys."),
    "size_time": ("size_seconds", "Time spent on measuring results."),
}
_COSTS = ("miss_cost", "lru_miss_cost", "saved_cost")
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
        self._most_saved: dict[tuple[str, ...], tuple[int, float]] = {}
        for name, cache in self._caches.items():
            if not callable(getattr(cache, "stats", None)):
                raise TypeError(f"cache {name!r}, a {type(cache).__name__}, has no stats()")

    def collect(self) -> Iterator[Metric]:
        snapshots = {name: self._rising(name, cache) for name, cache in self._caches.items()}
        yield from _totals(snapshots)
        yield from _by_size(snapshots)
        yield from _by_class(snapshots)
        yield from _by_function(snapshots)

    def _rising(self, name: str, cache: _HasStats) -> Stats:
        """`saved_cost` falls when stalls come to light, but Prometheus takes that for a restart."""
        earlier = self._most_saved.copy()  # another thread's scrape may overtake this one
        stats = cache.stats()

        def held(row: _Saver, *labels: str) -> _Saver:
            hits, _ = earlier.get((name, *labels), (0, 0.0))
            _, saved = self._most_saved.get((name, *labels), (0, 0.0))
            saved = max(saved, row.saved_cost) if row.hits >= hits else row.saved_cost
            self._most_saved[name, *labels] = row.hits, saved
            return replace(row, saved_cost=saved)

        return replace(
            held(stats),
            classes=tuple(held(row, "class", str(row.weight)) for row in stats.classes),
            functions={each: held(row, "function", each) for each, row in stats.functions.items()},
        )


class _Row(NamedTuple):
    labels: list[str]
    figures: object
    in_seconds: bool


def _in_seconds(stats: Stats) -> bool:
    """True with a `getcost` too, whatever it returns, because dashboards rely on those names."""
    return not any(row.has_own_cost for row in stats.functions.values())


def _totals(snapshots: dict[str, Stats]) -> Iterator[Metric]:
    rows = [_Row([name], stats, _in_seconds(stats)) for name, stats in snapshots.items()]
    yield from _counters("wcache", ["cache"], _COUNTERS | _REDIS_COUNTERS, rows)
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


def _by_size(snapshots: dict[str, Stats]) -> Iterator[Metric]:
    maxsize = GaugeMetricFamily("wcache_maxsize", "The most size that is held.", labels=["cache"])
    costs = GaugeMetricFamily(
        "wcache_miss_cost_at",
        "Estimated cost of the misses so far, had maxsize been `size` bytes.",
        labels=["cache", "size"],
    )
    for name, stats in snapshots.items():
        maxsize.add_metric([name], stats.maxsize)
        for size, cost in stats.miss_cost_at.items():
            costs.add_metric([name, str(size)], cost)
    yield from (maxsize, costs)


def _by_class(snapshots: dict[str, Stats]) -> Iterator[Metric]:
    rows = [
        _Row([name, f"{row.weight:g}"], row, _in_seconds(stats))
        for name, stats in snapshots.items()
        for row in stats.classes
    ]
    counters = {field: _COUNTERS[field] for field in _CLASS_COUNTERS}
    return _families("wcache_class", ["cache", "weight"], counters, rows)


def _by_function(snapshots: dict[str, Stats]) -> Iterator[Metric]:
    rows = [
        _Row([name, function], row, not row.has_own_cost)
        for name, stats in snapshots.items()
        for function, row in stats.functions.items()
    ]
    return _families("wcache_function", ["cache", "function"], _FUNCTION_COUNTERS, rows)


def _families(
    prefix: str, labels: list[str], counters: dict[str, tuple[str, str]], rows: list[_Row]
) -> Iterator[Metric]:
    yield from _counters(prefix, labels, counters, rows)
    for field, summary in _GAUGES.items():
        gauge = GaugeMetricFamily(f"{prefix}_{field}", summary, labels=labels)
        for row in rows:
            gauge.add_metric(row.labels, getattr(row.figures, field))
        yield gauge


def _counters(
    prefix: str, labels: list[str], counters: dict[str, tuple[str, str]], rows: list[_Row]
) -> Iterator[Metric]:
    """A cost has a name with no unit, and a second one for the rows whose costs are seconds."""
    for field, (metric, summary) in counters.items():
        named = {f"{prefix}_{metric}": rows}
        if field in _COSTS:
            named[f"{prefix}_{metric}_seconds"] = [row for row in rows if row.in_seconds]
        for name, its_rows in named.items():
            counter = CounterMetricFamily(name, summary, labels=labels)
            for row in its_rows:
                counter.add_metric(row.labels, getattr(row.figures, field))
            yield counter
