"""What it saves to know when entries expire, on generated traffic with modelled costs.

    python -m bench.lifetimes

Each cell is a ratio of miss costs. In the peer, entries live exactly as long, but are deleted from
outside, so that the policy cannot see it coming. Time counts look-ups.
"""

import heapq
import random
from typing import Any

import numpy as np

from bench.traces import print_header, print_row
from wcache import WeightedPredictiveCache
from wcache_predictor._training.rows import next_arrivals

KEYS, REQUESTS, ENTRIES = 20_000, 300_000, 500
_draw = random.Random(1)
COSTS = [_draw.lognormvariate(-4, 1) for _ in range(KEYS)]
TTLS = [ENTRIES * _draw.choice([1, 4, 1000]) for _ in range(KEYS)]


def zipf() -> list[int]:
    return _draw.choices(range(KEYS), [(key + 1) ** -0.8 for key in range(KEYS)], k=REQUESTS)


def polling() -> list[int]:
    """Each key is requested at a steady period of its own."""
    periods = [_draw.uniform(1, 20) for _ in range(5 * ENTRIES)]
    visits = sorted(
        ((turn + _draw.random() / 10) * period, key)
        for key, period in enumerate(periods)
        for turn in range(1, int(1000 / period))
    )
    return [key for _, key in visits[:REQUESTS]]


def paid(keys: list[int], predictor: Any, *, told: bool) -> float:
    now = 0
    cache = WeightedPredictiveCache(ENTRIES, timer=lambda: now, predictor=predictor, seed=1)
    deadlines: list[tuple[int, int]] = []
    for now, key in enumerate(keys):
        while deadlines and deadlines[0][0] <= now:
            deadline, due = heapq.heappop(deadlines)
            if (due, deadline) in cache.items():
                del cache[due]
        if cache.get(key) is None:
            deadline = now + TTLS[key]
            cache.set(key, deadline, cost=COSTS[key], ttl=TTLS[key] if told else None)
            if not told:
                heapq.heappush(deadlines, (deadline, key))
    return cache.stats().miss_cost


def main() -> None:
    print_header("Traffic", ["Bundled model", "True next arrivals"])
    for name, keys in {"Zipf 0.8": zipf(), "Polling": polling()}.items():
        arrivals = next_arrivals(np.array(keys, np.int32)).tolist()
        predictors = (None, lambda _, now, arrivals=arrivals: arrivals[now])
        ratios = [paid(keys, p, told=True) / paid(keys, p, told=False) for p in predictors]
        print_row(name, [f"{ratio:.3f}" for ratio in ratios])


if __name__ == "__main__":
    main()
