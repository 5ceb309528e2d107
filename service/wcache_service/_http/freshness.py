"""How long a response may be reused (RFC 9111 section 4.2, RFC 5861)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from wcache_service._http.directives import Directives, cdn_cache_control, response_directives
from wcache_service._http.fields import (
    Fields,
    date_field,
    delta_seconds,
    members,
)
from wcache_service._http.storage import HEURISTIC_STATUSES

_HEURISTIC_SHARE = 0.1
_LONGEST_HEURISTIC = 86_400
_NEVER_STALE = frozenset({b"no-cache", b"must-revalidate", b"proxy-revalidate"})


@dataclass(frozen=True, slots=True)
class Lifetimes:
    """The operator's say, in seconds."""

    forced: float | None = None
    default: float | None = None
    grace: float = 0
    by_rule: bool = False  # said of this path, and not of the whole site


class Freshness(NamedTuple):
    """Two moments, and how many seconds past the second a stale response may still serve."""

    born: float
    expires: float
    while_revalidating: float = 0
    if_error: float = 0
    if_unreachable: float = 0
    if_client_accepts: float = 0

    @property
    def last_use(self) -> float:
        """The moment after which the response is no use without revalidation."""
        return self.expires + max(self.while_revalidating, self.if_error, self.if_unreachable)

    @property
    def always_revalidates(self) -> bool:
        return self.expires + self.while_revalidating <= self.born


def assess(
    status: int,
    response: Fields,
    requested: float,
    received: float,
    lifetimes: Lifetimes,
) -> Freshness | None:
    """Return a response's freshness, or None if nothing marks it as cacheable."""
    directives = response_directives(response)
    date = date_field(response, b"date") or received
    cacheable_by_default = status in HEURISTIC_STATUSES
    if lifetimes.forced is not None and cacheable_by_default:
        return _with_stale_uses(received, lifetimes.forced, directives, lifetimes.grace)

    lifetime = _explicit_lifetime(response, directives, date)
    if lifetime is None:
        if not cacheable_by_default and b"public" not in directives:
            return None
        lifetime = lifetimes.default if cacheable_by_default else None
    if lifetime is None:
        lifetime = _heuristic_lifetime(response, date)
    if b"no-cache" in directives:
        lifetime = 0
    born = received - _initial_age(response, date, requested, received)
    return _with_stale_uses(born, lifetime, directives, lifetimes.grace)


def is_shared_despite_cookies(status: int, response: Fields, lifetimes: Lifetimes) -> bool:
    """Whether the origin, or the path's rule, has said that all visitors may get this response.

    A validator does not say so: a 304 tells that a page has not changed, not whose page it is.
    Nor does a lifetime that was guessed, or given to the whole site.
    """
    directives = response_directives(response)
    if b"public" in directives:
        return True
    ruled = lifetimes.by_rule and status in HEURISTIC_STATUSES
    if ruled and lifetimes.forced:
        return True
    stated = _explicit_lifetime(response, directives, date_field(response, b"date") or 0)
    if b"s-maxage" in directives and b"stale-while-revalidate" in directives:
        return True  # addressed to shared caches, even with no lifetime
    lifetime = lifetimes.default if stated is None and ruled else stated
    return bool(lifetime) and b"no-cache" not in directives


def satisfies(freshness: Freshness, request: Directives, now: float) -> bool:
    """Whether a request may be answered without the origin (sections 4.2 and 5.2.1)."""
    if not request:
        return now < freshness.expires
    if not _young_enough(freshness, request, now):
        return False
    left = freshness.expires - now
    if b"max-stale" in request:
        accepted = delta_seconds(request[b"max-stale"]) if request[b"max-stale"] else math.inf
        left += min(accepted or 0, freshness.if_client_accepts)
    return left > (delta_seconds(request.get(b"min-fresh")) or 0)


def serves_while_revalidating(freshness: Freshness, request: Directives, now: float) -> bool:
    """RFC 5861 section 3."""
    return (
        now < freshness.expires + freshness.while_revalidating
        and b"min-fresh" not in request
        and _young_enough(freshness, request, now)
    )


def serves_on_error(freshness: Freshness, status: int | None, now: float) -> bool:
    """Whether to stand in for `status`, or for no answer (RFC 5861 section 4; section 4.2.4)."""
    if status is None:
        return now < freshness.expires + freshness.if_unreachable
    return status in (500, 502, 503, 504) and now < freshness.expires + freshness.if_error


def _young_enough(freshness: Freshness, request: Directives, now: float) -> bool:
    oldest = delta_seconds(request.get(b"max-age"))
    return b"no-cache" not in request and (oldest is None or now - freshness.born < oldest)


def _explicit_lifetime(response: Fields, directives: Directives, date: float) -> float | None:
    """Section 4.2.1. An invalid value means stale."""
    for name in (b"s-maxage", b"max-age"):
        if name in directives:
            return delta_seconds(directives[name]) or 0
    if b"expires" in response and not cdn_cache_control(response):
        return max(0, (date_field(response, b"expires") or 0) - date)
    return None


def _heuristic_lifetime(response: Fields, date: float) -> float:
    """Section 4.2.2."""
    modified = date_field(response, b"last-modified")
    if modified is None:
        return 0
    return min(max(0, date - modified) * _HEURISTIC_SHARE, _LONGEST_HEURISTIC)


def _initial_age(response: Fields, date: float, requested: float, received: float) -> float:
    """Section 4.2.3. Date is rounded down, so up to a second of its lag is not age."""
    ages = members(response[b"age"]) if b"age" in response else ()
    stated = delta_seconds(ages[0]) if ages else None
    return max(received - date - 1, (stated or 0) + received - requested)


def _with_stale_uses(
    born: float, lifetime: float, directives: Directives, grace: float
) -> Freshness:
    if not _NEVER_STALE.isdisjoint(directives):
        return Freshness(born, born + lifetime)
    # s-maxage also forbids stale use, except for what the origin grants beside it.
    lenient = lifetime > 0 and b"s-maxage" not in directives
    if_error = delta_seconds(directives.get(b"stale-if-error"))
    return Freshness(
        born,
        born + lifetime,
        while_revalidating=delta_seconds(directives.get(b"stale-while-revalidate")) or 0,
        if_error=if_error or 0,
        if_unreachable=(grace if lenient else 0) if if_error is None else if_error,
        if_client_accepts=math.inf if lenient else 0,
    )
