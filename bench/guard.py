"""The default policy's miss cost under useless predictions, as a ratio to plain GDSF's.

    python -m bench.guard TRACES_FOLDER

Each cell is the worst of caches of 1%, 5% and 20% of the trace's keys.
"""

import random
from typing import Any

from bench.traces import SHARES, Case, cases, print_header, print_row, trace_parser
from wcache import WeightedPredictiveCache
from wcache_predictor._replay import replay_rival
from wcache_predictor._training.rows import next_arrivals


def run(case: Case, share: float, predictor: Any) -> float:
    cache = WeightedPredictiveCache(case.size(share).amount, predictor=predictor, seed=1)
    return sum(case.payments(cache))


def useless_predictors(case: Case) -> list[Any]:
    arrivals, length = next_arrivals(case.trace.keys).tolist(), len(case.trace)
    draw = random.Random(1)
    return [
        lambda _, now: 2 * length - arrivals[now],
        lambda _, now: now + draw.randrange(length),
        lambda _, now: length,
    ]


def main() -> None:
    print_header("Trace", ["Reversed", "Random", "Constant"])
    for case in cases(trace_parser(__doc__).parse_args()):
        gdsf = {
            share: replay_rival(case.trace, case.size(share), "GDSF", start=case.half).miss_cost
            for share in SHARES
        }
        worst = [
            max(run(case, share, predictor) / gdsf[share] for share in SHARES)
            for predictor in useless_predictors(case)
        ]
        print_row(case.name, [f"{ratio:.3f}" for ratio in worst])


if __name__ == "__main__":
    main()
