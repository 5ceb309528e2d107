"""What the proxy keeps in Redis, as plain data for the Redis tier's safe encoding."""

from typing import Any, NamedTuple

from wcache_service._caching.entry import Entry
from wcache_service._caching.records import describe, described
from wcache_service._caching.redis.purge_log import Position

_VERSION = 1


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
    own = {"version": _VERSION, "body": bytes(record.entry.body), "stamps": record.stamps}
    return describe(record.entry) | own


def decode(data: Any) -> Stamped | Variants | None:
    """Return None for anything foreign, or from another version: it is a miss."""
    try:
        if data["version"] != _VERSION:
            return None
        if "variants" in data:
            return Variants(*data["variants"])
        entry = described(data)
        entry.body = data["body"]
        return Stamped(entry, data["stamps"])
    except (KeyError, TypeError):
        return None
