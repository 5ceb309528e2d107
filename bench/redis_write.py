"""Time writes and decorated misses beside redis-py's SET, and count their commands in Redis.

python -m bench.redis_write
"""

import itertools
import statistics
import time
from collections.abc import Callable

import redis

from tests.redis.servers import Server
from wcache import cached
from wcache.redis import RedisBackedCache

CALLS = 1_000
ROUNDS = 9
VALUE = bytes(100)
SETTLING_SECONDS = 0.15  # for the checks that follow a write

numbers = itertools.count()


def commands(admin: redis.Redis) -> int:
    """Those that scripts run count too."""
    return sum(row["calls"] for row in admin.info("commandstats").values())


def measure(admin: redis.Redis, call: Callable[[str], object]) -> tuple[float, float]:
    """Calls a second, and commands for each."""
    keys = [f"key:{next(numbers)}" for _ in range(CALLS)]
    before, start = commands(admin), time.perf_counter()
    for key in keys:
        call(key)
    rate = CALLS / (time.perf_counter() - start)
    time.sleep(SETTLING_SECONDS)
    return rate, (commands(admin) - before) / CALLS


def compare(label: str, budget: int | None) -> None:
    with (
        Server() as server,
        redis.Redis.from_url(server.url) as client,
        RedisBackedCache(client, 10_000, prefix="bench:", budget=budget) as cache,
    ):
        calls = {
            "SET": lambda key: client.set(key, VALUE),
            "write": lambda key: cache.set(key, VALUE, cost=0.01),
            "decorated miss": cached(cache)(lambda key: VALUE),
        }
        rounds = [
            {name: measure(server.admin, call) for name, call in calls.items()}
            for _ in range(ROUNDS)
        ]
    for name in calls:
        rate, count = map(statistics.median, zip(*(each[name] for each in rounds), strict=True))
        share = statistics.median(each[name][0] / each["SET"][0] for each in rounds)
        print(f"{label:10} {name:15} {rate:7.0f} a second, {share:.2f} x SET, {count:.1f} commands")


def main() -> None:
    print(f"Values of {len(VALUE)} bytes, median of {ROUNDS}; redis-py {redis.__version__}")
    compare("no budget", None)
    compare("governing", 10**8)


if __name__ == "__main__":
    main()
