"""The hot path: a fresh, small entry for a GET that asks nothing special.

The parser's callbacks, and the task and two writes of an ASGI call, cost several times what a hit
does. So the common request is recognised whole, and anything else is left to them.
"""

import re
import time
from functools import lru_cache

from wcache_service._caching.allowance import SMALL_BODY
from wcache_service._caching.entry import slot_of
from wcache_service._caching.request import RequestReader
from wcache_service._config.rules import route
from wcache_service._http.conditional import CLIENT_CONDITIONS, ORIGIN_CONDITIONS
from wcache_service._proxy.worker import Worker

_SPECIAL = (
    CLIENT_CONDITIONS
    | ORIGIN_CONDITIONS
    | {b"authorization", b"cache-control"}
    | {b"connection", b"content-length", b"expect", b"transfer-encoding", b"upgrade"}
)
_PLAIN_GET = re.compile(
    rb"GET (/[!-~]{0,8000}) HTTP/1\.1\r\n"
    rb"(?:(?!(?i:%b):)[\w-]+:[\t -~]{0,8000}\r\n|(?i:connection: keep-alive)\r\n){0,100}\r\n"
    % b"|".join(sorted(_SPECIAL))
)
_REMEMBERED = 256
_ANY_CLIENT = "0.0.0.0"
_HEAD = b"%bage: %d\r\ncontent-length: %d\r\ncache-status: wcache; hit; ttl=%d\r\n\r\n"


def plain_hit(worker: Worker, request: bytes, peer: str) -> tuple[bytes, bytes] | None:
    """Return the head and body that the ASGI app would send, or None to leave it to the app."""
    found = _PLAIN_GET.fullmatch(request)
    if found is None:
        return None
    memory = worker.memory
    slot, rule = route(worker.settings.rules, found[1].decode())
    if variants := memory.varying.get(slot):
        names = variants.names
        lines = tuple(_lines_named(names).findall(request))
        client = peer if b"x-forwarded-for" in names else _ANY_CLIENT
        slot += _slot_suffix(worker.reader, names, lines, client)
    entry = memory.cache._peek(slot)
    if entry is None or rule.bypass:
        return None
    now, freshness, body = time.time(), entry.freshness, entry.body
    if now >= freshness.expires or not 0 < len(body) <= SMALL_BODY:
        return None
    memory.cache.get(slot)  # only now is it a request: the app counts the ones left to it
    worker.meter.hit(entry)
    if worker.access_log:
        worker.access_log.add("GET", entry.key, entry.status, len(body), None, "hit")
    age = now - freshness.born if now > freshness.born else 0
    return _HEAD % (entry.head, age, len(body), freshness.expires - now), body


@lru_cache(_REMEMBERED)
def _lines_named(names: tuple[bytes, ...]) -> re.Pattern[bytes]:
    return re.compile(rb"\n(%b):([^\r]*)" % b"|".join(map(re.escape, names)), re.IGNORECASE)


@lru_cache(_REMEMBERED)
def _slot_suffix(
    reader: RequestReader,
    names: tuple[bytes, ...],
    lines: tuple[tuple[bytes, bytes], ...],
    peer: str,
) -> str:
    """Remembered, since most clients send one of a few values for Accept-Encoding."""
    headers = [(name.lower(), value.strip()) for name, value in lines]
    return slot_of("", names, reader.forwarded("GET", headers, peer))
