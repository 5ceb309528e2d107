"""Finds a price for room at each point, such that what is worth its rent just about fits.

These are the packing's dual variables, found by multiplicative updates with momentum. Poor prices
make the bounds looser and the exact solver slower, but never make either wrong.
"""

import numpy as np
from numpy.typing import NDArray

from wcache_predictor._replay.optimum.packing import Packing
from wcache_predictor._replay.workload import Progress

_WORK = 90_000_000  # points x rounds
_FEWEST_ROUNDS, _MOST_ROUNDS = 80, 300
_STEP, _MOMENTUM = 3.0, 0.9
_FIRST_SHARPNESS, _LAST_SHARPNESS = 2.0, 30.0


def find_rents(packing: Packing, progress: Progress) -> NDArray[np.float64]:
    """Return the prices' running total: what a unit of room costs from the start to each point."""
    points = len(packing.room)
    best, best_bound = np.zeros(points + 1), 0.0
    if not points:
        return best
    worths = packing.savings / packing.sizes
    ceiling = worths.max()  # at this price nothing is worth keeping
    prices = np.full(points, np.median(worths / (packing.ends - packing.starts)))
    velocity = np.zeros(points)
    padding = 0.01 * max(packing.room.max(), 1)  # keeps the ratio finite at an empty point
    padded_room = packing.room + padding
    rounds = min(max(_WORK // points, _FEWEST_ROUNDS), _MOST_ROUNDS, 10 * points)
    for done, sharpness in enumerate(np.geomspace(_FIRST_SHARPNESS, _LAST_SHARPNESS, rounds)):
        progress(done / rounds)
        rents = np.concatenate(([0.0], np.cumsum(prices)))
        due = rents[packing.ends] - rents[packing.starts]
        bound = (np.minimum(due, worths) * packing.sizes).sum() - (prices * packing.room).sum()
        if bound > best_bound:
            best, best_bound = rents, bound
        # An interval near its break-even is kept in part, or the load would jump about.
        kept = np.clip(0.5 + sharpness * (worths - due) / (worths + due), 0, 1)
        crowding = np.log((np.maximum(packing.load(kept), 0) + padding) / padded_room)
        velocity = _MOMENTUM * velocity + _STEP / np.sqrt(sharpness) * crowding
        prices = np.minimum(prices * np.exp(np.clip(velocity, -1, 1)), ceiling)
    return best
