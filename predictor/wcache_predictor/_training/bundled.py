"""Rebuilds the bundled model from a folder of traces.

python -m wcache_predictor._training.bundled TRACES_FOLDER -o wcache/bundled-model.json
"""

import argparse
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from wcache_predictor._logs import read_logs
from wcache_predictor._training.fit import TIMING_FEATURES, fit
from wcache_predictor._training.rows import Rows, make_rows, next_arrivals
from wcache_predictor._training.workloads import generated_workloads

LONGEST = 300_000  # requests read of a trace
SAMPLED = 15_000  # of them at each size, so that every trace has the same say
SHARES = (0.004, 0.015, 0.05, 0.2)  # cache sizes, as shares of the distinct keys
FEWEST_KEYS = 8_000  # a trace with fewer is given the sizes of one with this many
GENERATED = "generated"


def rows_at_each_size(keys: NDArray[np.int32], sampled: int) -> Rows:
    arrivals, distinct = next_arrivals(keys), max(len(np.unique(keys)), FEWEST_KEYS)
    draw = np.random.default_rng(1)
    parts = []
    for share in SHARES:
        chosen = draw.random(len(keys)) < sampled / len(keys)
        parts.append(make_rows(keys, arrivals, share * distinct, chosen)[0])
    return Rows.join(parts)


def model_json(sources: dict[str, Rows]) -> str:
    about = f"Trained on: {', '.join(sources)}. The credits are in docs/model.md."
    return fit(Rows.join(list(sources.values())), TIMING_FEATURES, about).to_json()


def main() -> None:
    parser = argparse.ArgumentParser(description="Rebuild the bundled model.")
    parser.add_argument("folder", type=Path, help="holds the traces, as FAMILY-NAME.csv.xz")
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument(
        "--held-out", type=Path, metavar="DIR", help="also write FAMILY.json, fitted without FAMILY"
    )
    arguments = parser.parse_args()
    sources = {
        path.name.removesuffix(".csv.xz"): rows_at_each_size(
            read_logs([path]).keys[:LONGEST], SAMPLED
        )
        for path in sorted(arguments.folder.glob("*.csv.xz"))
    }
    if not sources:
        parser.error(f"{arguments.folder} holds no *.csv.xz")
    families = {name.partition("-")[0] for name in sources}
    sources[GENERATED] = Rows.join(
        [rows_at_each_size(keys, SAMPLED // 2) for keys in generated_workloads()]
    )
    arguments.output.write_text(model_json(sources))
    if arguments.held_out:
        arguments.held_out.mkdir(parents=True, exist_ok=True)
        for family in families:
            others = {n: rows for n, rows in sources.items() if n.partition("-")[0] != family}
            (arguments.held_out / f"{family}.json").write_text(model_json(others))


if __name__ == "__main__":
    main()
