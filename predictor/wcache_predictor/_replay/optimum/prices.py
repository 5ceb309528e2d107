"""Finds a price for room at each point, such that what is worth its rent just about fits.

These are the packing's dual variables, found by multiplicative updates with momentum. Poor prices
make the bounds looser and the exact solver slower, but never make either wrong.
"""

import math

import numpy as np
from numpy.typing import NDArray

from wcache_predictor._replay.optimum.packing import Packing
from wcache_predictor._replay.simulation.workload import Progress

_WORK = 80_000_000  # points x rounds
_FEWEST_ROUNDS, _MOST_ROUNDS = 80, 300
_STEP, _MOMENTUM = 3.0, 0.9
_SHARPNESS = 2.0, 30.0  # in the first round and the last
_ROUNDS_PER_CHECK = 4
_LEAST = 1e-30


def find_rents(packing: Packing, progress: Progress) -> NDArray[np.float64]:
    """Return the prices' running total: what a unit of room costs from the start to each point."""
    points = len(packing.room)
    best, best_bound = np.zeros(points + 1), 0.0
    if not points:
        return best
    # Worths and prices are shares of the highest worth, so that quick 32-bit floats hold them.
    unit = (packing.savings / packing.sizes).max()
    worths = np.maximum(packing.savings / packing.sizes / unit, _LEAST).astype(np.float32)
    prices = np.full(points, np.median(worths / (packing.ends - packing.starts)), np.float32)
    velocity = np.zeros_like(prices)
    padding = 0.01 * max(packing.room.max(), 1)  # keeps the ratio finite at an empty point
    padded_room = packing.room + padding
    rents = np.zeros(points + 1)
    rounds = min(max(_WORK // points, _FEWEST_ROUNDS), _MOST_ROUNDS, 10 * points)
    for done, sharpness in enumerate(np.geomspace(*_SHARPNESS, rounds).tolist()):
        progress(done / rounds)
        np.cumsum(prices, dtype=np.float64, out=rents[1:])
        due = (rents.take(packing.ends) - rents.take(packing.starts)).astype(np.float32)
        if (rounds - done) % _ROUNDS_PER_CHECK == 1:
            bound = (np.minimum(due, worths) * packing.sizes).sum() - (prices * packing.room).sum()
            if bound > best_bound:
                best, best_bound = unit * rents, bound
        # An interval near its break-even is kept in part, or the load would jump about.
        kept = np.clip(0.5 + sharpness * (worths - due) / (worths + due), 0, 1)
        crowding = np.log(((packing.load(kept) + padding) / padded_room).astype(np.float32))
        velocity *= _MOMENTUM
        velocity += _STEP / math.sqrt(sharpness) * crowding
        np.clip(velocity, -1, 1, out=velocity)  # speed built up unseen would overshoot later
        prices *= np.exp(velocity)
        np.clip(prices, _LEAST, 1, out=prices)
    return best
