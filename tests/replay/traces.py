"""Generated traces, and an optimum found by trying everything."""

import dataclasses
import functools
import itertools
import math
import random

import numpy as np

from wcache_predictor._trace import Trace


def trace_of(keys, *, costs=None, sizes=None, deletes=(), lifetimes=None):
    """`keys` is any sequence, such as "abca"; `deletes` lists row numbers. Rows are 1 s apart."""
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    return Trace(
        names=[str(key) for key in numbers],
        keys=np.array([numbers[key] for key in keys], np.int32),
        deletes=np.isin(np.arange(len(keys)), deletes),
        costs=None if costs is None else np.array(costs, np.float64),
        sizes=None if sizes is None else np.array(sizes, np.int64),
        times=None if lifetimes is None else np.arange(len(keys), dtype=np.float64),
        lifetimes=None if lifetimes is None else np.array(lifetimes, np.float64),
    )


def unruly_trace(seed, *, length, keys, largest):
    """Deletes, free misses, and costs and sizes that change from row to row."""
    draw = random.Random(seed)
    requests = draw.choices(range(keys), [1 / (1 + key) ** 0.5 for key in range(keys)], k=length)
    usual_sizes = [draw.randint(1, largest) for _ in range(keys)]
    resized = draw.choice([0, 0.2, 1])
    prices = draw.choice([[1], [0, 1, 2], [1e-6, 0.003, 1, 3600], [1, 2, 3, 5, 8, 13]])
    return trace_of(
        requests,
        costs=draw.choices(prices, k=length),
        sizes=[
            draw.randint(1, largest) if draw.random() < resized else usual_sizes[key]
            for key in requests
        ],
        deletes=[row for row in range(length) if draw.random() < 0.08],
    )


def zipf_trace(length=6000, keys=1500):
    """One cost and size a key. It uses only `random()`, whose sequence Python keeps stable."""
    draw = random.Random(1).random
    costs = [2 ** int(10 * draw()) / 1024 for _ in range(keys)]
    sizes = [1 + int(2000 * draw() * draw()) for _ in range(keys)]
    requests = [int(keys ** draw()) for _ in range(length)]
    return trace_of(
        requests, costs=[costs[key] for key in requests], sizes=[sizes[key] for key in requests]
    )


def with_lifetimes(trace, seed):
    draw = random.Random(seed)
    choices = draw.choice([[3], [0, 2, 5, math.inf], [1, 4, 9]])
    lifetimes = np.array(draw.choices(choices, k=len(trace)), np.float64)
    lifetimes[trace.deletes] = math.inf
    graces = np.array(draw.choices([0.0, 5.0], k=len(trace.names))) if seed % 2 else None
    times = np.arange(float(len(trace)))
    return dataclasses.replace(trace, times=times, lifetimes=lifetimes, graces=graces)


def brute_force_optimum(trace, size, *, may_decline=False):
    """Try every set of victims at every look-up. Rows are 1 s apart."""
    lifetimes = [math.inf] * len(trace) if trace.lifetimes is None else trace.lifetimes.tolist()
    sizes = trace.sizes.tolist() if size.in_bytes else [1] * len(trace)

    @functools.cache
    def least(row, held):
        if row == len(trace):
            return 0.0
        if not lifetimes[row]:
            return float(trace.costs[row]) + least(row + 1, held)
        key = int(trace.keys[row])
        held = tuple(entry for entry in held if entry[2] > row)
        own = tuple(entry for entry in held if entry[0] == key)
        others = tuple(entry for entry in held if entry[0] != key)
        if trace.deletes[row]:
            return least(row + 1, others)
        paid = 0.0 if own else float(trace.costs[row])
        if not own and sizes[row] <= size.amount:
            own = ((key, sizes[row], row + lifetimes[row]),)
        return paid + min(
            least(row + 1, tuple(sorted(kept + spared)))
            for count in range(len(others) + 1)
            for kept in itertools.combinations(others, count)
            for spared in {own, ()}
            if sum(entry[1] for entry in kept + (spared if may_decline else own)) <= size.amount
        )

    return least(0, ())


def write_csv(trace, path):
    columns = {"key": [trace.names[key] for key in trace.keys]}
    for name, column in (("size", trace.sizes), ("cost", trace.costs)):
        if column is not None:
            columns[name] = column.tolist()
    rows = [columns, *zip(*columns.values(), strict=True)]
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return str(path)
