"""What a log says of hosts, of what can be stored, and of lifetimes."""

import json
from math import inf

import pytest

from tests.logs.support import LAYOUTS, START, combined, keys, notes, read, rows
from wcache.__main__ import main
from wcache._errors import InputError
from wcache_predictor._logs import LogOptions, read_logs


def lines(*records):
    base = {"method": "GET", "url": "/a", "status": 200}
    return "".join(
        json.dumps({"time": START + 10 * number} | base | record) + "\n"
        for number, record in enumerate(records)
    )


def proxy_lines(*records):
    base = {"version": 2, "scheme": "http", "host": "shop.test", "variant": None, "size": 5}
    base |= {"cost": 0.5, "cache": "miss", "storable": True, "ttl": 60, "entry_size": 1200}
    return lines(*(base | record for record in records))


def test_hosts_are_kept_apart_unless_merged():
    path = LAYOUTS / "replay-hosts-merged.log"
    assert keys(read_logs(path)) == [f"{site}.example.com/" for site in "abcd"]
    assert keys(read_logs(path, LogOptions(host_column="none"))) == ["/"] * 4


def test_one_host_in_any_spelling_is_no_part_of_the_key(tmp_path):
    log = combined("http://Example.com:80/a") + combined("https://example.com/a") + combined("/a")
    assert read(tmp_path, log).names == ["/a"]


def test_statuses_that_cannot_be_stored(tmp_path):
    log = "".join(combined(status=status) for status in (200, 401, 403, 302, 301, 404))
    assert read(tmp_path, log).lifetimes.tolist() == [inf, 0, 0, 0, inf, inf]
    assert not read_logs(LAYOUTS / "replay-uncacheable.jsonl").lifetimes.any()


@pytest.mark.parametrize(
    ("record", "lifetime"),
    [
        ({"sent_http_cache_control": "public, max-age=60, s-maxage=90"}, 90),
        ({"sent_http_cache_control": "private, max-age=60"}, 0),
        ({"sent_http_cache_control": "max-age=60", "status": 302}, 60),
        ({"sent_http_cache_control": "max-age=60", "status": 401}, 0),
        ({"sent_http_cache_control": ""}, 300),
        ({"http_cache_control": "no-cache"}, 300),  # the client's
        ({"resp_headers": {"Set-Cookie": ["id=1"]}}, 0),
        ({"upstream_cache_status": "BYPASS"}, 0),
        ({"ttl": 20}, 20),
    ],
)
def test_the_logs_lifetime_comes_before_the_option(tmp_path, record, lifetime):
    assert read(tmp_path, lines(record), ttl="5m").lifetimes.tolist() == [lifetime]


def test_a_logged_expiry_ends_the_lifetime_before_it(tmp_path):
    log = lines(*({"upstream_cache_status": word} for word in ("MISS", "HIT", "EXPIRED", "HIT")))
    trace = read(tmp_path, log)
    assert trace.lifetimes.tolist() == pytest.approx([20, 10, inf, inf], abs=0.001)
    assert (trace.evidence.hit_ratio, trace.evidence.gives_lifetimes) == (0.5, False)


def test_writes_give_lifetimes_to_their_own_key_only(tmp_path):
    log = '1.0 [0 x] "set" "a" "v" "EX" "30"\n2.0 [0 x] "get" "a"\n3.0 [0 x] "get" "b"\n'
    assert read(tmp_path, log).lifetimes.tolist() == [30, inf]


def test_the_proxys_log(tmp_path):
    log = proxy_lines(
        {"variant": "x", "max_memory": 5000},
        {"variant": "x", "cache": "hit", "cost": None, "ttl": 50, "size": 0, "status": 304},
        {"variant": "y"},
        {"cache": "bypass", "storable": False},
        {"method": "POST", "cache": "bypass", "storable": False},
        {"url": "/b", "status": 503, "storable": False, "ttl": None, "entry_size": None},
    )
    trace = read(tmp_path, log)
    assert [row[1:] for row in rows(trace)] == [
        *[("/a x", 1200, 0.5)] * 2,
        ("/a y", 1200, 0.5),
        *[("/a",), ("/a x",), ("/a y",)],
        ("/b", 5, 0.5),
    ]
    assert trace.lifetimes[~trace.deletes].tolist() == [60, 60, 60, 0]
    assert (trace.evidence.capacity, trace.evidence.hit_ratio) == (5000, 0.25)
    with pytest.raises(InputError, match="version 3 needs a newer wcache"):
        read(tmp_path, proxy_lines({"version": 3}))


def test_each_worker_has_its_own_copy(tmp_path):
    log = proxy_lines({"worker": 0}, {"worker": 1, "grace": 9})
    trace = read(tmp_path, log)
    assert (trace.names, trace.graces.tolist()) == (["/a 0", "/a 1"], [0, 9])


@pytest.mark.parametrize("version", [1, 2])
def test_the_proxys_samples(version):
    trace = read_logs(LAYOUTS.parents[1] / "proxy" / "samples" / f"access-v{version}.jsonl")
    assert keys(trace)[:2] == ["/a?b=%2F"] * 2
    assert trace.costs[:2].tolist() == [0.25, 0.25]
    assert trace.evidence.is_proxys == (version == 2)


def test_a_stale_hit_renews_its_entry(tmp_path):
    log = proxy_lines({"ttl": 8}, {"cache": "stale", "ttl": 0}, {"ttl": 8})
    assert read(tmp_path, log).deadlines() - START == pytest.approx([18, 18, 28], abs=0.001)


def test_convert_adds_lifetimes_on_request_and_they_read_back(tmp_path, capsys):
    original = read(
        tmp_path, lines({"ttl": 20}, {"status": 401, "ttl": None}, {"url": "/b", "ttl": None})
    )
    assert main(["convert", str(tmp_path / "input.log"), "--lifetimes"]) == 0
    again = read(tmp_path, capsys.readouterr().out)
    assert again.lifetimes.tolist() == original.lifetimes.tolist() == [20, 0, inf]
    assert rows(again) == rows(original)
    assert "unreadable" not in notes(again)
