"""Damaged model files and pickles. WCACHE_FUZZ_SECONDS makes each test go on for that long."""

import copy
import itertools
import json
import math
import os
import random
import time

from tests.cache.parts import request
from tests.cache.test_models import FLAT, LIMITS, split, written
from tests.paper.invariants import check_invariants
from wcache import WeightedPredictiveCache, _core
from wcache._errors import ModelError
from wcache._model import MOST_SCORE, Model, parse_model

NUMBERS = [-1, 0, 1, 0.5, 1e-320, 1e-40, 2**31, 2**70, 1e39, 1e308, math.inf, -math.inf, math.nan]
ODD = [*NUMBERS, 10**400, None, True, "", "age", [], {}, [[0]]]


def draws(count):
    """A generator for each case, whose seed is printed so that a crash can be repeated."""
    deadline = time.monotonic() + float(os.environ.get("WCACHE_FUZZ_SECONDS", 0))
    for seed in itertools.count():
        if seed >= count and time.monotonic() > deadline:
            return
        print(seed, end=" ")
        yield random.Random(seed)


def with_one_part_damaged(draw, data):
    if isinstance(data, dict) and data and draw.random() < 0.97:
        name = draw.choice([name for name in data for _ in range(1 + 9 * (name == "entries"))])
        others = {other: part for other, part in data.items() if other != name}
        damaged = {name: with_one_part_damaged(draw, data[name])}
        return others if draw.random() < 0.03 else others | damaged
    if isinstance(data, list | tuple) and data and draw.random() < 0.97:
        at = draw.randrange(len(data))
        parts = [with_one_part_damaged(draw, data[at])] * draw.choice([0, 2, *[1] * 20])
        return type(data)([*data[:at], *parts, *data[at + 1 :]])
    return copy.deepcopy(draw.choice(ODD))


def use(cache, draw, requests=300):
    for _ in range(requests):
        key = int(100 ** draw.random())
        request(cache, f"kind{'abc'[key % 3]}:{key}", 4.0 ** (key % 3))


def test_a_damaged_model_file_is_refused_or_harmless():
    model = Model(FLAT, [split(yes=split("gap1", 255, 0.25, 0.5)), 0.125], "")
    refused = 0
    for draw in draws(3000):
        data = bytearray(model.to_json().encode())
        if draw.random() < 0.5:
            data = json.dumps(with_one_part_damaged(draw, json.loads(data))).encode()
        else:
            at, length = draw.randrange(len(data)), draw.choice([0, 1, 1, 9])
            data[at : at + length] = draw.choice([b"", b"7", b"-", draw.randbytes(1)])
        try:
            loaded = parse_model(bytes(data), "it")
        except ModelError:
            refused += 1
        else:
            assert (loaded.base, loaded.trees) == (model.base, model.trees)
    assert refused > 2000


def test_a_random_model_is_refused_or_runs(tmp_path, make):
    def usually(draw, value):
        return value if draw.random() < 0.99 else draw.choice(ODD)

    def tree(draw, depth):
        if depth == 0 or draw.random() < 0.3:
            return usually(draw, draw.choice([-MOST_SCORE, MOST_SCORE, draw.gauss(0, 3)]))
        feature, bins = draw.choice(_core.FEATURE_NAMES), draw.getrandbits(40) - 2**39
        branches = tree(draw, depth - 1), tree(draw, depth - 1)
        return split(usually(draw, feature), usually(draw, bins), *branches)

    cache, ran = make(20), 0
    for draw in draws(60):
        trees = [tree(draw, 4) for _ in range(draw.randrange(5))]
        trees = (trees * LIMITS["trees"])[: draw.choice([3, LIMITS["trees"]])]
        try:
            cache.load_model(written(tmp_path, [tree(draw, 0) for _ in FLAT], trees))
        except ModelError:
            continue
        ran += 1
        use(cache, draw)
        check_invariants(cache)
    assert ran > 20


def test_a_damaged_pickle_is_refused_or_gives_a_working_cache():
    ran = 0
    for draw in draws(400):
        cache = WeightedPredictiveCache(
            draw.choice([3, 20, 500, "20kB"]),
            draw.choice([None, bool]),
            ttl=draw.choice([None, 3600]),
            policy=draw.choice(_core.POLICIES),
            seed=1,
        )
        use(cache, draw, 40)
        state = cache.__getstate__()
        for _ in range(draw.choice([1, 1, 3])):
            state["wcache"] = with_one_part_damaged(draw, state["wcache"])
        twin = WeightedPredictiveCache.__new__(WeightedPredictiveCache)
        try:
            twin.__setstate__(state)
        except (ValueError, TypeError, LookupError, OverflowError, AttributeError):
            continue
        ran += 1
        if twin.maxsize >= 5000 or (twin.maxsize >= 1 and twin.getsizeof is not _core.size_of):
            use(twin, draw, 100)
        assert twin.currsize <= twin.maxsize
        check_invariants(twin)
    assert ran > 100
