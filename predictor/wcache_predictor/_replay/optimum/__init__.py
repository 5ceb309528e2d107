"""The least that a cache which knew the future would pay.

The problem is the one that every `Policy` faces: the cache starts empty, a miss costs what its row
says, and the missed value must be stored if it can fit at all. A cache allowed to bypass could pay
less; none of those replayed here does.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from wcache_predictor._replay.optimum.clairvoyant import Clairvoyant
from wcache_predictor._replay.optimum.flow import best_intervals
from wcache_predictor._replay.optimum.lower_bound import lower_bound
from wcache_predictor._replay.optimum.packing import Packing, as_packing
from wcache_predictor._replay.optimum.prices import find_rents
from wcache_predictor._replay.optimum.search import search_best_hits
from wcache_predictor._replay.simulator import Outcome, find_hits, tally
from wcache_predictor._replay.size import Size
from wcache_predictor._replay.workload import Progress, Workload, no_progress
from wcache_predictor._trace import Trace

_K = TypeVar("_K", bound=Hashable)
_MOST_EXACT_POINTS = 150_000
_ROUNDING = 1e-12  # of the cost of missing everything


@dataclass(frozen=True, slots=True, kw_only=True)
class Optimum:
    """The optimum lies between `lower_bound` and the miss cost of `schedule`."""

    lower_bound: float
    schedule: Outcome

    @property
    def exact(self) -> bool:
        return self.lower_bound == self.schedule.miss_cost


def find_optimum(workload: Workload, progress: Progress = no_progress) -> Optimum:
    """Return the exact optimum where that is quick, and otherwise bounds on it."""
    hits = _quick_best_hits(workload, progress)
    if hits is None:
        return bound_optimum(workload, progress)
    schedule = tally(hits, workload)
    return Optimum(lower_bound=schedule.miss_cost, schedule=schedule)


def bound_optimum(workload: Workload, progress: Progress = no_progress) -> Optimum:
    """Return a proven lower bound and a feasible schedule, in time linear in the log."""
    packing = as_packing(workload)
    rents = find_rents(packing, lambda done: progress(0.6 * done))[packing.points_before]
    policy = Clairvoyant(workload, workload.costs, rents)
    schedule = tally(find_hits(policy, workload, lambda done: progress(0.6 + 0.2 * done)), workload)
    bound = max(
        lower_bound(workload, rents, lambda done: progress(0.8 + 0.2 * done)),
        schedule.miss_cost - schedule.avoidable_miss_cost,
    )
    if abs(schedule.miss_cost - bound) <= _ROUNDING * workload.costs.sum():
        bound = schedule.miss_cost
    return Optimum(lower_bound=bound, schedule=schedule)


def exact_optimum(requests: Sequence[_K], costs: Mapping[_K, float], slots: int) -> float:
    """The paper's OPT: pages of one size, each loaded when requested, into an empty cache."""
    numbers = {key: number for number, key in enumerate(dict.fromkeys(requests))}
    trace = Trace(
        names=[str(key) for key in numbers],
        keys=np.array([numbers[key] for key in requests], np.int32),
        deletes=np.zeros(len(requests), np.bool_),
        costs=np.array([costs[key] for key in requests], np.float64),
    )
    workload = Workload(trace, Size(slots))
    return tally(_hits_by_flow(workload, as_packing(workload), no_progress), workload).miss_cost


def _quick_best_hits(workload: Workload, progress: Progress) -> NDArray[np.bool_] | None:
    lookups = ~workload.trace.deletes
    sizes = np.unique(workload.sizes[lookups])
    if len(sizes) != 1 or sizes[0] > workload.capacity:
        return search_best_hits(workload)
    workload = Workload(workload.trace, Size(workload.capacity // int(sizes[0])))
    if len(np.unique(workload.costs[workload.repeats])) <= 1:
        rows = np.arange(len(lookups), dtype=np.float64)
        belady = Clairvoyant(workload, savings=np.zeros(len(rows)), rents=rows)
        return find_hits(belady, workload, progress)
    packing = as_packing(workload)
    if len(packing.room) > _MOST_EXACT_POINTS:
        return None
    return _hits_by_flow(workload, packing, progress)


def _hits_by_flow(workload: Workload, packing: Packing, progress: Progress) -> NDArray[np.bool_]:
    kept = best_intervals(packing, find_rents(packing, lambda done: progress(0.5 * done)))
    planned = np.zeros(len(workload.trace))
    planned[packing.free_rows] = planned[packing.rows[kept]] = 1
    # Replaying the plan adds the hits that save nothing, where they come for free.
    return find_hits(Clairvoyant(workload, planned, rents=np.zeros(len(planned))), workload)
