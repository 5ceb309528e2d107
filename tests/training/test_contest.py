"""Which model wins, and on what evidence."""

import math
from dataclasses import replace

import numpy as np
import pytest

from tests.training.logs import as_trace, two_visits
from wcache._errors import InputError
from wcache._model import bundled_model
from wcache_predictor._replay import Size, replay_cache, replay_rival
from wcache_predictor._training import contest
from wcache_predictor._training.contest import hold_contest
from wcache_predictor._training.result import BUNDLED

SIZE = Size(50)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    trace = as_trace(two_visits(8000))
    model, result = hold_contest(trace, SIZE)
    path = tmp_path_factory.mktemp("trained") / "model.json"
    path.write_text(model.to_json())
    return trace, path, result


def test_key_shapes_are_learned_where_they_matter(trained):
    _, _, result = trained
    assert result.chosen.endswith("with key shape")
    assert result.miss_costs[result.chosen] < 0.95 * result.miss_costs[BUNDLED]


def test_sizes_are_learned_where_they_matter():
    _, result = hold_contest(as_trace(two_visits(6000, "size")), Size(7500, in_bytes=True))
    assert result.chosen.endswith("with size")
    assert result.miss_costs[result.chosen] < 0.95 * result.miss_costs[BUNDLED]


def test_the_figures_are_those_of_a_replay_of_the_last_quarter(trained):
    trace, path, result = trained
    assert (result.trained_on, result.held_back) == (6000, 2000)
    replayed = {
        result.chosen: replay_cache(trace, SIZE, model=path, start=6000),
        BUNDLED: replay_cache(trace, SIZE, start=6000),
        **{name: replay_rival(trace, SIZE, name, start=6000) for name in ("GDSF", "LRU")},
    }
    assert all(result.miss_costs[name] == replayed[name].miss_cost for name in replayed)
    assert "the choice among them was made on" in str(result)


@pytest.mark.parametrize("entries", [12, 200])
def test_a_model_serves_other_sizes_on_fresh_traffic(trained, entries):
    _, path, _ = trained
    trace, size = as_trace(two_visits(8000, seed=1)), Size(entries)
    bundled = replay_cache(trace, size).miss_cost
    assert replay_cache(trace, size, model=path).miss_cost <= 1.02 * bundled


def test_a_model_holds_no_keys(trained):
    assert "secret" not in trained[1].read_text()


def test_no_candidate_sees_the_held_back_part(monkeypatch):
    def note_rows(rows, *_):
        given.append((rows.bins.tobytes(), rows.exposure.tobytes(), rows.returned.tobytes()))
        return bundled_model()

    given = []
    monkeypatch.setattr(contest, "fit", note_rows)
    first = two_visits(3000, "size")
    for last in (first[:1000], [("/other/1.png", 5000, 9)] * 1000):
        hold_contest(as_trace(first + last), Size(7500, in_bytes=True))
    assert len(given) == 8
    assert len(set(given)) == 1


def test_only_a_bounded_part_of_a_long_log_is_used(monkeypatch):
    monkeypatch.setattr(contest, "SHORTEST_STRETCH", 200)
    trace = as_trace(two_visits(4000))
    _, result = hold_contest(trace, SIZE)
    assert (result.trained_on, result.held_back) == (3200, 200)
    assert result.miss_costs["LRU"] == replay_rival(trace, SIZE, "LRU", start=3800).miss_cost


@pytest.mark.parametrize(
    ("rows", "size"),
    [
        (two_visits(1000), Size(2**53)),
        (two_visits(1000), Size(1, in_bytes=True)),
        ([(key, size, 0) for key, size, _ in two_visits(1000)], SIZE),
        ([("only", 1, 1)] * 1000, None),
    ],
    ids=["all fits", "nothing fits", "nothing costs", "one key"],
)
def test_the_bundled_model_wins_when_nothing_beats_it(rows, size):
    model, result = hold_contest(as_trace(rows), size)
    assert model is bundled_model()
    assert "No new model beat the bundled model" in str(result)
    assert "Eviction made no difference" in str(result)


@pytest.mark.parametrize(
    ("cost", "won", "chosen"), [(90, 4, "new"), (50, 3, "other"), (99.5, 4, "other")]
)
def test_a_lead_must_hold_in_every_period(cost, won, chosen):
    assert (
        contest.choose({BUNDLED: 100, "new": cost, "other": 95}, {"new": won, "other": 4}) == chosen
    )
    alone = contest.choose({BUNDLED: 100, "new": cost}, {"new": won})
    assert alone == chosen.replace("other", BUNDLED)


def test_a_lead_that_ends_with_its_pattern_is_not_enough():
    late = [(f"/new/{number}", 100, 0.25) for number in range(1000)]
    model, result = hold_contest(as_trace(two_visits(7000) + late), SIZE)
    best = min(result.periods_won, key=result.miss_costs.get)
    assert result.miss_costs[best] < 0.99 * result.miss_costs[BUNDLED]
    assert result.periods_won[best] < 4
    assert model is bundled_model()


def test_what_cannot_be_stored_is_not_learned_from():
    trace = as_trace(two_visits(2400))
    lifetimes = np.where(np.arange(2400) < 1200, 0, np.inf)
    _, result = hold_contest(replace(trace, lifetimes=lifetimes), SIZE)
    assert (result.trained_on, result.held_back) == (900, 300)


def test_deletes_are_no_requests():
    trace = as_trace(two_visits(2400))
    deletes = np.arange(2400) >= 1200
    _, result = hold_contest(replace(trace, deletes=deletes, costs=None, sizes=None), SIZE)
    assert (result.trained_on, result.held_back, result.cost_unit) == (900, 300, "misses")
    assert all(0 < cost <= 300 and math.isfinite(cost) for cost in result.miss_costs.values())


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (two_visits(999), "needs 1,000 requests, and it has 999"),
        ([(str(key), 1, 1) for key in range(5000)], "hardly any key"),
    ],
    ids=["short", "no repeats"],
)
def test_too_little_to_learn_from(rows, message):
    with pytest.raises(InputError, match=f"too short.*{message}"):
        hold_contest(as_trace(rows), None)
