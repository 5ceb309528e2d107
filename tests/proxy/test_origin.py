"""Connections to the origin: dead ones, replicas, and an origin that hangs."""

import contextlib
import os
import threading
import time

import pytest

from tests.proxy.harness import FRESH, PATIENCE, Origin, Proxy, eventually, finish, stale, together


def dies_when_reused(origin):
    """Every connection answers once, and then drops its next request unanswered."""

    def respond(exchange):
        exchange.uses = getattr(exchange, "uses", 0) + 1
        if exchange.uses > 1:
            exchange.hang_up()
        else:
            page.pooled.wait()
            exchange.reply("ok", {"Cache-Control": "no-store"})

    page = origin.route(respond)
    return page


@pytest.mark.parametrize("method", ["GET", "PUT", "POST"])
def test_a_pool_of_dead_connections_fails_no_request(proxy, origin, method):
    page = dies_when_reused(origin)
    page.pooled = threading.Barrier(6, timeout=PATIENCE)
    together(lambda number: proxy.get(f"{page}?{number}"), range(6))
    page.pooled = threading.Barrier(1)
    assert proxy.get(page, method=method, body=None if method == "GET" else b"x").status == 200


def test_a_post_is_never_sent_twice(proxy, origin):
    page = origin.route(lambda e: e.hang_up())
    proxy.get(origin.page())
    assert (proxy.get(page, method="POST", body=b"x").status, len(page.seen)) == (502, 1)


def test_replicas_share_the_requests_and_stand_in_for_each_other():
    with Origin() as first, contextlib.ExitStack() as second_runs:
        second = second_runs.enter_context(Origin())
        closing = {"Connection": "close"}
        pages = [each.page(headers=closing, path="/a") for each in (first, second)]
        with Proxy.before(first.url, "--upstream", second.url) as proxy:
            assert {proxy.get("/a").status for _ in range(6)} == {200}
            assert [len(page.seen) for page in pages] == [3, 3]
            second_runs.close()
            assert {proxy.get("/a", method="POST", body=b"x").status for _ in range(6)} == {200}
            assert (len(pages[0].seen), proxy.stats()["replicas_up"]) == (9, 1)


def test_only_the_first_visitor_waits_for_a_hung_origin(origin):
    """Nothing is timed: the others are answered while the origin still holds the requests."""

    def hang(exchange):
        exchange.rfile.read()
        given_up.append(exchange.target)
        exchange.hang_up()

    pages, given_up = [origin.page(headers=stale()) for _ in range(3)], []
    with Proxy.before(origin.url, "--origin-timeout", "2s") as proxy:
        for page in pages:
            proxy.get(page)
            page.respond = hang
        first = proxy.open(pages[0])
        eventually(lambda: len(pages[0].seen) == 2)
        assert (proxy.get(pages[0]).body, given_up) == (b"page", [])
        assert finish(first).body == b"page"
        eventually(lambda: given_up)
        assert [proxy.get(page).body for page in pages[:2]] == [b"page"] * 2
        assert proxy.get(pages[2], method="HEAD").status == 200
        proxy.get(origin.page())  # the origin as a whole is well again, but not this page
        assert (proxy.get(pages[0]).body, given_up) == (b"page", [pages[0]])
        pages[0].respond = lambda e: e.reply("new")
        eventually(lambda: proxy.get(pages[0]).body == b"new")


def test_a_refresh_that_is_cut_short_leaves_nothing_on_disk(origin):
    def cut(exchange):
        exchange.start(200, FRESH | {"Content-Length": 400_000})
        exchange.wfile.write(bytes(300_000)), exchange.hang_up()

    page = origin.page(headers=stale("stale-while-revalidate=600"))
    with Proxy.before(origin.url, "--max-memory", "1MB") as proxy:
        proxy.get(page)
        page.respond = cut
        assert proxy.get(page).body == b"page"
        eventually(lambda: proxy.stats()["origin_errors"])
        assert proxy.stats()["spooled"] == 0


def test_a_slow_page_is_waited_for_while_the_origin_is_well(proxy, origin):
    page = origin.page("old", stale())
    proxy.get(page)
    page.respond = lambda e: (time.sleep(0.3), e.reply("new"))
    assert together(lambda _: proxy.get(page).body, range(3)) == [b"new"] * 3


@pytest.mark.parametrize("headers", [FRESH, {}])
def test_an_origin_is_done_long_before_a_slow_reader(proxy, origin, headers):
    body, done = os.urandom(1000) * 40_000, threading.Event()
    client = proxy.open(origin.route(lambda e: (e.reply(body, headers), done.set())))
    assert done.wait(PATIENCE) and proxy.stats()["spooled"]
    assert finish(client).body == body
    eventually(lambda: not proxy.stats()["spooled"])
