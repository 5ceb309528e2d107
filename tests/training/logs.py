"""Generated logs with something to learn."""

import random

import numpy as np

from wcache_predictor._trace import Trace


def two_visits(count, tell="shape", seed=0):
    """(key, size, cost) rows. Half the keys come back once, and only their `tell` says which."""
    rng, due, rows = random.Random(seed), {}, []
    for step in range(count):
        if step not in due:
            returns = rng.random() < 0.5
            name = "secretpage" if returns or tell != "shape" else "secretjunk"
            size = 150 if returns and tell == "size" else 100
            due[step] = (f"/{name}/{step}", size, 0.25)
            if returns:
                later = step + rng.randrange(50, 250)
                while later in due:
                    later += 1
                due[later] = due[step]
        rows.append(due.pop(step))
    return rows


def as_trace(rows):
    numbers = {}
    return Trace(
        keys=np.array([numbers.setdefault(key, len(numbers)) for key, _, _ in rows], np.int32),
        names=list(numbers),
        deletes=np.zeros(len(rows), np.bool_),
        sizes=np.array([size for _, size, _ in rows], np.int64),
        costs=np.array([cost for _, _, cost in rows], np.float64),
    )


def write_csv(path, rows, header="key,size,cost"):
    path.write_text("".join(f"{','.join(map(str, row))}\n" for row in [[header], *rows]))
    return path
