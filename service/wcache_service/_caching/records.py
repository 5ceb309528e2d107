"""An entry as plain data, for Redis and for the state folder."""

from typing import Any

from wcache_service._caching.entry import Entry
from wcache_service._http.conditional import version_of
from wcache_service._http.fields import Fields, lines_of
from wcache_service._http.freshness import Freshness

_AS_THEY_ARE = [
    "key",
    "slot",
    "vary",
    "tags",
    "public",
    "status",
    "head",
    "requested",
    "useful_until",
    "cost",
]


def describe(entry: Entry) -> dict[str, Any]:
    """All but the body, and what the rules for cookies said."""
    plain = {name: getattr(entry, name) for name in _AS_THEY_ARE}
    return plain | {"freshness": tuple(entry.freshness)}


def described(data: dict[str, Any]) -> Entry:
    return Entry(
        **{name: data[name] for name in _AS_THEY_ARE},
        freshness=Freshness(*data["freshness"]),
        version=version_of(data["status"], Fields(lines_of(data["head"]))),
        despite_cookies=False,
    )
