"""Flags, environment, the TOML file and its rules."""

import argparse
import subprocess
from pathlib import Path

import pytest

from tests.proxy.harness import FRESH, WCACHE, Proxy
from wcache._errors import InputError
from wcache_service._config.settings import add_flags
from wcache_service._config.settings import load as load_settings

CONFIG = Path(__file__).with_name("samples") / "config-v1.toml"
UPSTREAM = ("--upstream", "http://127.0.0.1:1")


def load(*flags, **environment):
    parser = argparse.ArgumentParser()
    add_flags(parser)
    return load_settings(parser.parse_args(map(str, flags)), environment)


def test_defaults():
    settings = load(*UPSTREAM)
    assert (settings.host, settings.admin_host) == ("127.0.0.1", "127.0.0.1")
    assert (settings.max_memory, settings.largest_body) == (256_000_000, 16_000_000)


def test_flags_override_the_environment_which_overrides_the_file():
    file = (*UPSTREAM, "--config", CONFIG)
    assert load(*file).max_memory == 10_000_000
    assert load(*file, WCACHE_MAX_MEMORY="1.5 GiB").max_memory == 1.5 * 2**30
    assert load(*file, "--max-memory", "64kb", WCACHE_MAX_MEMORY="1GB").max_memory == 64_000


@pytest.mark.parametrize(
    ("flag", "value"),
    [
        ("--upstream", "localhost:8000"),
        ("--upstream", "http://host:port"),
        ("--upstream", "http://user:secret@host"),
        ("--port", "70000"),
        ("--max-memory", "plenty"),
        ("--max-memory", "0"),
        ("--workers", "0"),
        ("--origin-timeout", "0s"),
        ("--redis", "host:secret"),
        ("--trusted-proxies", "everyone"),
    ],
)
def test_a_wrong_flag_is_named_and_a_secret_is_not(flag, value):
    with pytest.raises(InputError, match=flag) as caught:
        load(*UPSTREAM, flag, value)
    assert "secret" not in str(caught.value)


def test_a_wrong_or_unknown_variable_is_named(caplog):
    with pytest.raises(InputError, match="WCACHE_PORT: expected"):
        load(*UPSTREAM, WCACHE_PORT="http")
    with pytest.raises(InputError, match="WCACHE_MAX_MEMROY; did you mean WCACHE_MAX_MEMORY"):
        load(*UPSTREAM, WCACHE_MAX_MEMROY="1GB")
    load(*UPSTREAM, WCACHE_SERVICE_HOST="x", WCACHE_COLOUR="x")
    assert "WCACHE_COLOUR" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("max_memroy = 1", "max_memroy; did you mean max_memory"),
        ("workers = true", "workers: expected a whole number"),
        ("version = 2", "is version 2"),
        ('version = "1"', "version must be a number, not the text '1'.* without quotes"),
        ("upstream = ['http://a/x', 'http://b/y']", "replicas of one origin"),
        ("allowed_hosts = ['http://a']", "allowed_hosts: expected names"),
        ("port = ", "is not TOML"),
        ("[rules]\npath = '/'", r"\[\[rules\]\]"),
        ("[[rules]]\nttl = 5", "rule 1: expected a path"),
        ("[[rules]]\npath = '/'\ntll = 5", "rule 1: unknown option tll"),
        ("[[rules]]\npath = '/'\nttl = 'long'", "rule 1: ttl: expected a time"),
        ("[[rules]]\npath = '/'\nttl = 5\nbypass = true", "ttl and bypass contradict"),
    ],
)
def test_a_mistake_in_the_file_is_named(tmp_path, text, message):
    (tmp_path / "c.toml").write_text(text, "utf-8-sig", newline="\r\n")
    with pytest.raises(InputError, match=message):
        load(*UPSTREAM, "--config", tmp_path / "c.toml")


def test_the_command_explains_what_stops_it(origin, tmp_path):
    problems = {
        "cannot listen on 127.0.0.1": ("--port", origin.server_port),
        "access.log": ("--port", 0, "--access-log", tmp_path / "no/access.log"),
        "model.json": ("--port", 0, "--workers", 2, "--model", tmp_path / "model.json"),
    }
    for message, flags in problems.items():
        command = [*WCACHE, "serve", "--upstream", origin.url, *map(str, flags)]
        result = subprocess.run(command, capture_output=True, text=True, timeout=60)
        assert result.returncode == 1
        assert message in result.stderr and "Traceback" not in result.stderr


@pytest.fixture(scope="module")
def ruled(origin):
    environment = {"WCACHE_UPSTREAM": origin.url, "WCACHE_CONFIG": str(CONFIG)}
    with Proxy([*WCACHE, "serve", "--port", "0"], environment) as proxy:
        yield proxy


@pytest.mark.parametrize(
    ("path", "headers", "stored"),
    [
        ("/account/{}", FRESH, False),
        ("//%61ccount/{}", FRESH, False),
        ("/static/{}", {"Cache-Control": "max-age=0, no-cache"}, True),
        ("/static/{}", {"Cache-Control": "private"}, False),
        ("/static/{}", {"Set-Cookie": "a=b"}, False),
        ("/static/%2e%2e/account/{}", {}, False),
        ("/{}", {}, True),
        ("/{}", {"Cache-Control": "max-age=0"}, False),
    ],
)
def test_rules(ruled, origin, path, headers, stored):
    page = origin.page(headers=headers, path=path)
    ruled.get(page)
    assert ruled.get(page).hit is stored


def test_ignored_parameters_reach_neither_the_key_nor_the_origin(ruled, origin):
    page = origin.page()
    queries = ["?utm_source=a&id=1&ref", "?id=1&utm_medium=b", "?id=2", "?ref=c", ""]
    assert [ruled.get(page + query).hit for query in queries] == [False, True, False, False, True]
    assert [request.target for request in page.seen] == [f"{page}?id=1", f"{page}?id=2", page]
    assert ruled.purge(url=f"{page}?id=1&ref=d") == 1


def test_behind_a_load_balancer(ruled, origin):
    page = origin.page()
    ruled.get(page, {"X-Forwarded-For": "192.0.2.1", "X-Forwarded-Host": "claim.example"})
    forwarded = [page.seen[0].headers[f"X-Forwarded-{name}"] for name in ("For", "Host", "Proto")]
    assert forwarded == ["192.0.2.1, 127.0.0.1", "shop.example", "https"]


def test_an_upstream_with_a_path(origin):
    origin.page("inside", path="/base/a")
    with Proxy.before(origin.url + "/base/") as proxy:
        assert proxy.get("/a").body == b"inside"
        assert proxy.get("/%2e%2e/a").status == 400
