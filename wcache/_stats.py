"""What `stats()` returns."""

from dataclasses import dataclass, field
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
class FunctionStats:
    """One memoized function. A miss is a call that had to run it."""

    hits: int
    misses: int
    miss_cost: float
    saved_cost: float
    entries: int
    size: float
    stale_hits: int
    not_stored: int


class ByName(dict[str, FunctionStats]):
    """By full name, such as "app.Shop.price". An ending that only one has will do: "price"."""

    def __missing__(self, ending: str) -> FunctionStats:
        found = [name for name in self if f".{name}".partition("@")[0].endswith(f".{ending}")]
        if len(found) != 1:
            raise KeyError(f"{ending!r} is not the name of just one of {sorted(self)}")
        return self[found[0]]


@dataclass(frozen=True, slots=True, kw_only=True)
class Stats:
    """A cache's counters since it was made. Costs are in seconds. Printing it gives a table."""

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
    lru_miss_cost: float = 0.0
    rule: str = "price-split"
    functions: dict[str, FunctionStats] = field(default_factory=dict, hash=False)
    # These three count only in a Redis tier.
    errors: int = 0
    refused: int = 0
    wait_time: float = 0.0

    def __str__(self) -> str:
        dearest = sorted(self.functions.items(), key=lambda pair: -pair[1].miss_cost)
        entries = sum(row.entries for row in self.classes)
        table = [
            ("", "hits", "misses", "hit ratio", "paid", "saved", "entries", "size"),
            *(_cells(name, row, row.entries, row.size) for name, row in dearest),
            _cells("whole cache", self, entries, sum(row.size for row in self.classes)),
        ]
        first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
        lines = [
            "  ".join([name.ljust(first), *map(str.rjust, row, widths)]) for name, *row in table
        ]
        return "\n".join([*lines, self._summary()])

    def _summary(self) -> str:
        summary = f"{self.evictions:,} evicted, {self.expirations:,} expired"
        if self.evictions:
            summary += f"; LRU would have paid {self.lru_miss_cost:,.3f} s"
        if self.errors or self.refused:
            summary += f", {self.errors:,} Redis errors, {self.refused:,} values not stored"
        return summary


def _cells(name: str, row: Stats | FunctionStats, entries: int, size: float) -> tuple[str, ...]:
    calls = row.hits + row.misses
    return (
        name,
        f"{row.hits:,}",
        f"{row.misses:,}",
        f"{row.hits / calls:.1%}" if calls else "-",
        f"{row.miss_cost:,.3f} s",
        f"{row.saved_cost:,.3f} s",
        f"{entries:,}",
        f"{size:,.0f}",
    )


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
