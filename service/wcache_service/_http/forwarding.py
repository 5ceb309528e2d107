"""The fields that a proxy removes and adds (RFC 9110 section 7.6)."""

import re

from wcache_service._http.fields import Headers, field, format_date, has_any, members, without

VIA = (b"via", b"1.1 wcache")

_MOST_HOPS = 8
_HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-authenticate proxy-authentication-info proxy-authorization "
    b"proxy-connection te trailer transfer-encoding upgrade".split()
)
# Origins take these as a proxy's word on who asked for what, and some read "_" as "-".
_PROXYS_WORD = re.compile(
    rb"host|forwarded|proxy|x-forwarded.*|x-original-.*|x-rewrite-url|x-host|x-real-ip"
    rb"|x-(url-)?scheme|x-http-host-override|front-end-https|(x|true)-client-ip".replace(
        b"-", b"[-_]"
    )
)
_METHOD_OVERRIDE = re.compile(rb"x[-_](http[-_])?method([-_]override)?")
_FIELD_NAME = re.compile(rb"[a-z0-9!#$%&'*+.^_`|~-]+")
_CONTROL = re.compile(rb"[\x00-\x08\x0a-\x1f\x7f]")


def request_headers(method: str, received: Headers, added: Headers) -> Headers:
    """Return what the origin is sent. Nothing that a client claims about routing survives."""
    # The length frames the body, so a client cannot have it dropped by naming it in Connection.
    dropped = (_hop_by_hop(received) - {b"content-length"}) | {b"expect"}
    reads = method in ("GET", "HEAD")
    return [
        (name, value)
        for name, value in received
        if name not in dropped
        and not _PROXYS_WORD.fullmatch(name)
        and not (reads and _METHOD_OVERRIDE.fullmatch(name))
    ] + added


def response_headers(status: int, received: Headers, now: float, upstream: bytes) -> Headers:
    """Return what clients are sent. A redirect into `upstream` is pointed back at the proxy."""
    dropped = _hop_by_hop(received)
    if status in (204, 304) or has_any(received, {b"transfer-encoding"}):
        dropped |= {b"content-length"}
    headers = [
        (name, _relative(value, upstream) if name == b"location" else value)
        for name, value in without(_well_formed(received), dropped)
    ]
    if not has_any(headers, {b"date"}):
        headers.append((b"date", format_date(now)))
    return [*headers, VIA]


def is_looping(request: Headers) -> bool:
    return members(field(request, b"via")).count(VIA[1]) > _MOST_HOPS


def _hop_by_hop(headers: Headers) -> frozenset[bytes]:
    return _HOP_BY_HOP.union(name.lower() for name in members(field(headers, b"connection")))


def _well_formed(headers: Headers) -> Headers:
    return [
        (name, _CONTROL.sub(b" ", value).strip())
        for name, value in headers
        if _FIELD_NAME.fullmatch(name)
    ]


def _relative(location: bytes, upstream: bytes) -> bytes:
    path = location.removeprefix(upstream)
    # Browsers read a leading "//" or "/\" as another host.
    return path if re.match(rb"/(?![/\\\t])", path) else location
