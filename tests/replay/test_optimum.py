import dataclasses
import itertools
import random

import numpy as np
import pytest
from scipy.optimize import linprog

from tests.replay.traces import brute_force_optimum, trace_of, unruly_trace, zipf_trace
from wcache_predictor._replay import RIVALS, Size, exact_optimum, replay_cache, replay_rival
from wcache_predictor._replay.optimum import bound_optimum, find_optimum
from wcache_predictor._replay.optimum.lower_bound import lower_bound
from wcache_predictor._replay.simulation.workload import Workload

SLACK = 1e-7  # for rounding; the cheapest miss in these traces costs 1e-6


def small_cases(count):
    for seed in range(count):
        trace = unruly_trace(seed, length=4 + seed % 22, keys=5, largest=6)
        yield trace, Size(1 + seed % 4)
        yield trace, Size(2 + seed % 11, in_bytes=True)


def test_the_requested_page_must_be_loaded():
    # Bypassing b would keep the dear a, and pay 11.
    assert exact_optimum("aba", {"a": 10, "b": 1}, 1) == 21
    assert exact_optimum("abcab", {"a": 1, "b": 10, "c": 1}, 2) == 13
    assert exact_optimum([], {}, 3) == 0


def test_exact_optimum_equals_brute_force():
    draw = random.Random(1)
    for _ in range(80):
        costs = {key: draw.choice([0, 1, 1, 2, 4, 7.5]) for key in "abcdef"}
        requests, slots = draw.choices("abcdef", k=draw.randint(1, 30)), draw.randint(1, 5)
        trace = trace_of(requests, costs=[costs[key] for key in requests])
        assert exact_optimum(requests, costs, slots) == brute_force_optimum(trace, Size(slots))


def test_short_logs_are_solved_exactly_with_sizes_deletes_and_varying_costs():
    for trace, size in small_cases(120):
        optimum = find_optimum(Workload(trace, size))
        assert optimum.exact
        assert optimum.lower_bound == pytest.approx(brute_force_optimum(trace, size), abs=SLACK)


def test_the_bounds_enclose_the_brute_force_optimum():
    for trace, size in small_cases(120):
        bounds = bound_optimum(Workload(trace, size))
        truth = brute_force_optimum(trace, size)
        assert bounds.lower_bound - SLACK <= truth <= bounds.schedule.miss_cost + SLACK


def test_any_prices_give_a_valid_lower_bound():
    generator = np.random.default_rng(1)
    for seed in range(100):
        trace, size = unruly_trace(seed, length=30, keys=3, largest=14), Size(12, in_bytes=True)
        truth = brute_force_optimum(trace, size)
        for scale in (0.001, 0.03, 1):
            rents = np.cumsum([0, *generator.exponential(scale, len(trace))])
            assert lower_bound(Workload(trace, size), rents) <= truth + SLACK


@pytest.mark.parametrize("seed", range(0, 12, 2))
def test_no_policy_beats_the_lower_bound(seed):
    trace = unruly_trace(seed, length=600, keys=60, largest=40)
    for size in (Size(1 + 3 * seed), Size(25 + 40 * seed, in_bytes=True)):
        workload = Workload(trace, size)
        best, bounds = find_optimum(workload), bound_optimum(workload)
        outcomes = [replay_rival(trace, size, name) for name in RIVALS]
        outcomes += [replay_cache(trace, size), best.schedule, bounds.schedule]
        cheapest = min(outcome.miss_cost for outcome in outcomes)
        assert max(best.lower_bound, bounds.lower_bound) <= cheapest + SLACK


def test_the_flow_agrees_with_a_linear_program():
    trace, slots = zipf_trace(700, 200), 20
    rows_by_key = (np.flatnonzero(trace.keys == key) for key in range(len(trace.names)))
    first, second = np.array([pair for rows in rows_by_key for pair in itertools.pairwise(rows)]).T
    rows = np.arange(len(trace))[:, None]
    spans = (first < rows) & (rows < second)
    solved = linprog(-trace.costs[second], spans, np.full(len(trace), slots - 1), bounds=(0, 1))
    optimum = find_optimum(Workload(trace, Size(slots)))
    assert optimum.exact
    assert optimum.lower_bound == pytest.approx(trace.costs.sum() + solved.fun)


def test_equal_sizes_in_bytes_are_solved_as_entries():
    trace = dataclasses.replace(zipf_trace(), sizes=np.full(6000, 4096))
    in_bytes = find_optimum(Workload(trace, Size(50 * 4096 + 100, in_bytes=True)))
    assert in_bytes.exact
    assert in_bytes == find_optimum(Workload(trace, Size(50)))


@pytest.mark.parametrize("size", [Size(60), Size(40_000, in_bytes=True)])
def test_the_bounds_are_tight(size):
    bounds = bound_optimum(Workload(zipf_trace(), size))
    assert bounds.schedule.miss_cost - bounds.lower_bound < 0.03 * (
        bounds.schedule.avoidable_miss_cost
    )


@pytest.mark.parametrize("limit", ["_MOST_EXACT_POINTS", "_MOST_EXACT_WORK"])
def test_past_its_limits_the_flow_gives_way_to_the_bounds(limit, monkeypatch):
    workload = Workload(zipf_trace(), Size(60))
    truth = find_optimum(workload).lower_bound
    monkeypatch.setattr(f"wcache_predictor._replay.optimum.{limit}", 0)
    bounds = find_optimum(workload)
    assert not bounds.exact
    assert bounds.lower_bound <= truth <= bounds.schedule.miss_cost
