"""Fits the candidates on a log's first part, and judges them by replaying its last."""

from collections.abc import Callable
from dataclasses import replace

from wcache._errors import InputError
from wcache._model import Model, bundled_model
from wcache_predictor._replay import RIVALS, Size, default_size
from wcache_predictor._replay.simulation.real_cache import CacheOptions, RealCache
from wcache_predictor._replay.simulation.simulator import Policy, find_hits, tally
from wcache_predictor._replay.simulation.workload import Progress, Workload, no_progress
from wcache_predictor._trace import Trace
from wcache_predictor._training.candidates import MOST_CANDIDATES, candidates
from wcache_predictor._training.fit import fit
from wcache_predictor._training.result import BUNDLED, TrainingResult
from wcache_predictor._training.sample import sample_rows

_RIVAL_NAMES = ("GDSF", "LRU")
STEPS = MOST_CANDIDATES + 1 + len(_RIVAL_NAMES)

FEWEST_REQUESTS = 1000
_FEWEST_RETURNS = 100  # in the training rows
# The work is bounded in units of a stretch of the log: this many requests, or more for a large
# cache. At most one stretch is held back, two warm the cache, and sixteen are sampled for the fit.
SHORTEST_STRETCH = 100_000
_STRETCH_PER_ENTRY = 3
_PROBE_ROWS = 200_000
_MOST_ENTRIES = 1 << 22  # as the engine bounds it in a cache that is not full


def hold_contest(
    trace: Trace, size: Size | None, begin: Callable[[str], Progress] = lambda _: no_progress
) -> tuple[Model, TrainingResult]:
    """Return the winner and the scores. `begin` is called with the name of each of the `STEPS`."""
    requests = _count_requests(trace)
    if requests < FEWEST_REQUESTS:
        raise InputError(
            f"the log is too short to learn from: training needs {FEWEST_REQUESTS:,} requests, and "
            f"it has {requests:,}. Until there are more, the bundled model works without training"
        )
    size = size or default_size(trace)
    entries = _entries_held(_part(trace, 0, _row_from_end(trace, requests // 4)), size)
    stretch = max(SHORTEST_STRETCH, int(_STRETCH_PER_ENTRY * entries))
    held_back = min(requests // 4, stretch)
    cut = _row_from_end(trace, held_back)
    seen = _part(trace, max(cut - 16 * stretch, 0), cut)
    rows = sample_rows(seen, entries, size.in_bytes)
    if rows.returned.sum() < _FEWEST_RETURNS:
        raise InputError(
            "the log is too short to learn from: hardly any key in it is requested twice. "
            "Use a longer log, or check with `wcache convert` that the keys are read rightly"
        )

    warm_from = max(cut - 2 * stretch, 0)
    workload = Workload(_part(trace, warm_from, len(trace)), size)

    def miss_cost(name: str, policy: Policy) -> float:
        return tally(find_hits(policy, workload, begin(name)), workload, cut - warm_from).miss_cost

    trained_on = _count_requests(seen)
    models = {BUNDLED: bundled_model()}  # first, so that it wins a tie
    costs = {BUNDLED: miss_cost(BUNDLED, _cache_with(bundled_model(), workload))}
    for name, features, start in candidates(rows):
        about = f"Trained on {trained_on:,} requests for a cache of {size}: {name}."
        models[name] = fit(rows, features, about, start)
        costs[name] = miss_cost(name, _cache_with(models[name], workload))
    chosen = min(costs, key=costs.__getitem__)
    costs |= {name: miss_cost(name, RIVALS[name](size.amount)) for name in _RIVAL_NAMES}
    return models[chosen], TrainingResult(
        chosen=chosen,
        miss_costs=costs,
        cost_unit="misses" if trace.costs is None else "s",
        size=str(size),
        trained_on=trained_on,
        held_back=held_back,
        notes=trace.notes,
    )


def _count_requests(trace: Trace) -> int:
    return len(trace) - int(trace.deletes.sum())


def _row_from_end(trace: Trace, requests: int) -> int:
    """The row at which the last `requests` begin. Deletes are rows, but no requests."""
    return int((~trace.deletes).nonzero()[0][-requests])


def _part(trace: Trace, start: int, stop: int) -> Trace:
    rows = slice(start, stop)
    return replace(
        trace,
        keys=trace.keys[rows],
        deletes=trace.deletes[rows],
        times=None,
        sizes=None if trace.sizes is None else trace.sizes[rows],
        costs=None if trace.costs is None else trace.costs[rows],
    )


def _cache_with(model: Model, workload: Workload) -> RealCache:
    policy = RealCache(workload, CacheOptions(None, "trustful", 0))
    policy.cache._use_model(model.forest)
    return policy


def _entries_held(trace: Trace, size: Size) -> float:
    """The engine's unit of time. With bytes it takes a replay, because small values stay longer."""
    entries: float = size.amount
    if size.in_bytes:
        workload = Workload(_part(trace, max(len(trace) - _PROBE_ROWS, 0), len(trace)), size)
        probe = _cache_with(bundled_model(), workload)
        find_hits(probe, workload)
        entries *= len(probe.cache) / (probe.cache.currsize or 1)
    return min(entries, _MOST_ENTRIES)
