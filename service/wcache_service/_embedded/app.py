"""`create_app` and `admin_router`."""

from collections.abc import Sequence
from typing import Any

from fastapi import APIRouter, FastAPI, Request

from wcache_service._admin.guard import check_public_port
from wcache_service._admin.routes import admin_routes
from wcache_service._config.settings import checked, from_keywords
from wcache_service._embedded.proxy import EmbeddedProxy


def create_app(upstream: str | Sequence[str] | None = None, **options: Any) -> FastAPI:
    """Return the caching proxy as a FastAPI app. It passes on all that it has no route for.

    The options are those of `wcache serve`, spelt as in its file: `max_memory="1GB"`,
    `preserve_host=True`, `rules=[{"path": "/account/", "bypass": True}]` or `config="wcache.toml"`.
    A wrong one raises ValueError.
    """
    proxy = EmbeddedProxy(checked(from_keywords({"upstream": upstream, **options})))
    app = FastAPI(openapi_url=None, redirect_slashes=False, lifespan=proxy.lifespan)
    app.router.default = proxy
    return app


def admin_router(app: FastAPI, *, guarded: bool = True) -> APIRouter:
    """Return the dashboard, statistics and purges of an app from `create_app`, to include.

    They answer a local user, or the bearer of `admin_token`. With `guarded=False` they answer
    anyone, for use behind dependencies of your own.
    """
    proxy = getattr(getattr(app, "router", None), "default", None)
    if not isinstance(proxy, EmbeddedProxy):
        raise TypeError(f"admin_router needs an app from create_app, not {app!r}")

    async def admit(request: Request) -> None:
        if guarded:
            check_public_port(proxy.worker.settings, request)
        await proxy.ensure_running()

    return admin_routes(proxy.worker, admit)
