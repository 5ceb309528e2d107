"""The exact optimum with unequal sizes, which is NP-hard: tried only for very short logs."""

import numpy as np
from numpy.typing import NDArray

from wcache_predictor._replay.simulation.workload import Workload, no_progress

_MOST_STATES = 50_000  # summed over the rows
_MOST_ROWS = 5_000
_Held = frozenset[tuple[int, int]]  # (the row it is kept for, its size) of each entry


def search_best_hits(workload: Workload) -> NDArray[np.bool_] | None:
    """Return the rows that the best schedule hits, or None if there are too many to compare."""
    length = len(workload.trace)
    if length > _MOST_ROWS:
        return None
    earlier, later = workload.reuses
    next_row = dict(zip(earlier.tolist(), later.tolist(), strict=True))
    best: dict[_Held, tuple[float, int]] = {frozenset(): (0.0, 0)}  # cost saved, hits as bits
    states = 0
    for row, _, size, cost, is_delete in workload.rows(no_progress):
        if is_delete:
            continue
        states += len(best)
        if states > _MOST_STATES:
            return None
        before, best = best, {}
        for held, (saved, hits) in before.items():
            kept_size = dict(held).get(row)
            score = (saved + cost, hits | 1 << row) if kept_size else (saved, hits)
            for after in _choices(held, row, kept_size or size, next_row.get(row), workload):
                best[after] = max(score, best.get(after, score))
    _, hits = best[frozenset()]
    return np.array([hits >> row & 1 for row in range(length)], np.bool_)


def _choices(
    held: _Held, row: int, size: int, next_row: int | None, workload: Workload
) -> list[_Held]:
    """What may be held after `row`: nothing works if its own value finds no room."""
    if size > workload.capacity:
        return [held]
    others = held - {(row, size)}
    if size + sum(taken for _, taken in others) > workload.capacity:
        return []
    return [others] if next_row is None else [others, others | {(next_row, size)}]
