"""The plain words with which a report opens."""

import json

import pytest

from tests.logs.support import LAYOUTS, combined
from tests.replay.traces import trace_of, write_csv, zipf_trace
from wcache.__main__ import main
from wcache_predictor._replay import Size, replay_cache


@pytest.fixture
def replay(capsys):
    def run(*words):
        assert main(["replay", *map(str, words)]) == 0
        printed = capsys.readouterr().out
        return json.loads(printed) if "--json" in words else printed

    return run


def test_the_verdict_has_the_figures_of_real_replays(replay, tmp_path):
    trace = zipf_trace(1500, 400)
    log = write_csv(trace, tmp_path / "log.csv")
    report = replay(log, "--size", 30, "--json")
    assert report["no_cache_cost"] == pytest.approx(trace.costs.sum())
    assert report["twice_the_size"]["miss_cost"] == replay_cache(trace, Size(60)).miss_cost
    assert (
        report["everything_fits"]["size"] == report["everything_fits"]["misses"] == len(trace.names)
    )
    causes = report["miss_causes"].values()
    assert sum(each["misses"] for each in causes) == report["policies"]["wcache"]["misses"]
    text = replay(log, "--size", 30)
    assert text.splitlines()[:5] == report["verdict"][:5]
    assert "less than LRU" in text
    assert "A few requests" not in text


def test_a_lifetime_lowers_the_hits_and_ends_its_warning(replay, tmp_path):
    log = tmp_path / "access.log"
    log.write_text("".join(combined(second=second) for second in range(60)))
    assert "may last all its 59 seconds" in replay(log)
    text = replay(log, "--ttl", "2s")
    assert "(50.0% hits)" in text
    assert "how long values last" not in text
    assert "upper limit" in text  # it still does not say what is private
    assert "LRU would do as well" in text


def test_a_log_that_tells_all_is_no_upper_limit(replay, tmp_path):
    log = tmp_path / "log.csv"
    log.write_text("time,url,ttl\n1,/a,5\n2,/a,5\n3,/b,no-store\n9,/a,5\n")
    report = replay(log, "--json")
    assert (report["upper_limit"], report["policies"]["wcache"]["hit_ratio"]) == (False, 0.25)


def test_nothing_storable(replay, tmp_path):
    page = tmp_path / "report.html"
    report = replay(LAYOUTS / "replay-uncacheable.jsonl", "--json", "--html", page)
    assert report["miss_causes"]["not_storable"] == {"misses": 4, "miss_cost": 2}
    assert report["optimum"]["lower_bound"] == report["policies"]["wcache"]["miss_cost"] == 2
    assert "No cache of any size would help" in page.read_text()


def test_a_few_slow_requests_are_pointed_out(replay, tmp_path):
    trace = trace_of("abc" * 100, costs=[30, 30] + [0.1] * 298)
    assert "the slowest 2 of 300 make over half" in replay(write_csv(trace, tmp_path / "log.csv"))
