"""`wcache serve`: the HTTP caching proxy."""

import argparse
import contextlib
import os
import resource
import signal

from wcache_service._caching.state import StateFolder
from wcache_service._config.settings import Settings, add_flags, checked, load, reloaded
from wcache_service._processes import server
from wcache_service._processes.supervisor import supervise


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])  # until there is something to reload
    server.log_to_stderr()
    configured = checked(load(arguments, os.environ))
    _allow_more_sockets()
    settings, listeners = server.listen(configured)

    def reread() -> Settings:
        return reloaded(checked(load(arguments, os.environ)), configured, settings)

    state = StateFolder(settings.state_dir) if settings.state_dir else None
    plan = server.Plan(settings, listeners, reread, state)
    if settings.workers == 1:
        server.run_worker(plan, None, lambda: server.announce(settings))
    else:
        supervise(plan)
    return 0


def _allow_more_sockets() -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):  # macOS reports a limit that it will not grant
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
