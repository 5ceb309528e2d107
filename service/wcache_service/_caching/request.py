"""A client's request as the cache and the origin see it."""

import re
from dataclasses import dataclass

from wcache_service._caching.sites import Destination, Sites
from wcache_service._config.rules import Rule, climbs, route
from wcache_service._config.settings import Settings
from wcache_service._http import forwarding
from wcache_service._http.conditional import ORIGIN_CONDITIONS
from wcache_service._http.directives import Directives, cache_control
from wcache_service._http.fields import Fields
from wcache_service._http.freshness import Lifetimes

_ABSOLUTE_TARGET = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*://([^/?#]*)")
_FORCE_A_FETCH = (b"no-cache", b"max-age", b"min-fresh")


@dataclass(slots=True)
class Request:
    method: str
    target: str
    key: str
    destination: Destination
    # As forwarded, so that Vary selects on what the origin saw and not on what was dropped.
    headers: Fields
    directives: Directives
    authorized: bool
    has_cookie: bool
    bypass: bool
    rule: Rule
    lifetimes: Lifetimes
    refusal: tuple[int, str] | None


class RequestReader:
    """Applies the settings to what clients send."""

    def __init__(self, settings: Settings) -> None:
        self.sites = Sites(settings)
        self._rules = settings.rules
        self._has_base_path = bool(settings.upstream[0].base_path)
        self._site_wide = Lifetimes(None, settings.default_ttl, settings.grace)

    def read(self, method: str, sent: str, received: Fields, peer: str, scheme: str) -> Request:
        host = received.get(b"host")
        if not sent.startswith("/") and (absolute := _ABSOLUTE_TARGET.match(sent)):
            host = absolute[1].encode("latin-1")  # it overrides Host (RFC 9112 section 3.2.2)
        destination = self.sites.find(host, received.get(b"x-forwarded-proto"), peer, scheme)
        target, rule = route(self._rules, sent)
        headers = self.forwarded(method, received, peer, destination)
        directives = cache_control(headers)
        if directives and rule.ignore_no_cache:
            directives = {name: v for name, v in directives.items() if name not in _FORCE_A_FETCH}
        cookies = headers.get(b"cookie")
        return Request(
            method,
            target,
            destination.key_prefix + target,
            destination,
            headers,
            directives,
            b"authorization" in headers,
            bool(cookies),
            rule.bypasses(cookies) or headers.has_any(ORIGIN_CONDITIONS),
            rule,
            self._lifetimes(rule),
            destination.refusal or self._refusal(target, received),
        )

    def forwarded(
        self, method: str, received: Fields, peer: str, destination: Destination
    ) -> Fields:
        chain = peer.encode()
        if (earlier := received.get(b"x-forwarded-for")) and self.sites.trusts(peer):
            chain = earlier + b", " + chain
        lines = destination.host_line + forwarding.request_lines(method, received)
        lines += destination.added
        lines.append((b"x-forwarded-for", chain))
        return Fields(lines)

    def _lifetimes(self, rule: Rule) -> Lifetimes:
        if rule.ttl is None and rule.default_ttl is None:
            return self._site_wide
        return Lifetimes(rule.ttl, rule.default_ttl, self._site_wide.grace, by_rule=True)

    def _refusal(self, target: str, received: Fields) -> tuple[int, str] | None:
        if target[0] != "/" or (self._has_base_path and climbs(target.partition("?")[0])):
            return 400, "The target is outside the upstream."
        if forwarding.is_looping(received):
            return 508, "The upstream leads back to this proxy."
        return None
