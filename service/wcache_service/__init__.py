"""The HTTP caching proxy, its admin API and its dashboard."""

from wcache_service._embedded.app import admin_router, create_app

__all__ = ["admin_router", "create_app"]
