"""Requests' bodies: buffered by default, and streamed by a rule or past the limit."""

import os

import pytest

from tests.proxy.harness import Proxy, eventually

CHUNKED = "Transfer-Encoding: chunked"


@pytest.fixture(scope="module")
def streaming(origin, tmp_path_factory):
    config = tmp_path_factory.mktemp("uploads") / "c.toml"
    config.write_text('max_spool = "4MB"\n[[rules]]\npath = "/live/"\nstream_uploads = true')
    with Proxy.before(origin.url, "--config", config) as proxy:
        yield proxy


def put(page, *fields):
    return "\r\n".join([f"PUT {page} HTTP/1.1", "Host: a", *fields, "", ""]).encode()


@pytest.mark.parametrize("size", [10, 500_000])
def test_the_origin_hears_of_an_upload_only_when_it_is_whole(proxy, origin, size):
    page, half = origin.route(lambda e: e.reply(str(e.body == half * 2))), os.urandom(size)
    with proxy.connect(put(page, CHUNKED, "Expect: 100-continue", "Connection: close")) as client:
        assert client.recv(100).startswith(b"HTTP/1.1 100")
        client.sendall(chunk := b"%x\r\n%b\r\n" % (size, half))
        proxy.settle()
        client.sendall(chunk + b"0\r\n\r\n")
        assert client.makefile("rb").read().endswith(b"True")
    assert page.seen[0].headers["Content-Length"] == str(2 * size)  # WSGI servers need one


def test_an_abandoned_upload_never_reaches_the_origin(proxy, origin):
    page = origin.route(lambda e: e.reply(), reads_body=False)
    with proxy.connect(put(page, "Content-Length: 1000") + b"x"):
        proxy.settle()
    proxy.settle()
    assert not page.seen


def test_a_rule_streams_an_upload(streaming, origin):
    def respond(exchange):
        for chunk in exchange.upload():
            received.append(chunk)
        exchange.reply()

    page, received = origin.route(respond, "/live/{}", reads_body=False), []
    with streaming.connect(put(page, CHUNKED) + b"3\r\none\r\n") as client:
        eventually(lambda: received == [b"one"])
        client.sendall(b"0\r\n\r\n")
        assert client.recv(100).startswith(b"HTTP/1.1 200")


def test_an_abandoned_stream_does_not_reach_the_origin_as_whole(streaming, origin):
    received = []
    page = origin.route(lambda e: received.append(e.rfile.read()), "/live/{}", reads_body=False)
    with streaming.connect(put(page, CHUNKED) + b"3\r\none\r\n"):
        eventually(lambda: page.seen)
    assert not eventually(lambda: received)[0].endswith(b"0\r\n\r\n")


@pytest.mark.parametrize("chunked", [False, True])
def test_bodies_past_the_limit_arrive_whole_both_ways(streaming, origin, chunked):
    page, body = origin.route(lambda e: e.reply(e.body, {})), os.urandom(12_000_000)
    assert streaming.get(page, method="PUT", body=iter([body]) if chunked else body).body == body
    assert streaming.stats()["spool_refusals"] and "--max-spool" in streaming.stderr()
