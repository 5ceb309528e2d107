"""Model files, loading one into a running cache, and recording the traffic to train one."""

import copy
import gc
import gzip
import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest

from tests.cache.parts import counted, request, skewed_keys
from tests.paper.invariants import check_invariants
from wcache import WeightedPredictiveCache, _core
from wcache._errors import ModelError
from wcache._model import BUNDLED, MOST_BYTES, VERSION, Model, parse_model, read_model
from wcache_predictor._logs import LogOptions, read_logs

LIMITS = _core.FOREST_LIMITS
FLAT = [0.0] * LIMITS["buckets"]


def written(folder, base=FLAT, trees=()):
    path = folder / "model.json"
    path.write_text(Model(list(base), list(trees), "for a test").to_json())
    return path


def split(feature="age", bins=1, yes=1.0, no=-1.0):
    return {"feature": feature, "bins": bins, "yes": yes, "no": no}


def chain(leaves):
    return split(no=chain(leaves - 1)) if leaves > 1 else 0.0


def bundled_with(**changes):
    return json.dumps({**json.loads(BUNDLED.read_bytes()), **changes}).encode()


BAD_FILES = {
    "empty": (b"", "not a wcache model"),
    "cut off": (BUNDLED.read_bytes()[:999], "damaged"),
    "lightgbm": (b"tree\nversion=v4\nnum_class=1\n", "not a wcache model"),
    "pickle": (pickle.dumps({}), "not a wcache model"),
    "gzip": (gzip.compress(BUNDLED.read_bytes()), "not a wcache model"),
    "other json": (b'{"version": 1}', "not a wcache model"),
    "deep": (b"[" * 200_000, "not a wcache model"),
    "huge": (b" " * (MOST_BYTES + 1), "MiB"),
    "newer": (bundled_with(version=VERSION + 1, trees=None), "newer release"),
    "no version": (bundled_with(version=None), "version"),
    "no list": (bundled_with(base=3), "'base' is 3, not a list"),
    "half a bin": (bundled_with(trees=[split(bins=3.5)]), "3.5 is not a set of bins"),
    "quoted bins": (bundled_with(trees=[split(bins="3")]), "'3' is not a set of bins"),
    "edited": (bundled_with(base=FLAT), "checksum"),
}


@pytest.mark.parametrize("name", BAD_FILES)
def test_a_bad_file_is_a_clear_error_and_leaves_a_running_cache_alone(tmp_path, name):
    content, message = BAD_FILES[name]
    path = tmp_path / "bad.json"
    path.write_bytes(content)
    with pytest.raises(ModelError, match=rf"bad\.json.*{message}"):
        WeightedPredictiveCache(1, predictor=path)
    cache = WeightedPredictiveCache(1)
    cache["a"] = 1
    with pytest.raises(ModelError):
        cache.load_model(path)
    assert cache["a"] == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"base": FLAT[1:]}, "base scores"),
        ({"trees": [0.0] * (LIMITS["trees"] + 1)}, "trees"),
        ({"trees": [chain(LIMITS["leaves"] + 1)]}, "leaves"),
        ({"trees": [split(feature="colour")]}, "not a feature"),
        ({"trees": [math.nan]}, "not a score"),
        ({"trees": [1e39]}, "not a score"),
    ],
)
def test_a_right_checksum_does_not_excuse_a_wrong_model(tmp_path, content, message):
    with pytest.raises(ModelError, match=message):
        read_model(written(tmp_path, **content))


def test_a_missing_file_and_a_wrong_type(tmp_path):
    with pytest.raises(FileNotFoundError):
        WeightedPredictiveCache(1, predictor=tmp_path / "absent.json")
    with pytest.raises(TypeError, match="path"):
        WeightedPredictiveCache(1, predictor=0)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_reformatting_a_file_does_no_harm(encoding):
    text = json.dumps(json.loads(BUNDLED.read_bytes()), indent=2, sort_keys=True)
    assert parse_model(text.replace("\n", "\r\n").encode(encoding), "it") == read_model(BUNDLED)


def test_whole_numbers_may_have_a_decimal_point():
    text = json.dumps(json.loads(BUNDLED.read_bytes(), parse_int=float))
    rows = np.random.default_rng(0).integers(8, size=(50, len(_core.FEATURE_NAMES)), dtype=np.uint8)
    assert parse_model(text, "it").forest.scores(rows) == read_model(BUNDLED).forest.scores(rows)


def test_loading_a_model_keeps_the_entries_and_takes_effect(tmp_path, make):
    cache = make(50, ttl=3600)
    for key in skewed_keys(2000, 200):
        request(cache, key)
    before = list(cache.items()), cache.stats()
    waits = []
    for score in (-3.0, 3.0):
        cache.load_model(written(tmp_path, [score] * len(FLAT)))
        assert (list(cache.items()), cache.stats()) == before
        cache.get(next(iter(cache)))
        waits.append(cache._last_prediction())
        before = before[0], cache.stats()
    assert waits[0] > 50 * waits[1]
    cache.load_model()
    check_invariants(cache)


def test_a_model_of_key_shapes_applies_to_entries_stored_before_it(tmp_path):
    cache = WeightedPredictiveCache(50)
    cache.update({"user:1": 1, "/logo.png": 2})
    users = 1 << _core.key_shape("user:2")
    cache.load_model(written(tmp_path, trees=[split("shape", users, 3.0, -3.0)]))
    user, logo = (cache[key] and cache._last_prediction() for key in cache)
    assert logo > 50 * user


def test_a_callable_predictor_cannot_be_replaced():
    with pytest.raises(ValueError, match="callable predictor"):
        WeightedPredictiveCache(1, predictor=max).load_model()


def test_a_pickle_carries_its_model_along(tmp_path):
    source = WeightedPredictiveCache(50)
    path = written(tmp_path, [-9.0] * len(FLAT))
    source.load_model(path)
    path.unlink()
    twin = pickle.loads(pickle.dumps(source))
    twin["a"] = 1
    assert twin._last_prediction() > 100_000


def test_a_recording_reads_back_as_the_traffic_without_its_keys(tmp_path):
    path = tmp_path / "traffic.log"
    cache = WeightedPredictiveCache(9, len, record=path)
    for key, value, cost in [("secret", "abc", 0.5), ("other", "de", 2), ("secret", "", 0)]:
        if cache.get(key) is None:
            cache.set(key, value, cost=cost)
    copy.copy(cache).get("secret")  # a copy records nothing
    del cache["other"]
    assert counted(cache) == (1, 2)
    del cache
    gc.collect()
    trace = read_logs([str(path)], LogOptions())
    assert trace.keys.tolist() == [0, 1, 0, 1]
    assert trace.deletes.tolist() == [False, False, False, True]
    assert (trace.sizes[:3].tolist(), trace.costs[:3].tolist()) == ([3, 2, 3], [0.5, 2, 0.5])
    assert "secret" not in path.read_text()


def test_a_version_1_model_keeps_its_meaning():
    path = Path(__file__).with_name("model-v1.json")
    rows = np.array([[0] * 10, [31] * 9 + [7]], np.uint8)
    assert read_model(path).forest.scores(rows) == [1 + 55 / 16, -5 - 55 / 32]
    cache = WeightedPredictiveCache(100, predictor=path)
    request(cache, "key")
    # A first request: no gaps, and the lowest bin of everything else.
    rate = math.exp(1 - (1 + 2 + 3) / 32 + (55 - 6) / 16)
    assert cache._last_prediction() == pytest.approx(100 / rate, rel=0.01)
