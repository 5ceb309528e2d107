"""What `stats()` returns."""

from dataclasses import dataclass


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
