"""A background thread, which under gevent is a greenlet that lives on in a forked child."""

import os
import threading
from collections.abc import Callable

_never = threading.Event()


def start_worker(job: str, work: Callable[[], None]) -> threading.Thread:
    process = os.getpid()

    def run() -> None:
        work()
        if os.getpid() != process:
            _never.wait()  # the child's `threading` has forgotten it, and would fail at its end

    thread = threading.Thread(target=run, name=f"wcache-redis-{job}", daemon=True)
    thread.start()
    return thread
