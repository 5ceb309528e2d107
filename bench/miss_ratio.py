"""Miss ratio with equal costs on whole traces, beside libCacheSim's learned and classic policies.

    python -m bench.miss_ratio TRACES_FOLDER [--models DIR]

Needs the `libcachesim` package, which is under the GPL and so in none of the project's extras.
Each cache holds 5% of the trace's keys, and the first half of the trace only warms it.
"""

import dataclasses
import statistics

import libcachesim

from bench.traces import Case, cases, print_header, print_row, trace_parser
from wcache_predictor._replay import replay_cache

SHARE = 0.05
FEWEST_REQUESTS = 200_000  # the learned rivals need half of that to start
RIVALS = {
    "LRB": libcachesim.LRB,
    "3L-Cache": libcachesim.ThreeLCache,
    "S3-FIFO": libcachesim.S3FIFO,
    "ARC": libcachesim.ARC,
    "LRU": libcachesim.LRU,
}


def rival_miss_ratio(name: str, case: Case) -> float:
    cache = RIVALS[name](case.size(SHARE).amount, hashpower=20)
    request = libcachesim.Request()
    misses = 0
    for at, key in enumerate(case.trace.keys.tolist()):
        request.obj_id, request.clock_time = key + 1, at
        misses += not cache.get(request) and at >= case.half
    return misses / (len(case.trace) - case.half)


def main() -> None:
    rows = []
    print_header("Trace", ["wcache", *RIVALS])
    for case in cases(trace_parser(__doc__).parse_args(), None):
        if len(case.trace) < FEWEST_REQUESTS:
            continue
        equal_costs = dataclasses.replace(case.trace, costs=None)
        ours = replay_cache(equal_costs, case.size(SHARE), model=case.model, start=case.half)
        rows.append([1 - ours.hit_ratio, *(rival_miss_ratio(name, case) for name in RIVALS)])
        print_row(case.name, [f"{ratio:.4f}" for ratio in rows[-1]])
    to_lru = zip(*([ratio / row[-1] for ratio in row] for row in rows), strict=True)
    print_row("Mean ratio to LRU", [f"{statistics.geometric_mean(each):.3f}" for each in to_lru])


if __name__ == "__main__":
    main()
