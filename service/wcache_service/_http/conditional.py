"""Conditional and Range requests (RFC 9110 sections 13 and 14, RFC 9111 section 4.3)."""

import re
from typing import NamedTuple

from wcache_service._http.fields import (
    Fields,
    Lines,
    date_field,
    head_of,
    members,
    parse_date,
    remembered,
)

CLIENT_CONDITIONS = frozenset({b"if-none-match", b"if-modified-since", b"if-range", b"range"})
ORIGIN_CONDITIONS = frozenset({b"if-match", b"if-unmodified-since"})  # not for a cache to judge

_DESCRIBE_BODY = re.compile(rb"\r\ncontent-(?:length|type|encoding|language|range):[^\r]*")
_ONE_RANGE = re.compile(rb"bytes=(\d{0,19})-(\d{0,19})", re.IGNORECASE)
_WHOLE_LENGTH = re.compile(rb"bytes \d+-\d+/(\d{1,19})")


def validators(stored: Fields) -> Lines:
    """Return the fields that ask the origin whether a stored response still holds."""
    pairs = ((b"if-none-match", b"etag"), (b"if-modified-since", b"last-modified"))
    return [(condition, value) for condition, name in pairs if (value := stored.get(name))]


class Version(NamedTuple):
    """What a client's conditions are held against."""

    tag: bytes  # without W/
    modified: float | None

    def is_held(self, if_none_match: bytes | None, if_modified_since: bytes | None) -> bool:
        """Whether the client's own copy is current, so that a 304 answers it."""
        if if_none_match and (tags := _entity_tags(if_none_match)):
            return self.tag in tags or b"*" in tags
        since = parse_date(if_modified_since) if if_modified_since else None
        return since is not None and self.modified is not None and self.modified <= since


def version_of(status: int, response: Fields) -> Version | None:
    if not 200 <= status < 300:
        return None
    modified = date_field(response, b"last-modified") or date_field(response, b"date")
    return Version(response.get(b"etag", b"").removeprefix(b"W/"), modified)


def is_not_modified(request: Fields, version: Version | None) -> bool:
    conditions = request.get(b"if-none-match"), request.get(b"if-modified-since")
    return version is not None and version.is_held(*conditions)


def not_modified_head(head: bytes) -> bytes:
    """Turn the head of a whole response into that of its 304."""
    return b"HTTP/1.1 304 Not Modified" + _DESCRIBE_BODY.sub(b"", head[head.index(b"\r") :])


def requested_range(request: Fields, response: Fields, length: int) -> range | None:
    """Return the bytes asked for: empty if they lie past the end, None to send them all.

    A request for several ranges gets the whole body, as section 14.2 allows.
    """
    found = _ONE_RANGE.fullmatch(request.get(b"range") or b"")
    if not found or not length or not _if_range_holds(request, response):
        return None
    first, last = found.groups()
    if not first:
        return range(max(0, length - int(last)), length) if last else None
    if last and int(last) < int(first):
        return None
    return range(int(first), min(int(last) + 1, length) if last else length)


def partial_head(response: Fields, part: range, length: int) -> bytes:
    extent = b"bytes %d-%d/%d" % (part.start, part.stop - 1, length)
    return head_of(206, [*response.without({b"content-range"}), (b"content-range", extent)])


def whole_length(partial: Fields) -> int | None:
    """Return the length of the body that a 206 is a part of."""
    found = _WHOLE_LENGTH.fullmatch(partial.get(b"content-range") or b"")
    return int(found[1]) if found else None


@remembered
def _entity_tags(value: bytes) -> list[bytes]:
    return [tag.removeprefix(b"W/") for tag in members(value)]


def _if_range_holds(request: Fields, response: Fields) -> bool:
    condition = request.get(b"if-range")
    if condition is None:
        return True
    current = (response.get(b"etag"), response.get(b"last-modified"))
    return condition in current and not condition.startswith(b"W/")
