"""The slowest single requests at a million entries, from an empty cache on.

    python -m bench.stalls

Each request counts with its better time of two identical runs, which leaves out the machine's own
pauses. The garbage collector is off.
"""

import gc
import time
from array import array
from collections.abc import Iterable, Iterator

import numpy as np

from bench.peers import BASELINE, OURS, PEERS
from bench.speed import load, zipf_keys
from bench.traces import print_header, print_row

ENTRIES = 1_000_000
PERCENTILES = (50, 99, 99.99, 100)


def stamped(keys: Iterable[str], stamps: array) -> Iterator[str]:
    for at, key in enumerate(keys):
        stamps[at] = time.perf_counter_ns()
        yield key


def main() -> None:
    keys = zipf_keys(ENTRIES, 8 * ENTRIES)
    stamps = array("q", bytes(8 * len(keys)))
    gc.disable()
    print_header("Cache", ["Median", "99th percentile", "99.99th", "Maximum"])
    for name in (OURS, BASELINE):
        runs = []
        for _ in range(2):
            PEERS[name](ENTRIES, load)(stamped(keys, stamps))
            runs.append(np.diff(stamps))
        times = np.percentile(np.minimum(*runs), PERCENTILES) / 1000
        print_row(name, [f"{microseconds:,.1f} µs" for microseconds in times])


if __name__ == "__main__":
    main()
