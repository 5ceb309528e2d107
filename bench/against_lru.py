"""A search for programs on which the cache pays more than LRU.

    python -m bench.against_lru

The programs are those of the property test, with more seeds. Their costs are modelled.
"""

import statistics

from bench.traces import print_header, print_row
from tests.cache.phases import both, paid, program, promised

PROGRAMS = {4: 1000, 16: 1000, 128: 300, 1000: 40, 5000: 8}  # by entries; each also runs in bytes


def run(seed: int, entries: int, sized: bool) -> tuple[float, bool]:
    requests = list(program(seed, entries, sized))
    ours, lru = (paid(cache, requests) for cache in both(entries, sized))
    return ours / lru, ours > promised(lru, requests, entries)


def main() -> None:
    print_header("Entries", ["Programs", "Mean, x LRU", "Worst", "Over 1.15", "Over the promise"])
    for entries, count in PROGRAMS.items():
        runs = [run(seed, entries, sized) for seed in range(count) for sized in (False, True)]
        ratios, broken = zip(*runs, strict=True)
        means = f"{statistics.geometric_mean(ratios):.2f}", f"{max(ratios):.2f}"
        counts = sum(ratio > 1.15 for ratio in ratios), sum(broken)
        print_row(f"{entries:,}", [f"{len(runs):,}", *means, *map(str, counts)])


if __name__ == "__main__":
    main()
