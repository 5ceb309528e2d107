"""What a shared cache may store, update and invalidate (RFC 9111 sections 3 and 4.4)."""

from http import HTTPStatus
from urllib.parse import urljoin, urlsplit

from wcache_service._http.directives import cache_control, response_directives
from wcache_service._http.fields import (
    Fields,
    is_event_stream,
)
from wcache_service._http.vary import varying_names

SAFE_METHODS = frozenset({"GET", "HEAD", "OPTIONS", "TRACE"})
IDEMPOTENT_METHODS = SAFE_METHODS | {"PUT", "DELETE"}
HEURISTIC_STATUSES = frozenset({200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501})

# These answer one request's Range or conditions; they are not the resource.
_PARTIAL_STATUSES = frozenset({206, 304, 412, 416})
_PUBLIC = frozenset({b"public", b"s-maxage", b"must-revalidate"})
_KNOWN_STATUSES = frozenset(HTTPStatus)
_DESCRIBE_STORED_BYTES = frozenset(
    {b"content-length", b"content-encoding", b"content-range", b"etag"}
)


def is_public(response: Fields) -> bool:
    """Whether the origin allows sharing in spite of Authorization (section 3.5)."""
    return not _PUBLIC.isdisjoint(response_directives(response))


def may_store(request: Fields, status: int, response: Fields) -> bool:
    """Whether the response to a GET may be kept for other clients (section 3)."""
    directives = response_directives(response)
    if b"must-understand" in directives:
        if status not in _KNOWN_STATUSES:
            return False
    elif b"no-store" in directives:
        return False
    return not (
        status in _PARTIAL_STATUSES
        or status >= 600
        or b"private" in directives
        or b"no-store" in cache_control(request)
        or (b"authorization" in request and not is_public(response))
        # The RFC allows this one, but a page that sets a cookie is usually one person's.
        or b"set-cookie" in response
        or b"*" in varying_names(response)
        or is_event_stream(response)
    )


def updated_headers(stored: Fields, not_modified: Fields) -> Fields:
    """Apply a 304's fields to a stored response (section 3.2)."""
    news = not_modified.without(_DESCRIBE_STORED_BYTES)
    return Fields(stored.without({name for name, _ in news}) + news)


def invalidated_targets(target: str, response: Fields, own_host: str) -> set[str]:
    """Return what a successful unsafe request makes obsolete (section 4.4)."""
    targets = {target}
    for name in (b"location", b"content-location"):
        if reference := response.get(name):
            try:
                url = urlsplit(urljoin(target, reference.decode("latin-1")))
            except ValueError:
                continue
            if not url.netloc or url.netloc.lower() == own_host:
                targets.add(f"{url.path}?{url.query}")
    return targets
