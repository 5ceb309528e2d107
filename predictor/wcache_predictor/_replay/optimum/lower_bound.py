"""A lower bound on every policy's miss cost, from any prices for room (Lagrangian relaxation).

Drop the capacity, and charge each key rent for the room it holds. Keys are then independent, so
each one's cheapest mix of misses and rent is easy to find. A real policy would owe no more rent
than a full cache does. Its miss cost is thus at least the keys' total, less a full cache's rent.
"""

import heapq
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from wcache_predictor._replay.optimum.packing import least_sizes
from wcache_predictor._replay.simulation.reuse import repeated_rows
from wcache_predictor._replay.simulation.workload import Workload

_MOST_OPTIONS = 4
_ROUNDED_UP = 1 + 1e-14  # so that rounding in very high rents cannot lift the bound
_Option = tuple[int, float]  # a size that a key may be held at, and what that has cost


def lower_bound(workload: Workload, rents: NDArray[np.float64]) -> float:
    """`rents[row]` is what a unit of room costs over all rows before `row`."""
    keys, sizes = workload.trace.keys, workload.sizes
    earlier, later = repeated_rows(workload.trace)
    fits = sizes <= workload.capacity
    # By row: what a miss comes to, and a unit's rent for having kept the key since its last row.
    misses = workload.costs + np.where(fits, sizes * np.diff(rents), 0)
    waits = np.full(len(keys), math.inf)
    waits[later] = rents[later + 1] - rents[earlier + 1]
    lookups = ~workload.trace.deletes
    # What every policy pays, less the most rent that it could owe.
    rest = workload.unstorable_cost - workload.capacity * float(rents[-1]) * _ROUNDED_UP
    if workload.deadlines is not None or workload.may_decline:
        waits[later] *= least_sizes(workload)[earlier]
        return (
            math.fsum(_paid_when_expiring(workload, np.where(fits, misses, math.inf), waits)) + rest
        )

    paid = np.where(fits, np.minimum(misses, sizes * waits), misses)
    resized = np.flatnonzero(lookups & np.isin(keys, keys[later[sizes[earlier] != sizes[later]]]))
    resized = resized[np.argsort(keys[resized], kind="stable")]
    columns = (column[resized].tolist() for column in (sizes * fits, misses, waits))
    paid[resized] = list(_paid_when_resized(*columns))
    return math.fsum(paid[lookups].tolist()) + rest


def _paid_when_expiring(
    workload: Workload, stores: NDArray[np.float64], waits: NDArray[np.float64]
) -> Iterator[float]:
    """Yield the least that each run of a key's repeats comes to, where a miss sets a deadline.

    By row: what a miss that stores comes to, and the least rent for having kept the key so far.
    """
    trace = workload.trace
    rows = np.flatnonzero(~trace.deletes)
    rows = rows[np.argsort(trace.keys[rows], kind="stable")]
    times = np.zeros(len(trace)) if trace.times is None else trace.times
    deadlines = np.full(len(trace), math.inf) if workload.deadlines is None else workload.deadlines
    passes = np.where(workload.may_decline | np.isinf(stores), workload.costs, math.inf)
    options: list[tuple[float, float]] = []  # a heap of (paid less `rent`, deadline)
    least = rent = 0.0
    columns = (column[rows].data for column in (times, deadlines, stores, passes, waits))
    for time, deadline, store, passing, wait in zip(*columns, strict=True):
        if wait == math.inf:
            yield least
            options, least, rent = [], 0.0, 0.0
        else:
            rent += wait
        heapq.heappush(options, (least + store - rent, deadline))
        while options[0][1] <= time:
            heapq.heappop(options)
        least = min(options[0][0] + rent, least + passing)
    yield least


def _paid_when_resized(
    sizes: list[int], misses: list[float], waits: list[float]
) -> Iterator[float]:
    """Yield what each row adds for keys whose size changes, so that it matters which miss stored.

    Rows come key by key. A size of 0 cannot be stored, and an infinite wait is no repeat.
    """
    options: list[_Option] = []
    least = 0.0
    for size, miss, wait in zip(sizes, misses, waits, strict=True):
        if wait == math.inf:
            options = []
        options = [(room, owed - least + room * wait) for room, owed in options]
        if size:
            options.append((size, miss))
        options = _undominated(options)
        least = min(miss, options[-1][1]) if options else miss
        yield least


def _undominated(options: list[_Option]) -> list[_Option]:
    """Keep the options that are cheaper than every smaller one, from small to large."""
    kept: list[_Option] = []
    for option in sorted(options):
        if not kept or option[1] < kept[-1][1]:
            kept.append(option)
    if len(kept) > _MOST_OPTIONS:
        kept[:2] = [(kept[0][0], kept[1][1])]  # better than both, so the bound still holds
    return kept
