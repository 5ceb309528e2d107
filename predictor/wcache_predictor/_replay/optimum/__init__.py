"""The least that a cache which knew the future would pay.

The problem is the one that every `Policy` faces: the cache starts empty, a miss costs what its row
says, and the missed value must be stored if it can fit at all. Where entries expire, or a policy
may decline a value, only bounds are sought.
"""

import math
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
from wcache_predictor._replay.simulation.simulator import Outcome, find_hits, tally
from wcache_predictor._replay.simulation.size import Size
from wcache_predictor._replay.simulation.workload import Progress, Workload, no_progress
from wcache_predictor._trace import Trace

_K = TypeVar("_K", bound=Hashable)
_MOST_EXACT_POINTS = 150_000
_MOST_EXACT_WORK = 7_000_000  # points x rounds; not seconds, so that a run repeats
_ROUNDING = 1e-12


@dataclass(frozen=True, slots=True, kw_only=True)
class Optimum:
    """The optimum lies between `lower_bound` and the miss cost of `schedule`."""

    lower_bound: float
    schedule: Outcome
    avoidable_lower_bound: float

    @property
    def exact(self) -> bool:
        return self.lower_bound == self.schedule.miss_cost


def find_optimum(workload: Workload, progress: Progress = no_progress) -> Optimum:
    """Return the exact optimum where that is quick, and otherwise bounds on it."""
    if workload.deadlines is not None or workload.may_decline:
        return bound_optimum(workload, progress)
    sizes = np.unique(workload.sizes[~workload.trace.deletes])
    if len(sizes) != 1 or sizes[0] > workload.capacity:
        hits = search_best_hits(workload)
        return bound_optimum(workload, progress) if hits is None else _solved(hits, workload)

    workload = Workload(workload.log, Size(workload.capacity // int(sizes[0])))
    if len(np.unique(workload.costs[workload.repeats])) <= 1:
        rows = np.arange(len(workload.trace), dtype=np.float64)
        belady = Clairvoyant(workload, savings=np.zeros(len(rows)), rents=rows)
        return _solved(find_hits(belady, workload, progress), workload)

    packing = as_packing(workload)
    points = len(packing.room)
    rents = find_rents(packing, _first_half(progress))
    if points <= _MOST_EXACT_POINTS:
        kept = best_intervals(packing, rents, most_rounds=_MOST_EXACT_WORK / (points + 1))
        if kept is not None:
            return _follow_plan(workload, packing, kept)
    return _bounds(workload, rents[packing.points_before], progress)


def bound_optimum(workload: Workload, progress: Progress = no_progress) -> Optimum:
    """Return a proven lower bound and a feasible schedule, without trying for the optimum."""
    packing = as_packing(workload)
    rents = find_rents(packing, _first_half(progress))
    return _bounds(workload, rents[packing.points_before], progress)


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
    packing = as_packing(workload)
    kept = best_intervals(packing, find_rents(packing, no_progress), most_rounds=math.inf)
    assert kept is not None
    return _follow_plan(workload, packing, kept).lower_bound


def _first_half(progress: Progress) -> Progress:
    return lambda done: progress(done / 2)


def _solved(hits: NDArray[np.bool_], workload: Workload) -> Optimum:
    schedule = tally(hits, workload)
    return Optimum(
        lower_bound=schedule.miss_cost,
        schedule=schedule,
        avoidable_lower_bound=schedule.avoidable_miss_cost,
    )


def _follow_plan(workload: Workload, packing: Packing, kept: NDArray[np.bool_]) -> Optimum:
    planned = np.zeros(len(workload.trace))
    planned[packing.free_rows] = planned[packing.rows[kept]] = 1
    # Replaying the plan adds the hits that save nothing, where they come for free.
    policy = Clairvoyant(workload, planned, rents=np.zeros(len(planned)))
    return _solved(find_hits(policy, workload), workload)


def _bounds(workload: Workload, rents: NDArray[np.float64], progress: Progress) -> Optimum:
    policy = Clairvoyant(workload, workload.costs, rents)
    schedule = tally(find_hits(policy, workload, lambda done: progress(0.5 + done / 2)), workload)
    bound = lower_bound(workload, rents)
    expires = workload.deadlines is not None
    if not expires:
        bound = max(bound, schedule.unavoidable_miss_cost)
    elif rents.any():  # free room gives the least that expiry alone costs
        bound = max(bound, lower_bound(workload, np.zeros(len(rents))))
    if abs(schedule.miss_cost - bound) <= _ROUNDING * schedule.miss_cost:
        bound = schedule.miss_cost
    # With expiry, which misses are unavoidable depends on the policy.
    avoidable = 0.0 if expires else max(0.0, bound - schedule.unavoidable_miss_cost)
    return Optimum(lower_bound=bound, schedule=schedule, avoidable_lower_bound=avoidable)
