"""Calls a second from several threads, beside `functools.lru_cache` in the same run.

    python -m bench.threads

It is meant for free-threaded Python on an idle machine. Keys follow Zipf 0.9. With "all hits" they
fill half the cache, and "under pressure" they are ten times as many as it holds. Rates are in
millions, by the wall clock, and are the best of several rounds. Processes share nothing, so they
show how far the machine's own cores scale.
"""

import functools
import logging
import multiprocessing
import os
import random
import sys
import time
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

from wcache import WeightedPredictiveCache, cached

SIZE, CALLS, ROUNDS = 1_000, 300_000, 7
WORKERS = os.cpu_count() or 1
PREPARATION_SECONDS = 0.2

Call = Callable[[int], Any]


def mapping() -> Call:
    cache: WeightedPredictiveCache[int, int] = WeightedPredictiveCache(SIZE)

    def call(key: int) -> None:
        if cache.get(key) is None:
            cache.set(key, key, cost=1 + key % 50)

    return call


MAKERS: dict[str, Callable[[], Call]] = {
    "functools.lru_cache": lambda: functools.lru_cache(SIZE)(lambda key: [key]),
    "wcache.cached": lambda: cached(maxsize=SIZE)(lambda key: [key]),
    "memoize, in bytes": lambda: WeightedPredictiveCache("500kB").memoize(lambda key: [key]),
    "the mapping, with costs": mapping,
}


def work(cache: str | Call, universe: int, start: float, seed: int) -> float:
    """Return when it had finished. `cache` is the name of one to make, or one to share."""
    logging.disable()  # wcache rightly warns that these functions are not worth caching
    weights = [rank**-0.9 for rank in range(1, universe + 1)]
    keys = random.Random(seed).choices(range(1000, 1000 + universe), weights, k=CALLS)
    call = MAKERS[cache]() if isinstance(cache, str) else cache
    time.sleep(max(start - time.time(), 0))
    for key in keys:
        call(key)
    return time.time()


def rate(pool: Executor, workers: int, cache: str | Call, universe: int) -> float:
    start = time.time() + PREPARATION_SECONDS
    ends = pool.map(functools.partial(work, cache, universe, start), range(workers))
    return workers * CALLS / (max(ends) - start) / 1e6


def best_rates(threads: Executor, processes: Executor, name: str, universe: int) -> list[float]:
    rounds = [
        (
            rate(threads, 1, name, universe),
            rate(processes, WORKERS, name, universe),
            rate(threads, WORKERS, name, universe),
            rate(threads, WORKERS, MAKERS[name](), universe),
        )
        for _ in range(ROUNDS)
    ]
    return [max(column) for column in zip(*rounds, strict=True)]


def main() -> None:
    has_lock = getattr(sys, "_is_gil_enabled", lambda: True)()
    print(f"{WORKERS} threads, {'with' if has_lock else 'without'} the interpreter lock\n")
    columns = ["One thread", "Processes", "Threads, a cache each", "Threads, one cache"]
    print("| Workload | Cache |", " | ".join(columns), "|\n" + "|---" * 6 + "|")
    with (
        ThreadPoolExecutor(WORKERS) as threads,
        ProcessPoolExecutor(WORKERS, multiprocessing.get_context("spawn")) as processes,
    ):
        for workload, universe in (("all hits", SIZE // 2), ("under pressure", 10 * SIZE)):
            for name in MAKERS:
                rates = " | ".join(
                    f"{x:.1f}" for x in best_rates(threads, processes, name, universe)
                )
                print(f"| {workload} | {name} | {rates} |", flush=True)


if __name__ == "__main__":
    main()
