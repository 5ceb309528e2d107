"""The workers' reports added up, as JSON and as Prometheus metrics."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from wcache._stats import ClassStats, Stats
from wcache.prometheus import CacheCollector

_DEAREST_SHOWN = 10
# Field of `Report` -> (metric name, help).
_COUNTERS = {
    "lru_miss_cost": ("lru_miss_cost_seconds", "Origin time that LRU would have paid."),
    "collapsed": ("collapsed", "Hits that waited for another client's fetch."),
    "stale": ("stale", "Stale responses served."),
    "revalidated": ("revalidated", "Fetches that the origin answered with 304."),
    "bypassed": ("bypassed", "Requests that the cache could not be asked for."),
    "origin_errors": ("origin_errors", "Fetches that failed or got a 5xx."),
}
_GAUGES = {
    "maxsize": ("max_size_bytes", "The limit on the cache's size."),
    "workers": ("workers", "Workers that answered."),
    "redis_up": ("redis_up", "1 if every worker reaches Redis."),
}


@dataclass(frozen=True, slots=True)
class DearMiss:
    """A URL, and the origin time paid for its fetches."""

    url: str
    cost: float
    fetches: int


@dataclass(frozen=True, slots=True, kw_only=True)
class Report(Stats):
    """The fields of the cache's `stats()`, then the proxy's own. Costs are in seconds."""

    version: int = 1
    hit_ratio: float
    lru_miss_cost: float
    collapsed: int
    stale: int
    revalidated: int
    bypassed: int
    origin_errors: int
    entries: int
    size: int
    maxsize: int
    workers: int
    redis_up: bool | None
    dearest_misses: tuple[DearMiss, ...]


def combine(reports: list[dict[str, Any]]) -> Report:
    by_weight = defaultdict(list)
    for report in reports:
        for row in report["classes"]:
            by_weight[row["weight"]].append(row)
    totals = _sums(Report, reports)
    leaders = [report["leader"] for report in reports]
    links = [report["redis_up"] for report in reports]
    totals |= {
        "leader": max(leaders, key=leaders.count),
        "classes": tuple(
            ClassStats(**_sums(ClassStats, rows) | {"weight": weight})
            for weight, rows in sorted(by_weight.items())
        ),
        "hit_ratio": totals["hits"] / max(1, totals["hits"] + totals["misses"]),
        "workers": len(reports),
        "redis_up": None if None in links else all(links),
        "dearest_misses": _dearest(reports),
    }
    return Report(**totals)


def as_metrics(report: Report) -> bytes:
    registry = CollectorRegistry()
    registry.register(_ProxyCollector(report))
    return generate_latest(registry)


class _ProxyCollector:
    def __init__(self, report: Report) -> None:
        self._report = report

    def stats(self) -> Stats:
        return self._report

    def collect(self) -> Iterator[Metric]:
        yield from CacheCollector(proxy=self).collect()
        for kind, metrics in ((CounterMetricFamily, _COUNTERS), (GaugeMetricFamily, _GAUGES)):
            for field, (name, summary) in metrics.items():
                if (value := getattr(self._report, field)) is not None:
                    yield kind(f"wcache_proxy_{name}", summary, value=value)


def _sums(shape: type[Report | ClassStats], rows: list[dict[str, Any]]) -> dict[str, Any]:
    return {
        field.name: sum(row[field.name] for row in rows)
        for field in fields(shape)
        if isinstance(rows[0].get(field.name), int | float)
    }


def _dearest(reports: list[dict[str, Any]]) -> tuple[DearMiss, ...]:
    misses: dict[str, DearMiss] = {}
    for report in reports:
        for url, (cost, fetches) in report["dearest"]:
            before = misses.get(url, DearMiss(url, 0, 0))
            misses[url] = DearMiss(url, before.cost + cost, before.fetches + fetches)
    return tuple(sorted(misses.values(), key=lambda miss: -miss.cost)[:_DEAREST_SHOWN])
