"""A log made ready for a cache of one size."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from wcache_predictor._replay.simulation.reuse import reuses
from wcache_predictor._replay.simulation.size import Size
from wcache_predictor._trace import Trace

Progress = Callable[[float], None]  # told what share of a step is done
_BATCH_ROWS = 16_384


def no_progress(_share: float) -> None:
    """The `Progress` of a run that nobody watches."""


class Workload:
    """Columns with no gaps: costs are 1 where the log has none, and sizes 1 when entries count."""

    def __init__(self, trace: Trace, size: Size) -> None:
        self.trace = trace
        self.capacity = size.amount
        self.sizes = size.room_needed(trace)
        self.costs: NDArray[np.float64] = (
            np.ones(len(trace)) if trace.costs is None else trace.costs
        )
        self.repeats = np.zeros(len(trace), np.bool_)  # the rows that a cache could hit
        self.repeats[reuses(trace)[1]] = True

    def rows(self, progress: Progress) -> Iterator[tuple[int, int, int, float, bool]]:
        """Yield (row, key, size, cost, is a delete), making few Python objects at a time."""
        count = len(self.trace)
        for first in range(0, count, _BATCH_ROWS):
            progress(first / count)
            batch = slice(first, first + _BATCH_ROWS)
            yield from zip(
                range(count)[batch],
                self.trace.keys[batch].tolist(),
                self.sizes[batch].tolist(),
                self.costs[batch].tolist(),
                self.trace.deletes[batch].tolist(),
                strict=True,
            )
