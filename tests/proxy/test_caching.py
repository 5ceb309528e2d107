"""What is stored, and who gets it."""

import gzip

import pytest

from tests.proxy.harness import FRESH, eventually, stale


def test_a_miss_then_a_hit(proxy, origin):
    page = origin.page(headers=FRESH | {"Age": "100"})
    miss, hit = proxy.get(page), proxy.get(page)
    assert miss.cache == "wcache; fwd=uri-miss; fwd-status=200; stored"
    assert hit.cache.startswith("wcache; hit; ttl=4")
    assert [int(age) // 50 for age in hit.headers.get_all("Age")] == [2]
    assert (miss.body, hit.body, len(page.seen)) == (b"page", b"page", 1)


def test_the_shortcut_and_the_app_give_the_same_hit(proxy, origin):
    page = origin.page(headers=FRESH | {"ETag": '"a"', "Link": "</a>"})
    proxy.get(page)
    plain, special = proxy.get(page), proxy.get(page, {"Cache-Control": "max-age=600"})
    assert plain.hit and special.hit
    assert plain.headers.keys() == special.headers.keys()
    for name in set(plain.headers) - {"age", "cache-status"}:
        assert plain.headers[name] == special.headers[name]


@pytest.mark.parametrize("status", [200, 204, 301, 404])
def test_an_empty_body_is_stored(proxy, origin, status):
    page = origin.page("", status=status)
    proxy.get(page)
    hit = proxy.get(page)
    assert (hit.hit, hit.status, hit.body) == (True, status, b"")


def test_a_response_that_sets_a_cookie_goes_to_nobody_else(proxy, origin):
    page = origin.route(
        lambda e: e.reply("", {"Cache-Control": "public, max-age=60", "Set-Cookie": len(page.seen)})
    )
    assert [proxy.get(page).headers["Set-Cookie"] for _ in range(2)] == ["1", "2"]


def test_a_cookie_set_by_a_304_goes_to_nobody_else(proxy, origin):
    page = origin.page(headers=stale() | {"ETag": '"a"'})
    proxy.get(page)
    page.respond = lambda e: e.start(304, FRESH | {"Set-Cookie": f"id={len(page.seen)}"})
    responses = [proxy.get(page) for _ in range(2)]
    assert [r.headers["Set-Cookie"] for r in responses] == ["id=2", "id=3"]
    assert [r.body for r in responses] == [b"page"] * 2


def test_the_upstream_client_keeps_no_cookies(origin, proxy):
    page = origin.page(headers={"Set-Cookie": "id=1; Path=/"})
    proxy.get(page), proxy.get(page)
    assert [request.headers["Cookie"] for request in page.seen] == [None, None]


def test_an_authorized_response_goes_to_nobody_else(proxy, origin):
    page = origin.route(lambda e: e.reply(e.headers.get("Authorization", "nobody")))
    users = ["first", "second", None, "first", None]
    bodies = [proxy.get(page, user and {"Authorization": user}).body for user in users]
    assert bodies == [b"first", b"second", b"nobody", b"first", b"nobody"]
    assert len(page.seen) == 4


def test_an_authorized_response_marked_public_is_shared(proxy, origin):
    page = origin.page(headers={"Cache-Control": "public, max-age=60"})
    proxy.get(page, {"Authorization": "first"})
    assert proxy.get(page).hit and proxy.get(page, {"Authorization": "second"}).hit


def test_variants_are_kept_apart(proxy, origin):
    page = origin.route(lambda e: e.reply(e.headers.get("Lang", "-"), FRESH | {"Vary": "Lang"}))
    asked = [{"Lang": "de"}, {"Lang": "fr"}, {}] * 2
    assert [proxy.get(page, headers).body for headers in asked] == [b"de", b"fr", b"-"] * 2
    assert len(page.seen) == 3


@pytest.mark.parametrize("name", ["Lang", "Accept-Language", "X-Forwarded-For", "Host"])
def test_the_shortcut_and_the_app_select_the_same_variant(proxy, origin, name):
    page = origin.page(headers=FRESH | {"Vary": name})
    proxy.get(page, {name: "a, b"})
    for value in ("a,b ", "B, a", "c", ""):
        stored_only = proxy.get(page, {name.upper(): value, "Cache-Control": "only-if-cached"})
        assert proxy.get(page, {name.upper(): value}).hit is stored_only.hit


def test_a_field_named_in_connection_does_not_select_a_variant(proxy, origin):
    page = origin.route(lambda e: e.reply(e.headers.get("Lang", "-"), FRESH | {"Vary": "Lang"}))
    assert proxy.get(page, {"Lang": "de", "Connection": "lang"}).body == b"-"
    assert proxy.get(page, {"Lang": "de"}).body == b"de"


def test_a_url_may_start_and_stop_varying(proxy, origin):
    page = origin.page("plain")
    proxy.get(page)
    for body, headers in (("varied", FRESH | {"Vary": "Lang"}), ("plain again", FRESH)):
        page.respond = lambda e, body=body, headers=headers: e.reply(body, headers)
        proxy.get(page, {"Cache-Control": "no-cache"})
        hit = proxy.get(page)
        assert (hit.hit, hit.body) == (True, body.encode())


def test_revalidation_keeps_the_body_and_updates_the_fields(proxy, origin):
    page = origin.page(headers=stale() | {"ETag": '"a"', "Note": "old"})
    proxy.get(page)
    page.respond = lambda e: e.start(304, FRESH | {"Note": "new", "Content-Length": 1})
    renewed, hit = proxy.get(page, {"If-None-Match": '"mine"'}), proxy.get(page)
    assert page.seen[1].headers["If-None-Match"] == '"a"'
    assert "fwd=stale; fwd-status=304" in renewed.cache and hit.hit
    for response in (renewed, hit):
        assert (response.status, response.body, response.headers["Note"]) == (200, b"page", "new")


def test_conditional_requests_fill_the_cache_and_are_answered_from_it(proxy, origin):
    page = origin.page(headers=FRESH | {"ETag": '"a"'})
    statuses = [proxy.get(page, {"If-None-Match": tag}).status for tag in ('"a"', '"a"', '"b"')]
    assert (statuses, len(page.seen)) == ([304, 304, 200], 1)


def test_ranges_come_from_the_whole_body(proxy, origin):
    body = bytes(range(256)) * 2000
    page = origin.page(body)
    proxy.get(page)
    part = proxy.get(page, {"Range": "bytes=7-300000"})
    assert (part.status, part.body) == (206, body[7:300_001])
    assert part.headers["Content-Range"] == "bytes 7-300000/512000"
    past = proxy.get(page, {"Range": "bytes=512000-"})
    assert (past.status, past.headers["Content-Range"]) == (416, "bytes */512000")
    assert len(page.seen) == 1


def test_a_206_is_not_stored_as_the_whole_but_the_whole_is_fetched(proxy, origin):
    def respond(exchange):
        if "Range" in exchange.headers:
            exchange.reply("ab", FRESH | {"Content-Range": "bytes 0-1/6"}, 206)
        else:
            exchange.reply("abcdef")

    page = origin.route(respond)
    assert proxy.get(page, {"Range": "bytes=0-1"}).body == b"ab"
    eventually(lambda: len(page.seen) == 2)
    whole = proxy.get(page)
    assert (whole.status, whole.body, len(page.seen)) == (200, b"abcdef", 2)


def test_a_head_is_not_stored_as_the_get_but_is_answered_from_it(proxy, origin):
    page = origin.page()
    assert proxy.get(page, method="HEAD").headers["Content-Length"] == "4"
    assert proxy.get(page).body == b"page"
    head = proxy.get(page, method="HEAD")
    assert (head.hit, head.headers["Content-Length"], head.body) == (True, "4", b"")


def test_a_get_with_a_body_does_not_shape_what_others_get(proxy, origin):
    page = origin.route(lambda e: e.reply(e.body or b"plain"))
    bodies = [proxy.get(page, body=body).body for body in (b"mine", None, b"yours")]
    assert bodies == [b"mine", b"plain", b"yours"]


def test_compressed_bodies_pass_byte_for_byte(proxy, origin):
    packed = gzip.compress(gzip.compress(b"text" * 100))
    page = origin.page(packed, FRESH | {"Content-Encoding": "gzip", "Vary": "Accept-Encoding"})
    for _ in range(2):
        response = proxy.get(page, {"Accept-Encoding": "gzip"})
        assert (response.body, response.headers["Content-Encoding"]) == (packed, "gzip")
    assert response.hit


@pytest.mark.parametrize(("status", "kept"), [(200, False), (303, False), (500, True)])
def test_an_unsafe_method_invalidates_unless_it_fails(proxy, origin, status, kept):
    page, other = origin.page(), origin.page()
    proxy.get(page), proxy.get(other)
    page.respond = lambda e: e.reply("", {"Location": origin.url + other}, status)
    proxy.get(page, method="POST", body=b"x")
    assert (proxy.get(page).hit, proxy.get(other).hit) == (kept, kept)


def test_only_if_cached(proxy, origin):
    page = origin.page()
    assert proxy.get(page, {"Cache-Control": "only-if-cached"}).status == 504
    assert not page.seen


def test_stale_while_revalidate_answers_at_once_and_fetches_once(proxy, origin):
    page = origin.held(lambda e: e.reply("old", headers) if e.is_first else e.reply("new"))
    headers = stale("stale-while-revalidate=600")
    page.gate.set()
    proxy.get(page)
    page.gate.clear()
    assert [proxy.get(page).body for _ in range(3)] == [b"old"] * 3
    page.gate.set()
    eventually(lambda: proxy.get(page).body == b"new")
    assert len(page.seen) == 2
