"""A cache that minimises what misses cost."""

from wcache._cache import WeightedPredictiveCache
from wcache._cached import cached, disabled

__all__ = ["WeightedPredictiveCache", "cached", "disabled"]
__version__ = "0.1.0"
