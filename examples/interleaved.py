"""Two jobs share a cache. Each knows its own reads, but nobody knows how they will interleave."""

import random

import cachetools

from wcache import WeightedPredictiveCache

Key = tuple[str, int]
COSTS = {"disk": 0.002, "network": 0.125}
BLOCKS = {"disk": 30, "network": 20}  # each job reads its blocks in a loop
reads = dict.fromkeys(COSTS, 0)


def next_read(key: Key, _now: int) -> int:
    """A position in the job's own sequence. Only its order within the job matters."""
    job, _block = key
    return reads[job] + BLOCKS[job]


cache: WeightedPredictiveCache[Key, bytes] = WeightedPredictiveCache(
    32, predictor=next_read, policy="water-filling"
)
lru: cachetools.LRUCache[Key, bytes] = cachetools.LRUCache(32)
lru_cost = 0.0

for job in random.Random(1).choices(list(COSTS), k=10_000):
    key = (job, reads[job] % BLOCKS[job])
    if cache.get(key) is None:
        cache.set(key, b"block", cost=COSTS[job])
    if lru.get(key) is None:
        lru[key] = b"block"
        lru_cost += COSTS[job]
    reads[job] += 1

stats = cache.stats()
print(f"misses cost {stats.miss_cost:.0f} s, with {stats.surprises} surprises")
print(f"LRU's cost {lru_cost:.0f} s")
assert stats.surprises == 0 and stats.miss_cost < lru_cost
