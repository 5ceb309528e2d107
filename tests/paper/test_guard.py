"""The guard, on generated traffic: Zipf popularity and log-normal costs."""

import random
from dataclasses import replace

import numpy as np
import pytest

from tests.paper.model import Instance
from tests.paper.probe import Probe
from wcache_predictor._replay import Size, replay_rival
from wcache_predictor._trace import Trace

KEYS, LENGTH, SLOTS = 4000, 60_000, 200


@pytest.fixture(scope="module")
def traffic():
    """With true predictions."""
    rng = random.Random(1)
    requests = rng.choices(range(KEYS), [(key + 1) ** -0.9 for key in range(KEYS)], k=LENGTH)
    instance = Instance(requests, [], {key: rng.lognormvariate(-4, 1.5) for key in range(KEYS)})
    return replace(instance, predictions=instance.arrivals())


@pytest.fixture(scope="module")
def gdsf(traffic):
    trace = Trace(
        names=[str(key) for key in range(KEYS)],
        keys=np.array(traffic.requests, np.int32),
        deletes=np.zeros(LENGTH, np.bool_),
        costs=np.array([traffic.weights[key] for key in traffic.requests]),
    )
    return replay_rival(trace, Size(SLOTS), "GDSF").miss_cost


def spoil(arrivals, how):
    rng = random.Random(2)
    return {
        "wrong order": [10 * LENGTH - arrival for arrival in arrivals],
        "random": [now + rng.randrange(LENGTH) for now in range(LENGTH)],
        "constant": [0] * LENGTH,
    }[how]


@pytest.mark.parametrize("how", ["wrong order", "random", "constant"])
def test_bad_predictions_cost_little_more_than_gdsf(traffic, gdsf, how):
    misled = replace(traffic, predictions=spoil(traffic.predictions, how))
    assert Probe(misled, SLOTS, "randomized").finish().miss_cost > 1.25 * gdsf
    stats = Probe(misled, SLOTS, "trustful").finish()
    assert stats.miss_cost <= 1.10 * gdsf
    assert stats.leader == "fallback"


@pytest.mark.parametrize("policy", ["trustful", "robust-randomized", "robust-water-filling"])
def test_good_predictions_keep_the_lead(traffic, gdsf, policy):
    stats = Probe(traffic, SLOTS, policy).finish()
    assert stats.leader == "predictions"
    assert stats.miss_cost < gdsf


@pytest.mark.parametrize(
    ("policy", "slots"),  # the randomized referee waits for many times the cost of a full cache
    [("trustful", SLOTS), ("robust-water-filling", SLOTS), ("robust-randomized", SLOTS // 4)],
)
def test_the_lead_returns_when_the_predictions_recover(traffic, policy, slots):
    longer = replace(traffic, requests=traffic.requests * 3)
    predictions, bad = longer.arrivals(), slice(LENGTH // 6, LENGTH // 2)
    predictions[bad] = spoil(predictions[bad], "wrong order")
    probe = Probe(replace(longer, predictions=predictions), slots, policy)
    marks = (bad.start, bad.stop, len(predictions))
    stats = [probe.cache.stats() for served, _ in enumerate(probe, 1) if served in marks]
    assert [each.leader for each in stats] == ["predictions", "fallback", "predictions"]
    assert stats[0].leader_changes < stats[1].leader_changes < stats[2].leader_changes
