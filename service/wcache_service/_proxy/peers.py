"""Calls between the workers of one proxy: a line of JSON each way, over private Unix sockets."""

import asyncio
import json
import logging
from collections.abc import Awaitable, Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

_TIMEOUT = 5
_LONGEST_LINE = 2**24
_MOST_AT_ONCE = 64  # well under a listening socket's backlog

_log = logging.getLogger("wcache")

Handler = Callable[[str, Any], Awaitable[Any]]


class WorkerId(NamedTuple):
    """Which of how many workers this is. Only the proxy's user can enter `folder`."""

    folder: str
    number: int
    workers: int

    def socket(self, number: int) -> Path:
        return Path(self.folder, str(number))


class Answers(NamedTuple):
    values: list[Any]
    silent: int  # workers that are alive but did not answer


class Peers:
    def __init__(self, identity: WorkerId | None, handle: Handler) -> None:
        self._identity = identity
        self._handle = handle
        self._server: asyncio.Server | None = None
        self._calls_at_once = asyncio.Semaphore(_MOST_AT_ONCE)

    async def open(self) -> None:
        if self._identity:
            path = self._identity.socket(self._identity.number)
            self._server = await asyncio.start_unix_server(
                self._answer, path, limit=_LONGEST_LINE, backlog=4096
            )

    def close(self) -> None:
        if self._server:
            self._server.close()

    async def ask_all(self, command: str, argument: Any = None) -> Answers:
        """Run a command in every worker, this one first."""
        values, silent = [await self._handle(command, argument)], 0
        if identity := self._identity:
            line = json.dumps([command, argument]).encode() + b"\n"
            others = [identity.socket(n) for n in range(identity.workers) if n != identity.number]
            async with self._calls_at_once:
                calls = (self._ask(path, line) for path in others)
                replies = await asyncio.gather(*calls, return_exceptions=True)
            for reply in replies:
                if isinstance(reply, FileNotFoundError | ConnectionRefusedError):
                    continue  # it is being restarted, with an empty cache
                if isinstance(reply, BaseException):
                    _log.warning("a worker did not answer %s: %r", command, reply)
                    silent += 1
                else:
                    values.append(reply)
        return Answers(values, silent)

    async def _ask(self, path: Path, line: bytes) -> Any:
        async with asyncio.timeout(_TIMEOUT):
            reader, writer = await asyncio.open_unix_connection(path, limit=_LONGEST_LINE)
            with closing(writer):
                writer.write(line)
                return json.loads(await reader.readline())

    async def _answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(ConnectionError):
            if line := await reader.readline():
                reply = await self._handle(*json.loads(line))
                if not writer.is_closing():
                    writer.write(json.dumps(reply).encode() + b"\n")
