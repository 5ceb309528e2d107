import json
from pathlib import Path

import pytest

from tests.replay.traces import trace_of, write_csv, zipf_trace
from wcache.__main__ import main
from wcache_predictor._replay import RIVALS, Size, replay_cache

TRACE = zipf_trace(1500, 400)


@pytest.fixture
def log(tmp_path):
    return write_csv(TRACE, tmp_path / "log.csv")


@pytest.fixture
def replay(capsys):
    def run(*words, status=0):
        assert main(["replay", *map(str, words)]) == status
        printed = capsys.readouterr()
        return printed.err if status else printed.out

    return run


def fields(value):
    if isinstance(value, dict):
        return {(name, *path) for name, inner in value.items() for path in fields(inner)}
    return {(type(value),)}


def test_the_table_has_every_policy_and_labels_the_optimum(replay, log):
    exact, bounded = replay(log, "--size", 30), replay(log, "--size", "16KiB")
    for text in (exact, bounded):
        first_words = {line.split()[0] for line in text.splitlines() if line}
        assert {"wcache", *RIVALS, "eta", "epsilon", "surprises", "surprise_misses"} <= first_words
    assert "optimum (exact)" in exact
    assert "lower bound" not in exact
    assert "clairvoyant (feasible)" in bounded
    assert "lower bound (proven)" in bounded


def test_json_keeps_every_field_of_version_1(replay, log):
    sample = json.loads(Path(__file__).with_name("report-v1.json").read_text())
    report = json.loads(replay(log, "--size", 30, "--json"))
    assert fields(sample) <= fields(report)
    for name in ("format", "version", "requests", "keys", "costs", "size", "size_unit"):
        assert report[name] == sample[name]
    assert report["policies"]["LRU"] == sample["policies"]["LRU"]
    assert report["optimum"]["lower_bound"] == sample["optimum"]["lower_bound"]


def test_policy_and_seed_reach_the_cache_and_a_run_repeats(replay, log):
    words = (log, "--size", 30, "--json", "--policy", "randomized", "--seed", 5)
    printed = replay(*words)
    assert replay(*words) == printed
    report = json.loads(printed)
    expected = replay_cache(TRACE, Size(30), policy="randomized", seed=5)
    assert report["policies"]["wcache"]["misses"] == expected.misses
    assert 0 < report["predictions"]["epsilon"] <= 2 * report["predictions"]["eta"]


def test_a_log_of_keys_alone_needs_no_options_and_says_what_was_assumed(replay, tmp_path):
    text = replay(write_csv(trace_of("abcabdabe" * 9), tmp_path / "keys.csv"))
    assert "costs are equal" in text
    assert "chosen from the log" in text
    assert "byte-hit" not in text


@pytest.mark.parametrize(
    ("trace", "size"),
    [
        (trace_of("a"), "1"),
        (trace_of("abcabc", costs=[0] * 6), "2"),
        (trace_of("abab", sizes=[500] * 4), "100B"),
        (trace_of("abcabc", costs=[1e-6, 1, 3600] * 2, sizes=[1, 2**40, 7] * 2), "1000TB"),
    ],
)
def test_degenerate_logs_still_get_a_full_report(replay, tmp_path, trace, size):
    page = tmp_path / "report.html"
    log = write_csv(trace, tmp_path / "log.csv")
    report = json.loads(replay(log, "--size", size, "--json", "--html", page))
    assert report["optimum"]["exact"]
    assert report["optimum"]["lower_bound"] == report["policies"]["LRU"]["miss_cost"]
    assert "nan" not in page.read_text()


def test_a_size_in_bytes_needs_sizes(replay, tmp_path):
    log = write_csv(trace_of("abab"), tmp_path / "keys.csv")
    assert "--size 64 MiB counts bytes" in replay(log, "--size", "64MiB", status=1)


def test_a_bad_model_or_policy_is_named(replay, log):
    assert "log.csv" in replay(log, "--model", log, status=1)
    assert "randomized" in replay(log, "--policy", "lru", status=1)


def test_the_report_never_overwrites_a_log(replay, log, tmp_path):
    before = Path(log).read_text()
    assert "left alone" in replay("--html", log, log, status=1)
    assert Path(log).read_text() == before
    assert "no folder" in replay(log, "--html", tmp_path / "absent" / "report.html", status=1)
    assert "is a folder" in replay(log, "--html", tmp_path, status=1)
