"""Turns an operation's commands into batches for servers, and follows a cluster's redirections."""

import functools
import time
from collections.abc import Callable, Generator
from typing import Any, TypeAlias, TypeVar

from redis.exceptions import AskError, MovedError, ResponseError, TryAgainError

from wcache.redis._connections.topology import Topology
from wcache.redis._protocol.command import (
    Address,
    Command,
    Operation,
    RedisCacheError,
    Words,
    failed,
)

T = TypeVar("T")

Batches: TypeAlias = dict[Address, list[Words]]
# Yields batches, or seconds to pause. Is sent each server's replies, with redis-py's exceptions
# among them; or one exception for the whole batch.
Routed: TypeAlias = Generator[Batches | float, dict[Address, Any], T]

_MIGRATION_PAUSE = 0.01
_REDIRECTIONS = {"ASK": AskError, "MOVED": MovedError, "TRYAGAIN": TryAgainError}


def _typed(reply: Any) -> Any:
    """redis-py 5.2 gives redirections their own classes only on a cluster client's connections."""
    if type(reply) is not ResponseError:
        return reply
    code, _, rest = str(reply).partition(" ")
    return _REDIRECTIONS[code](rest) if code in _REDIRECTIONS else reply


class Router:
    def __init__(
        self,
        topology: Topology,
        on_redirect: Callable[[bytes], object] = lambda name: None,
        on_failure: Callable[[RedisCacheError], object] = lambda error: None,
    ) -> None:
        """`on_failure` hears once of each round trip in which anything failed."""
        self._on_failure = on_failure
        self._topology = topology
        self._on_redirect = on_redirect

    def route(self, operation: Operation[T]) -> Routed[T]:
        try:
            step = next(operation)
            while True:
                if isinstance(step, list):
                    if only := self._only_node(step[0]) if step else None:
                        answer = (yield {only: [command.words for command in step]})[only]
                        replies = answer if isinstance(answer, list) else [answer] * len(step)
                    else:
                        replies = yield from self._round_trip(step)
                    for reply in replies:
                        if isinstance(reply, Exception):
                            replies = self._with_failures(only, replies)
                            break
                    step = operation.send(replies)
                else:
                    yield step
                    step = operation.send([])
        except StopIteration as stop:
            result: T = stop.value
            return result
        finally:
            operation.close()

    def _only_node(self, first: Command) -> Address | None:
        """In the common case, where nothing can be redirected or has to fail at once."""
        topology = self._topology
        if topology.clustered or topology.timed_out_at:
            return None
        return topology.holder(first.target) if isinstance(first.target, bytes) else first.target

    def _with_failures(self, node: Address | None, replies: list[Any]) -> list[Any]:
        """Word the exceptions from `node`; a routed round trip has worded its own."""
        if node is not None:
            failure = functools.cache(functools.partial(self._topology.failure, node))
            replies = [failure(r) if isinstance(r, Exception) else r for r in replies]
        self._on_failure(next(filter(failed, replies)))
        return replies

    def _round_trip(self, commands: list[Command]) -> Routed[list[Any]]:
        topology = self._topology
        deadline = time.monotonic() + topology.timeout
        replies: list[Any] = [None] * len(commands)
        waiting = dict.fromkeys(range(len(commands)))  # index -> the redirection it follows
        while waiting:
            batches, places = self._plan(commands, waiting, replies)
            answers = (yield batches) if batches else {}
            waiting, follow = {}, topology.clustered and time.monotonic() < deadline
            for index, (node, place) in places.items():
                answer = answers[node]
                reply = _typed(answer[place]) if isinstance(answer, list) else answer
                if follow and isinstance(reply, AskError | TryAgainError):
                    waiting[index] = reply  # MovedError is an AskError
                elif isinstance(reply, Exception):
                    reply = topology.failure(node, reply)
                replies[index] = reply
            if any(isinstance(reply, TryAgainError) for reply in waiting.values()):
                yield _MIGRATION_PAUSE
        return replies

    def _plan(
        self, commands: list[Command], waiting: dict[int, Any], replies: list[Any]
    ) -> tuple[Batches, dict[int, tuple[Address, int]]]:
        """Place each waiting command in a batch, or put its failure in `replies`."""
        batches: Batches = {}
        places = {}
        recently = time.monotonic() - self._topology.timeout
        for index, redirection in waiting.items():
            target, words, optional = commands[index]
            node = self._node(target, redirection)
            if node is None:
                replies[index] = RedisCacheError("no Redis primary has been found")
            elif optional and self._topology.timed_out_at.get(node, recently) > recently:
                replies[index] = RedisCacheError("Redis has just timed out")
            else:
                batch = batches.setdefault(node, [])
                if type(redirection) is AskError:
                    batch.append(("ASKING",))
                places[index] = node, len(batch)
                batch.append(words)
        return batches, places

    def _node(self, target: bytes | Address, redirection: object) -> Address | None:
        if not isinstance(target, bytes):
            return target
        if not isinstance(redirection, AskError):
            return self._topology.holder(target)
        self._on_redirect(target)
        if isinstance(redirection, MovedError):
            self._topology.rediscover.set()
        return self._topology.remap((redirection.host, redirection.port))
