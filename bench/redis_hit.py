"""Time a local hit of the Redis tier beside a redis-py GET on loopback.

python -m bench.redis_hit
"""

import random
import time
from collections.abc import Callable

import redis

from tests.redis.servers import Server
from wcache.redis import RedisBackedCache

ENTRIES = 1_000
ROUNDS = 7


def microseconds(get: Callable[[str], object], keys: list[str]) -> float:
    start = time.perf_counter()
    for key in keys:
        get(key)
    return 1e6 * (time.perf_counter() - start) / len(keys)


def main() -> None:
    names = [f"key:{rank}" for rank in range(ENTRIES)]
    popularity = [(rank + 1) ** -0.9 for rank in range(ENTRIES)]
    keys = random.Random(7).choices(names, popularity, k=200_000)
    full_names = [f"bench:{key}" for key in keys[:2_000]]
    print(f"{ENTRIES} entries of 100 bytes, best of {ROUNDS}; redis-py {redis.__version__}")
    for label, budget in (("no budget", None), ("reporting and governing", 10**8)):
        with (
            Server() as server,
            redis.Redis.from_url(server.url) as client,
            RedisBackedCache(client, ENTRIES, prefix="bench:", budget=budget) as cache,
        ):
            cache.set_many(dict.fromkeys(names, bytes(100)), cost=0.01)
            rounds = [
                (microseconds(cache.get, keys), microseconds(client.get, full_names))
                for _ in range(ROUNDS)
            ]
        ours, theirs = map(min, zip(*rounds, strict=True))
        print(f"{label:24} hit {ours:.2f} us, GET {theirs:.0f} us: {theirs / ours:.0f} x faster")


if __name__ == "__main__":
    main()
