"""Warnings about what may go wrong for every request."""

import logging
import time
from functools import cache

_INTERVAL = 10

_log = logging.getLogger("wcache")
_quiet_until: dict[str, float] = {}


def warn_rarely(template: str, *arguments: object) -> None:
    """Log a warning, unless one with the same template has just been logged."""
    now = time.monotonic()
    if now >= _quiet_until.get(template, 0):
        _quiet_until[template] = now + _INTERVAL
        _log.warning(template, *arguments)


@cache
def warn_once(message: str) -> None:
    _log.warning(message)
