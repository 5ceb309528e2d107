"""A client's request as the cache and the origin see it."""

import ipaddress
from dataclasses import dataclass
from urllib.parse import urlsplit

from wcache_service._config.rules import route
from wcache_service._config.settings import Settings
from wcache_service._http import forwarding
from wcache_service._http.conditional import ORIGIN_CONDITIONS
from wcache_service._http.directives import Directives, cache_control
from wcache_service._http.fields import Headers, field, has_any
from wcache_service._http.freshness import Lifetimes


@dataclass(frozen=True, slots=True)
class Request:
    method: str
    key: str
    # As forwarded, so that Vary selects on what the origin saw and not on what was dropped.
    headers: Headers
    directives: Directives
    authorized: bool
    bypass: bool
    lifetimes: Lifetimes


class RequestReader:
    """Applies the settings to what clients send."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        public = urlsplit(
            settings.public_url or f"http://{authority(settings.host, settings.port)}"
        )
        self.public_host = public.netloc
        self._added = [forwarding.VIA, (b"x-forwarded-proto", public.scheme.encode())]
        # Never the client's Host: it is not in the key, so it must not shape the response.
        if public.hostname not in ("0.0.0.0", "::"):
            self._added.append((b"x-forwarded-host", public.netloc.encode()))

    def read(self, method: str, target: str, received: Headers, peer: str) -> Request:
        key, rule = route(self._settings.rules, target)
        headers = self.forwarded(method, received, peer)
        default = self._settings.default_ttl if rule.default_ttl is None else rule.default_ttl
        return Request(
            method,
            key,
            headers,
            cache_control(headers),
            authorized=has_any(headers, {b"authorization"}),
            bypass=rule.bypass or has_any(headers, ORIGIN_CONDITIONS),
            lifetimes=Lifetimes(rule.ttl, default, self._settings.grace),
        )

    def forwarded(self, method: str, received: Headers, peer: str) -> Headers:
        chain = peer.encode()
        if self._trusts(peer) and (earlier := field(received, b"x-forwarded-for")):
            chain = earlier + b", " + chain
        added = [*self._added, (b"x-forwarded-for", chain)]
        return forwarding.request_headers(method, received, added)

    def _trusts(self, peer: str) -> bool:
        networks = self._settings.trusted_proxies or ()
        return any(ipaddress.ip_address(peer) in network for network in networks)


def authority(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
