"""Many clients, one fetch; and what can go wrong while it is under way."""

import http.client
import threading

import pytest

from tests.proxy.harness import FRESH, PATIENCE, eventually, finish, stale

CLIENTS = 12


def crowd(proxy, page, headers=(None,) * CLIENTS):
    """Send the requests while the origin holds the first, then let it answer."""
    clients = [proxy.open(page, own) for own in headers]
    eventually(lambda: page.seen)
    proxy.settle()
    page.gate.set()
    return clients


@pytest.mark.parametrize("chunked", [False, True])
def test_concurrent_misses_are_one_fetch(proxy, origin, chunked):
    body = b"x" * 500_000

    def in_chunks(exchange):
        exchange.start(200, FRESH | {"Transfer-Encoding": "chunked"})
        exchange.chunk(body), exchange.chunk(b"")

    page = origin.held(in_chunks if chunked else lambda e: e.reply(body))
    before = proxy.stats()
    responses = list(map(finish, crowd(proxy, page)))
    assert [response.body for response in responses] == [body] * CLIENTS
    assert len(page.seen) == 1
    after = proxy.stats()
    assert [after[name] - before[name] for name in ("misses", "hits")] == [1, CLIENTS - 1]


def test_concurrent_revalidations_are_one_fetch(proxy, origin):
    page = origin.held(lambda e: e.start(304, FRESH))
    held, page.respond = page.respond, lambda e: e.reply("page", stale() | {"ETag": '"a"'})
    proxy.get(page)
    page.respond = held
    assert {finish(client).body for client in crowd(proxy, page)} == {b"page"}
    assert len(page.seen) == 2


def test_waiters_get_their_own_variant_with_one_fetch_each(proxy, origin):
    page = origin.held(lambda e: e.reply(e.headers["Lang"], FRESH | {"Vary": "Lang"}))
    languages = ["de", "en", "fr", "it", "nl"] * 3
    clients = crowd(proxy, page, [{"Lang": language} for language in languages])
    assert [finish(client).body.decode() for client in clients] == languages
    assert len(page.seen) == 5


@pytest.mark.parametrize(
    ("asked", "answered"),
    [
        ("User", {"Cache-Control": "private, max-age=60"}),
        ("User", {"Cache-Control": "no-cache", "ETag": '"a"'}),
        ("User", FRESH | {"Set-Cookie": "a=b"}),
        ("Authorization", FRESH),
    ],
)
def test_waiters_on_a_personal_response_fetch_their_own_in_parallel(proxy, origin, asked, answered):
    def respond(exchange):
        if not exchange.is_first:
            everyone.wait()  # breaks unless all of them are at the origin at once
        exchange.reply(exchange.headers[asked], answered)

    page, everyone = origin.held(respond), threading.Barrier(CLIENTS - 1, timeout=PATIENCE)
    users = [str(number) for number in range(CLIENTS)]
    clients = crowd(proxy, page, [{asked: user} for user in users])
    assert [finish(client).body.decode() for client in clients] == users
    # Now that it is known to be personal, nobody waits even for the first.
    clients = [proxy.open(page, {asked: user}) for user in users[1:]]
    assert [finish(client).body.decode() for client in clients] == users[1:]


def test_waiters_share_a_failure_instead_of_repeating_it(proxy, origin):
    page = origin.held(lambda e: e.wfile.write(b"not HTTP\r\n\r\n"))
    assert {finish(client).status for client in crowd(proxy, page)} == {502}
    assert len(page.seen) == 1


@pytest.mark.parametrize("framing", [{"Content-Length": 99}, {"Transfer-Encoding": "chunked"}])
def test_a_body_cut_short_by_the_origin_is_not_stored_or_passed_off_as_whole(
    proxy, origin, framing
):
    def respond(exchange):
        exchange.start(200, FRESH | framing)
        exchange.chunk(b"half")
        started.wait(PATIENCE)
        exchange.hang_up()

    page, started = origin.route(respond), threading.Event()
    response = proxy.open(page).getresponse()
    started.set()
    with pytest.raises(http.client.IncompleteRead):
        response.read()
    page.respond = lambda e: e.reply("whole")
    assert proxy.get(page).body == b"whole"


def test_the_first_client_leaving_harms_nobody(proxy, origin):
    def respond(exchange):
        exchange.start(200, FRESH | {"Content-Length": 8})
        exchange.wfile.write(b"half")
        gone.wait(PATIENCE)
        exchange.wfile.write(b"done")

    page, gone = origin.route(respond), threading.Event()
    with proxy.connect(f"GET {page} HTTP/1.1\r\nHost: a\r\n\r\n".encode()) as first:
        first.recv(10)
        waiter = proxy.open(page).getresponse()
        assert waiter.read(4) == b"half"
    proxy.settle()
    gone.set()
    assert (waiter.read(), proxy.get(page).body, len(page.seen)) == (b"done", b"halfdone", 1)


def test_a_first_client_that_does_not_read_holds_up_nobody(proxy, origin):
    page = origin.page(b"x" * 12_000_000)
    with proxy.connect(f"GET {page} HTTP/1.1\r\nHost: a\r\n\r\n".encode()):
        eventually(lambda: page.seen)
        assert (len(proxy.get(page).body), len(page.seen)) == (12_000_000, 1)


@pytest.mark.parametrize("by", ["url", "prefix", "surrogate_key", "POST"])
@pytest.mark.parametrize("revalidating", [False, True])
def test_a_fetch_in_flight_does_not_undo_a_purge(proxy, origin, by, revalidating):
    def old(exchange):
        if revalidating:
            exchange.start(304, FRESH)
        else:
            exchange.reply("old", FRESH | tagged)

    page = origin.held(old)
    held, tagged = page.respond, {"Surrogate-Key": page, "ETag": '"old"'}
    if revalidating:
        page.respond = lambda e: e.reply("old", stale() | tagged)
        proxy.get(page)
    page.respond = held
    early = proxy.open(page)
    eventually(lambda: len(page.seen) == 1 + revalidating)
    proxy.settle()
    page.respond = lambda e: e.reply("new")
    if by == "POST":
        proxy.get(page, method="POST")
    else:
        proxy.purge(**{by: page})
    late = proxy.open(page)
    proxy.settle()
    page.gate.set()
    bodies = [finish(early).body, finish(late).body, proxy.get(page).body]
    assert bodies == [b"old", b"new", b"new"]


def test_a_slow_old_fetch_does_not_replace_a_newer_one(proxy, origin):
    page = origin.held(lambda e: e.reply("old"))
    early = proxy.open(page)
    eventually(lambda: page.seen)
    proxy.settle()
    page.respond = lambda e: e.reply("new")
    proxy.get(page, {"Cache-Control": "no-cache"})
    page.gate.set()
    assert (finish(early).body, proxy.get(page).body) == (b"old", b"new")


@pytest.mark.parametrize("purged", [False, True])
def test_a_private_page_that_turns_public_is_stored_unless_purged_meanwhile(proxy, origin, purged):
    page = origin.held(lambda e: e.reply("public"))
    public, page.respond = page.respond, lambda e: e.reply("mine", {"Cache-Control": "private"})
    proxy.get(page)
    page.respond = public
    client = proxy.open(page)
    eventually(lambda: len(page.seen) == 2)
    if purged:
        proxy.purge(url=page)
    page.gate.set()
    assert finish(client).body == b"public"
    assert [proxy.get(page).hit for _ in range(2)] == [not purged, True]
