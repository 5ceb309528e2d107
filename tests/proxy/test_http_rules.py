"""The I/O-free rules."""

import random

import pytest

from wcache_service._http import conditional, freshness, storage, vary
from wcache_service._http.directives import cache_control
from wcache_service._http.fields import Fields, date_field, format_date
from wcache_service._http.freshness import Lifetimes
from wcache_service._http.hosts import Site, is_allowed, public_reference

NOW = 1_700_000_000


def fields(*lines):
    return Fields([tuple(part.strip().encode() for part in line.split(":", 1)) for line in lines])


def at(offset):
    return format_date(NOW + offset).decode()


def assess(*lines, status=200, delay=0, **lifetimes):
    return freshness.assess(status, fields(*lines), NOW - delay, NOW, Lifetimes(**lifetimes))


@pytest.mark.parametrize(
    ("lines", "left"),
    [
        (["cache-control: max-age=60"], 60),
        (["cache-control: MAX-AGE=0060"], 60),
        (["cache-control: max-age=60, s-maxage=5"], 5),
        (["cache-control: max-age=60", "cache-control: max-age=5"], 60),
        (['cache-control: note="a, max-age=60", max-age=5'], 5),
        (["cache-control: max-age=soon"], 0),
        (["cache-control: max-age=" + "9" * 5000], 2**31),
        (["cache-control: max-age=60, no-cache"], 0),
        (["cache-control: max-age=60", "age: 45"], 15),
        (["cache-control: max-age=60", "age: -45"], 60),
        (["cache-control: max-age=60", f"date: {at(-21)}"], 40),
        (["cache-control: max-age=60", f"expires: {at(-5)}"], 60),
        ([f"expires: {at(130)}", f"date: {at(100)}"], 30),
        (["expires: 0"], 0),
        ([f"last-modified: {at(-1000)}"], 100),
        ([f"last-modified: {at(-(10**8))}"], 86_400),
        (["cdn-cache-control: max-age=9", "cache-control: no-cache"], 9),
        (["cdn-cache-control: public", f"expires: {at(60)}"], 0),
        (['cdn-cache-control: max-age="9"', "cache-control: max-age=5"], 5),
        (["cdn-cache-control: max-age=9, !", "cache-control: max-age=5"], 5),
    ],
)
def test_time_left(lines, left):
    assert assess(*lines).expires - NOW == left


def test_the_time_in_transit_counts_as_age():
    assert assess("cache-control: max-age=60", "age: 5", delay=3).born == NOW - 8


def test_no_lifetime_is_guessed_for_an_error():
    assert assess(f"last-modified: {at(-1000)}", status=503) is None


@pytest.mark.parametrize(
    ("lines", "lifetimes", "shared"),
    [
        (['etag: "a"', f"last-modified: {at(-1000)}"], {}, False),
        (['etag: "a"', "cache-control: no-cache"], {}, False),
        (['etag: "a"', "cache-control: max-age=0, must-revalidate"], {}, False),
        (["cache-control: max-age=0, stale-while-revalidate=60"], {}, False),
        ([f"expires: {at(0)}", f"date: {at(0)}"], {}, False),
        ([], {"default": 60}, False),
        (["cache-control: max-age=0"], {"default": 60, "by_rule": True}, False),
        ([], {"default": 60, "by_rule": True}, True),
        (["cache-control: no-cache"], {"forced": 60, "by_rule": True}, True),
        (["cache-control: public, no-cache"], {}, True),
        (["cache-control: max-age=60"], {}, True),
        ([f"expires: {at(60)}", f"date: {at(0)}"], {}, True),
    ],
)
def test_what_is_shared_in_spite_of_cookies(lines, lifetimes, shared):
    said = Lifetimes(**lifetimes)
    assert freshness.is_shared_despite_cookies(200, fields(*lines), said) is shared


def test_a_forced_lifetime_overrides_the_origin_and_a_default_does_not():
    assert assess("cache-control: no-cache", "age: 99", forced=7).expires == NOW + 7
    assert assess("cache-control: max-age=60", default=7).expires == NOW + 60
    assert assess(default=7).expires == NOW + 7
    assert assess(status=500, forced=7, default=7) is None


@pytest.mark.parametrize(
    ("asked", "age", "satisfied"),
    [
        ("", 59, True),
        ("", 60, False),
        ("no-cache", 0, False),
        ("max-age=0", 0, False),
        ("max-age=10", 9, True),
        ("max-age=10", 11, False),
        ("min-fresh=30", 31, False),
        ("max-stale=10", 69, True),
        ("max-stale=10", 71, False),
        ("max-stale", 9999, True),
    ],
)
def test_request_directives(asked, age, satisfied):
    directives = cache_control(fields(f"cache-control: {asked}"))
    stored = assess("cache-control: max-age=60")
    assert freshness.satisfies(stored, directives, NOW + age) is satisfied


@pytest.mark.parametrize(
    "strict", ["must-revalidate", "proxy-revalidate", "no-cache", "s-maxage=1"]
)
def test_what_forbids_stale_content(strict):
    stored = assess(f"cache-control: max-age=1, {strict}", grace=300)
    assert not freshness.serves_on_error(stored, None, NOW + 2)
    assert not freshness.satisfies(stored, {b"max-stale": b""}, NOW + 2)


def test_stale_windows_end():
    stored = assess(
        "cache-control: s-maxage=1, stale-while-revalidate=5, stale-if-error=9", grace=300
    )
    assert freshness.serves_while_revalidating(stored, {}, NOW + 5)
    assert not freshness.serves_while_revalidating(stored, {}, NOW + 7)
    assert freshness.serves_on_error(stored, 503, NOW + 9)
    assert not freshness.serves_on_error(stored, 501, NOW + 9)
    assert not freshness.serves_on_error(stored, None, NOW + 11)


@pytest.mark.parametrize(
    ("asked", "status", "answered", "stored"),
    [
        ([], 200, [], True),
        ([], 206, [], False),
        ([], 304, [], False),
        ([], 200, ["cache-control: Private"], False),
        ([], 200, ["cache-control: no-store"], False),
        ([], 200, ["cache-control: no-store, must-understand"], True),
        ([], 599, ["cache-control: no-store, must-understand"], False),
        ([], 200, ["cache-control: public", "set-cookie: a=b"], False),
        ([], 200, ["cache-control: public", "cdn-cache-control: no-store"], False),
        ([], 200, ["vary: a", "vary: *"], False),
        ([], 200, ["content-type: text/event-stream"], False),
        (["cache-control: no-store"], 200, [], False),
        (["authorization: x"], 200, ["cache-control: max-age=5"], False),
        (["authorization: x"], 200, ["cache-control: s-maxage=5"], True),
    ],
)
def test_what_may_be_stored(asked, status, answered, stored):
    assert storage.may_store(fields(*asked), status, fields(*answered)) is stored


def test_dates():
    def parse(text):
        return date_field(fields(f"date: {text}"), b"date")

    forms = ["Tue, 14 Nov 2023 22:13:20 GMT", "Tuesday, 14-Nov-23 22:13:20 GMT"]
    assert [parse(form) for form in [*forms, "Tue Nov 14 22:13:20 2023"]] == [NOW] * 3
    assert parse("Tue, 31 Nov 2023 22:13:20 GMT") is parse("Tue, 14 Nov 2023 22:13:20 CET") is None


def test_variants_are_equal_only_when_their_meaning_is():
    def variant(name, *values):
        return vary.variant((name.encode(),), fields(*(f"{name}: {value}" for value in values)))

    assert variant("accept-encoding", "gzip, BR") == variant("accept-encoding", "br", "gzip")
    assert variant("other", "a, b") == variant("other", "a,b") != variant("other", "b,a")
    assert variant("other") != variant("other", "")
    assert variant("cookie", "id=a,") != variant("cookie", "id=a")


def test_ranges_agree_with_slices():
    chance = random.Random(1)
    for _ in range(500):
        length, first, extra = chance.randint(1, 9), chance.randint(0, 11), chance.randint(0, 11)
        whole = list(range(length))
        expected = {
            f"{first}-{first + extra}": whole[first : first + extra + 1],
            f"{first}-": whole[first:],
            f"-{extra}": whole[-extra:] if extra else [],
        }
        for asked, part in expected.items():
            found = conditional.requested_range(fields(f"range: bytes={asked}"), fields(), length)
            assert list(found) == part


@pytest.mark.parametrize(
    "lines",
    [
        ["range: bytes=5-1"],
        ["range: bytes=0-1,3-4"],
        ["range: lines=0-1"],
        ["range: bytes=0-1", 'if-range: "old"'],
    ],
)
def test_ranges_that_get_the_whole_body(lines):
    assert conditional.requested_range(fields(*lines), fields('etag: "new"'), 9) is None


def test_an_etag_outranks_a_date():
    stored = fields('etag: W/"a,b"', f"last-modified: {at(0)}")
    since, version = f"if-modified-since: {at(0)}", conditional.version_of(200, stored)
    assert conditional.is_not_modified(fields(since), version)
    assert conditional.is_not_modified(fields('if-none-match: "x", "a,b"'), version)
    assert not conditional.is_not_modified(fields('if-none-match: "x"', since), version)
    assert not conditional.is_not_modified(fields(since), conditional.version_of(404, stored))


@pytest.mark.parametrize(
    ("base", "sent", "passed_on"),
    [
        ("", "http://app:81/a?b", "/a?b"),
        ("", "https://APP:81/items/", "/items/"),
        ("", "//app:81/a", "/a"),
        ("", "http://app:81", "/"),
        ("", "http://app:81?a", "/?a"),
        ("", "http://app:81//other.example", "/.//other.example"),
        ("", "http://app:8100/a", "http://app:8100/a"),
        ("", "http://app:81@other.example/a", "http://app:81@other.example/a"),
        ("", "https://shop.test/a", "https://shop.test/a"),
        ("/base", "http://app:81/base/a", "/a"),
        ("/base", "https://shop.test/base/a", "https://shop.test/a"),
        ("/base", "/base/a", "/a"),
        ("/base", "/base", "/"),
        ("/base", "/basement", "/basement"),
        ("/base", "http://app:81/login", "/login"),
        ("/base", "a/b", "a/b"),
    ],
)
def test_redirects_into_the_upstream(base, sent, passed_on):
    origins, site = [Site("http", "app:81")], Site("https", "shop.test")
    assert public_reference(sent, origins, base, site) == passed_on


def test_a_redirect_to_https_keeps_its_scheme():
    origins, site = [Site("http", "app:81")], Site("http", "shop.test")
    assert public_reference("https://app:81/a", origins, "", site) == "https://shop.test/a"


def test_allowed_hosts():
    hosts = ["a.test", "a.test:81", "www.a.test", "bada.test", "a.test.example"]

    def allowed(pattern):
        return [host for host in hosts if is_allowed(host, [pattern])]

    assert allowed("a.test") == ["a.test", "a.test:81"]
    assert allowed("a.test:81") == ["a.test:81"]
    assert allowed("*.a.test") == ["www.a.test"]
    assert allowed(".a.test") == hosts[:3]
    assert allowed("*") == hosts


def test_only_our_own_urls_are_invalidated():
    response = fields("location: http://other.example/a", "content-location: b?c")
    assert storage.invalidated_targets("/x/y", response, "app") == {"/x/y", "/x/b?c"}
