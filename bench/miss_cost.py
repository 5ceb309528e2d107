"""Miss cost on real traces, as a ratio to cachetools' LRU, beside other Python caches and GDSF.

    python -m bench.miss_cost TRACES_FOLDER [--models DIR] [--svg docs/miss-cost.svg]

Each cell is the geometric mean over caches of 1%, 5% and 20% of the trace's keys.
"""

import statistics
from pathlib import Path

from bench.peers import BASELINE, OURS, PEERS
from bench.traces import SHARES, Case, cases, print_header, print_row, trace_parser
from wcache_predictor._replay import Size

GDSF = "GDSF"


def miss_cost(name: str, case: Case, size: Size) -> float:
    if name == GDSF:
        return case.better_gdsf(size)
    keys = case.trace.keys.tolist()
    costs = dict(zip(keys, case.trace.costs.tolist(), strict=True))
    paid = []

    def load(key: int) -> float:
        paid.append(costs[key])
        return costs[key]

    serve = PEERS[name](size.amount, load, **({"predictor": case.model} if name == OURS else {}))
    serve(keys[: case.half])
    paid.clear()
    serve(keys[case.half :])
    return sum(paid)


def draw_chart(means: dict[str, float], path: Path) -> None:
    from matplotlib import pyplot

    pyplot.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "wcache"})
    names = sorted(means, key=means.__getitem__, reverse=True)
    figure, axes = pyplot.subplots(figsize=(7, 2.9), layout="constrained")
    colours = ["#1f6fb2" if name == OURS else "#b4bcc4" for name in names]
    axes.bar_label(
        axes.barh(names, [means[n] for n in names], color=colours), fmt="%.2f", padding=4
    )
    axes.set_title("What misses cost, relative to LRU (lower is better)", loc="left")
    axes.set_xticks([])
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    figure.savefig(path, metadata={"Date": None, "Creator": None})


def main() -> None:
    parser = trace_parser(__doc__)
    parser.add_argument("--svg", type=Path, help="also draw the means")
    arguments = parser.parse_args()
    names = [OURS, GDSF, *(name for name in PEERS if name not in (OURS, BASELINE))]
    columns: dict[str, list[float]] = {name: [] for name in names}
    print_header("Trace", names)
    for case in cases(arguments):
        baselines = {share: miss_cost(BASELINE, case, case.size(share)) for share in SHARES}
        for name, column in columns.items():
            ratios = [miss_cost(name, case, case.size(s)) / baselines[s] for s in SHARES]
            column.append(statistics.geometric_mean(ratios))
        print_row(case.name, [f"{column[-1]:.3f}" for column in columns.values()])
    means = {name: statistics.geometric_mean(column) for name, column in columns.items()}
    print_row("Mean", [f"{mean:.3f}" for mean in means.values()])
    if arguments.svg:
        draw_chart({**means, BASELINE: 1}, arguments.svg)


if __name__ == "__main__":
    main()
