"""Which load a call is part of. The cache must tell that as a plain context variable would."""

import contextvars
import random
import threading

import pytest

from wcache import cached
from wcache._core import MISS


@pytest.mark.parametrize("variables", [0, 3, 40, 300])
@pytest.mark.parametrize("seed", range(5))
def test_a_copy_of_a_context_is_part_of_the_loads_that_ran_when_it_was_made(seed, variables):
    rng, copies, running = random.Random(seed), [], set()
    others = [contextvars.ContextVar(str(number)) for number in range(variables)]
    within = contextvars.ContextVar("within", default=())
    keys = iter(range(600))

    def wander(depth):
        for _ in range(rng.randrange(1, 5)):
            action = rng.random()
            if action < 0.1:
                copies.append(contextvars.copy_context())
            elif action < 0.3 and others:
                rng.choice(others).set(object())
            elif action < 0.4 and copies:
                copies.pop(rng.randrange(len(copies))).run(wander, depth + 1)
            elif depth < 5 and (key := next(keys, None)) is not None:
                load(key, depth)
            for copy in copies:
                copy.run(check)
            check()

    def check():
        parent = load._caller.new_flight("probe", MISS).parent
        expected = [key for key in within.get() if key in running]
        assert (parent and parent.key[0]) == (expected[-1] if expected else None)

    @cached(maxsize=4)
    def load(key, depth):
        token = within.set((*within.get(), key))
        running.add(key)
        wander(depth + 1)
        running.remove(key)
        within.reset(token)

    def program():
        for other in others:
            other.set(0)
        while load.cache_info().misses < 600:
            wander(0)

    contextvars.Context().run(program)


def test_a_thread_that_an_earlier_load_started_shares_a_later_one():
    contexts, runs, threads = [], [], []

    @cached(maxsize=4)
    def load(key):
        runs.append(key)
        contexts.append(contextvars.copy_context())
        if runs == ["first", "second"]:
            threads.append(threading.Thread(target=contexts[0].run, args=[load, "second"]))
            threads[0].start()
            threads[0].join(0.05)

    load("first")
    load("second")
    threads[0].join()
    assert runs == ["first", "second"]
