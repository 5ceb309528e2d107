"""The paper in plain, slow Python. It shares no code and no shortcut with the engine.

Time is a request's position in its sequence. Ranks count from 1.
"""

import math
import random
from dataclasses import dataclass, replace
from itertools import pairwise


@dataclass(frozen=True)
class Instance:
    requests: list
    predictions: list  # for each request, when its page is expected next
    weights: dict  # by page

    def arrivals(self):
        """When each request's page is really requested next; one past the end if never."""
        arrivals, upcoming = [], {}
        for now, page in reversed(list(enumerate(self.requests))):
            arrivals.append(upcoming.get(page, len(self.requests)))
            upcoming[page] = now
        return arrivals[::-1]

    def classes(self):
        return sorted({self.weights[page] for page in self.requests})

    def steps(self, weight=None):
        """Yield each request of a class, or of all, and the predictions in force before it."""
        expected = {}
        for page, prediction in zip(self.requests, self.predictions, strict=True):
            if weight in (None, self.weights[page]):
                yield page, expected
                expected[page] = prediction


def random_instance(seed, *, classes, pages, length, noise):
    """Weights are powers of eight, as the engine's classes are. No two predictions are equal."""
    rng = random.Random(seed)
    weights = {page: 8.0 ** (page % classes) for page in range(pages)}
    requests = []
    while len(requests) < length:  # popularity drifts, and leans to the light pages
        odds = [rng.random() ** 3 / weights[page] ** 0.5 for page in range(pages)]
        requests += rng.choices(range(pages), odds, k=min(50, length - len(requests)))
    instance = Instance(requests, [], weights)
    return replace(
        instance,
        predictions=[at + rng.gauss(0, noise) + rng.random() / 2 for at in instance.arrivals()],
    )


def load_cost(caches, weights):
    """What a sequence of cache contents costs, from an empty cache."""
    return sum(weights[page] for old, new in pairwise([set(), *caches]) for page in new - old)


def belpred(instance, slots, weight=None):
    """Section 2.1: the cache after each request. It evicts the page that is expected last."""
    caches, cache = [], set()
    for page, expected in instance.steps(weight):
        if page not in cache and len(cache) == slots:
            cache = cache - {max(cache, key=expected.get)}
        cache = cache | {page}
        caches.append(cache)
    return caches


def rankings(instance, weight):
    """Section 2.1: after each request of a class, the page that each further slot adds."""
    pages = {page for page, _ in instance.steps(weight)}
    by_size = [belpred(instance, slots, weight) for slots in range(1, len(pages) + 1)]
    return [
        [page for small, large in pairwise([set(), *caches]) for page in large - small]
        for caches in zip(*by_size, strict=True)
    ]


def surprises(instance, weight):
    """Section 1.1: requests for a page while another of its class was expected no later."""
    return sum(
        any(other != page and time <= expected[page] for other, time in expected.items())
        for page, expected in instance.steps(weight)
        if page in expected
    )


def epsilon_by_inversions(instance):
    """The formal definition, which also counts predictions that are made after the arrival."""
    weights = [instance.weights[page] for page in instance.requests]
    rows = list(zip(weights, instance.arrivals(), instance.predictions, strict=True))
    return sum(
        weight
        for weight, arrival, prediction in rows
        if any(w == weight and arrival < a and prediction >= p for w, a, p in rows)
    )


def eta(instance):
    rows = zip(instance.requests, instance.arrivals(), instance.predictions, strict=True)
    return sum(instance.weights[page] * abs(guess - arrival) for page, arrival, guess in rows)


def repeat_violations(ranks):
    """Section 2.3: repeats of a rank h with some rank from 2 to h - 1 missing in between."""
    violations, latest = 0, {}
    for now, rank in enumerate(ranks):
        if rank in latest:
            violations += not set(range(2, rank)) <= set(ranks[latest[rank] : now])
        latest[rank] = now
    return violations


def water_filling(instance, slots):
    """Appendix B: the cache after each request."""
    weights, caches, cache = instance.weights, [], set()
    levels = {weight: weight for weight in instance.classes()}
    for page, expected in instance.steps():
        if page not in cache and len(cache) == slots:
            present = sorted({weights[held] for held in cache})
            lowest = min(present, key=levels.get)
            levels |= {weight: levels[weight] - levels[lowest] for weight in present}
            levels[lowest] = lowest
            cache = cache - {max((p for p in cache if weights[p] == lowest), key=expected.get)}
        cache = cache | {page}
        caches.append(cache)
    return caches


def optimal_schedule(instance, slots):
    """The caches of an offline optimum, by trying every eviction."""
    best = {frozenset(): (0, [])}
    for page in instance.requests:
        reached = {}
        for cache, (cost, path) in best.items():
            missed = page not in cache
            total = cost + missed * instance.weights[page]
            for victim in cache if missed and len(cache) == slots else [None]:
                after = cache - {victim} | {page}
                if total < reached.get(after, [math.inf])[0]:
                    reached[after] = (total, [*path, after])
        best = reached
    return min(best.values(), key=lambda option: option[0])[1]


def fractional_caches(instance, slots, step):
    """Bansal, Buchbinder and Naor: after each request, the missing part of every page so far."""
    missing = {}
    for page in instance.requests:
        missing[page] = 0
        while sum(1 - part for part in missing.values()) > slots:
            rates = {
                other: (part + 1 / slots) / instance.weights[other]
                for other, part in missing.items()
                if other != page and part < 1
            }
            time = step / sum(rates.values())
            missing |= {other: min(missing[other] + rates[other] * time, 1) for other in rates}
        yield dict(missing)
