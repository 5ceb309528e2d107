"""What a model trained on 100,000 requests gains on the requests after them.

    python bench/training_gain.py TRACES --models MODELS

Each figure is a miss cost as a share of the bundled model's. With --models, the bundled model's
place is taken by one that never saw the trace's family.
"""

import tempfile
from pathlib import Path
from unittest import mock

from traces import Case, cases, print_header, print_row, trace_parser

from wcache._model import bundled_model, read_model
from wcache_predictor._replay import replay_cache
from wcache_predictor._training import candidates, contest
from wcache_predictor._training.result import BUNDLED

SEEN, FEWEST_LATER = 100_000, 25_000
SHARE = 0.05  # the cache's size, as a share of the distinct keys


def measure(case: Case) -> list[str]:
    start, size = read_model(case.model) if case.model else bundled_model(), case.size(SHARE)
    with (
        mock.patch.object(contest, "bundled_model", lambda: start),
        mock.patch.object(candidates, "bundled_model", lambda: start),
    ):
        model, result = contest.hold_contest(case.trace.select(slice(SEEN)), size)
    if result.chosen == BUNDLED:
        return ["no", "-", "-"]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.json")
        path.write_text(model.to_json())
        new, old = (
            replay_cache(case.trace, size, model=each, start=SEEN).miss_cost
            for each in (path, case.model)
        )
    held_back = result.miss_costs[result.chosen] / result.miss_costs[BUNDLED]
    return ["yes", f"{held_back:.3f}", f"{new / old:.3f}"]


def main() -> None:
    arguments = trace_parser(__doc__).parse_args()
    print_header("Trace", ["New model", "Held-back part", "Later requests"])
    for case in cases(arguments):
        if len(case.trace) >= SEEN + FEWEST_LATER:
            print_row(case.name, measure(case))


if __name__ == "__main__":
    main()
