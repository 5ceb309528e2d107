import contextlib

import pytest
import redis

from tests.redis.probes import Relay
from tests.redis.servers import Server
from wcache.redis import RedisBackedCache


@pytest.fixture
def server():
    with Server() as server:
        yield server


@pytest.fixture
def admin(server):
    return server.admin


@pytest.fixture
def relay(server):
    with Relay(server) as relay:
        yield relay


@pytest.fixture
def connect(server):
    """Makes caches on the prefix "app:". The long timeout is for a loaded machine."""
    with contextlib.ExitStack() as caches:

        def connect(maxsize=1000, client=None, **options):
            client = client or redis.Redis.from_url(server.url)
            options = {"prefix": "app:", "timeout": 10, **options}
            return caches.enter_context(RedisBackedCache(client, maxsize, **options))

        yield connect


@pytest.fixture
def cache(connect):
    return connect()
