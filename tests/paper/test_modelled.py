"""The paths that a model's levels take, against the paper's plain rank update."""

import random

import pytest

from tests.paper.invariants import HOLE, IN_PAPER_SPLIT, IN_PRICE_SPLIT, RESIDENT
from wcache import WeightedPredictiveCache, _core


def promoted(levels, rank, level):
    """Section 2.1: the first sinks, and each lower one that it meets sinks on in its place."""
    sinking, result = levels[0], [level, *levels[1:]]
    for at in range(1, rank):
        if result[at] < sinking:
            sinking, result[at] = result[at], sinking
    if rank:
        result[rank] = sinking
    return result


def steps(policy, entries, count):
    """Yield the only class before and after each request that no ageing came with, and its node."""
    rng, cache = random.Random(4), WeightedPredictiveCache(entries, policy=policy, seed=1)
    before = None
    for _ in range(count):
        key = int((4 * entries) ** rng.random())
        if cache.get(key) is None:
            cache.set(key, key, cost=1)
        after = _core.inspect(cache)
        node = next(node for held, node in after["entries"].values() if held == key)
        if before and all(
            after["nodes"].get(other, {}).get("bucket") == old["bucket"]
            for other, old in before["nodes"].items()
            if other != node
        ):
            yield before, after, node
        before = after


def test_levels_follow_the_rank_update():
    checked = 0
    for before, after, node in steps("randomized", 40, 1500):
        old, new = before["classes"][0], after["classes"][0]
        rank = old["ranks"].index(node) if node in old["ranks"] else len(old["ranks"])
        levels = old["priorities"] + [0] * (rank == len(old["ranks"]))
        assert new["ranks"][0] == node
        assert new["priorities"] == promoted(levels, rank, new["priorities"][0])
        checked += 1
    assert checked > 1000


@pytest.mark.parametrize("split", [IN_PRICE_SPLIT, IN_PAPER_SPLIT])
def test_the_shortcuts_give_up_nearly_the_key_that_belpred_would(split):
    """BelPred gives up the lowest. Levels are quarters of a doubling."""
    excesses = []
    for before, after, _ in steps("trustful", 40, 3000):
        old = before["classes"][0]
        levels = {
            node: level
            for node, level in zip(old["ranks"], old["priorities"], strict=True)
            if node != HOLE and before["nodes"][node]["flags"] & split
        }
        lost = [levels[node] for node in levels if not after["nodes"][node]["flags"] & split]
        excesses += [level - min(levels.values()) for level in lost]
    assert len(excesses) > 200
    assert sum(excess <= 2 for excess in excesses) > 0.9 * len(excesses)


def test_the_real_cache_evicts_only_what_the_followed_split_has_given_up():
    evictions = 0
    for before, after, _ in steps("trustful", 40, 1500):
        for node, old in before["nodes"].items():
            flags = after["nodes"][node]["flags"]
            if old["flags"] & RESIDENT and not flags & RESIDENT and after["rule"] == "price-split":
                assert not flags & IN_PRICE_SPLIT
                evictions += 1
    assert evictions > 100
