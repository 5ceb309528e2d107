"""The real traces that the miss-cost benchmarks share."""

import argparse
import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from wcache import WeightedPredictiveCache
from wcache_predictor._logs import read_logs
from wcache_predictor._replay import Size, replay_rival
from wcache_predictor._trace import Trace

REQUESTS = 200_000
SHARES = (0.01, 0.05, 0.2)  # cache sizes, as shares of the distinct keys
LEAST_COST = 0.001  # the logs' resolution


@dataclass(frozen=True)
class Case:
    """A trace with one cost for each key, and the model to run it with."""

    name: str
    trace: Trace
    model: Path | None

    @property
    def half(self) -> int:
        """The first half only warms a cache."""
        return len(self.trace) // 2

    def size(self, share: float) -> Size:
        """Room for this share of the distinct keys."""
        return Size(max(int(share * (self.trace.keys.max() + 1)), 50))

    def payments(self, cache: WeightedPredictiveCache[int, bool]) -> Iterator[float]:
        """What each request costs the cache, counting only the second half."""
        rows = zip(self.trace.keys.tolist(), self.trace.costs.tolist(), strict=True)
        for at, (key, cost) in enumerate(rows):
            if missed := cache.get(key) is None:
                cache.set(key, True, cost=cost)
            yield cost if missed and at >= self.half else 0

    def better_gdsf(self, size: Size) -> float:
        """The miss cost of GDSF, with or without counts that outlive eviction."""
        forms = ("GDSF", "GDSF-remembered")
        return min(replay_rival(self.trace, size, f, start=self.half).miss_cost for f in forms)


def trace_parser(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("folder", type=Path, help="holds the traces, as FAMILY-NAME.csv.xz")
    parser.add_argument("--models", type=Path, help="holds FAMILY.json, trained without FAMILY")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="these traces alone")
    return parser


def with_key_costs(trace: Trace, requests: int | None = None) -> Trace:
    """The first `requests` rows, where a key costs the mean of its logged latencies.

    Without latencies the costs are modelled: log-normal, median 10 ms, sigma 1.5.
    """
    keys = trace.keys[:requests]
    if trace.costs is None:
        costs = 0.01 * np.random.default_rng(7).lognormal(0, 1.5, len(trace.names))
    else:
        totals = np.bincount(keys, trace.costs[:requests])
        costs = np.maximum(totals / np.maximum(np.bincount(keys), 1), LEAST_COST)
    return dataclasses.replace(
        trace,
        keys=keys,
        deletes=trace.deletes[:requests],
        times=None,
        sizes=None if trace.sizes is None else trace.sizes[:requests],
        costs=costs[keys],
    )


def name_of(path: Path) -> str:
    return path.name.removesuffix(".csv.xz")


def held_out_model(name: str, models: Path | None) -> Path | None:
    return models and models / f"{name.partition('-')[0]}.json"


def cases(arguments: argparse.Namespace, requests: int | None = REQUESTS) -> Iterator[Case]:
    for path in sorted(arguments.folder.glob("*.csv.xz")):
        name = name_of(path)
        if arguments.only is None or name in arguments.only:
            model = held_out_model(name, arguments.models)
            yield Case(name, with_key_costs(read_logs([path]), requests), model)


def print_row(label: str, cells: list[str]) -> None:
    print(f"| {label} | {' | '.join(cells)} |", flush=True)


def print_header(label: str, cells: list[str]) -> None:
    print_row(label, cells)
    print("|---" * (len(cells) + 1) + "|")
