"""Runs one worker: uvicorn on the proxy's port and on the admin port, until it is signalled."""

import asyncio
import contextlib
import logging
import signal
import socket
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import uvicorn
import uvloop

from wcache._errors import InputError
from wcache_service._admin.app import admin_app
from wcache_service._caching.request import authority
from wcache_service._clients.connection import Connection
from wcache_service._config.settings import Settings
from wcache_service._proxy.handler import Proxy
from wcache_service._proxy.peers import WorkerId
from wcache_service._proxy.shortcut import plain_hit
from wcache_service._proxy.worker import Worker

STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)

_BACKLOG = 4096


class Listeners(NamedTuple):
    proxy: socket.socket
    admin: socket.socket


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # two servers share the process, so `serve` handles signals for both


def listen(settings: Settings) -> tuple[Settings, Listeners]:
    """Open both ports, and return the settings with the numbers that they got."""
    proxy = bind(settings.host, settings.port)
    admin = None
    if settings.admin_port is None and 0 < settings.port < 65_535:
        with contextlib.suppress(InputError):
            admin = bind(settings.admin_host, settings.port + 1)
    admin = admin or bind(settings.admin_host, settings.admin_port or 0)
    ports = {"port": proxy.getsockname()[1], "admin_port": admin.getsockname()[1]}
    return replace(settings, **ports), Listeners(proxy, admin)


def bind(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, backlog=_BACKLOG)
    except OSError as error:
        raise InputError(f"cannot listen on {authority(host, port)}: {error.strerror}") from None


def announce(settings: Settings) -> None:
    logging.getLogger("wcache").info(
        "proxy http://%s -> %s, dashboard http://%s",
        authority(settings.host, settings.port),
        settings.upstream,
        authority(settings.admin_host, settings.admin_port or 0),
    )


def log_to_stderr() -> None:
    logging.basicConfig(format="wcache: %(message)s")
    logging.getLogger("wcache").setLevel(logging.INFO)


def run_worker(
    settings: Settings,
    listeners: Listeners,
    identity: WorkerId | None,
    on_ready: Callable[[], object],
) -> None:
    uvloop.run(serve(settings, listeners, identity, on_ready))


async def serve(
    settings: Settings,
    listeners: Listeners,
    identity: WorkerId | None,
    on_ready: Callable[[], object],
) -> None:
    worker = Worker(settings, identity)
    connection = partial(Connection, settings, partial(plain_hit, worker))
    proxy = _uvicorn(Proxy(worker), settings, http=connection, date_header=False)
    # h11 bounds a request's head, and keeps its body when the client sends Upgrade.
    admin = _uvicorn(admin_app(worker), settings, http="h11")

    def stop(number: int) -> None:
        for server in (proxy, admin):
            # Ctrl-C twice does not wait for requests.
            server.force_exit = server.should_exit and number == signal.SIGINT
            server.should_exit = True

    for number in STOP_SIGNALS:
        asyncio.get_running_loop().add_signal_handler(number, stop, number)
    async with worker.running():
        on_ready()
        await asyncio.gather(proxy.serve([listeners.proxy]), admin.serve([listeners.admin]))


def _uvicorn(app: Any, settings: Settings, **options: Any) -> _Server:
    options["timeout_keep_alive"] = settings.client_timeout
    options["timeout_graceful_shutdown"] = settings.drain_timeout
    config = uvicorn.Config(
        app,
        interface="asgi3",
        lifespan="off",
        ws="none",
        backlog=_BACKLOG,
        log_config=None,
        log_level="warning",
        access_log=False,
        server_header=False,
        proxy_headers=False,
        **options,
    )
    return _Server(config)
