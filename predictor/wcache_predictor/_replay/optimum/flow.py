"""The exact best packing of unit sizes, as a min-cost flow.

Each slot of the cache flows from the first point to the last, along an interval that it keeps or
idly from one point to the next. The primal-dual method starts from nearly right potentials (the
rents), so real logs take tens of rounds where a cold start takes one for every slot.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra, maximum_flow

from wcache_predictor._replay.optimum.packing import Packing

_RESOLUTION = 2.0**46  # costs become whole numbers that floats add without error


def best_intervals(
    packing: Packing, rents: NDArray[np.float64], most_rounds: float
) -> NDArray[np.bool_] | None:
    """Return which intervals to keep, or None if that takes more than `most_rounds`."""
    network = _Network(packing, rents)
    rounds = 0
    while (excess := network.excess()).any():
        rounds += 1
        if rounds > most_rounds:
            return None
        network.reprice(excess, direction=1 if rounds % 2 else -1)
        network.push(excess)
    return network.flows[: len(packing.rows)] > 0


class _Network:
    """Always optimal for its own imbalance: no arc with room left has a negative reduced cost."""

    def __init__(self, packing: Packing, rents: NDArray[np.float64]) -> None:
        points = np.arange(len(packing.room))
        scale = _RESOLUTION / (packing.savings.sum() + rents[-1] or 1)
        self._nodes = len(points) + 1
        self._supplies = np.diff(packing.room, prepend=0, append=0)
        self._tails = np.concatenate((packing.starts, points))
        self._heads = np.concatenate((packing.ends, points + 1))
        self._costs = np.concatenate((-np.rint(scale * packing.savings), np.zeros(len(points))))
        self._limits = np.concatenate((packing.sizes, packing.room + 1)).astype(np.int32)
        self._potentials = np.rint(scale * rents)
        self.flows = np.where(self._reduced_costs() < 0, self._limits, 0)
        # Letting the spare slots idle wherever that is free leaves far less to push.
        self.reprice(self.excess(), 1)
        idle = slice(len(packing.rows), None)
        spare = packing.room - packing.load(self.flows[: idle.start].astype(np.float32))
        self.flows[idle] = np.where(self._reduced_costs()[idle] == 0, np.maximum(spare, 0), 0)

    def excess(self) -> NDArray[np.float64]:
        """By node: what flows in and not out."""
        arriving = np.bincount(self._heads, self.flows, self._nodes)
        return self._supplies + arriving - np.bincount(self._tails, self.flows, self._nodes)

    def reprice(self, excess: NDArray[np.float64], direction: int) -> None:
        """Make the shortest paths from the excesses (1), or to the deficits (-1), cost nothing."""
        forward, backward = self.flows < self._limits, self.flows > 0
        reduced = self._reduced_costs()
        lengths = np.concatenate((reduced[forward], -reduced[backward]))
        tails = np.concatenate((self._tails[forward], self._heads[backward]))
        heads = np.concatenate((self._heads[forward], self._tails[backward]))
        tails, heads = (tails, heads)[::direction]
        # Built row by row, since coordinates would add up the lengths of parallel arcs.
        order = np.argsort(tails, kind="stable")
        rows = np.searchsorted(tails[order], np.arange(self._nodes + 1)).astype(np.int32)
        graph = csr_array(
            (lengths[order], heads[order].astype(np.int32), rows), shape=(self._nodes,) * 2
        )
        distances = dijkstra(graph, indices=np.flatnonzero(direction * excess > 0), min_only=True)
        farthest = distances[np.isfinite(distances)].max(initial=0)
        self._potentials -= direction * np.minimum(distances, farthest)
        self._potentials -= self._potentials[0]

    def push(self, excess: NDArray[np.float64]) -> None:
        """Move all the excess that can reach a deficit at no cost."""
        arcs = np.flatnonzero(self._reduced_costs() == 0)
        pairs = self._tails[arcs] * self._nodes + self._heads[arcs]
        arcs, pairs = arcs[np.argsort(pairs)], np.sort(pairs)
        tails, heads = self._tails[arcs], self._heads[arcs]
        flows, limits = self.flows[arcs], self._limits[arcs]
        source, sink = self._nodes, self._nodes + 1
        full, short = np.flatnonzero(excess > 0), np.flatnonzero(excess < 0)
        spare, froms, tos = (
            np.concatenate(column).astype(np.int32)
            for column in (
                (limits - flows, flows, excess[full], -excess[short]),
                (tails, heads, np.full(len(full), source), short),
                (heads, tails, full, np.full(len(short), sink)),
            )
        )
        graph = csr_array((spare, (froms, tos)), shape=(sink + 1,) * 2)
        pushed = maximum_flow(graph, source, sink).flow[tails, heads]
        # Parallel arcs were merged: share each bundle's flow out again, filling arcs in order.
        first = np.searchsorted(pairs, pairs)
        totals = np.bincount(first, flows)[first] + pushed
        ahead = np.cumsum(limits) - limits
        self.flows[arcs] = np.clip(totals - (ahead - ahead[first]), 0, limits)

    def _reduced_costs(self) -> NDArray[np.float64]:
        return self._costs + self._potentials[self._heads] - self._potentials[self._tails]
