"""Moving from cachetools: change the cache, and keep the rest."""

import time

import cachetools

from wcache import WeightedPredictiveCache


# Was: @cachetools.cached(cachetools.TTLCache(maxsize=100, ttl=600))
@cachetools.cached(WeightedPredictiveCache(maxsize=100, ttl=600))
def report(year: int) -> str:
    time.sleep(0.05)  # the cache times this, from the miss to the store
    return f"report for {year}"


for year in (2024, 2025, 2024, 2024):
    print(report(year))

stats = report.cache.stats()
print(f"{stats.hits} hits saved {stats.saved_cost:.2f} s")
assert (stats.hits, stats.misses) == (2, 2)
