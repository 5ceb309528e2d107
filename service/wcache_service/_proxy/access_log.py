"""The access log: JSON lines that `wcache train` reads."""

import asyncio
import json
import logging
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from select import PIPE_BUF

_LINE = (
    '{"version":1,"time":%.3f,"method":"%s","url":%s,"status":%d,"size":%d,"cost":%s,'
    '"cache":"%s"}\n'
)
_FLUSH_INTERVAL = 0.2
_MOST_WAITING = 200_000

_log = logging.getLogger("wcache")


class AccessLog:
    """Lines are written in batches by a thread, so that a slow disk holds up no request."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._lines: list[str] = []
        self._writer = ThreadPoolExecutor(1, "access-log")
        self._write([])  # a path that cannot be written is an error now, not later

    def add(
        self, method: str, key: str, status: int, size: int, cost: float | None, outcome: str
    ) -> None:
        if len(self._lines) < _MOST_WAITING:
            seconds = "null" if cost is None else f"{cost:.6f}"
            line = _LINE % (time.time(), method, json.dumps(key), status, size, seconds, outcome)
            self._lines.append(line)

    async def keep_flushing(self) -> None:
        while True:
            await asyncio.sleep(_FLUSH_INTERVAL)
            await self.flush()

    async def flush(self) -> None:
        lines, self._lines = self._lines, []
        if len(lines) == _MOST_WAITING:
            _log.warning("the access log cannot keep up; lines were dropped")
        if lines:
            try:
                await asyncio.shield(asyncio.wrap_future(self._writer.submit(self._write, lines)))
            except OSError as error:
                _log.warning("%d access log lines were lost: %s", len(lines), error)

    def _write(self, lines: list[str]) -> None:
        # Opened for each batch, so rotation needs no signal. The buffer is flushed only between
        # lines, and a write of its size is atomic, so the lines of several workers never mix.
        to_file = self._path != "-"
        target = self._path if to_file else sys.stdout.fileno()
        with open(target, "ab", buffering=PIPE_BUF, closefd=to_file) as file:
            file.writelines(line.encode() for line in lines)
