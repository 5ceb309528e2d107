"""Miss cost on traces whose costs come from the source, beside LRU and GDSF.

    python -m bench.logged_costs TRACE... [--models DIR]

A miss costs what its own row logged, and a cache learns a cost only by missing.
"""

import argparse
import dataclasses
import statistics
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bench.traces import LEAST_COST, SHARES, Case, held_out_model, name_of, print_header, print_row
from wcache_predictor._logs import read_logs
from wcache_predictor._replay import Size, replay_cache, replay_rival


def forms(path: Path, models: Path | None) -> Iterator[tuple[Case, list[Size]]]:
    name, trace = name_of(path), read_logs([path])
    trace = dataclasses.replace(trace, times=None, costs=np.maximum(trace.costs, LEAST_COST))
    model = held_out_model(name, models)
    # A family with no model of its own is one that the bundled model never saw.
    case = Case(name, trace, model if model and model.exists() else None)
    yield case, [case.size(share) for share in SHARES]
    if trace.sizes is not None:
        total = trace.sizes[np.unique(trace.keys, return_index=True)[1]].sum()
        sizes = [Size(int(share * total), in_bytes=True) for share in SHARES]
        yield dataclasses.replace(case, name=f"{name}, in bytes"), sizes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("traces", type=Path, nargs="+", help="as FAMILY-NAME.csv.xz")
    parser.add_argument("--models", type=Path, help="holds FAMILY.json, trained without FAMILY")
    arguments = parser.parse_args()
    print_header("Trace", [*(f"x LRU, {share:.0%}" for share in SHARES), "x LRU", "x GDSF"])
    for path in arguments.traces:
        for case, sizes in forms(path, arguments.models):
            to_lru, to_gdsf = [], []
            for size in sizes:
                ours = replay_cache(case.trace, size, model=case.model, start=case.half).miss_cost
                lru = replay_rival(case.trace, size, "LRU", start=case.half).miss_cost
                to_lru.append(ours / lru)
                to_gdsf.append(ours / case.better_gdsf(size))
            means = map(statistics.geometric_mean, (to_lru, to_gdsf))
            print_row(case.name, [f"{ratio:.3f}" for ratio in (*to_lru, *means)])


if __name__ == "__main__":
    main()
