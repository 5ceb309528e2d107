"""Offline caching as a choice among intervals.

A look-up hits exactly when its key was kept since its previous look-up. That interval saves the
look-up's cost, and takes room at each row strictly between the two, next to that row's own value.
The hits of any `Policy` therefore fit this packing, and with equal sizes any choice that fits is
a schedule. Where entries expire that no longer holds, and the packing only suggests prices.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from wcache_predictor._replay.simulation.reuse import total_across
from wcache_predictor._replay.simulation.workload import Workload


@dataclass(frozen=True, slots=True, kw_only=True)
class Packing:
    """The intervals that compete, over the rows ("points") at which they would not all fit."""

    points_before: NDArray[np.intp]  # by row, and one past the last
    room: NDArray[np.float64]  # by point
    starts: NDArray[np.intp]  # an interval covers the points from its start up to its end
    ends: NDArray[np.intp]
    sizes: NDArray[np.float64]
    savings: NDArray[np.float64]
    rows: NDArray[np.intp]  # the look-up that the interval turns into a hit
    free_rows: NDArray[np.intp]  # look-ups whose interval competes with none

    def load(self, kept: NDArray[np.float32]) -> NDArray[np.float64]:
        """The room taken at each point, given the share of each interval that is kept."""
        return total_across(self.starts, self.ends, kept * self.sizes, len(self.room))


def as_packing(workload: Workload) -> Packing:
    capacity, length = workload.capacity, len(workload.trace)
    earlier, later = workload.reuses
    least = least_sizes(workload)
    stores = ~workload.trace.deletes & (workload.sizes <= capacity)
    room = capacity - np.where(stores, least, 0.0)

    useful = np.flatnonzero((least[earlier] <= capacity) & (workload.costs[later] > 0))
    useful = useful[np.argsort(later[useful])]  # neighbours in time are neighbours in memory
    earlier, later = earlier[useful], later[useful]
    crowded = total_across(earlier + 1, later, least[earlier], length) > room
    points_before = np.concatenate(([0], np.cumsum(crowded)))
    starts, ends = points_before[earlier + 1], points_before[later]
    competes = starts < ends
    return Packing(
        points_before=points_before,
        room=room[crowded],
        starts=starts[competes],
        ends=ends[competes],
        sizes=least[earlier[competes]],
        savings=workload.costs[later[competes]],
        rows=later[competes],
        free_rows=later[~competes],
    )


def least_sizes(workload: Workload) -> NDArray[np.float64]:
    """The least room that each row's key can hold after that row.

    An entry keeps the size of the miss that stored it, which may be any look-up since a delete.
    """
    order = np.argsort(workload.trace.keys, kind="stable")
    distinct, ranks = np.unique(workload.sizes[order], return_inverse=True)
    # Each run of repeats is shifted below all earlier runs, so one running minimum serves all.
    shift = np.cumsum(~workload.repeats[order]) * len(distinct)
    least = np.empty(len(order))
    least[order] = distinct[np.minimum.accumulate(ranks - shift) + shift]
    return least
