"""Requests that the cache cannot answer: unsafe methods, bypassed paths and WebSockets."""

import asyncio
from contextlib import closing
from urllib.parse import urlsplit

from wcache_service._caching.memory_tier import Purge
from wcache_service._caching.request import Request
from wcache_service._clients.client import Client
from wcache_service._config.rules import route
from wcache_service._http.fields import Headers
from wcache_service._http.storage import SAFE_METHODS, invalidated_targets
from wcache_service._origin.upstream import OriginError, Response
from wcache_service._proxy.tunnel import tunnel
from wcache_service._proxy.worker import Worker

_HANDSHAKE = [(b"connection", b"upgrade"), (b"upgrade", b"websocket")]


async def uncached(worker: Worker, client: Client, request: Request) -> None:
    client.outcome = "bypass"
    worker.meter.counts.bypassed += 1
    unsafe = request.method not in SAFE_METHODS
    headers = request.headers + (_HANDSHAKE if client.connection.early_frames is not None else [])
    body = client.body(worker.settings.client_timeout) if client.has_body else None
    try:
        response = await worker.origin.send(request.method, request.key, headers, body)
    except (OriginError, asyncio.CancelledError) as error:
        worker.meter.counts.origin_errors += isinstance(error, OriginError) and not client.stalled
        if unsafe and not (isinstance(error, OriginError) and error.unsent):
            await _invalidate(worker, request, [])  # the origin may have acted all the same
        raise
    with closing(response):
        if unsafe and response.status < 400:
            await _invalidate(worker, request, response.headers)
        if response.status == 101:
            await tunnel(client, response)
        else:
            reads = request.method in ("GET", "HEAD")
            await relay(client, response, "fwd=bypass" if reads else "fwd=method")


async def relay(client: Client, response: Response, note: str) -> None:
    """Stream a response at the client's pace."""
    client.connection.endless = response.endless
    note += f"; fwd-status={response.status}"
    try:
        await client.send_stream(response.status, response.headers, note, response.chunks())
    finally:
        client.cost = response.cost


async def _invalidate(worker: Worker, request: Request, response: Headers) -> None:
    """Purge before answering, so that the client's next read sees its own write."""
    settings = worker.settings
    own_hosts = {urlsplit(settings.upstream).netloc, worker.reader.public_host}
    keys = {
        route(settings.rules, target)[0]
        for target in invalidated_targets(request.key, response, own_hosts)
    }
    purges = [Purge("url", key) for key in keys]
    await asyncio.shield(worker.tasks.start(worker.purge_everywhere(purges)))
