"""A Django cache back end: `CACHES = {"default": {"BACKEND": "wcache.django.Cache"}}`."""

from wcache.django._backend import Cache

__all__ = ["Cache"]
