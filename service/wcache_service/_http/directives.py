"""Cache-Control (RFC 9111 section 5.2) and CDN-Cache-Control (RFC 9213)."""

import http_sf

from wcache_service._http.fields import (
    Fields,
    members,
    remembered,
)

Directives = dict[bytes, bytes]  # a directive without an argument maps to b""

_NONE: Directives = {}
_TAKE_SECONDS = {"max-age", "s-maxage", "stale-while-revalidate", "stale-if-error"}


def cache_control(headers: Fields) -> Directives:
    """Parse Cache-Control. Of a repeated directive, the first counts (section 4.2.1)."""
    return _cache_control(headers[b"cache-control"]) if b"cache-control" in headers else _NONE


@remembered
def _cache_control(value: bytes) -> Directives:
    directives: Directives = {}
    for member in members(value):
        name, _, argument = member.partition(b"=")
        directives.setdefault(name.lower(), argument.strip(b'"'))
    return directives


def cdn_cache_control(headers: Fields) -> Directives:
    """Parse CDN-Cache-Control. An invalid one counts as absent (RFC 9213 section 2.1)."""
    value = headers.get(b"cdn-cache-control")
    return _cdn_cache_control(value) if value else _NONE


@remembered
def _cdn_cache_control(value: bytes) -> Directives:
    try:
        parsed = http_sf.parse(value, tltype="dictionary")
    except ValueError:
        return {}
    assert isinstance(parsed, dict)
    directives: Directives = {}
    for name, member in parsed.items():
        argument = member[0] if isinstance(member, tuple) else member
        if name in _TAKE_SECONDS:
            if type(argument) is not int:
                return {}
            directives[name.encode()] = b"%d" % argument
        elif argument is not False:
            directives[name.encode()] = b""
    return directives


def response_directives(headers: Fields) -> Directives:
    """Return the directives that bind this cache: the targeted ones replace the general."""
    targeted = b"cdn-cache-control" in headers and cdn_cache_control(headers)
    return targeted or cache_control(headers)
