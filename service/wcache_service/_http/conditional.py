"""Conditional and Range requests (RFC 9110 sections 13 and 14, RFC 9111 section 4.3)."""

import re

from wcache_service._http.fields import Headers, date_field, field, members, without

CLIENT_CONDITIONS = frozenset({b"if-none-match", b"if-modified-since", b"if-range", b"range"})
ORIGIN_CONDITIONS = frozenset({b"if-match", b"if-unmodified-since"})  # not for a cache to judge

_DESCRIBE_BODY = frozenset(
    {b"content-length", b"content-type", b"content-encoding", b"content-language", b"content-range"}
)
_ONE_RANGE = re.compile(rb"bytes=(\d{0,19})-(\d{0,19})", re.IGNORECASE)
_WHOLE_LENGTH = re.compile(rb"bytes \d+-\d+/(\d{1,19})")


def validators(stored: Headers) -> Headers:
    """Return the fields that ask the origin whether a stored response still holds."""
    pairs = ((b"if-none-match", b"etag"), (b"if-modified-since", b"last-modified"))
    return [(condition, value) for condition, name in pairs if (value := field(stored, name))]


def is_not_modified(request: Headers, status: int, response: Headers) -> bool:
    """Whether the client's own copy is current, so that a 304 answers it."""
    if not 200 <= status < 300:
        return False
    if tags := members(field(request, b"if-none-match")):
        current = (field(response, b"etag") or b"").removeprefix(b"W/")
        return any(tag == b"*" or tag.removeprefix(b"W/") == current for tag in tags)
    since = date_field(request, b"if-modified-since")
    if since is None:
        return False
    modified = date_field(response, b"last-modified") or date_field(response, b"date")
    return modified is not None and modified <= since


def not_modified_headers(response: Headers) -> Headers:
    return without(response, _DESCRIBE_BODY)


def requested_range(request: Headers, response: Headers, length: int) -> range | None:
    """Return the bytes asked for: empty if they lie past the end, None to send them all.

    A request for several ranges gets the whole body, as section 14.2 allows.
    """
    found = _ONE_RANGE.fullmatch(field(request, b"range") or b"")
    if not found or not length or not _if_range_holds(request, response):
        return None
    first, last = found.groups()
    if not first:
        return range(max(0, length - int(last)), length) if last else None
    if last and int(last) < int(first):
        return None
    return range(int(first), min(int(last) + 1, length) if last else length)


def partial_headers(response: Headers, part: range, length: int) -> Headers:
    return [
        *without(response, {b"content-length", b"content-range"}),
        (b"content-length", b"%d" % len(part)),
        (b"content-range", b"bytes %d-%d/%d" % (part.start, part.stop - 1, length)),
    ]


def whole_length(partial: Headers) -> int | None:
    """Return the length of the body that a 206 is a part of."""
    found = _WHOLE_LENGTH.fullmatch(field(partial, b"content-range") or b"")
    return int(found[1]) if found else None


def _if_range_holds(request: Headers, response: Headers) -> bool:
    condition = field(request, b"if-range")
    if condition is None:
        return True
    current = (field(response, b"etag"), field(response, b"last-modified"))
    return condition in current and not condition.startswith(b"W/")
