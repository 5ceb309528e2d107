"""A cache that minimises what misses cost."""

from wcache._cache import WeightedPredictiveCache
from wcache._decorator import cached

__all__ = ["WeightedPredictiveCache", "cached"]
