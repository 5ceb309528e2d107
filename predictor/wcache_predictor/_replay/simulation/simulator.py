"""Runs any policy over a workload and adds up what it paid."""

import heapq
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from wcache_predictor._replay.simulation.causes import find_evicted
from wcache_predictor._replay.simulation.workload import Progress, Workload, no_progress

_Request = Callable[[int, int, int, float], bool]


class Policy(Protocol):
    """A cache under replay. The offline bounds rely on every policy keeping these rules."""

    def request(self, row: int, key: int, size: int, cost: float) -> bool:
        """Return whether `key` is held. If not, store it, unless `size` exceeds the capacity.

        An entry keeps the size, cost and deadline of the miss that stored it. Where the workload
        says `may_decline`, a policy need not store.
        """

    def delete(self, key: int) -> None:
        """Remove `key` if it is held."""

    def expire(self, key: int) -> None:
        """The lifetime of the value from `key`'s last miss has ended. It may be gone already."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Outcome:
    """What one policy paid. A miss is avoidable if it was for want of room."""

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
    request = _with_expiry(policy, workload)
    for row, key, size, cost, is_delete in workload.rows(progress):
        if is_delete:
            policy.delete(key)
        else:
            hits[row] = request(row, key, size, cost)
    return np.frombuffer(hits, np.bool_)


def _with_expiry(policy: Policy, workload: Workload) -> _Request:
    if workload.deadlines is None or workload.departures is None or workload.trace.times is None:
        return policy.request
    # These views give plain floats.
    times, deadlines = workload.trace.times.data, workload.deadlines.data
    departures = workload.departures.data
    due: list[tuple[float, int, int]] = []  # a heap of departures, with outdated ones too
    stored_by: dict[int, int] = {}  # each key's last miss

    def request(row: int, key: int, size: int, cost: float) -> bool:
        while due and due[0][0] <= times[row]:
            _, miss, old = heapq.heappop(due)
            if stored_by[old] == miss:
                policy.expire(old)
        if key in stored_by and deadlines[stored_by[key]] <= times[row]:
            policy.expire(key)
        if policy.request(row, key, size, cost):
            return True
        stored_by[key] = row
        heapq.heappush(due, (departures[row], row, key))
        return False

    return request


def tally(hits: NDArray[np.bool_], workload: Workload, start: int = 0) -> Outcome:
    """Count from the log's row `start` on; earlier rows only warm the cache."""
    counted = ~workload.log.deletes
    counted[:start] = False
    evicted, hits = workload.in_log(find_evicted(hits, workload)), workload.in_log(hits)
    hit, missed = counted & hits, counted & ~hits
    requests = int(counted.sum())
    sizes, costs = workload.log.sizes, workload.log.miss_costs()
    byte_hit_ratio = None
    if sizes is not None:
        byte_hit_ratio = float(sizes[hit].sum(dtype=float) / (sizes[counted].sum(dtype=float) or 1))
    return Outcome(
        requests=requests,
        misses=int(missed.sum()),
        miss_cost=float(costs[missed].sum()),
        avoidable_miss_cost=float(costs[missed & evicted].sum()),
        hit_ratio=int(hit.sum()) / (requests or 1),
        byte_hit_ratio=byte_hit_ratio,
    )
