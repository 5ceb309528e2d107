"""The hot path: a fresh, small entry for a GET that asks nothing special."""

import time

from wcache_service._entry import slot_of
from wcache_service._http.conditional import CLIENT_CONDITIONS, ORIGIN_CONDITIONS
from wcache_service._http.fields import Headers
from wcache_service._memory import SMALL_BODY
from wcache_service._rules import route
from wcache_service._worker import Worker

_SPECIAL = (
    CLIENT_CONDITIONS
    | ORIGIN_CONDITIONS
    | {b"authorization", b"cache-control", b"content-length", b"transfer-encoding"}
)
_HEAD = b"%bage: %d\r\ncontent-length: %d\r\ncache-status: wcache; hit; ttl=%d\r\n\r\n"


def plain_hit(
    worker: Worker, target: str, headers: Headers, peer: str
) -> tuple[bytes, bytes] | None:
    """Return the head and body that the ASGI app would send, or None to leave it to the app."""
    for name, _ in headers:
        if name in _SPECIAL:
            return None
    store = worker.store
    slot, rule = route(worker.settings.rules, target)
    if variants := store.varying.get(slot):
        relevant = [
            line for line in headers if line[0] in variants.names or line[0] == b"connection"
        ]
        slot = slot_of(slot, variants.names, worker.reader.forwarded("GET", relevant, peer))
    entry = store.cache._peek(slot)
    if entry is None or rule.bypass:
        return None
    now, freshness, body = time.time(), entry.freshness, entry.body
    if now >= freshness.expires or not 0 < len(body) <= SMALL_BODY:
        return None
    store.cache.get(slot)  # only now is it a request: the app counts the ones left to it
    worker.meter.hit(entry)
    if worker.access_log:
        worker.access_log.add("GET", entry.key, entry.status, len(body), None, "hit")
    age = max(0, now - freshness.born)
    return _HEAD % (entry.head, age, len(body), freshness.expires - now), body
