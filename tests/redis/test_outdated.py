"""The names whose writes have failed, which request threads share with the upkeep thread."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

from wcache.redis._entries.outdated import Outdated
from wcache.redis._protocol.command import RedisCacheError


def answer(operation, reply):
    with contextlib.suppress(StopIteration):
        commands = next(operation)
        while True:
            commands = operation.send([reply] * len(commands))


def test_removal_goes_on_while_other_threads_add_and_discard():
    outdated, names, stop = Outdated(), [b"%d" % n for n in range(600)], threading.Event()
    outdated.add(names, 1)

    def write():
        while not stop.is_set():
            outdated.add([b"other"], 1)
            outdated.discard([b"other"])

    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(write)
        try:
            for _ in range(60):
                answer(outdated.remove_from_redis(), RedisCacheError("it is down"))
        finally:
            stop.set()
        writing.result()
    assert sorted(outdated) == sorted(names)


def test_a_failure_is_kept_if_it_comes_just_as_an_earlier_one_is_settled():
    class Interrupted(Outdated):
        def get(self, name):
            token = super().get(name)
            if is_answered:
                failure.start()
                failure.join(0.05)
            return token

    outdated, is_answered = Interrupted(), False
    failure = threading.Thread(target=outdated.add, args=([b"name"], 1))
    outdated.add([b"name"], 1)
    removal = outdated.remove_from_redis()
    next(removal)
    is_answered = True
    with contextlib.suppress(StopIteration):
        removal.send([1])
    failure.join()
    assert b"name" in outdated
