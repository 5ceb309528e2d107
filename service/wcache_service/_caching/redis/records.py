"""What the proxy keeps in Redis, as plain data for the Redis tier's safe encoding."""

from dataclasses import astuple
from typing import Any, NamedTuple

from wcache_service._caching.entry import Entry
from wcache_service._caching.redis.purge_log import Position
from wcache_service._http.freshness import Freshness

_VERSION = 1
_AS_THEY_ARE = (
    "key",
    "slot",
    "vary",
    "tags",
    "public",
    "status",
    "head",
    "requested",
    "useful_until",
)


class Stamped(NamedTuple):
    """An entry, and how far its writer had read each purge log."""

    entry: Entry
    stamps: tuple[Position, ...]


class Variants(NamedTuple):
    """Stands at the key of a URL with Vary. Without its `generation`, no variant can be found."""

    names: tuple[bytes, ...]
    generation: str
    useful_until: float


def encode(record: Stamped | Variants) -> dict[str, Any]:
    if isinstance(record, Variants):
        return {"version": _VERSION, "variants": tuple(record)}
    entry = record.entry
    return {name: getattr(entry, name) for name in (*_AS_THEY_ARE, "body", "cost")} | {
        "version": _VERSION,
        "freshness": astuple(entry.freshness),
        "stamps": record.stamps,
    }


def decode(data: Any) -> Stamped | Variants | None:
    """Return None for anything foreign, or from another version: it is a miss."""
    try:
        if data["version"] != _VERSION:
            return None
        if "variants" in data:
            return Variants(*data["variants"])
        plain = {name: data[name] for name in _AS_THEY_ARE}
        entry = Entry(**plain, freshness=Freshness(*data["freshness"]))
        return Stamped(entry.with_body(data["body"], data["cost"], None), data["stamps"])
    except (KeyError, TypeError):
        return None
