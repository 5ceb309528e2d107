"""One GET to the origin. It runs by itself, so no client's speed or departure affects it."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable

from wcache_service._caching.allowance import SMALL_BODY, Claim
from wcache_service._caching.entry import Entry
from wcache_service._caching.memory_tier import MemoryTier, Purge
from wcache_service._caching.request import Request
from wcache_service._http.conditional import CLIENT_CONDITIONS, validators
from wcache_service._http.fields import Headers, content_length, without
from wcache_service._http.freshness import serves_on_error
from wcache_service._http.storage import updated_headers
from wcache_service._origin.upstream import Origin, OriginError, Response


class Fetch:
    """Buffers a response that can be stored. Any other is left for its owner to stream."""

    def __init__(self, request: Request, stale: Entry | None, memory: MemoryTier) -> None:
        self.request = request
        self.stale = stale
        self.answered = asyncio.Event()
        self.finished = asyncio.Event()
        self.error: OriginError | None = None
        self.status = 0
        self.headers: Headers = []
        self.length: int | None = None
        self.entry: Entry | None = None  # without its body until `complete`
        self.complete = False
        self.revalidated = False
        self._memory = memory
        self._response: Response | None = None
        self._failed_after = 0.0
        self._body: bytes | bytearray = bytearray()
        self._claim: Claim | None = Claim(memory.allowance)
        self._progress = asyncio.Event()
        self._key_purged = False
        self._purged_tags: set[str] = set()

    @property
    def cost(self) -> float:
        return self._response.cost if self._response else self._failed_after

    @property
    def endless(self) -> bool:
        return self._response is not None and self._response.endless

    @property
    def purged(self) -> bool:
        """Whether a purge since the start covers this response, which may then predate it."""
        tags = self.entry.tags if self.entry else ()
        return self._key_purged or not self._purged_tags.isdisjoint(tags)

    def note(self, purge: Purge) -> None:
        if purge.by == "tag":
            self._purged_tags.add(purge.value)
        elif purge.covers_key(self.request.key):
            self._key_purged = True

    async def run(self, origin: Origin, on_finish: Callable[["Fetch"], None]) -> None:
        conditions = validators(self.stale.headers()) if self.stale else []
        headers = without(self.request.headers, CLIENT_CONDITIONS) + conditions
        requested = time.time()
        try:
            self._response = response = await origin.send("GET", self.request.key, headers)
            if response.status == 304 and self.stale and conditions:
                self._renew(self.stale, response, requested)
            else:
                await self._download(response, requested)
        except OriginError as error:
            self.error = error
            self._failed_after = time.time() - requested
        finally:
            for event in (self.answered, self.finished, self._progress):
                event.set()
            on_finish(self)

    async def chunks(self) -> AsyncIterator[bytes]:
        """Yield the body as it arrives. Only the owner may read one that might outgrow memory."""
        offset = 0
        while offset < len(self._body) or not self.finished.is_set():
            if chunk := bytes(self._body[offset : offset + SMALL_BODY]):
                offset += len(chunk)
                yield chunk
            else:
                self._progress.clear()
                await self._progress.wait()
        if self.error:
            raise self.error
        if self._response and not self.complete:
            self._body, self._claim = b"", None
            async for chunk in self._response.chunks():
                yield chunk

    def close(self) -> None:
        if self._response:
            self._response.close()

    def _renew(self, stale: Entry, response: Response, requested: float) -> None:
        self.status = stale.status
        self.headers = updated_headers(stale.headers(), response.headers)
        self.length = len(stale.body)
        self._body, self._claim = stale.body, stale.claim
        self.complete = self.revalidated = True
        entry = Entry.without_body(
            self.request, self.status, self.headers, requested, response.received
        )
        # It keeps the cost of the full fetch, which is what losing it would cost.
        self.entry = entry and entry.with_body(stale.body, stale.cost, stale.claim)

    async def _download(self, response: Response, requested: float) -> None:
        self.status, self.headers = response.status, response.headers
        self.length = content_length(response.headers)
        if self.stale and serves_on_error(self.stale.freshness, self.status, response.received):
            return
        entry = Entry.without_body(
            self.request, self.status, self.headers, requested, response.received
        )
        if entry is None or not self._has_room(self.length or 0):
            return
        self.entry = entry
        self.answered.set()
        while chunk := await response.read():
            self._body += chunk
            self._progress.set()
            if not self._has_room(len(self._body)):
                self.entry = None
                return
        self._body = body = bytes(self._body)
        self.entry = entry.with_body(body, response.cost, self._claim)
        self.complete = True

    def _has_room(self, size: int) -> bool:
        return size <= self._memory.largest_body and bool(self._claim and self._claim.grow_to(size))
