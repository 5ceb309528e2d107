"""`--workers N` behaves as one cache."""

import contextlib
import os
import signal
import socket
from pathlib import Path

import pytest

from tests.proxy.harness import FRESH, HOST, Proxy, eventually, finish


@pytest.fixture(scope="module")
def pair(origin):
    with Proxy.before(origin.url, "--workers", 2) as proxy:
        yield proxy


def workers(proxy):
    pid = proxy.process.pid
    return list(map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split()))


def ask_each(proxy, page):
    """One request to each worker: while the other is stopped, only it can accept."""
    responses = []
    for other in workers(proxy):
        os.kill(other, signal.SIGSTOP)
        try:
            eventually(lambda other=other: ") T " in Path(f"/proc/{other}/stat").read_text())
            responses.append(proxy.get(page))
        finally:
            os.kill(other, signal.SIGCONT)
    assert len(responses) == 2
    return responses


def test_stats_cover_all_workers(pair, origin):
    page, before = origin.page(), pair.stats()
    ask_each(pair, page), ask_each(pair, page)
    after = pair.stats()
    assert [after[name] - before[name] for name in ("misses", "hits", "entries")] == [2, 2, 2]
    assert (after["workers"], after["maxsize"]) == (2, 256_000_000)
    assert {miss["url"]: miss["fetches"] for miss in after["dearest_misses"]}[page] == 2


@pytest.mark.parametrize("by", ["url", "prefix", "surrogate_key", "POST"])
def test_a_purge_reaches_every_worker(pair, origin, by):
    page = origin.route(lambda e: e.reply("old", FRESH | {"Surrogate-Key": page}))
    ask_each(pair, page)
    page.respond = lambda e: e.reply("new")
    if by == "POST":
        pair.get(page, method="POST")
    else:
        assert pair.purge(**{by: page}) == 2
    assert [response.body for response in ask_each(pair, page)] == [b"new"] * 2


def test_a_dead_worker_is_replaced(pair, origin):
    victim = workers(pair)[0]
    os.kill(victim, signal.SIGKILL)
    eventually(lambda: "restarting worker" in pair.stderr())
    assert finish(pair.open(origin.page())).status == 200
    eventually(lambda: pair.stats()["workers"] == 2)
    assert victim not in workers(pair)


def test_workers_do_not_outlive_their_parent(origin):
    def port_is_free():
        with contextlib.suppress(OSError), socket.create_server((HOST, proxy.port)):
            return True

    with Proxy.before(origin.url, "--workers", 2) as proxy:
        proxy.process.kill()
        eventually(port_is_free)
