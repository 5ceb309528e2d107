"""The paper's results, on the real cache, against the exact optimum."""

import math
import random
from dataclasses import replace
from statistics import fmean

import pytest

from bench import adversarial
from tests.paper import model
from tests.paper.invariants import IN_FALLBACK, IN_PREDICTIVE
from tests.paper.model import Instance, random_instance
from tests.paper.probe import Probe
from wcache_predictor._replay import exact_optimum

seeds = pytest.mark.parametrize("seed", range(3))
noises = pytest.mark.parametrize("noise", [0, 1, 10, 1000])


def optimum(instance, slots):
    return exact_optimum(instance.requests, instance.weights, slots)


def full_cache(instance, slots):
    """The bounds' constant: the proofs charge for evictions, and the cache pays for loads."""
    return slots * max(instance.classes())


def foreseen(requests, weights):
    instance = Instance(requests, [], weights)
    return replace(instance, predictions=instance.arrivals())


def misled(instance):
    return replace(instance, predictions=[-arrival for arrival in instance.arrivals()])


@seeds
@noises
@pytest.mark.parametrize(("classes", "slots"), [(1, 4), (2, 3), (3, 6)])
def test_water_filling_pays_at_most_l_opt_and_2_l_epsilon(seed, noise, classes, slots):
    instance = random_instance(seed, classes=classes, pages=15, length=600, noise=noise)
    stats = Probe(instance, slots, "water-filling").finish()
    bound = classes * (optimum(instance, slots) + 2 * stats.weighted_surprises)
    assert stats.miss_cost <= bound + full_cache(instance, slots)


@pytest.mark.parametrize("classes", [3, 4])
def test_water_fillings_bound_holds_where_it_misses_nearly_every_request(classes):
    weights = {page: 8.0**page for page in range(classes)}
    instance, slots = foreseen(adversarial.chase(weights, 3000), weights), classes - 1
    stats = Probe(instance, slots, "water-filling").finish()
    assert stats.hits <= classes
    assert stats.miss_cost <= classes * optimum(instance, slots) + full_cache(instance, slots)


@seeds
@noises
def test_belpred_pays_at_most_opt_and_epsilon(seed, noise):
    """With one class, Algorithm 1 is BelPred."""
    instance = random_instance(seed, classes=1, pages=15, length=600, noise=noise)
    stats = Probe(instance, 5, "randomized").finish()
    assert stats.miss_cost == model.load_cost(model.belpred(instance, 5), instance.weights)
    assert stats.miss_cost <= optimum(instance, 5) + stats.weighted_surprises


def random_schedule(instance, slots, rng):
    caches = [set()]
    for page in instance.requests:
        others = sorted(caches[-1] - {page})
        caches.append({page, *rng.sample(others, min(len(others), slots - 1))})
    return caches[1:]


@seeds
@noises
def test_a_trustful_copy_pays_at_most_three_times_a_schedule_and_epsilon(seed, noise):
    instance = random_instance(seed, classes=2, pages=8, length=300, noise=noise)
    weights, probe = instance.weights, Probe(instance, 3, "randomized")
    rankings = [probe.classes() for _ in probe]
    slack = probe.cache.stats().weighted_surprises + full_cache(instance, 3)
    best = model.optimal_schedule(instance, 3)
    assert model.load_cost(best, weights) == optimum(instance, 3)
    for schedule in (best, random_schedule(instance, 3, random.Random(seed))):
        copy = [
            {
                page
                for weight, group in classes.items()
                for page in group["ranks"][: sum(weights[held] == weight for held in cache)]
            }
            for cache, classes in zip(schedule, rankings, strict=True)
        ]
        assert model.load_cost(copy, weights) <= 3 * model.load_cost(schedule, weights) + slack


@seeds
@noises
def test_repeat_violations_are_at_most_the_surprises(seed, noise):
    instance = random_instance(seed, classes=2, pages=16, length=300, noise=noise)
    probe = Probe(instance, 4, "randomized")
    requests = list(probe.rank_requests())
    for row in probe.cache.stats().classes:
        violations = model.repeat_violations([h for weight, h in requests if weight == row.weight])
        assert violations <= row.surprises
        if noise == 0:
            assert violations == 0, "the repeat property"
        elif noise == 1000:
            assert violations > 0


@seeds
@noises
def test_epsilon_is_at_most_twice_eta(seed, noise):
    instance = random_instance(seed, classes=3, pages=15, length=300, noise=noise)
    instance = replace(instance, predictions=[math.floor(at) for at in instance.predictions])
    counted = Probe(instance, 4, "trustful").finish().weighted_surprises
    assert counted <= model.epsilon_by_inversions(instance) <= 2 * model.eta(instance)


@pytest.mark.parametrize("classes", [3, 4])
@pytest.mark.parametrize("policy", ["randomized", "robust-randomized", "trustful"])
def test_the_randomized_policies_stay_within_log_l_of_the_optimum(classes, policy):
    """The paper gives no constant. With four classes, this one is too tight for water-filling."""
    weights = {page: 8.0**page for page in range(classes)}
    instance, slots = foreseen(adversarial.chase(weights, 3000), weights), classes - 1
    mean = fmean(Probe(instance, slots, policy, seed).finish().miss_cost for seed in range(5))
    assert mean <= (1 + math.log(classes)) * optimum(instance, slots)


@seeds
@pytest.mark.parametrize("noise", [0, 1000])
def test_robust_water_filling_pays_a_small_multiple_of_its_better_half(seed, noise):
    instance = random_instance(seed, classes=2, pages=12, length=600, noise=noise)
    probe = Probe(instance, 5, "robust-water-filling")
    halves = zip(
        *((probe.held_by(IN_PREDICTIVE), probe.held_by(IN_FALLBACK)) for _ in probe), strict=True
    )
    filling, dual = (model.load_cost(caches, instance.weights) for caches in halves)
    assert filling == Probe(instance, 5, "water-filling").finish().miss_cost
    assert dual <= 5 * optimum(instance, 5)
    assert probe.cache.stats().miss_cost <= 3 * min(filling, dual) + 2 * full_cache(instance, 5)


@pytest.mark.parametrize("policy", ["randomized", "water-filling"])
def test_only_the_robust_policies_survive_unbounded_error(policy):
    """Two pages alternate, and the other slots hold pages that are forever expected next."""
    requests, predictions = [2, 3, 4, *[0, 1] * 2000], [0, 0, 0, *[math.inf] * 4000]
    instance = Instance(requests, predictions, dict.fromkeys(range(5), 1.0))
    assert Probe(instance, 4, policy).finish().hits == 0
    assert Probe(instance, 4, f"robust-{policy}").finish().miss_cost <= 20 * optimum(instance, 4)


def test_robust_randomized_pays_log_k_where_a_deterministic_cache_pays_k():
    slots = 64
    pages = range(slots + 1)
    instance = misled(foreseen([*pages] * 300, dict.fromkeys(pages, 1.0)))
    best = optimum(instance, slots)
    assert Probe(instance, slots, "robust-water-filling").finish().miss_cost > slots / 2 * best
    costs = [Probe(instance, slots, "robust-randomized", s).finish().miss_cost for s in range(3)]
    assert fmean(costs) <= math.log(slots) ** 2 * best


def test_the_blend_recovers_where_the_price_split_does_badly():
    ratios = {name: values[-1] for name, values in adversarial.run_trap(rounds=120).lines.items()}
    assert ratios["price split alone"] > 3 * ratios["blend"]
    assert ratios["price split alone"] > 3 * ratios["trustful"]
