"""Fills in the values that some rows lack."""

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]


def fill_times(times: _Floats) -> bool:
    """Give a row without a time that of the row before. Return whether any row has one."""
    gaps = np.isnan(times)
    if gaps.any() and not gaps.all():
        known = np.where(gaps, gaps.argmin(), np.arange(len(times)))
        times[:] = times[np.maximum.accumulate(known)]
    return not gaps.all()


def fill_gaps(values: _Floats, keys: NDArray[np.int32], *, across_keys: bool = True) -> bool:
    """Fill a gap with its key's latest value, else its first, else the median `across_keys`.

    Return whether there was any value to fill with.
    """
    gaps = np.isnan(values)
    if gaps.all() or not gaps.any():
        return not gaps.all()
    # Going by slices bounds the memory that sorting takes.
    step = 1 << 20
    slices = [slice(start, start + step) for start in range(0, len(keys), step)]
    latest = np.full(int(keys.max()) + 1, np.nan)
    for rows in reversed(slices):
        known = ~gaps[rows]
        seen, first = np.unique(keys[rows][known], return_index=True)
        latest[seen] = values[rows][known][first]
    if across_keys:
        latest[np.isnan(latest)] = np.nanquantile(latest, 0.5, method="lower")
    for rows in slices:
        _carry_forward(values[rows], keys[rows], latest)
    return True


def _carry_forward(values: _Floats, keys: NDArray[np.int32], latest: _Floats) -> None:
    """Fill gaps from earlier rows of the same key or from `latest`, which is then updated."""
    order = np.argsort(keys, kind="stable")
    keys, grouped = keys[order], values[order]
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    blank_starts = starts[np.isnan(grouped[starts])]
    grouped[blank_starts] = latest[keys[blank_starts]]
    sources = np.where(np.isnan(grouped), 0, np.arange(len(keys)))
    sources[starts] = starts  # a key with no value at all must not take its neighbour's
    grouped = grouped[np.maximum.accumulate(sources)]
    values[order] = grouped
    ends = np.append(starts[1:], len(keys)) - 1
    latest[keys[ends]] = grouped[ends]
