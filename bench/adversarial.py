"""Each policy's miss cost over the exact optimum's, on generated sequences that are meant to hurt.

    python bench/adversarial.py [--svg docs/adversarial.svg]

Costs are modelled. First requests, which every cache pays for, are left out of both sides.
"""

import argparse
import math
import random
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

from wcache import WeightedPredictiveCache, _core
from wcache_predictor._replay import exact_optimum
from wcache_predictor._replay.report.charts import round_ticks

Weights = dict[int, float]
SEEDS = range(3)
SHADOWS = {"price split alone": 4, "blend": 1}  # their flags in wcache/engine/ranking/node.pxi
COLOURS = dict(
    zip(
        [*_core.POLICIES, *SHADOWS],
        ["#0072b2", "#009e73", "#d55e00", "#56b4e9", "#e69f00", "#000", "#cc79a7"],
        strict=True,
    )
)
WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM = 640, 230, 45, 450, 35, 185  # of one panel


@dataclass(frozen=True)
class Panel:
    title: str
    axis: str
    labels: list[str]
    lines: dict[str, list[float]]  # a ratio for each label


def arrivals(requests: list[int]) -> list[float]:
    times = [math.inf] * len(requests)
    upcoming: dict[int, int] = {}
    for now in reversed(range(len(requests))):
        times[now] = upcoming.get(requests[now], math.inf)
        upcoming[requests[now]] = now
    return times


def avoidable(cost: float, requests: list[int], weights: Weights) -> float:
    return cost - sum(weights[page] for page in set(requests))


def ratios(
    requests: list[int], weights: Weights, slots: int, predictions: list[float], best: float
) -> Iterator[float]:
    """For each policy, the mean over the seeds. `best` is the optimum's avoidable cost."""

    def cost(policy: str, seed: int) -> float:
        cache = WeightedPredictiveCache[int, bool](
            slots, predictor=lambda _, now: predictions[now], policy=policy, seed=seed
        )
        for page in requests:
            if cache.get(page) is None:
                cache.set(page, True, cost=weights[page])
        return avoidable(cache.stats().miss_cost, requests, weights)

    for policy in _core.POLICIES:
        yield fmean(cost(policy, seed) for seed in SEEDS) / best


def least(requests: list[int], weights: Weights, slots: int) -> float:
    return avoidable(exact_optimum(requests, weights, slots), requests, weights)


def by_name(names: list[str], rows: list[list[float]]) -> dict[str, list[float]]:
    return {name: [row[at] for row in rows] for at, name in enumerate(names)}


def chase(weights: Weights, length: int) -> list[int]:
    """One page per weight, one slot too few, and always the page that water-filling lacks."""
    requests, levels = list(weights), dict(weights)
    while len(requests) < length:
        held = [page for page in weights if page != requests[-1]]
        victim = min(held, key=levels.__getitem__)
        levels |= {page: levels[page] - levels[victim] for page in held}
        levels[victim] = weights[victim]
        requests.append(victim)
    return [*requests, *weights]  # or the optimum would drop a heavy page for free


def run_chase() -> Panel:
    """Class i gives up its page once in about 8**i requests, so the heaviest never take part."""
    counts, rows = range(2, 17), []
    for count in counts:
        weights = {page: 8.0**page for page in range(count)}
        requests = chase(weights, min(max(4 * 8**count, 2000), 20_000))
        best = least(requests, weights, count - 1)
        rows.append(list(ratios(requests, weights, count - 1, arrivals(requests), best)))
    return Panel(
        "The chase, with true predictions",
        "weight classes, l",
        [str(count) for count in counts],
        by_name(list(_core.POLICIES), rows),
    )


def run_noise() -> Panel:
    """Zipf requests over four classes. Each true wait is multiplied by a log-normal factor."""
    rng, pages, slots = random.Random(1), range(400), 100
    weights = {page: 8.0 ** (page % 4) for page in pages}
    requests = rng.choices(pages, [(page + 1) ** -0.9 for page in pages], k=40_000)
    truth, best = arrivals(requests), least(requests, weights, slots)
    cases = {
        str(sigma): [
            now + (at - now) * rng.lognormvariate(0, sigma) for now, at in enumerate(truth)
        ]
        for sigma in (0, 0.5, 1, 2, 4, 8)
    }
    cases["reversed"] = [3 * len(truth) - at for at in truth]
    rows = [list(ratios(requests, weights, slots, each, best)) for each in cases.values()]
    return Panel(
        "Growing prediction noise",
        "standard deviation of the log of the predicted wait",
        list(cases),
        by_name(list(_core.POLICIES), rows),
    )


def run_trap(rounds: int = 160) -> Panel:
    """A heavy page is always far off, and two light ones briefly want both slots.

    The price split gives up the heavy page in every round, to save one light miss.
    """
    weights, one_round = {0: 64.0, 1: 1.0, 2: 1.0}, [0, 1, 2, 1, 2, *[2] * 195]
    requests = one_round * rounds
    truth = arrivals(requests)
    cache = WeightedPredictiveCache[int, bool](2, predictor=lambda _, now: truth[now], seed=0)
    paid, rows = dict.fromkeys(SHADOWS, 0.0), []
    marks = [rounds * eighth // 8 for eighth in range(1, 9)]
    for now, page in enumerate(requests):
        if now == 0 or page != requests[now - 1]:  # every cache holds the latest page
            nodes = _core.inspect(cache)["nodes"].values()
            flags = {node["fingerprint"]: node["flags"] for node in nodes}
            for name, flag in SHADOWS.items():
                paid[name] += weights[page] * (not flags.get(_core.key_fingerprint(page), 0) & flag)
        if cache.get(page) is None:
            cache.set(page, True, cost=weights[page])
        if (now + 1) / len(one_round) in marks:
            best = least(requests[: now + 1], weights, 2)
            costs = [*paid.values(), cache.stats().miss_cost]
            rows.append([avoidable(cost, requests, weights) / best for cost in costs])
    return Panel(
        "The price split's trap, with true predictions",
        "rounds so far",
        [str(mark) for mark in marks],
        by_name([*SHADOWS, "trustful"], rows),
    )


def draw(panel: Panel) -> Iterator[str]:
    ticks = round_ticks(0, max(max(values) for values in panel.lines.values()))
    lefts = [
        LEFT + (RIGHT - LEFT) * at / (len(panel.labels) - 1) for at in range(len(panel.labels))
    ]

    def top(ratio: float) -> str:
        return f"{BOTTOM - (BOTTOM - TOP) * ratio / ticks[-1][0]:.1f}"

    yield f'<text x="10" y="20" font-weight="bold">{panel.title}: miss cost / optimum</text>'
    for ratio, label in ticks:
        yield f'<path d="M{LEFT} {top(ratio)}H{RIGHT}" stroke="#ddd"/>'
        yield f'<text x="{LEFT - 8}" y="{top(ratio)}" dy="4" text-anchor="end">{label}</text>'
    for left, label in zip(lefts, panel.labels, strict=True):
        yield f'<text x="{left:.0f}" y="{BOTTOM + 16}" text-anchor="middle">{label}</text>'
    yield f'<text x="{RIGHT / 2 + 20}" y="{BOTTOM + 34}" text-anchor="middle">{panel.axis}</text>'
    for row, (name, values) in enumerate(panel.lines.items()):
        points = " ".join(f"{x:.0f},{top(y)}" for x, y in zip(lefts, values, strict=True))
        line = f"M{points}M{RIGHT + 20} {TOP + 18 * row}h20"  # the second stroke is the legend's
        dashes = "5" if row >= len(panel.lines) / 2 else "none"  # so that a line beneath shows
        stroke = f'stroke="{COLOURS[name]}" stroke-width="2" stroke-dasharray="{dashes}"'
        yield f'<path d="{line}" fill="none" {stroke}/>'
        yield f'<text x="{RIGHT + 46}" y="{TOP + 18 * row + 4}">{name}</text>'


def plot(panels: list[Panel]) -> str:
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{HEIGHT * len(panels)}"'
        ' font-family="sans-serif" font-size="12">',
        '<rect width="100%" height="100%" fill="#fff"/>',
    ]
    for at, panel in enumerate(panels):
        parts += [f'<g transform="translate(0 {at * HEIGHT})">', *draw(panel), "</g>"]
    return "\n".join([*parts, "</svg>\n"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--svg", type=Path, help="where to write the plot")
    svg, panels = parser.parse_args().svg, []
    for run in (run_chase, run_noise, run_trap):
        panels.append(panel := run())
        print(f"\n{panel.title}, by {panel.axis}")
        print(" " * 20, *(f"{label:>5}" for label in panel.labels))
        for name, values in panel.lines.items():
            print(f"{name:20}", *(f"{value:5.2f}" for value in values), flush=True)
    if svg:
        svg.write_text(plot(panels))


if __name__ == "__main__":
    main()
