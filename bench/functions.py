"""Several functions in one budget, beside an `lru_cache` each in the same memory.

    python -m bench.functions

The functions do real work on generated inputs, and each is called equally often, on Zipf 0.9
keys. `cache.memoize` times them itself. Every run of a function is charged the same: the least of
three times measured beforehand, so that noise favours neither side. The `lru_cache`s get as much
memory as tracemalloc finds the full WeightedPredictiveCache to hold, split in three ways.
"""

import ast
import difflib
import functools
import gc
import itertools
import json
import random
import sqlite3
import time
import tracemalloc
import zlib
from collections.abc import Callable
from typing import Any

from bench.traces import print_header, print_row
from wcache import WeightedPredictiveCache

BUDGETS = ("1MB", "4MB", "16MB")
CALLS = 12_000  # of each function
PARTS = 20  # of the memory, in the search for the best split

Function = Callable[[int], Any]

_draw = random.Random(1)
WORDS = ["".join(_draw.choices("etaoinshrdlu", k=_draw.randint(4, 9))) for _ in range(3_000)]
DATABASE = sqlite3.connect(":memory:")
DATABASE.execute("create table orders (id integer primary key, user, item, price)")
DATABASE.executemany(
    "insert into orders values (?, ?, ?, ?)",
    [(n, _draw.randrange(500), _draw.choice(WORDS), _draw.random()) for n in range(10_000)],
)


def order(key: int) -> Any:
    """A look-up by primary key."""
    return DATABASE.execute("select * from orders where id = ?", [key]).fetchone()


def history(key: int) -> Any:
    """A scan of the table."""
    return DATABASE.execute("select * from orders where user = ?", [key % 500]).fetchall()


def suggest(key: int) -> Any:
    """A fuzzy search."""
    return difflib.get_close_matches(WORDS[key], WORDS[:400])


def document(key: int) -> Any:
    """Cheap for its size."""
    return json.dumps({"key": key, "words": WORDS[key : key + 200 + key % 1000]})


def module(key: int) -> Any:
    """A syntax tree, and a checksum of its source."""
    source = "".join(f"x{word} = f({n}, {key})\n" for n, word in enumerate(WORDS[: 5 + key % 20]))
    return ast.parse(source), zlib.crc32(source.encode())


KEYS: dict[Function, int] = {
    order: 10_000,
    history: 1_500,
    suggest: 2_000,
    document: 1_500,
    module: 1_500,
}


def seconds_of(function: Function, key: int) -> float:
    def once() -> float:
        start = time.process_time()
        function(key)
        return time.process_time() - start

    return min(once() for _ in range(3))


def traced(make: Callable[[], object]) -> int:
    """The bytes that what is made holds."""
    tracemalloc.start()
    made = make()
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    del made
    gc.collect()
    held -= tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return held


class Program:
    def __init__(self) -> None:
        self.keys = {
            function: _draw.choices(
                _draw.sample(range(count), count),
                [rank**-0.9 for rank in range(1, count + 1)],
                k=CALLS,
            )
            for function, count in KEYS.items()
        }
        self.calls = [(f, keys[at]) for at in range(CALLS) for f, keys in self.keys.items()]
        self.costs = {call: seconds_of(*call) for call in dict.fromkeys(self.calls)}
        self.entry_bytes = {function: self._lru_entry_bytes(function) for function in KEYS}

    def _lru_entry_bytes(self, function: Function) -> float:
        keys = list(dict.fromkeys(self.keys[function]))[:300]

        def fill() -> object:
            cached = functools.lru_cache(len(keys))(function)
            for key in keys:
                cached(key)
            return cached

        return traced(fill) / len(keys)

    def paid_in_one_budget(self, budget: str) -> float:
        return sum(self.costs[call] for call in self.run(WeightedPredictiveCache(budget, seed=1)))

    def run(self, cache: WeightedPredictiveCache[Any, Any]) -> list[tuple[Function, int]]:
        missed = []

        def noting(function: Function, key: int) -> Any:
            missed.append((function, key))
            return function(key)

        memoized = {f: cache.memoize(functools.partial(noting, f)) for f in KEYS}
        for function, key in self.calls:
            memoized[function](key)
        return missed

    def memory_of(self, budget: str) -> int:
        def fill() -> object:
            def cost(key: tuple[Any, int], _: object) -> float:  # tracing distorts the times
                return self.costs[by_name[key[0].name], key[1]]

            cache = WeightedPredictiveCache(budget, getcost=cost, seed=1)
            memoized = {f: cache.memoize(name=name)(f) for name, f in by_name.items()}
            for function, key in self.calls[: len(self.calls) // 3]:
                memoized[function](key)
            return memoized  # which keep the cache, and whose entries go when they do

        by_name = {function.__name__: function for function in KEYS}
        return traced(fill)

    def paid_by_lru(self, function: Function, memory: float) -> float:
        paid: list[float] = []
        maxsize = int(memory / self.entry_bytes[function])
        cached = functools.lru_cache(maxsize)(lambda key: paid.append(self.costs[function, key]))
        for key in self.keys[function]:
            cached(key)
        return sum(paid)

    def paid_by_lrus(self, memory: int) -> list[float]:
        """With one `maxsize` for all, with equal bytes, and with the best split in hindsight."""
        entries = memory / sum(self.entry_bytes.values())
        curves = [[self.paid_by_lru(f, memory * n / PARTS) for n in range(PARTS + 1)] for f in KEYS]
        splits = itertools.combinations_with_replacement(range(len(KEYS)), PARTS)
        return [
            sum(self.paid_by_lru(f, entries * self.entry_bytes[f]) for f in KEYS),
            sum(self.paid_by_lru(f, memory / len(KEYS)) for f in KEYS),
            min(sum(c[split.count(at)] for at, c in enumerate(curves)) for split in splits),
        ]


def main() -> None:
    program = Program()
    print_header("Function", ["Keys", "Mean time", "Bytes in `lru_cache`"])
    for function, count in KEYS.items():
        times = [cost for (called, _), cost in program.costs.items() if called is function]
        cells = [
            f"{1e6 * sum(times) / len(times):,.0f} µs",
            f"{program.entry_bytes[function]:,.0f}",
        ]
        print_row(function.__name__, [f"{count:,}", *cells])
    print()
    print_header("Budget", ["Memory held", "x one `maxsize`", "x equal bytes", "x the best split"])
    for budget in BUDGETS:
        ours, memory = program.paid_in_one_budget(budget), program.memory_of(budget)
        ratios = [f"{ours / theirs:.2f}" for theirs in program.paid_by_lrus(memory)]
        print_row(budget, [f"{memory / 1e6:.1f} MB", *ratios])


if __name__ == "__main__":
    main()
