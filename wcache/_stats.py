"""What `stats()` returns."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, slots=True, kw_only=True)
class ClassStats:
    """One weight class: the keys whose cost per unit of size is about `weight`."""

    weight: float
    entries: int
    size: float
    hits: int
    misses: int
    evictions: int
    miss_cost: float
    saved_cost: float
    surprises: int
    surprise_misses: int


@dataclass(frozen=True, slots=True, kw_only=True)
class Stats:
    """A cache's counters since it was made. Costs are in seconds."""

    hits: int
    misses: int
    evictions: int
    expirations: int
    miss_cost: float
    saved_cost: float
    surprises: int
    weighted_surprises: float
    surprise_misses: int
    leader: str
    leader_changes: int
    classes: tuple[ClassStats, ...]


def make_stats(classes: list[dict[str, Any]], **totals: Any) -> Stats:
    """Add to the engine's `totals` those that are sums over the classes."""
    rows = tuple(ClassStats(**row) for row in classes)
    return Stats(
        hits=sum(row.hits for row in rows),
        evictions=sum(row.evictions for row in rows),
        saved_cost=sum((row.saved_cost for row in rows), 0.0),
        surprises=sum(row.surprises for row in rows),
        weighted_surprises=sum((row.weight * row.surprises for row in rows), 0.0),
        surprise_misses=sum(row.surprise_misses for row in rows),
        classes=rows,
        **totals,
    )
