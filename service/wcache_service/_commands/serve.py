"""`wcache serve`: the HTTP caching proxy."""

import argparse
import contextlib
import os
import resource
from importlib.util import find_spec

from wcache._errors import InputError
from wcache_service._config.settings import add_flags, load
from wcache_service._processes import server
from wcache_service._processes.supervisor import supervise


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    server.log_to_stderr()
    settings = load(arguments, os.environ)
    if settings.redis and not find_spec("redis"):
        raise InputError('--redis needs redis-py. In the checkout, run: pip install ".[redis]"')
    _allow_more_sockets()
    settings, listeners = server.listen(settings)
    if settings.workers == 1:
        server.run_worker(settings, listeners, None, lambda: server.announce(settings))
    else:
        supervise(settings, listeners)
    return 0


def _allow_more_sockets() -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):  # macOS reports a limit that it will not grant
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
