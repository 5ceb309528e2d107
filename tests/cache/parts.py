"""Clocks, listeners and workloads that the tests of the cache share."""

import random
import subprocess
import sys


class Clock:
    def __init__(self):
        self.now = 0

    def __call__(self):
        return self.now


class Removals(list):
    """An `on_removal` that keeps what it hears."""

    def __call__(self, key, value, cause):
        self.append((key, value, cause))


class Thing:
    """A value that can be weakly referenced."""


def request(cache, key, cost=1.0):
    """Use the cache as an application would, and return whether it hit."""
    if cache.get(key) is not None:
        return True
    cache.set(key, 1, cost=cost)
    return False


def skewed_keys(count, distinct, seed=0):
    rng = random.Random(seed)
    return [int(distinct * rng.random() ** 3) for _ in range(count)]


def counted(cache):
    stats = cache.stats()
    return stats.hits, stats.misses


def run_python(source, *arguments, env=None):
    command = [sys.executable, "-c", source, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, env=env)
    assert done.returncode == 0, done.stderr
    return done.stdout
