"""The proxy's options. A flag overrides the environment, which overrides the TOML file."""

import argparse
import logging
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from wcache._errors import InputError
from wcache_service._config import values
from wcache_service._config.rules import Rule, parse_rules

_FILE_VERSION = 1

_log = logging.getLogger("wcache")


def _option(
    parse: Callable[[object], object], metavar: str, default: str | None, about: str
) -> Any:
    about += f" (default: {default})" if default else ""
    return field(
        default=default and parse(default),
        metadata={"parse": parse, "metavar": metavar, "about": about},
    )


@dataclass(frozen=True, kw_only=True, repr=False)  # no repr: it holds secrets
class Settings:
    upstream: str = _option(values.http_url, "URL", None, "the origin; nothing else is contacted")
    host: str = _option(values.text, "H", "127.0.0.1", "address to serve on")
    port: int = _option(values.port, "P", "8080", "port to serve on; 0 picks a free one")
    admin_host: str = _option(values.text, "H", "127.0.0.1", "address of the admin port")
    admin_port: int | None = _option(
        values.port, "P", None, "admin port (default: the next port up)"
    )
    admin_token: str | None = _option(values.text, "TOKEN", None, "bearer token for changes")
    max_memory: int = _option(values.size, "SIZE", "256MB", "cache size, over all workers")
    max_object: int = _option(values.size, "SIZE", "16MB", "larger bodies pass through unstored")
    model: str | None = _option(values.text, "MODEL", None, "a model from `wcache train`")
    redis: str | None = _option(values.redis_url, "URL", None, "share entries and purges")
    redis_budget: int = _option(values.size, "SIZE", "1GB", "bytes of entries kept in Redis")
    redis_prefix: str | None = _option(
        values.text, "TEXT", None, "start of the keys in Redis (default: made from the upstream)"
    )
    workers: int = _option(values.integer(1, 256), "N", "1", "processes that serve")
    access_log: str | None = _option(values.text, "FILE", None, "append JSON lines; - is stdout")
    default_ttl: float | None = _option(
        values.duration, "TIME", None, "lifetime of responses that state none"
    )
    grace: float = _option(
        values.duration, "TIME", "5m", "how long stale content may cover for an unreachable origin"
    )
    origin_timeout: float = _option(values.timeout, "TIME", "30s", "longest silence of the origin")
    client_timeout: float = _option(values.timeout, "TIME", "60s", "longest stall of a client")
    drain_timeout: float = _option(values.timeout, "TIME", "30s", "longest wait after SIGTERM")
    max_connections: int = _option(
        values.integer(1, 1_000_000), "N", "10000", "clients per worker; more get 503"
    )
    public_url: str | None = _option(
        values.http_url, "URL", None, "sent to the origin as X-Forwarded-Host and -Proto"
    )
    trusted_proxies: tuple[values.Network, ...] | None = _option(
        values.networks, "CIDRS", None, "load balancers whose X-Forwarded-For is kept"
    )
    rules: tuple[Rule, ...] = ()

    @property
    def worker_memory(self) -> int:
        return max(1, self.max_memory // self.workers)

    @property
    def largest_body(self) -> int:
        return min(self.max_object, self.worker_memory // 2)


_OPTIONS = {option.name: option.metadata for option in fields(Settings) if option.metadata}


def add_flags(parser: argparse.ArgumentParser) -> None:
    for name, option in _OPTIONS.items():
        parser.add_argument(_flag(name), metavar=option["metavar"], help=option["about"])
    parser.add_argument("--config", metavar="FILE", help="a TOML file of options and path rules")
    parser.epilog = "Each option is also read from the environment, as in WCACHE_MAX_MEMORY=1GB."


def load(arguments: argparse.Namespace, environment: Mapping[str, str]) -> Settings:
    path = arguments.config or environment.get("WCACHE_CONFIG")
    found = (_from_file(path) if path else {}) | _from_environment(environment)
    for name in _OPTIONS:
        if (value := getattr(arguments, name)) is not None:
            found[name] = _parsed(_flag(name), name, value)
    if "upstream" not in found:
        raise InputError("name the origin with --upstream URL, WCACHE_UPSTREAM or the config file")
    return Settings(**found)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _parsed(source: str, name: str, value: object) -> object:
    return values.parsed(source, _OPTIONS[name]["parse"], value)


def _from_environment(environment: Mapping[str, str]) -> dict[str, Any]:
    found = {}
    for variable, value in environment.items():
        if not variable.startswith("WCACHE_") or variable == "WCACHE_CONFIG" or not value:
            continue
        name = variable.removeprefix("WCACHE_").lower()
        if name in _OPTIONS:
            found[name] = _parsed(variable, name, value)
        elif meant := get_close_matches(name, [*_OPTIONS, "config"], 1, cutoff=0.8):
            raise values.unknown("environment", variable, [f"WCACHE_{meant[0].upper()}"])
        else:
            # Not fatal: Kubernetes, for one, sets WCACHE_SERVICE_HOST beside a service so named.
            _log.warning("environment: unknown option %s is ignored", variable)
    return found


def _from_file(path: str) -> dict[str, Any]:
    try:
        table = tomllib.loads(Path(path).read_text("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not TOML in UTF-8: {error}") from None
    if (version := table.pop("version", _FILE_VERSION)) != _FILE_VERSION:
        raise InputError(f"{path} is version {version!r}; this release reads {_FILE_VERSION}")
    found: dict[str, Any] = {"rules": parse_rules(path, table.pop("rules", []))}
    for spelling, value in table.items():
        name = spelling.replace("-", "_")
        if name not in _OPTIONS:
            raise values.unknown(path, spelling, [*_OPTIONS, "rules"])
        found[name] = _parsed(f"{path}: {spelling}", name, value)
    return found
