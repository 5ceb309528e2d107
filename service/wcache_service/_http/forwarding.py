"""The fields that a proxy removes and adds (RFC 9110 section 7.6)."""

import re

from wcache_service._http.fields import Fields, Lines, format_date, members, remembered

VIA = (b"via", b"1.1 wcache")

_MOST_HOPS = 8
_HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-authenticate proxy-authentication-info proxy-authorization "
    b"proxy-connection te trailer transfer-encoding upgrade".split()
)
# Origins take these as a proxy's word on who asked for what, and some read "_" as "-".
_ROUTING_CLAIMS = (
    rb"host|forwarded|proxy|x-forwarded.*|x-original-.*|x-rewrite-url|x-host|x-real-ip"
    rb"|x-(?:url-)?scheme|x-http-host-override|front-end-https|(?:x|true)-client-ip"
).replace(b"-", b"[-_]")
_METHOD_OVERRIDE = rb"x[-_](?:http[-_])?method(?:[-_]override)?"
_ANSWERED_HERE = b"expect|content-length|" + _ROUTING_CLAIMS
_UNWANTED = re.compile(_ANSWERED_HERE).fullmatch
_UNWANTED_IN_READS = re.compile(_ANSWERED_HERE + b"|" + _METHOD_OVERRIDE).fullmatch
_TOKEN = re.compile(rb"[a-z0-9!#$%&'*+.^_`|~-]+")
_CONTROL = re.compile(rb"[\x00-\x08\x0a-\x1f\x7f]")


def request_lines(method: str, received: Fields) -> Lines:
    """Return what the origin is sent. Nothing that a client claims about routing survives."""
    dropped = _hop_by_hop(received.get(b"connection", b""))
    unwanted = _UNWANTED_IN_READS if method in ("GET", "HEAD") else _UNWANTED
    return [line for line in received.lines if line[0] not in dropped and not unwanted(line[0])]


def response_fields(status: int, received: Fields, now: float) -> Fields:
    """Return what clients are sent."""
    dropped = _hop_by_hop(received.get(b"connection", b""))
    if status in (204, 304) or b"transfer-encoding" in received:
        dropped |= {b"content-length"}
    lines = received.without(dropped)
    if _CONTROL.search(b"".join(received.values())) or not _TOKEN.fullmatch(b"".join(received)):
        lines = [
            (name, _CONTROL.sub(b" ", value).strip())
            for name, value in lines
            if _TOKEN.fullmatch(name)
        ]
    if b"date" not in received or b"date" in dropped:
        lines.append((b"date", format_date(int(now))))
    lines.append(VIA)
    return Fields(lines)


def is_looping(request: Fields) -> bool:
    return b"via" in request and members(request[b"via"]).count(VIA[1]) > _MOST_HOPS


@remembered
def _hop_by_hop(connection: bytes) -> frozenset[bytes]:
    return _HOP_BY_HOP.union(name.lower() for name in members(connection))
