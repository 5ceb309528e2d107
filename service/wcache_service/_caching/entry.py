"""A stored response."""

from dataclasses import dataclass, replace
from http.client import responses
from typing import Self

from wcache_service._caching.allowance import Claim
from wcache_service._caching.request import Request
from wcache_service._http import storage
from wcache_service._http.conditional import validators
from wcache_service._http.fields import Headers, field, serialize, without
from wcache_service._http.freshness import Freshness, assess
from wcache_service._http.vary import variant, varying_names

_KEPT_FOR_REVALIDATION = 86_400
# What the objects, the indexes and the policy's history take for each entry and each tag.
_ENTRY_OVERHEAD = 1024
_TAG_OVERHEAD = 320


@dataclass(frozen=True, slots=True, kw_only=True)
class Entry:
    key: str
    slot: str  # the key, and the variant if the response has Vary
    vary: tuple[bytes, ...]
    tags: tuple[str, ...]
    public: bool
    status: int
    head: bytes  # ready to send, except for the length, Age and Cache-Status
    freshness: Freshness
    requested: float
    useful_until: float
    body: bytes = b""
    cost: float = 0.0
    size: int = 0
    claim: Claim | None = None

    @classmethod
    def without_body(
        cls, request: Request, status: int, headers: Headers, requested: float, received: float
    ) -> Self | None:
        """Begin an entry, or return None if the response may not be kept or would be no use."""
        if not storage.may_store(request.headers, status, headers):
            return None
        freshness = assess(request.headers, status, headers, requested, received, request.lifetimes)
        if freshness is None:
            return None
        useful_until = freshness.last_use
        if validators(headers):
            useful_until = max(useful_until, received) + _KEPT_FOR_REVALIDATION
        if useful_until <= max(received, freshness.born):
            return None
        vary = varying_names(headers)
        tags = (field(headers, b"surrogate-key") or b"").decode(errors="replace")
        status_line = f"HTTP/1.1 {status} {responses.get(status, '')}\r\n".encode()
        return cls(
            key=request.key,
            slot=slot_of(request.key, vary, request.headers),
            vary=vary,
            tags=tuple(set(tags.replace(",", " ").split())),
            public=storage.is_public(headers),
            status=status,
            head=status_line + serialize(without(headers, {b"age", b"content-length"})),
            freshness=freshness,
            requested=requested,
            useful_until=useful_until,
        )

    def with_body(self, body: bytes, cost: float, claim: Claim | None) -> Self:
        size = len(body) + len(self.head) + 2 * len(self.slot) + _ENTRY_OVERHEAD
        size += sum(len(tag) + _TAG_OVERHEAD for tag in self.tags)
        return replace(self, body=body, cost=cost, size=size, claim=claim)

    def headers(self) -> Headers:
        lines = (line.partition(b": ") for line in self.head.split(b"\r\n")[1:-1])
        return [(name, value) for name, _, value in lines]

    def slot_for(self, request: Request) -> str:
        return slot_of(self.key, self.vary, request.headers)

    def is_open_to(self, request: Request) -> bool:
        """A client that signs in is not given the anonymous page, unless it is for everyone."""
        return self.public or not request.authorized


def slot_of(key: str, vary: tuple[bytes, ...], request: Headers) -> str:
    # No key contains a space, so no URL can name another's variant.
    return f"{key} {variant(vary, request)}" if vary else key
