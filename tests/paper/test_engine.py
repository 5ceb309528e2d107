"""The engine against the plain model of the paper."""

import math
from dataclasses import replace
from statistics import fmean

import pytest

from tests.paper import algorithm_1, model
from tests.paper.invariants import IN_FALLBACK, IN_PAPER_SPLIT, IN_PREDICTIVE, check_invariants
from tests.paper.model import random_instance
from tests.paper.probe import Probe
from wcache import _core

seeds = pytest.mark.parametrize("seed", range(3))
noises = pytest.mark.parametrize("noise", [0, 5, 1000])


@seeds
@noises
def test_ranks_are_the_differences_between_belpred_caches(seed, noise):
    instance = random_instance(seed, classes=2, pages=50, length=300, noise=noise)
    expected = {weight: iter(model.rankings(instance, weight)) for weight in instance.classes()}
    probe = Probe(instance, 5, "randomized")
    for page in probe:
        weight = instance.weights[page]
        assert probe.classes()[weight]["ranks"] == next(expected[weight])


@seeds
@noises
@pytest.mark.parametrize("grain", [1e-9, 20], ids=["distinct", "tied"])
def test_surprises_equal_a_brute_force_count(seed, noise, grain):
    instance = random_instance(seed, classes=3, pages=30, length=400, noise=noise)
    instance = replace(instance, predictions=[at // grain for at in instance.predictions])
    stats = Probe(instance, 6, "trustful").finish()
    counts = {weight: model.surprises(instance, weight) for weight in instance.classes()}
    assert {row.weight: row.surprises for row in stats.classes} == counts
    assert stats.weighted_surprises == sum(weight * count for weight, count in counts.items())


@seeds
@pytest.mark.parametrize("slots", [1, 2, 7, 30])
@pytest.mark.parametrize("policy", _core.POLICIES)
def test_one_class_with_true_arrivals_has_beladys_misses(seed, slots, policy):
    instance = random_instance(seed, classes=1, pages=60, length=1000, noise=0)
    instance = replace(instance, predictions=instance.arrivals())
    stats = Probe(instance, slots, policy).finish()
    assert stats.misses == model.load_cost(model.belpred(instance, slots), instance.weights)
    assert stats.surprises == 0


@seeds
@noises
@pytest.mark.parametrize("slots", [1, 3, 12])
def test_algorithm_1_keeps_its_invariants_and_boundaries(seed, noise, slots):
    """The checker has |S| = mu, S above x, x >= 0 and the sum of k."""
    instance = random_instance(seed, classes=4, pages=24, length=120, noise=noise)
    probe = Probe(instance, slots, "randomized", seed)
    for page in probe:
        check_invariants(probe.cache)
        assert probe.classes()[instance.weights[page]]["x"] >= 1 - 1e-9
        assert page in probe.held_by(IN_PREDICTIVE)


def shares_of(probe):
    return {
        weight: algorithm_1.Share(weight, group["x"], group["mu"], group["S"])
        for weight, group in probe.classes().items()
    }


@seeds
@pytest.mark.parametrize("noise", [0, 30])
def test_x_and_mu_follow_the_continuous_process(seed, noise):
    """The engine takes one step per request. Both start level once the cache has filled."""
    instance = random_instance(seed, classes=3, pages=90, length=700, noise=noise)
    probe = Probe(instance, 30, "randomized")
    requests = probe.rank_requests()
    for _ in range(300):
        next(requests)
    start, shares = shares_of(probe), shares_of(probe)
    for weight, rank in requests:
        algorithm_1.serve(list(shares.values()), shares[weight], rank)
        for ours, exact in zip(shares_of(probe).values(), shares.values(), strict=True):
            assert exact.x > 1, "the model knows no boundaries"
            assert (ours.x, ours.mu) == pytest.approx((exact.x, exact.mu), abs=0.1)
    assert max(abs(shares[weight].x - start[weight].x) for weight in shares) > 1


def test_rounding_matches_x_in_expectation():
    instance = random_instance(1, classes=4, pages=40, length=150, noise=5)
    counts = []
    for seed in range(400):
        probe = Probe(instance, 12, "randomized", seed)
        probe.finish()
        weights = [instance.weights[page] for page in probe.held_by(IN_PAPER_SPLIT)]
        shares = {weight: group["x"] for weight, group in probe.classes().items()}
        counts.append({weight: weights.count(weight) for weight in shares})
        assert len(weights) == 12
        assert all(abs(counts[-1][weight] - x) < 1 for weight, x in shares.items())
    assert any(0.2 < x % 1 < 0.8 for x in shares.values())
    for weight, x in shares.items():
        assert fmean(count[weight] for count in counts) == pytest.approx(x, abs=0.08)


@seeds
@noises
@pytest.mark.parametrize("policy", ["trustful", "randomized"])
def test_the_lazy_cache_pays_no_more_than_the_one_it_follows(seed, noise, policy):
    instance = random_instance(seed, classes=3, pages=24, length=200, noise=noise)
    probe = Probe(instance, 8, policy, seed)
    flags = {"predictions": IN_PREDICTIVE, "fallback": IN_FALLBACK}
    followed = [probe.held_by(flags[probe.cache.stats().leader]) for _ in probe]
    assert probe.cache.stats().miss_cost <= model.load_cost(followed, instance.weights)


@seeds
@noises
@pytest.mark.parametrize("slots", [1, 4, 15])
def test_water_filling_evicts_what_the_paper_does(seed, noise, slots):
    instance = random_instance(seed, classes=3, pages=30, length=600, noise=noise)
    probe = Probe(instance, slots, "water-filling")
    assert [set(probe.cache) for _ in probe] == model.water_filling(instance, slots)


@seeds
@pytest.mark.parametrize("slots", [1, 5])
def test_the_fractional_cache_follows_its_differential_equation(seed, slots):
    instance = random_instance(seed, classes=3, pages=12, length=80, noise=0)
    probe = Probe(instance, slots, "robust-randomized")
    for _, expected in zip(probe, model.fractional_caches(instance, slots, 0.002), strict=True):
        state = _core.inspect(probe.cache)
        missing = {page: state["missing"].get(n, 1) for n, page in probe.by_node(state).items()}
        assert missing == pytest.approx(expected, abs=0.02)


def test_the_fractional_cache_does_not_drift():
    """Its sums are multiplied at every miss, and so would their rounding errors be."""
    instance = random_instance(0, classes=3, pages=100, length=30_000, noise=0)
    probe = Probe(instance, 10, "robust-randomized")
    probe.finish()
    present = math.fsum(1 - part for part in _core.inspect(probe.cache)["missing"].values())
    assert present == pytest.approx(10, abs=1e-6)
