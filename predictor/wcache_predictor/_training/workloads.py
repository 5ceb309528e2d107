"""Generated traffic for the bundled model: patterns that every cache meets sooner or later."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

Keys = NDArray[np.int64]
LENGTH = 200_000


def _zipf(draw: np.random.Generator, keys: int, skew: float) -> Keys:
    weights = np.arange(1, keys + 1) ** -skew
    return draw.choice(keys, LENGTH, p=weights / weights.sum())


def _mixed(draw: np.random.Generator, steady: Keys, passing: Keys, run: int) -> Keys:
    """`steady`, with a third of its runs of `run` requests taken from `passing` instead."""
    taken = np.repeat(draw.random(LENGTH // run) < 1 / 3, run)
    mixed = steady.copy()
    mixed[taken] = passing[: taken.sum()] + steady.max() + 1
    return mixed


def generated_workloads() -> Iterator[NDArray[np.int32]]:
    draw = np.random.default_rng(1)
    steps = np.arange(LENGTH)
    for keys in (
        _zipf(draw, 50_000, 0.7),
        _zipf(draw, 50_000, 1.0),
        _zipf(draw, 10_000, 0.9) + 10_000 * (steps // 40_000),  # the popular keys change
        _mixed(draw, _zipf(draw, 20_000, 0.9), steps, 2000),  # scans
        _mixed(draw, _zipf(draw, 10_000, 0.9), steps % 1500, 100),  # a loop
    ):
        yield np.unique(keys, return_inverse=True)[1].astype(np.int32)
