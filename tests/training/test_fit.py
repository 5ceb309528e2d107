"""The rows that LightGBM is given, and the trees that the cache takes from it."""

import math
import random

import numpy as np
import pytest

from tests.training.logs import as_trace, two_visits
from wcache import WeightedPredictiveCache
from wcache._core import AGE_BUCKET_EDGES, FEATURE_NAMES, FOREST_LIMITS
from wcache._model import Model, bundled_model, parse_model
from wcache_predictor._training import fit, sample
from wcache_predictor._training.rows import AGE, make_rows, next_arrivals

FLAT = [0.0] * FOREST_LIMITS["buckets"]


@pytest.fixture(scope="module")
def rows():
    """Of keys of many shapes, whose popularity depends on their shape and size."""
    rng, requests = random.Random(0), []
    for _ in range(6000):
        kind = rng.randrange(20)
        number = int(10 ** (1 + kind % 4) * rng.random() ** 2)
        requests.append((f"{chr(97 + kind)}:{number}", 10 * (1 + number), 1))
    return sample.sample_rows(as_trace(requests), 100, in_bytes=True)


@pytest.mark.parametrize("features", [fit.TIMING_FEATURES, FEATURE_NAMES], ids=["timing", "all"])
def test_native_scores_equal_lightgbms(rows, features):
    booster = fit.boost(rows, features, np.array(fit.base_scores(rows))[rows.bins[:, AGE]])
    model = parse_model(Model(FLAT, fit.export_trees(booster, features), "").to_json(), "it")
    assert model.forest.uses_shape == ("shape" in features)

    unseen = np.random.default_rng(0).integers(0, FOREST_LIMITS["bins"], (5000, len(FEATURE_NAMES)))
    unseen[:, AGE] %= FOREST_LIMITS["buckets"]
    bins = np.concatenate([rows.bins[:5000], unseen.astype(np.uint8)])
    columns = [FEATURE_NAMES.index(name) for name in features]
    expected = booster.predict(bins[:, columns].astype(float), raw_score=True)
    np.testing.assert_allclose(model.forest.scores(bins), expected, rtol=1e-6, atol=1e-6)


def test_a_continued_model_keeps_the_bundled_trees_and_fits_better(rows):
    def loss(model):
        scores = np.array(model.forest.scores(rows.bins))
        return (np.exp(scores) * rows.exposure - scores * rows.returned).sum()

    bundled = bundled_model()
    continued = fit.fit(rows, fit.TIMING_FEATURES, "", bundled)
    assert continued.trees[: len(bundled.trees)] == bundled.trees
    assert loss(continued) < loss(bundled)


def test_a_key_that_never_returns_is_exposure_without_an_event():
    keys = np.array([0, *range(1, 40), 0], np.int32)
    chosen = np.arange(len(keys)) < 2
    rows, requests = make_rows(keys, next_arrivals(keys), 10, chosen)
    for request, returns in [(0, 1), (1, 0)]:
        assert rows.exposure[requests == request].sum() == pytest.approx(40 / 10)
        assert rows.returned[requests == request].sum() == returns
    assert AGE_BUCKET_EDGES[rows.bins[rows.returned, AGE][0]] < 4


@pytest.mark.parametrize("feature", ["size", "shape"])
def test_training_and_serving_agree_on_the_bins_of(tmp_path, feature):
    key, size = "/images/logo.png", 3000
    rows = sample.sample_rows(as_trace([(key, size, 1)] * 10), 10, in_bytes=True)
    (number,) = set(rows.bins[:, FEATURE_NAMES.index(feature)].tolist())
    waits = []
    for bins in (1 << number, 1 << (number + 1) % FOREST_LIMITS["bins"]):
        tree = {"feature": feature, "bins": bins, "yes": 2.0, "no": -2.0}
        (tmp_path / "model.json").write_text(Model(FLAT, [tree], "").to_json())
        cache = WeightedPredictiveCache(10**6, int, predictor=tmp_path / "model.json")
        cache[key] = size
        waits.append(cache._last_prediction())
    assert waits[1] / waits[0] == pytest.approx(math.exp(4), rel=0.1)


def test_the_sample_is_bounded(monkeypatch):
    monkeypatch.setattr(sample, "MOST_REQUESTS", 500)
    short, long = (
        len(sample.sample_rows(as_trace(two_visits(count)), 20, False).bins)
        for count in (2000, 40_000)
    )
    assert long < 2 * short
