"""Memory stays bounded, whatever clients and the origin do."""

import contextlib
import random

import pytest

from tests.proxy.harness import FRESH, Proxy, eventually, together

MB = 1_000_000
BLOCK = b"x" * MB


@pytest.fixture(scope="module")
def shared(origin):
    """Each test moves at least 300 MB through it, and its peak may grow by a third of that."""
    with Proxy.before(origin.url, "--max-memory", "16MB", "--max-object", "6MB") as proxy:
        proxy.get(origin.page())
        proxy.limit = proxy.peak_memory() + 100 * MB
        yield proxy


@pytest.fixture
def small(shared):
    """Empty, since a full cache may decline a body that is worth less than what it holds."""
    shared.purge(prefix="/")
    eventually(lambda: shared.stats()["size"] == 0)
    return shared


def sized(origin, megabytes, chunked=False):
    def respond(exchange):
        framing = (
            {"Transfer-Encoding": "chunked"} if chunked else {"Content-Length": megabytes * MB}
        )
        exchange.start(200, FRESH | framing)
        for _ in range(megabytes):
            (exchange.chunk if chunked else exchange.wfile.write)(BLOCK)
        if chunked:
            exchange.chunk(b"")

    return origin.route(respond)


def length(response):
    return sum(map(len, iter(lambda: response.read(MB), b"")))


@pytest.mark.parametrize("chunked", [False, True])
def test_a_body_past_the_limit_passes_through_unstored(small, origin, chunked):
    page = sized(origin, 100, chunked)
    assert together(lambda _: length(small.open(page).getresponse()), range(3)) == [100 * MB] * 3
    assert len(page.seen) == 3
    assert small.peak_memory() < small.limit


@pytest.mark.parametrize("chunked", [False, True])
def test_many_large_misses_for_slow_clients(small, origin, chunked):
    page = sized(origin, 5, chunked)
    responses = [small.open(f"{page}?{number}").getresponse() for number in range(60)]
    assert [length(response) for response in responses] == [5 * MB] * 60
    assert small.peak_memory() < small.limit
    # All that they held is given back, so large bodies are stored again.
    small.purge(prefix="/")
    eventually(lambda: small.get(page).hit)


def test_slow_clients_share_one_stored_body(small, origin):
    page = sized(origin, 5)
    small.get(page)
    responses = [small.open(page).getresponse() for _ in range(60)]
    assert [length(response) for response in responses] == [5 * MB] * 60
    assert len(page.seen) == 1
    assert small.peak_memory() < small.limit


def test_a_client_that_asks_without_reading(small, origin):
    page = origin.page(b"x" * 100_000)
    small.get(page)
    with contextlib.suppress(ConnectionError), small.connect() as client:
        for _ in range(20):
            client.sendall(f"GET {page} HTTP/1.1\r\nHost: a\r\n\r\n".encode() * 1000)
        small.settle()
    assert small.peak_memory() < small.limit


def test_a_large_upload(small, origin):
    page = origin.route(lambda e: e.reply(str(sum(map(len, e.upload())))), reads_body=False)
    assert int(small.get(page, method="PUT", body=iter([BLOCK] * 300)).body) == 300 * MB
    assert small.peak_memory() < small.limit


def test_endless_variants(small, origin):
    page = origin.page(headers=FRESH | {"Vary": "Visitor"})
    for visitor in range(200):
        small.get(page, {"Visitor": visitor})
    assert small.purge(url=page) <= 64


def test_the_cache_is_bounded_in_bytes(small, origin):
    page = origin.page(b"x" * 100_000, FRESH | {"Vary": "Visitor", "Surrogate-Key": "full"})
    for number in range(250):
        small.get(f"{page}?{number}")
    stats = small.stats()
    assert 8 * MB < stats["size"] <= 16 * MB and stats["evictions"]
    assert 0 < small.purge(surrogate_key="full") <= 160
    small.purge(prefix="/")
    eventually(lambda: small.stats()["size"] == 0)


def test_large_bodies_of_many_sizes_stay_near_the_limit(origin):
    pages, chance = [sized(origin, size, size % 2) for size in range(1, 16)], random.Random(1)
    urls = [f"{chance.choice(pages)}?{number}" for number in range(64)]
    with Proxy.before(origin.url, "--max-memory", "100MB") as proxy:
        proxy.get(origin.page())
        before = proxy.peak_memory()
        together(lambda n: [length(proxy.open(url).getresponse()) for url in urls[n::8]], range(8))
        assert proxy.stats()["size"] > 80 * MB
        assert proxy.peak_memory() - before < 125 * MB
