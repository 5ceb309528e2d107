"""`--workers N`: processes that share the two ports, restarted if they die."""

import logging
import multiprocessing
import os
import signal
import tempfile
import threading
import time
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import NamedTuple

from wcache._errors import InputError
from wcache_service._config.settings import Settings
from wcache_service._processes.server import STOP_SIGNALS, Listeners, announce, run_worker
from wcache_service._proxy.peers import WorkerId

_POLL_INTERVAL = 0.1
_RESTART_INTERVAL = 1
_EXIT_ALLOWANCE = 5  # seconds after the drain before a worker is killed

_log = logging.getLogger("wcache")


class _Child(NamedTuple):
    process: BaseProcess
    startup: Connection  # delivers None when it serves, or why it cannot
    started: float


def supervise(settings: Settings, listeners: Listeners) -> None:
    signals: list[int] = []
    for number in STOP_SIGNALS:
        signal.signal(number, lambda number, _: signals.append(number))
    with tempfile.TemporaryDirectory(prefix="wcache-") as folder:
        identities = [
            WorkerId(folder, number, settings.workers) for number in range(settings.workers)
        ]
        children = {identity: _spawn(settings, listeners, identity) for identity in identities}
        try:
            for child in children.values():
                if problem := _startup_problem(child):
                    raise InputError(problem)
            announce(settings)
            while not signals:
                for identity, child in children.items():
                    due = time.monotonic() > child.started + _RESTART_INTERVAL
                    if due and not child.process.is_alive() and not signals:
                        reason = child.startup.poll() and _startup_problem(child)
                        _log.warning(
                            "restarting worker %d: %s", identity.number, reason or "it ended"
                        )
                        children[identity] = _spawn(settings, listeners, identity)
                time.sleep(_POLL_INTERVAL)
        finally:
            _stop([child.process for child in children.values()], settings, listeners)


def _spawn(settings: Settings, listeners: Listeners, identity: WorkerId) -> _Child:
    # Forked workers start at once and share the imported code. This process has no threads.
    context = multiprocessing.get_context("fork")
    startup, report = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(settings, listeners, identity, report))
    process.start()
    report.close()
    return _Child(process, startup, time.monotonic())


def _startup_problem(child: _Child) -> str | None:
    try:
        problem: str | None = child.startup.recv()
    except EOFError:
        child.process.join()
        return f"a worker ended with status {child.process.exitcode}"
    return problem


def _stop(processes: list[BaseProcess], settings: Settings, listeners: Listeners) -> None:
    for listener in listeners:
        listener.close()
    for process in processes:
        process.terminate()
    deadline = time.monotonic() + settings.drain_timeout + _EXIT_ALLOWANCE
    for process in processes:
        process.join(max(0, deadline - time.monotonic()))
        process.kill()


def _work(settings: Settings, listeners: Listeners, identity: WorkerId, report: Connection) -> None:
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_DFL)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        run_worker(settings, listeners, identity, lambda: report.send(None))
    except (InputError, OSError) as error:
        report.send(str(error))


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    while parent and os.getppid() == parent.pid:
        time.sleep(_RESTART_INTERVAL)
    os.kill(os.getpid(), signal.SIGTERM)
