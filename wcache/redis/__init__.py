"""A local cache in front of Redis, and cost-aware eviction for Redis itself. Needs redis-py."""

from wcache.redis._async_cache import AsyncRedisBackedCache
from wcache.redis._cache import RedisBackedCache
from wcache.redis._command import RedisCacheError

__all__ = ["AsyncRedisBackedCache", "RedisBackedCache", "RedisCacheError"]
