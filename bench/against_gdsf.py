"""Miss cost as a ratio to the better GDSF's, for each trace and cache size.

    python -m bench.against_gdsf TRACES_FOLDER [--models DIR]

A trace that logs sizes is also run in bytes, where a key keeps the first size logged for it.
"""

import dataclasses
import statistics
from collections.abc import Iterator

import numpy as np

from bench.traces import SHARES, Case, cases, print_header, print_row, trace_parser
from wcache_predictor._replay import Size, replay_cache


def forms(case: Case) -> Iterator[tuple[Case, list[Size]]]:
    yield case, [case.size(share) for share in SHARES]
    if case.trace.sizes is not None:
        _, firsts, numbers = np.unique(case.trace.keys, return_index=True, return_inverse=True)
        sizes = np.maximum(case.trace.sizes[firsts], 1)
        sized = dataclasses.replace(case.trace, sizes=sizes[numbers])
        capacities = [Size(int(share * sizes.sum()), in_bytes=True) for share in SHARES]
        yield Case(f"{case.name}, in bytes", sized, case.model), capacities


def ratio(case: Case, size: Size) -> float:
    ours = replay_cache(case.trace, size, model=case.model, start=case.half)
    return ours.miss_cost / case.better_gdsf(size)


def main() -> None:
    ratios: list[float] = []
    print_header("Trace", [f"{share:.0%}" for share in SHARES])
    for whole in cases(trace_parser(__doc__).parse_args()):
        for case, sizes in forms(whole):
            ratios += [ratio(case, size) for size in sizes]
            print_row(case.name, [f"{each:.3f}" for each in ratios[-len(sizes) :]])
    print(f"\nGeometric mean {statistics.geometric_mean(ratios):.3f}, worst {max(ratios):.3f}")


if __name__ == "__main__":
    main()
