"""Reads CSV files into a trace."""

import csv
import gzip
import lzma
import os
from collections.abc import Iterable

import numpy as np

from wcache_predictor._logs.options import LogOptions
from wcache_predictor._trace import Trace


def read_logs(
    paths: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    options: LogOptions | None = None,
) -> Trace:
    columns: dict[str, list[str]] = {}
    for path in [paths] if isinstance(paths, str | os.PathLike) else paths:
        opener = {".gz": gzip.open, ".xz": lzma.open}.get(os.path.splitext(path)[1], open)
        with opener(path, "rt") as file:
            for row in csv.DictReader(file):
                for name, value in row.items():
                    columns.setdefault(name, []).append(value)
    numbers: dict[str, int] = {}
    keys = np.array([numbers.setdefault(key, len(numbers)) for key in columns["key"]], np.int32)
    times, sizes, costs = (
        np.array(columns[name], float) if name in columns else None
        for name in ("time", "size", "cost")
    )
    return Trace(
        names=list(numbers),
        keys=keys,
        deletes=np.zeros(len(keys), bool),
        times=times,
        sizes=None if sizes is None else np.maximum(sizes, 1).astype(np.int64),
        costs=costs,
    )
