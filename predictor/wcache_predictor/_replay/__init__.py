"""Replays a log through the cache, its rivals and the offline optimum."""

from wcache_predictor._replay.optimum import exact_optimum
from wcache_predictor._replay.rivals import RIVALS, replay_rival
from wcache_predictor._replay.simulation.real_cache import replay_cache
from wcache_predictor._replay.simulation.simulator import Outcome
from wcache_predictor._replay.simulation.size import Size, default_size, parse_size

__all__ = [
    "RIVALS",
    "Outcome",
    "Size",
    "default_size",
    "exact_optimum",
    "parse_size",
    "replay_cache",
    "replay_rival",
]
