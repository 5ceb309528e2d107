"""Which look-ups repeat an earlier one, and so could be hits."""

import numpy as np
from numpy.typing import NDArray

from wcache_predictor._trace import Trace


def successive_rows(keys: NDArray[np.int32]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Pair each row with the next row of the same key; pairs come key by key, in row order."""
    order = np.argsort(keys, kind="stable")
    same = keys[order[1:]] == keys[order[:-1]]
    return order[:-1][same], order[1:][same]


def repeated_rows(trace: Trace) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Pair each look-up with its key's next one, unless a delete comes between them."""
    earlier, later = successive_rows(trace.keys)
    unbroken = ~(trace.deletes[earlier] | trace.deletes[later])
    return earlier[unbroken], later[unbroken]


def reuses(trace: Trace) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The pairs of `repeated_rows` whose later row hits in a cache that never evicts."""
    earlier, later = repeated_rows(trace)
    deadlines = trace.deadlines()
    if deadlines is None or trace.times is None:
        return earlier, later
    starts = earlier != np.roll(later, 1)
    hits = bytearray()
    deadline, is_stored = 0.0, False
    for starts_run, own_deadline, next_time in zip(
        starts.data, deadlines[earlier].data, trace.times[later].data, strict=True
    ):
        if starts_run or not is_stored:
            deadline = own_deadline
        is_stored = next_time < deadline
        hits.append(is_stored)
    kept = np.frombuffer(hits, np.bool_)
    return earlier[kept], later[kept]


def total_across(
    starts: NDArray[np.intp], ends: NDArray[np.intp], amounts: NDArray[np.float64], length: int
) -> NDArray[np.float64]:
    """For each position below `length`, add up the amounts whose start <= position < end."""
    steps = np.bincount(starts, amounts, length + 1) - np.bincount(ends, amounts, length + 1)
    return np.cumsum(steps[:length], dtype=np.float64)
