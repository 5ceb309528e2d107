"""Visitors with cookies, hosts and schemes: nobody gets what was made for another."""

import json

import pytest

from tests.proxy.harness import FRESH, HOST, Proxy, eventually, finish, stale

MODIFIED = {"Last-Modified": "Tue, 14 Nov 2023 22:13:20 GMT"}
STORED_ONLY = {"Cache-Control": "only-if-cached"}
CONFIG = """
preserve_host = true
allowed_hosts = [".a.test", "b.test"]
trusted_proxies = ["127.0.0.0/8", "10.0.0.0/8"]
default_ttl = "5m"

[[rules]]
path = "/assets/"
default_ttl = "5m"
ignore_no_cache = true

[[rules]]
path = "*"
bypass_cookies = ["sessionid", "wp_*"]
"""


@pytest.fixture(scope="module")
def sites(origin, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sites")
    (config := folder / "c.toml").write_text(CONFIG)
    with Proxy.before(origin.url, "--config", config, "--access-log", folder / "log") as proxy:
        proxy.log = folder / "log"
        proxy.ask = lambda target, headers=(), host="a.test", **options: proxy.get(
            target, {"Host": host, **dict(headers)}, **options
        )
        yield proxy


def personal(origin, headers, path="/{}"):
    """As many frameworks do, it answers any condition with 304, whoever asks."""

    def respond(exchange):
        if "If-None-Match" in exchange.headers or "If-Modified-Since" in exchange.headers:
            exchange.start(304, {})
        else:
            exchange.reply(exchange.headers.get("Cookie", "nobody"), headers)

    return origin.route(respond, path)


def site_of(exchange):
    return f"{exchange.headers['X-Forwarded-Proto']}://{exchange.headers['Host']}"


@pytest.mark.parametrize(
    "headers", [MODIFIED, {"ETag": '"a"'}, {"ETag": '"a"', "Cache-Control": "no-cache"}, {}]
)
@pytest.mark.parametrize("default_ttl", [False, True])
def test_a_page_shaped_by_a_cookie_goes_to_nobody_else(proxy, sites, origin, headers, default_ttl):
    page, ask = personal(origin, headers), sites.ask if default_ttl else proxy.get
    visitors = ["id=1", "id=2", None, "id=1", None]
    bodies = [ask(page, {"Cookie": cookie} if cookie else {}).body.decode() for cookie in visitors]
    assert bodies == [cookie or "nobody" for cookie in visitors]


def test_visitors_who_arrive_together_get_their_own_pages(proxy, origin):
    page = origin.held(lambda e: e.reply(e.headers.get("Cookie", "nobody"), MODIFIED))
    visitors = [None, "id=1", "id=2", None, "id=3"]
    clients = [proxy.open(page, cookie and {"Cookie": cookie}) for cookie in visitors]
    proxy.settle()
    page.gate.set()
    assert [finish(c).body.decode() for c in clients] == [each or "nobody" for each in visitors]


@pytest.mark.parametrize(("headers", "path"), [(FRESH, "/{}"), ({}, "/assets/{}")])
def test_the_origin_or_a_rule_may_share_it(sites, origin, headers, path):
    page = personal(origin, headers, path)
    sites.ask(page, {"Cookie": "id=1"})
    assert sites.ask(page, {"Cookie": "id=2"}).hit and sites.ask(page).hit


@pytest.mark.parametrize(
    ("cookie", "hit"),
    [("a=1; sessionid=2", False), ("wp_user=1", False), ("xsessionid=1; a=sessionid", True)],
)
def test_a_rule_bypasses_by_cookie_name(sites, origin, cookie, hit):
    sites.ask(page := origin.page())
    assert sites.ask(page, {"Cookie": cookie}).hit is hit


@pytest.mark.parametrize("directive", ["no-cache", "max-age=0"])
def test_a_rule_ignores_reloads(sites, origin, directive):
    pages = origin.page(path="/assets/{}"), origin.page()
    hits = [sites.ask(page, {"Cache-Control": directive}).hit for page in pages * 2]
    assert hits == [False, False, True, False]


def test_hosts_and_schemes_are_kept_apart(sites, origin):
    page = origin.route(lambda e: e.reply(site_of(e)))
    asked = [(scheme, host) for scheme in ("http", "https") for host in ("a.test", "b.test:81")]
    for scheme, host in asked * 2:
        response = sites.ask(page, {"X-Forwarded-Proto": scheme}, host)
        assert response.body.decode() == f"{scheme}://{host}"
    assert sites.ask(page, host="A.TEST:80").hit
    assert sites.ask(f"http://b.test:81{page}").body == b"http://b.test:81"
    assert len(page.seen) == 4


def test_other_hosts_are_refused(sites, origin):
    page = origin.page()
    assert [sites.ask(page, host=host).status for host in ("c.test", "a.test.c")] == [421] * 2
    assert sites.raw(f"GET {page} HTTP/1.0\r\n\r\n".encode()).startswith(b"HTTP/1.1 421")
    assert not page.seen


@pytest.mark.parametrize("by", ["url", "prefix"])
def test_a_purge_covers_the_host_that_it_names_or_all(sites, origin, by):
    page, hosts = origin.page(), ["a.test", "www.a.test", "b.test"]
    for host in hosts:
        sites.ask(page, host=host), sites.ask(page, {"X-Forwarded-Proto": "https"}, host)
    assert sites.purge(**{by: f"https://A.test:443{page}"}) == 2
    sites.ask(page, host="b.test", method="POST")
    assert [sites.ask(page, STORED_ONLY, host).hit for host in hosts] == [False, True, False]
    assert sites.purge(**{by: page}) == 2


def test_a_soft_purge_keeps_the_entry_for_a_304_and_for_failures(proxy, origin):
    page = origin.page(headers={"Cache-Control": "max-age=600, stale-if-error=60", "ETag": '"a"'})
    proxy.get(page)
    assert proxy.purge(url=page, soft=True) == 1
    page.respond = lambda e: e.reply("sorry", {}, 503)
    assert (proxy.get(page).body, len(page.seen)) == (b"page", 2)
    page.respond = lambda e: e.start(304, {})
    assert "fwd-status=304" in proxy.get(page).cache and proxy.get(page).hit


def test_what_the_access_log_says(sites, origin):
    page, private = (
        origin.page(headers=FRESH | {"ETag": '"a"'}),
        origin.page(headers=stale("private")),
    )
    chain = {"X-Forwarded-For": '"x", 192.0.2.1, 10.0.0.1', "X-Forwarded-Proto": "https"}
    for headers in ({}, {}, {"Range": "bytes=0-1"}, {"If-None-Match": '"a"'}):
        sites.ask(page, chain | headers)
    sites.ask(private)
    eventually(lambda: private in sites.log.read_text())
    *lines, last = map(json.loads, sites.log.read_text().splitlines()[-5:])
    answers = [(line["status"], line["size"]) for line in lines]
    assert answers == [(200, 4), (200, 4), (206, 2), (304, 0)]
    for line in lines:
        assert (line["client"], line["scheme"], line["host"]) == ("192.0.2.1", "https", "a.test")
        assert line["url"] == page and line["storable"] and 500 < line["ttl"] <= 600
    assert lines[0]["duration"] >= lines[0]["cost"] > 0
    assert (last["client"], last["storable"], last["ttl"]) == (HOST, False, None)
