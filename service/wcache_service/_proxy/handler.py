"""The ASGI app: decides whether the cache, another client's fetch or the origin answers."""

import asyncio
import contextlib
import math
import time
from urllib.parse import urlsplit

from starlette.types import Receive, Scope, Send

from wcache_service._caching.entry import Entry
from wcache_service._caching.fetch import Fetch
from wcache_service._caching.request import Request
from wcache_service._clients.client import Client, aged_headers, with_length
from wcache_service._config.rules import climbs
from wcache_service._http import freshness
from wcache_service._http.conditional import CLIENT_CONDITIONS, whole_length
from wcache_service._http.fields import has_any
from wcache_service._http.forwarding import is_looping
from wcache_service._origin.upstream import OriginError, Response
from wcache_service._proxy.relay import relay, uncached
from wcache_service._proxy.worker import Worker

_MOST_WAITS = 3
_PATIENCE = 5  # seconds that a waiter gives a body of unknown length to end


class Proxy:
    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._memory = worker.memory
        self._fetches = worker.fetches
        self._counts = worker.meter.counts
        self._has_base_path = bool(urlsplit(worker.settings.upstream).path)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        client = Client(scope, receive, send)
        request = self._worker.reader.read(
            scope["method"], scope["state"]["target"], scope["headers"], client.connection.peer
        )
        try:
            await self._dispatch(client, request)
        except OriginError as error:
            if client.status:
                client.outcome = "error"
                client.connection.hang_up()  # the only way left to say that the body is not whole
            elif client.stalled:
                await client.send_error(408, "The request's body stopped.", "detail=refused")
                client.connection.hang_up()
            else:
                client.outcome = "error"
                await client.send_error(error.status, str(error), "fwd=miss; detail=origin-error")
        except asyncio.CancelledError:
            client.connection.hang_up()  # the client has left, or the time to drain is over
        finally:
            if log := self._worker.access_log:
                status = client.status or 499
                log.add(
                    request.method, request.key, status, client.size, client.cost, client.outcome
                )

    async def _dispatch(self, client: Client, request: Request) -> None:
        path = request.key.partition("?")[0]
        if not path.startswith("/") or (self._has_base_path and climbs(path)):
            await client.send_error(400, "The target is outside the upstream.", "detail=refused")
        elif is_looping(request.headers):
            await client.send_error(508, "The upstream leads back to this proxy.", "detail=refused")
        elif (
            request.method not in ("GET", "HEAD")
            or request.bypass
            or client.has_body
            or client.connection.early_frames is not None
        ):
            await uncached(self._worker, client, request)
        else:
            await self._look_up(client, request)

    async def _look_up(self, client: Client, request: Request) -> None:
        entry = self._memory.look_up(request)
        if self._worker.redis and not _satisfies(entry, request):
            if not self._fetches.is_unshared(request):
                await self._worker.redis.pull(request)
            entry = self._memory.peek(request)
        now = time.time()
        if entry and freshness.satisfies(entry.freshness, request.directives, now):
            await self._send_hit(client, request, entry, "hit")
        elif entry and freshness.serves_while_revalidating(
            entry.freshness, request.directives, now
        ):
            self._fetches.refresh(request, entry)
            self._counts.stale += 1
            await self._send_hit(client, request, entry, "stale")
        elif b"only-if-cached" in request.directives:
            self._counts.misses += 1
            await client.send_error(504, "Nothing fresh is stored.", "detail=only-if-cached")
        else:
            try:
                await self._miss(client, request)
            except OriginError:
                if client.status or not await self._send_stale(client, request, None):
                    raise

    async def _miss(self, client: Client, request: Request) -> None:
        """Wait for another client's fetch where that can help, and otherwise ask the origin."""
        slot = self._memory.slot(request)
        for _ in range(0 if b"no-cache" in request.directives else _MOST_WAITS):
            fetch = self._fetches.joinable(request, slot)
            if fetch is None or self._fetches.is_unshared(request):
                break
            await fetch.answered.wait()
            if fetch.entry and fetch.entry.slot_for(request) != fetch.entry.slot:
                slot = fetch.entry.slot_for(request)  # now only its own variant's fetch will do
            elif await self._share(client, request, fetch):
                return
            elif not fetch.purged:
                break  # at once, and so in parallel with the other waiters
            entry = self._memory.peek(request)
            if entry and _satisfies(entry, request):
                await self._send_hit(client, request, entry, "hit")
                return
        self._counts.misses += 1
        client.outcome = "miss"
        await self._ask_origin(client, request, slot)

    async def _share(self, client: Client, request: Request, fetch: Fetch) -> bool:
        """Answer with the result of another client's fetch, if it is one for everybody."""
        if not _is_shareable(fetch):
            failed = fetch.error and not fetch.status
            stale = not failed and await self._send_stale(client, request, fetch.status)
            self._counts.misses += bool(failed or stale)
            if fetch.error and failed:
                raise fetch.error
            return stale
        if fetch.length is None or _wants_part(request):
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(fetch.finished.wait(), _PATIENCE)
            if not fetch.complete or not _is_shareable(fetch):
                return False
        assert fetch.entry
        client.outcome = "collapsed"
        self._counts.collapsed += 1
        note = f"fwd={self._reason(request, fetch.stale)}; collapsed"
        if fetch.complete:
            self._worker.meter.hit(fetch.entry)
            await client.send_entry(request, fetch.entry, note)
            return True
        headers = with_length(aged_headers(fetch.entry), fetch.status, fetch.length)
        try:
            if not await client.send_if_not_modified(request, fetch.status, headers, note):
                await client.send_stream(fetch.status, headers, note, fetch.chunks())
        finally:
            self._counts.hits += 1
            self._counts.saved_cost += fetch.cost
        return True

    async def _ask_origin(self, client: Client, request: Request, slot: str) -> None:
        stale = self._memory.peek(request)
        note = f"fwd={self._reason(request, stale)}"
        # Without its conditions, a request might fetch a large body that is then thrown away.
        as_asked = stale is None and (
            _wants_part(request)
            or (has_any(request.headers, CLIENT_CONDITIONS) and self._fetches.is_unshared(request))
        )
        if request.method == "HEAD" or as_asked:
            await self._forward_as_asked(client, request, note)
        elif len(self._fetches) >= self._worker.settings.max_connections:
            await client.send_error(503, "Too many requests await the origin.", "detail=refused")
        else:
            with self._fetches.own(request, slot, stale) as fetch:
                try:
                    await self._send_own(client, request, fetch, note)
                finally:
                    client.cost = fetch.cost

    async def _send_own(self, client: Client, request: Request, fetch: Fetch, note: str) -> None:
        await (fetch.finished if _wants_part(request) else fetch.answered).wait()
        if fetch.error:
            raise fetch.error
        if await self._send_stale(client, request, fetch.status):
            return
        note += f"; fwd-status={304 if fetch.revalidated else fetch.status}"
        note += "; stored" if fetch.entry and not fetch.purged else ""
        if fetch.revalidated:
            client.outcome = "revalidated"
        if fetch.entry and fetch.complete:
            await client.send_entry(request, fetch.entry, note)
        elif not await client.send_if_not_modified(request, fetch.status, fetch.headers, note):
            client.connection.endless = fetch.endless
            headers = with_length(fetch.headers, fetch.status, fetch.length)
            await client.send_stream(fetch.status, headers, note, fetch.chunks())

    async def _forward_as_asked(self, client: Client, request: Request, note: str) -> None:
        """Pass on a HEAD, a range or a condition. Its answer is not the resource: never stored."""
        try:
            response = await self._worker.origin.send(request.method, request.key, request.headers)
        except OriginError:
            self._counts.origin_errors += 1
            raise
        with contextlib.closing(response):
            if self._whole_is_worth_fetching(request, response):
                self._fetches.refresh(request, None)
            try:
                if not await self._send_stale(client, request, response.status):
                    await relay(client, response, note)
            finally:
                self._worker.meter.paid(request.key, response.cost, None, refresh=False)

    def _whole_is_worth_fetching(self, request: Request, response: Response) -> bool:
        if not _wants_part(request) or self._fetches.is_unshared(request):
            return False
        length = whole_length(response.headers) if response.status == 206 else None
        now = response.received
        whole = Entry.without_body(request, 200, response.headers, now, now)
        return bool(whole and length and length <= self._memory.largest_body)

    async def _send_hit(self, client: Client, request: Request, entry: Entry, outcome: str) -> None:
        client.outcome = outcome
        self._worker.meter.hit(entry)
        await client.send_entry(request, entry, f"hit; ttl={_ttl(entry)}")

    async def _send_stale(self, client: Client, request: Request, status: int | None) -> bool:
        """Stand in for the origin's error `status`, or for its silence, where that is allowed."""
        if status is not None and status < 500:
            return False
        entry = self._memory.peek(request)  # looked up again, since a purge may have come between
        if entry is None or not freshness.serves_on_error(entry.freshness, status, time.time()):
            return False
        client.outcome = "stale"
        self._counts.stale += 1
        note = f"fwd=stale; fwd-status={status}" if status else "fwd=stale"
        await client.send_entry(request, entry, f"{note}; ttl={_ttl(entry)}; detail=origin-error")
        return True

    def _reason(self, request: Request, stale: Entry | None) -> str:
        if stale:
            return "stale" if stale.freshness.expires <= time.time() else "request"
        return "vary-miss" if request.key in self._memory.varying else "uri-miss"


def _satisfies(entry: Entry | None, request: Request) -> bool:
    return bool(entry and freshness.satisfies(entry.freshness, request.directives, time.time()))


def _is_shareable(fetch: Fetch) -> bool:
    entry = fetch.entry
    return bool(entry and not (fetch.error or fetch.purged or entry.freshness.always_revalidates))


def _wants_part(request: Request) -> bool:
    return request.method == "HEAD" or has_any(request.headers, {b"range"})


def _ttl(entry: Entry) -> int:
    return math.floor(entry.freshness.expires - time.time())
