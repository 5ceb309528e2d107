"""Collects rows from every file, then merges them by time and fills their gaps."""

import itertools
from array import array
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from wcache_predictor._logs.rows import DELETE, WRITE, Context, Row
from wcache_predictor._trace import Trace

_Floats = NDArray[np.float64]


class Columns:
    """Rows as packed arrays: 29 bytes each, and each distinct key once."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = defaultdict(itertools.count().__next__)
        self._kinds = array("b")
        self._keys = array("i")
        self._times = array("d")
        self._sizes = array("d")
        self._costs = array("d")

    def __len__(self) -> int:
        return len(self._keys)

    def extend(self, rows: Sequence[Row]) -> None:
        if rows:
            kinds, times, keys, sizes, costs = zip(*rows, strict=True)
            self._keys.fromlist(list(map(self._numbers.__getitem__, keys)))
            self._kinds.fromlist(list(kinds))
            self._times.fromlist(list(times))
            self._sizes.fromlist(list(sizes))
            self._costs.fromlist(list(costs))

    def finish(self, files: list[range], context: Context) -> Trace:
        """Make a trace of these ranges of rows. Each column is freed as soon as it is copied."""
        names = list(self._numbers)
        self._numbers.clear()
        order, times = _merge(np.frombuffer(self._times), files, context)
        del self._times
        keys = np.frombuffer(self._keys, np.int32)[order]
        kinds = np.frombuffer(self._kinds, np.int8)[order]
        del self._keys, self._kinds
        sizes: _Floats = np.frombuffer(self._sizes)[order]
        del self._sizes
        costs: _Floats = np.frombuffer(self._costs)[order]
        del self._costs, order

        has_sizes, has_costs = _fill_gaps(sizes, keys), _fill_gaps(costs, keys)
        if (kinds == WRITE).any():
            kept = kinds != WRITE
            keys, kinds, sizes, costs = keys[kept], kinds[kept], sizes[kept], costs[kept]
            times = None if times is None else times[kept]
        deletes = kinds == DELETE
        sizes[deletes], costs[deletes] = 1, 0
        if not has_costs and len(keys):
            context.note("the log has no latency for a miss, so all misses get equal costs")
        names, keys = _number_by_first_request(names, keys)
        return Trace(
            names=names,
            keys=keys,
            deletes=deletes,
            times=times,
            sizes=sizes.round(out=sizes).clip(1, out=sizes).astype(np.int64) if has_sizes else None,
            costs=costs if has_costs else None,
            notes=tuple(context.notes),
        )


def _merge(
    times: _Floats, files: list[range], context: Context
) -> tuple[NDArray[np.int32], _Floats | None]:
    """Return the order of the rows, and their times in that order. Ties keep their order."""
    files = [rows for rows in files if rows]
    timed = [_fill_times(times[rows.start : rows.stop]) for rows in files]
    if all(timed):
        # Rows of the second in which a log was rotated must not depend on the order of the files.
        files.sort(key=lambda rows: (times[rows.start], times[rows.stop - 1]))
    elif any(timed):
        context.note("some files have no times, so the files are read one after the other")
    parts = [np.arange(rows.start, rows.stop, dtype=np.int32) for rows in [range(0), *files]]
    order = np.concatenate(parts)
    del parts
    if not files or not all(timed):
        return order, None
    merged = times[order]
    if (merged[1:] < merged[:-1]).any():
        order = order[np.argsort(merged, kind="stable")]
        merged.sort(kind="stable")
    return order, merged


def _fill_times(times: _Floats) -> bool:
    """Give a row without a time that of the row before. Return whether any row has one."""
    gaps = np.isnan(times)
    if gaps.any() and not gaps.all():
        known = np.where(gaps, gaps.argmin(), np.arange(len(times)))
        times[:] = times[np.maximum.accumulate(known)]
    return not gaps.all()


def _fill_gaps(values: _Floats, keys: NDArray[np.int32]) -> bool:
    """Fill a gap with its key's latest value, else its first, else the median over all keys.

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
    grouped = grouped[np.maximum.accumulate(np.where(np.isnan(grouped), 0, np.arange(len(keys))))]
    values[order] = grouped
    ends = np.append(starts[1:], len(keys)) - 1
    latest[keys[ends]] = grouped[ends]


def _number_by_first_request(
    names: list[str], keys: NDArray[np.int32]
) -> tuple[list[str], NDArray[np.int32]]:
    """Drop keys that were only written, and make numbers independent of the order of files."""
    first = np.full(len(names), len(keys), np.int32)
    np.minimum.at(first, keys, np.arange(len(keys), dtype=np.int32))
    old = np.argsort(first, kind="stable")[: np.count_nonzero(first < len(keys))]
    first[old] = np.arange(len(old))
    return [names[number] for number in old], first[keys]
