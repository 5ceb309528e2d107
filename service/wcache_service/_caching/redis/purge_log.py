"""Recent purges, in a bounded Redis stream that every worker follows."""

import asyncio
from collections import OrderedDict
from typing import Any

from wcache_service._caching.entry import Entry
from wcache_service._caching.purge import EVERYTHING, Purge, split_key

Position = tuple[int, int]  # a stream id

TIMEOUT = 1.0

_KEPT = 10_000
_PAGE = 500
_BEGINNING = Purge("tag", "")  # covers nothing; it gives an empty stream a position


class PurgeLog:
    def __init__(self, stream: str) -> None:
        self.position: Position = (0, 0)  # of the last purge read
        self.oldest_known: Position = (0, 0)  # earlier purges are no longer known
        self._stream = stream
        self._latest: OrderedDict[tuple[str, str, str], Position] = OrderedDict()
        self._prefix_lengths: set[int] = set()

    async def append(self, client: Any, purge: Purge) -> None:
        async with asyncio.timeout(TIMEOUT):
            await client.xadd(self._stream, _record(purge), maxlen=_KEPT)

    async def read(self, client: Any) -> tuple[list[Purge], bool]:
        """Return some of the purges not yet seen, and whether more may follow."""
        async with asyncio.timeout(TIMEOUT):
            start = "-".join(map(str, self.position))
            page = await client.xrange(self._stream, start, count=_PAGE)
        if not page:
            self.position = (0, 0)
            await self.append(client, _BEGINNING)
            return [], True
        records = [(_position(name), _purge(fields)) for name, fields in page]
        # The page starts with the last purge read. If that is gone, others may have gone unseen.
        broken = records[0][0] != self.position
        if broken:
            self._latest.clear()
            self.oldest_known = records[0][0]
        for position, purge in records:
            self._remember(position, purge)
        news = [EVERYTHING] if broken else [purge for _, purge in records[1:]]
        return news, len(page) == _PAGE

    def covers(self, entry: Entry, since: Position) -> bool:
        """Whether a known purge after `since` applies to the entry."""
        host, target = split_key(entry.key)
        candidates = [
            ("url", target),
            *(("tag", tag) for tag in entry.tags),
            *(("prefix", target[:length]) for length in self._prefix_lengths),
        ]
        return any(
            self._latest.get((by, value, whose), since) > since
            for whose in {host, ""}
            for by, value in candidates
        )

    def _remember(self, position: Position, purge: Purge) -> None:
        # Soft or not: only memory keeps what a soft purge covers.
        name = (purge.by, purge.value, purge.host)
        self.position = self._latest[name] = position
        self._latest.move_to_end(name)
        if purge.by == "prefix":
            self._prefix_lengths.add(len(purge.value))
        if len(self._latest) > _KEPT:
            self.oldest_known = self._latest.popitem(last=False)[1]


def _position(name: bytes) -> Position:
    milliseconds, sequence = name.split(b"-")
    return int(milliseconds), int(sequence)


def _record(purge: Purge) -> dict[str, str]:
    """Version 1 where that can say it, since its readers answer any other by dropping all."""
    record = {"version": "1", "by": purge.by, "value": purge.value}
    if purge.host or purge.soft:
        record |= {"version": "2", "host": purge.host, "soft": str(int(purge.soft))}
    return record


def _purge(fields: dict[bytes, Any]) -> Purge:
    if fields.get(b"version") not in (b"1", b"2"):
        return EVERYTHING  # the safe reading of a purge from a newer release
    by, value, host = (fields.get(name, b"").decode() for name in (b"by", b"value", b"host"))
    return Purge(by, value, host, soft=fields.get(b"soft") == b"1")
