"""A failing origin, stalling clients, and shutdown."""

import contextlib
import socket
import threading

import pytest

from tests.proxy.harness import HOST, PATIENCE, Origin, Proxy, eventually, finish, stale


@pytest.fixture(scope="module")
def impatient(origin):
    flags = ("--origin-timeout", "2s", "--client-timeout", "1s", "--max-connections", 20)
    with Proxy.before(origin.url, *flags) as proxy:
        yield proxy


def silence(exchange):
    exchange.rfile.read()
    exchange.hang_up()


def test_an_origin_that_is_down():
    def closing(headers):
        return origin.page(headers=headers | {"Connection": "close", "ETag": '"a"'})

    origin = Origin()
    with Proxy.before(origin.url) as proxy:
        with origin:
            allowed = [closing(stale()), closing(stale("stale-if-error=600"))]
            refused = [closing(stale("must-revalidate")), closing(stale("stale-if-error=1"))]
            for page in allowed + refused:
                proxy.get(page)
        for page in allowed:
            response = proxy.get(page)
            assert (response.body, "detail=origin-error" in response.cache) == (b"page", True)
        assert [proxy.get(page).status for page in [*refused, "/unseen"]] == [502] * 3
        assert proxy.get(allowed[0], method="POST").status == 502
        assert proxy.get(allowed[0]).status == 200  # that POST never left, so it purged nothing
        proxy.purge(url=allowed[0])
        assert proxy.get(allowed[0]).status == 502
        assert f"Cannot connect to host {HOST}:{origin.server_port}" in proxy.stderr()


@pytest.mark.parametrize(("directives", "status"), [("stale-if-error=600", 200), ("", 503)])
def test_a_5xx_is_hidden_only_by_stale_if_error(proxy, origin, directives, status):
    page = origin.page(headers=stale(directives))
    proxy.get(page)
    page.respond = lambda e: e.reply("sorry", status=503)
    assert [proxy.get(page).status for _ in range(2)] == [status] * 2


def test_a_page_that_the_origin_withdrew_does_not_come_back_stale(proxy, origin):
    page = origin.page(headers=stale("stale-if-error=600"))
    proxy.get(page)
    for status in (403, 503):
        page.respond = lambda e, status=status: e.reply("", {}, status)
        assert proxy.get(page).status == status


def test_an_origin_that_is_slow(impatient, origin):
    known, unknown = origin.page(headers=stale()), origin.route(silence)
    eventually(lambda: impatient.get(known).status == 200)
    known.respond = silence
    clients = [impatient.open(known), impatient.open(unknown)]
    clients.append(impatient.open(unknown, method="POST", body=b"x"))
    assert [finish(client).status for client in clients] == [200, 504, 504]


def test_stalled_clients_are_dropped_but_a_quiet_event_stream_is_not(impatient, origin):
    def events(exchange):
        exchange.start(200, {"Content-Type": "text/event-stream"})
        others_dropped.wait(PATIENCE)
        exchange.wfile.write(b"data: late\n\n")
        exchange.hang_up()

    def flood(exchange):
        exchange.start(200, {})
        with contextlib.suppress(OSError):
            for _ in range(1000):
                exchange.wfile.write(b"x" * 1_000_000)
        reader_dropped.set()

    others_dropped, reader_dropped = threading.Event(), threading.Event()
    listener = impatient.open(origin.route(events)).getresponse()
    upload = origin.route(silence, reads_body=False)
    with (
        impatient.connect() as idle,
        impatient.connect(b"GET / HTTP/1.1\r\nHost: a\r\nHalf: ") as half,
        impatient.connect(
            f"PUT {upload} HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\nx".encode()
        ) as put,
        impatient.connect(f"GET {origin.route(flood)} HTTP/1.1\r\nHost: a\r\n\r\n".encode()),
    ):
        assert idle.recv(1) == half.recv(1) == b""
        assert put.recv(100).startswith(b"HTTP/1.1 408")
        assert reader_dropped.wait(PATIENCE)
    others_dropped.set()
    assert listener.read() == b"data: late\n\n"


def test_connections_past_the_limit_are_refused(impatient):
    with contextlib.ExitStack() as stack:
        clients = [stack.enter_context(impatient.connect()) for _ in range(30)]
        assert any(client.recv(100).startswith(b"HTTP/1.1 503") for client in reversed(clients))


@pytest.mark.parametrize("workers", [1, 2])
def test_sigterm_drains_requests(origin, workers):
    def refuses():
        with socket.socket() as probe:
            return probe.connect_ex((HOST, proxy.port)) != 0

    page = origin.held(lambda e: e.reply("finished"))
    events = origin.route(
        lambda e: (e.start(200, {"Content-Type": "text/event-stream"}), silence(e))
    )
    with Proxy.before(origin.url, "--workers", workers, "--drain-timeout", "10m") as proxy:
        client, listener = proxy.open(page), proxy.open(events).getresponse()
        eventually(lambda: page.seen)
        proxy.process.terminate()
        eventually(refuses)
        page.gate.set()
        assert finish(client).body == b"finished"
        assert proxy.process.wait(PATIENCE) == 0
        listener.close()


def test_the_drain_has_a_limit(origin):
    page = origin.route(silence)
    with (
        Proxy.before(origin.url, "--drain-timeout", "200ms") as proxy,
        contextlib.closing(proxy.open(page)),
    ):
        eventually(lambda: page.seen)
        proxy.process.terminate()
        assert proxy.process.wait(20) == 0
