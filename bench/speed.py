"""Time and memory beside other Python caches, as ratios to cachetools' LRU in the same run.

    python -m bench.speed

Time is per look-up, and store after a miss, on Zipf 0.9 keys: the best of three. Memory is the
process's growth while 40 cachefuls of new keys pass through 100,000 entries, and needs Linux.
"""

import math
import multiprocessing
import os
import random
import time
from collections.abc import Hashable
from pathlib import Path

from bench.peers import BASELINE, PEERS
from bench.traces import print_header, print_row

SIZES = (1_000, 10_000, 500_000)
CHURNED = 100_000
_draw = random.Random(7)
_COSTS = [0.01 * _draw.lognormvariate(0, 1.5) for _ in range(4096)]


def load(key: Hashable) -> float:
    return _COSTS[hash(key) & 4095]


def zipf_keys(entries: int, requests: int) -> list[str]:
    names = [f"key:{rank}" for rank in range(10 * entries)]
    return _draw.choices(names, [(rank + 1) ** -0.9 for rank in range(len(names))], k=requests)


def nanoseconds(entries: int) -> dict[str, float]:
    keys = zipf_keys(entries, max(500_000, 4 * entries))
    best = dict.fromkeys(PEERS, math.inf)
    for _ in range(3):
        for name, make in PEERS.items():
            serve = make(entries, load)
            serve(range(entries))
            start = time.process_time_ns()
            serve(keys)
            best[name] = min(best[name], (time.process_time_ns() - start) / len(keys))
    return best


def resident_bytes() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def bytes_per_entry(name: str) -> float:
    before = resident_bytes()
    serve = PEERS[name](CHURNED, load)
    serve(range(40 * CHURNED))
    return (resident_bytes() - before) / CHURNED


def main() -> None:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as fresh_processes:
        memory = dict(zip(PEERS, fresh_processes.map(bytes_per_entry, PEERS, 1), strict=True))
    columns = [*((nanoseconds(entries), "ns") for entries in SIZES), (memory, "B")]
    print_header("Cache", [*(f"Time, {size:,} entries" for size in SIZES), "Memory per entry"])
    for name in PEERS:
        print_row(name, [f"{c[name] / c[BASELINE]:.2f} ({c[name]:,.0f} {u})" for c, u in columns])


if __name__ == "__main__":
    main()
