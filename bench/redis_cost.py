"""Miss cost of a governed Redis, beside Redis's own eviction holding as many entries.

    python -m bench.redis_cost TRACES_FOLDER [--models DIR]

Three real servers get the same requests in the same batches, with no local tier. The rivals'
maxmemory is steered so that they hold as many entries as the governed server does.
"""

import argparse
import contextlib
import csv
import itertools
import lzma
import random
import statistics
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import cachetools
import redis

from bench.traces import held_out_model
from tests.redis.servers import Server
from wcache.redis import RedisBackedCache

TRACES = ("web-iis", "web-cache2k-web07", "db-arc-oltp")
REQUESTS = 80_000
SHARE = 0.05  # of the distinct keys
VALUE = bytes(1_000)
ENTRY_BYTES = len("b:0000000") + 21 + 3 + len(VALUE)  # name, header, MessagePack's length, value
STRIDE = 10  # requests in one batch
STEERING = 20  # strides between adjustments of maxmemory


def read(path: Path) -> tuple[list[str], dict[str, float], str]:
    """Requests, and one cost for each key: its mean latency, or else a log-normal draw."""
    with lzma.open(path, "rt", newline="") as text:
        rows = list(itertools.islice(csv.DictReader(text), REQUESTS))
    names = {key: f"{n:07}" for n, key in enumerate(dict.fromkeys(row["key"] for row in rows))}
    requests = [names[row["key"]] for row in rows]
    if "cost" not in rows[0]:
        draw = random.Random(7)
        return requests, {n: 0.01 * draw.lognormvariate(0, 1.5) for n in names.values()}, "modelled"
    logged: dict[str, list[float]] = {}
    for name, row in zip(requests, rows, strict=True):
        logged.setdefault(name, []).append(float(row["cost"]))
    return requests, {n: max(0.001, statistics.fmean(c)) for n, c in logged.items()}, "logged"


class Rival:
    def __init__(self, server: Server, policy: str) -> None:
        self.client = server.admin
        self.client.config_set("maxmemory-policy", policy)

    def misses(self, keys: list[str]) -> list[str]:
        pipeline = self.client.pipeline(transaction=False)
        for key in keys:
            pipeline.set(key, VALUE, nx=True)  # one touch of the key, and a store if it is missing
        return list(itertools.compress(keys, pipeline.execute()))

    def steer(self, entries: int) -> int:
        held, used = self.client.dbsize(), self.client.info("memory")["used_memory"]
        self.client.config_set("maxmemory", used + (entries - held) * (len(VALUE) + 100))
        return held


def replay(path: Path, model: Path | None) -> tuple[float, ...]:
    requests, costs, origin = read(path)
    entries = int(SHARE * len(costs))
    paid = [0.0] * 4
    held: list[list[int]] = []
    exact_lru: cachetools.LRUCache[str, bool] = cachetools.LRUCache(entries)
    with contextlib.ExitStack() as stack:
        governed, *others = (stack.enter_context(Server()) for _ in range(3))
        rivals = [Rival(others[0], "allkeys-lru"), Rival(others[1], "allkeys-lfu")]
        client = redis.Redis.from_url(governed.url)
        options = {"budget": entries * ENTRY_BYTES, "predictor": model, "seed": 1, "timeout": 10}
        cache = stack.enter_context(RedisBackedCache(client, 0, prefix="b:", **options))
        for at in range(0, len(requests), STRIDE):
            keys, counted = requests[at : at + STRIDE], at >= len(requests) // 2
            found = cache.get_many(keys)
            ours = {key: VALUE for key in keys if key not in found}
            cache.set_many(ours, cost=costs)
            exact = []
            for key in keys:
                if not exact_lru.get(key):
                    exact_lru[key] = True
                    exact.append(key)
            for index, missed in enumerate([ours, *(r.misses(keys) for r in rivals), exact]):
                paid[index] += counted * sum(costs[key] for key in missed)
            if at % (STRIDE * STEERING) == 0:
                count = governed.admin.dbsize()
                counts = [count, *(rival.steer(max(count, entries)) for rival in rivals)]
                held += [counts] if counted else []
    ratios = tuple(paid[0] / theirs for theirs in paid[1:])
    means = "/".join(f"{statistics.fmean(column):.0f}" for column in zip(*held, strict=True))
    print(row(path.name.split(".")[0], ratios), f"{origin} costs; entries {means}", flush=True)
    return ratios


def row(label: str, ratios: tuple[float, ...]) -> str:
    return "{:18} {:.3f} x allkeys-lru  {:.3f} x allkeys-lfu  {:.3f} x exact LRU ".format(
        label, *ratios
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="holds the traces, as NAME.csv.xz")
    parser.add_argument("--traces", nargs="+", default=TRACES, metavar="NAME")
    parser.add_argument("--models", type=Path, help="holds FAMILY.json, trained without FAMILY")
    arguments = parser.parse_args()
    names, folder = arguments.traces, arguments.models
    paths = [arguments.folder / f"{name}.csv.xz" for name in names]
    models = [held_out_model(name, folder) for name in names]
    with ProcessPoolExecutor(len(TRACES)) as pool:
        results = list(pool.map(replay, paths, models))
    print(row("mean", tuple(map(statistics.fmean, zip(*results, strict=True)))))


if __name__ == "__main__":
    main()
