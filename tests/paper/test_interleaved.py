"""Interleaved caching: each class's own sequence is known, but not how they will be merged."""

from dataclasses import replace

import pytest

from tests.paper.invariants import IN_PREDICTIVE
from tests.paper.model import Instance, random_instance
from tests.paper.probe import Probe


def knowing_each_class_alone(instance):
    """Predict positions in the class's own sequence, which say nothing of the time."""
    positions = {}
    for weight in instance.classes():
        own = Instance(
            [page for page in instance.requests if instance.weights[page] == weight], [], {}
        )
        positions[weight] = iter(own.arrivals())
    return replace(
        instance,
        predictions=[next(positions[instance.weights[page]]) for page in instance.requests],
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("policy", ["water-filling", "randomized"])
def test_only_the_order_within_each_class_matters(seed, policy):
    instance = random_instance(seed, classes=3, pages=24, length=300, noise=0)
    timed = Probe(replace(instance, predictions=instance.arrivals()), 8, policy, seed)
    ordered = Probe(knowing_each_class_alone(instance), 8, policy, seed)
    assert ordered.instance.predictions != timed.instance.predictions
    for _ in zip(timed, ordered, strict=True):
        assert ordered.held_by(IN_PREDICTIVE) == timed.held_by(IN_PREDICTIVE)
    assert ordered.cache.stats().surprises == 0
    if (
        policy == "water-filling"
    ):  # the other's real cache is lazy, and orders its candidates by time
        assert ordered.cache.stats() == timed.cache.stats()
