"""A cache that minimises what misses cost."""

from wcache._cache import WeightedPredictiveCache
from wcache._decorator.cached import cached

__all__ = ["WeightedPredictiveCache", "cached"]
__version__ = "0.1.0"
