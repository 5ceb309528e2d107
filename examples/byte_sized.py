"""A cache bounded in bytes, which weighs each entry's cost against its size."""

from wcache import WeightedPredictiveCache

cache: WeightedPredictiveCache[str, bytes] = WeightedPredictiveCache(1_000_000, getsizeof=len)

for number in range(100):
    if cache.get("chart") is None:
        cache.set("chart", bytes(20_000), cost=2.0)  # small, and slow to draw
    cache.set(f"download-{number}", bytes(300_000), cost=0.01)  # large, and quick to fetch

print(f"{len(cache)} entries in {cache.currsize:,} of {cache.maxsize:,} bytes")
print(f"the chart was drawn {cache.stats().misses} time")
assert cache.stats().misses == 1
