"""How long the offline optimum takes, and how far apart its bounds are.

    python bench/optimum.py TRACE...

Each trace is solved at the default size, in entries and, if it has sizes, in bytes. One without
latencies gets modelled costs: one per key, log-normal, median 10 ms, sigma 1.5.
"""

import argparse
import dataclasses
import time
from pathlib import Path

import numpy as np

from wcache_predictor._logs import add_log_arguments, read_from_arguments
from wcache_predictor._replay import default_size, replay_rival
from wcache_predictor._replay.optimum import find_optimum
from wcache_predictor._replay.simulation.workload import Workload
from wcache_predictor._trace import Trace


def read(path: Path) -> Trace:
    parser = argparse.ArgumentParser()
    add_log_arguments(parser)
    trace = read_from_arguments(parser.parse_args([str(path)]))
    if trace.costs is not None:
        return trace
    costs = 0.01 * np.random.default_rng(7).lognormal(0, 1.5, len(trace.names))
    return dataclasses.replace(trace, costs=costs[trace.keys])


def measure(name: str, trace: Trace) -> None:
    size = default_size(trace)
    began = time.process_time()
    optimum = find_optimum(Workload(trace, size))
    solved = time.process_time()
    replay_rival(trace, size, "GDSF")
    to_gdsf = (solved - began) / (time.process_time() - solved)
    gap = optimum.schedule.miss_cost - optimum.lower_bound
    verdict = "exact" if optimum.exact else f"gap {gap / optimum.schedule.avoidable_miss_cost:.2%}"
    print(
        f"{name:28} {len(trace):9,} rows {size!s:>15} {verdict:>10} "
        f"{solved - began:5.1f} s, {to_gdsf:4.1f} x a GDSF replay",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("traces", nargs="+", type=Path, metavar="TRACE")
    for path in parser.parse_args().traces:
        name, trace = path.name.partition(".")[0], read(path)
        measure(name, dataclasses.replace(trace, sizes=None))
        if trace.sizes is not None:
            measure(name, trace)


if __name__ == "__main__":
    main()
