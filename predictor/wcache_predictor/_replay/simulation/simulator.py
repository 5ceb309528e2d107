"""Runs any policy over a workload and adds up what it paid."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from wcache_predictor._replay.simulation.workload import Progress, Workload, no_progress


class Policy(Protocol):
    """A cache under replay. The offline bounds rely on every policy keeping these rules."""

    def request(self, row: int, key: int, size: int, cost: float) -> bool:
        """Return whether `key` is held. If not, store it, unless `size` exceeds the capacity.

        An entry keeps the size and cost of the miss that stored it.
        """

    def delete(self, key: int) -> None:
        """Remove `key` if it is held."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Outcome:
    """What one policy paid. A miss is avoidable unless its key is new or was just deleted."""

    requests: int
    misses: int
    miss_cost: float
    avoidable_miss_cost: float
    hit_ratio: float
    byte_hit_ratio: float | None  # None when the log has no sizes

    @property
    def unavoidable_miss_cost(self) -> float:
        return self.miss_cost - self.avoidable_miss_cost


def find_hits(
    policy: Policy, workload: Workload, progress: Progress = no_progress
) -> NDArray[np.bool_]:
    """Return, for each row, whether `policy` hit."""
    hits = bytearray(len(workload.trace))
    request = policy.request
    for row, key, size, cost, is_delete in workload.rows(progress):
        if is_delete:
            policy.delete(key)
        else:
            hits[row] = request(row, key, size, cost)
    return np.frombuffer(hits, np.bool_)


def tally(hits: NDArray[np.bool_], workload: Workload, start: int = 0) -> Outcome:
    """Count from row `start` on; earlier rows only warm the cache."""
    counted = ~workload.trace.deletes
    counted[:start] = False
    hit, missed = counted & hits, counted & ~hits
    requests = int(counted.sum())
    sizes = workload.trace.sizes
    byte_hit_ratio = None
    if sizes is not None:
        byte_hit_ratio = float(sizes[hit].sum(dtype=float) / (sizes[counted].sum(dtype=float) or 1))
    return Outcome(
        requests=requests,
        misses=int(missed.sum()),
        miss_cost=float(workload.costs[missed].sum()),
        avoidable_miss_cost=float(workload.costs[missed & workload.repeats].sum()),
        hit_ratio=int(hit.sum()) / (requests or 1),
        byte_hit_ratio=byte_hit_ratio,
    )
