import argparse
import dataclasses
import sys

import pytest

from tests.replay.traces import trace_of, zipf_trace
from wcache import WeightedPredictiveCache
from wcache_predictor._replay import (
    Outcome,
    Size,
    default_size,
    parse_size,
    replay_cache,
    replay_rival,
)
from wcache_predictor._replay.simulation.observed_cache import ObservedCache
from wcache_predictor._replay.simulation.progress import ProgressLine
from wcache_predictor._replay.simulation.real_cache import CacheOptions
from wcache_predictor._replay.simulation.simulator import find_hits
from wcache_predictor._replay.simulation.workload import Workload


def test_what_is_counted():
    # Rows: new, hit, new, evicted, a delete, deleted, too large, still too large.
    trace = trace_of(
        "aabaaacc", costs=[1, 2, 4, 8, 16, 32, 64, 128], sizes=[5] * 6 + [20] * 2, deletes=[4]
    )
    size = Size(9, in_bytes=True)
    expected = Outcome(
        requests=7,
        misses=6,
        miss_cost=237,
        avoidable_miss_cost=136,
        hit_ratio=1 / 7,
        byte_hit_ratio=5 / 65,
    )
    assert replay_rival(trace, size, "LRU") == replay_cache(trace, size) == expected


def test_earlier_rows_warm_the_cache_and_are_not_counted():
    outcome = replay_cache(trace_of("abcabd"), Size(5), start=3)
    assert (outcome.requests, outcome.miss_cost, outcome.byte_hit_ratio) == (3, 1, None)


def test_the_replay_is_what_an_application_would_see():
    trace, cache = zipf_trace(), WeightedPredictiveCache(50_000, int, seed=3)
    for key, size, cost in zip(trace.keys, trace.sizes.tolist(), trace.costs.tolist(), strict=True):
        if cache.get(trace.names[key]) is None:
            cache.set(trace.names[key], size, cost=cost)
    outcome = replay_cache(trace, Size(50_000, in_bytes=True), seed=3)
    assert outcome.misses == cache.stats().misses
    assert outcome.miss_cost == pytest.approx(cache.stats().miss_cost)


def observe(trace, size, predictor=None):
    workload = Workload(trace, size)
    observed = ObservedCache(workload, CacheOptions(predictor, "trustful", 0))
    find_hits(observed, workload)
    return observed


@pytest.mark.parametrize(
    ("predicted", "eta"),
    [([2, 4, 3, 5, 5], 0), ([2, 4, 3, 1e9, 1e9], 0), ([4, 2, 3, 4, 5], 2 + 2 * 8 + 1)],
)
def test_eta_follows_the_paper(predicted, eta):
    trace = trace_of("abacab", costs=[1, 8, 1, 0, 1, 8], deletes=[3])  # a delete takes no time
    assert observe(trace, Size(2), lambda _, now: predicted[now]).eta() == eta


def test_the_split_is_sampled_up_to_the_last_request():
    splits = observe(zipf_trace(), Size(40)).splits
    assert splits[-1].requests == 6000
    assert len(splits[-1].room) > 1
    assert {sum(split.room.values()) for split in splits[3:]} == {40}


@pytest.mark.parametrize(
    ("text", "size", "shown"),
    [
        ("1000", Size(1000), "1,000 entries"),
        ("1", Size(1), "1 entry"),
        ("512b", Size(512, True), "512 B"),
        ("64MiB", Size(64 << 20, True), "64 MiB"),
        ("64MB", Size(64_000_000, True), "61.04 MiB"),
        ("1.5 GiB", Size(3 << 29, True), "1.5 GiB"),
    ],
)
def test_sizes_as_typed(text, size, shown):
    assert parse_size(text) == size
    assert str(size) == shown


@pytest.mark.parametrize("text", ["", "0", "-5", "1.5", "10k", "0.1B", "inf", "99999999TB"])
def test_unusable_sizes_are_refused(text):
    with pytest.raises(argparse.ArgumentTypeError, match=repr(text)):
        parse_size(text)


def test_the_default_size_follows_the_keys_in_use_not_all_keys_seen():
    phases = [1000 * phase + key for phase in range(20) for key in [*range(500)] * 2]
    assert default_size(trace_of(phases)) == Size(100)
    assert default_size(trace_of(phases, sizes=[2048] * len(phases))) == Size(200 << 10, True)


def test_the_default_size_makes_eviction_matter():
    for trace in (zipf_trace(), dataclasses.replace(zipf_trace(), sizes=None)):
        outcome = replay_rival(trace, default_size(trace), "LRU")
        assert 0.2 < outcome.avoidable_miss_cost / outcome.miss_cost < 0.8


def test_a_log_without_repeats_still_gets_a_size():
    assert default_size(trace_of("abc")) == Size(2)
    assert default_size(trace_of("abc", sizes=[10, 300, 5000])) == Size(600, in_bytes=True)


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_on_a_terminal_and_is_wiped(terminal, monkeypatch, capsys):
    monkeypatch.setattr("wcache_predictor._replay.simulation.progress._QUIET_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    line = ProgressLine(2)
    line.begin("LRU")(0.5)
    line.close()
    assert capsys.readouterr().err == (f"\r[1/2] LRU: 50%\r\r{' ' * 14}\r" if terminal else "")
