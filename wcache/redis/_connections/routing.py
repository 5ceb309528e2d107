"""Turns an operation's commands into batches for servers, and follows a cluster's redirections."""

import time
from collections.abc import Callable, Generator
from typing import Any, TypeAlias, TypeVar

from redis.exceptions import AskError, MovedError, ResponseError, TryAgainError

from wcache.redis._connections.topology import Topology
from wcache.redis._protocol.command import Address, Command, Operation, RedisCacheError, Words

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
                    replies = yield from self._round_trip(step)
                    for reply in replies:
                        if isinstance(reply, RedisCacheError):
                            self._on_failure(reply)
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

    def _round_trip(self, commands: list[Command]) -> Routed[list[Any]]:
        topology = self._topology
        if not commands:
            return []
        if not topology.clustered and not topology.timed_out_at:
            # The common case, where nothing can be redirected or has to fail at once.
            only = self._node(commands[0].target, None)
            if only is not None:
                answer = (yield {only: [command.words for command in commands]})[only]
                if not isinstance(answer, list):
                    return [topology.failure(only, answer)] * len(commands)
                return [
                    topology.failure(only, r) if isinstance(r, Exception) else r for r in answer
                ]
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
