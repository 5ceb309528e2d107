"""A lower bound on every policy's miss cost, from any prices for room (Lagrangian relaxation).

Drop the capacity, and charge each key rent for the room it holds. Keys are then independent, so
each one's cheapest mix of misses and rent is easy to find. A real policy would owe no more rent
than a full cache does. Its miss cost is thus at least the keys' total, less a full cache's rent.
"""

import math

import numpy as np
from numpy.typing import NDArray

from wcache_predictor._replay.workload import Progress, Workload

_MOST_OPTIONS = 4
_ROUNDED_UP = 1 + 1e-14  # so that rounding in very high rents cannot lift the bound
_Options = list[tuple[int, float]]  # sizes a key may be held at, and what each has cost extra


def lower_bound(workload: Workload, rents: NDArray[np.float64], progress: Progress) -> float:
    """`rents[row]` is what a unit of room costs over all rows before `row`."""
    capacity = workload.capacity
    rent_before: list[float] = rents.tolist()
    nothing_held: tuple[float, _Options] = (0.0, [])
    held = [nothing_held] * len(workload.trace.names)
    paid = []
    for row, key, size, cost, is_delete in workload.rows(progress):
        if is_delete:
            held[key] = nothing_held
            continue
        now = rent_before[row + 1]
        since, options = held[key]
        miss = cost + size * (now - rent_before[row]) if size <= capacity else cost
        if len(options) == 1 and options[0][0] == size:  # the usual case, and a quick one
            paid.append(min(miss, size * (now - since) + options[0][1]))
            held[key] = now, [(size, 0.0)]
            continue
        options = [(room, extra + room * (now - since)) for room, extra in options]
        if size <= capacity:
            options.append((size, miss))
        options = _undominated(options)
        least = min(miss, options[-1][1]) if options else miss
        paid.append(least)
        held[key] = now, [(room, owed - least) for room, owed in options]
    return math.fsum(paid) - capacity * rent_before[-1] * _ROUNDED_UP


def _undominated(options: _Options) -> _Options:
    """Keep the options that are cheaper than every smaller one, from small to large."""
    kept: _Options = []
    for option in sorted(options):
        if not kept or option[1] < kept[-1][1]:
            kept.append(option)
    if len(kept) > _MOST_OPTIONS:
        kept[:2] = [(kept[0][0], kept[1][1])]  # better than both, so the bound still holds
    return kept
