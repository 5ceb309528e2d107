"""Threads that never pause. On free-threaded Python they really run at once.

WCACHE_PARALLEL_SECONDS lengthens each test.
"""

import collections
import contextlib
import dataclasses
import itertools
import os
import pickle
import random
import subprocess
import sys
import time
import types
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.decorator.callers import FREE_THREADED
from wcache import WeightedPredictiveCache, cached

SECONDS = float(os.environ.get("WCACHE_PARALLEL_SECONDS", 0.4 if FREE_THREADED else 0.1))
THREADS = 4


def together(step):
    """Each thread repeats `step(thread, draw)`. Returns how many steps were taken."""
    deadline, interval = time.monotonic() + SECONDS, sys.getswitchinterval()

    def work(thread):
        draw, steps = random.Random(thread), 0
        while steps < 20 or time.monotonic() < deadline:
            step(thread, draw)
            steps += 1
        return steps

    sys.setswitchinterval(1e-4)
    try:
        with ThreadPoolExecutor(THREADS) as pool:
            return sum(pool.map(work, range(THREADS)))
    finally:
        sys.setswitchinterval(interval)


@pytest.mark.skipif(not FREE_THREADED or sys.version_info < (3, 14), reason="needs Python 3.14t")
def test_importing_leaves_the_interpreter_lock_off():
    source = "import sys, wcache, wcache.disk; sys.exit(sys._is_gil_enabled())"
    environment = {name: value for name, value in os.environ.items() if name != "PYTHON_GIL"}
    subprocess.run([sys.executable, "-W", "error", "-c", source], check=True, env=environment)


@dataclasses.dataclass(frozen=True)
class Key:
    number: int

    def __hash__(self):
        return self.number // 4  # so that searches run __eq__


class Subclass(WeightedPredictiveCache):
    def __delitem__(self, key):
        super().__delitem__(key)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (WeightedPredictiveCache, {}),
        (WeightedPredictiveCache, {"ttl": 0.002, "getsizeof": lambda value: 1 + value[1] % 3}),
        (Subclass, {"ttl": 60}),
    ],
)
def test_each_value_leaves_a_mapping_exactly_once(kind, options):
    stored, removed = [[] for _ in range(THREADS)], []
    cache = kind(60, on_removal=lambda key, value, cause: removed.append(value), **options)

    def step(thread, draw):
        number = draw.randrange(200)
        key, choice = Key(number) if number % 2 else number, draw.randrange(1000)
        if choice < 900:
            if (value := cache.get(key)) is None:
                stored[thread].append(value := (number, len(stored[thread]), thread))
                cache.set(key, value, cost=1 + number % 50)
            assert value[0] == number
        elif choice < 980:
            cache.pop(key, None)
        elif choice < 990:
            with contextlib.suppress(KeyError):
                cache.popitem()
        else:
            draw.choice(rare)()

    rare = [cache.stats, cache.clear, cache.expire, cache.load_model, lambda: list(cache.items())]
    rare += [lambda: repr(cache), lambda: cache.resize(40), lambda: cache.resize(60)]
    together(step)
    cache.clear()
    assert sorted(removed) == sorted(itertools.chain(*stored))


def test_every_call_is_counted(any_cache):
    runs = []

    @any_cache.memoize(name="counted", version=1, cost=lambda value: 2)
    def function(number):
        runs.append(number)
        return number

    def step(thread, draw):
        assert function(number := draw.randrange(30)) == number

    calls = together(step)
    assert sorted(runs) == sorted(set(runs))
    stats = any_cache.stats().functions["counted@1"]
    assert (stats.hits, stats.misses) == (calls - len(runs), len(runs))
    assert stats.miss_cost == 2 * len(runs)


@pytest.mark.parametrize("options", [{}, {"lock": contextlib.nullcontext()}])
def test_a_key_is_loaded_by_one_thread_at_a_time(options):
    running, clashes = {}, []

    @cached(maxsize=3, **options)
    def function(number):
        if running.setdefault(number, mark := object()) is not mark:
            clashes.append(number)
        value = [number, function(number - 1) if number % 3 else None]
        running.pop(number, None)
        return value

    def step(thread, draw):
        assert function(number := draw.randrange(9))[0] == number

    together(step)
    assert not clashes
    assert not function._loader.shared.flights


def test_no_read_is_older_than_a_finished_invalidation(any_cache):
    versions, settled = [0] * THREADS, [0] * THREADS

    @any_cache.memoize(name="versioned", version=1, tags=lambda key: str(key))
    def function(key):
        return versions[key]

    tells = [function.cache_invalidate, function.cache_refresh]
    tells += [lambda key: any_cache.invalidate_tags(str(key)), lambda key: function.cache_clear()]

    def step(thread, draw):
        if draw.random() < 0.2:
            versions[thread] += 1
            draw.choice(tells)(thread)
            settled[thread] = versions[thread]
        least = settled[key := draw.randrange(THREADS)]
        assert least <= function(key)

    together(step)


class Plain:
    pass


class Slotted:
    __slots__ = ("part",)


def test_values_may_change_while_they_are_measured():
    items, names, members, queue = [], {}, set(), collections.deque(maxlen=50)
    plain, with_dict, slotted, ordered = Plain(), Plain(), Slotted(), collections.OrderedDict()
    attributes = vars(with_dict)
    groups, namespace, closure = (
        collections.defaultdict(list),
        types.SimpleNamespace(),
        lambda: items,
    )
    shared = [items, names, members, queue, plain, with_dict, slotted, ordered]
    shared += [groups, namespace, closure]
    caches = [WeightedPredictiveCache("200kB") for _ in range(2)]
    functions = [cache.memoize(lambda number: [number, shared[number % 11]]) for cache in caches]

    def step(thread, draw):
        number = draw.randrange(10_000)
        if thread < 2:
            caches[number % 2][number] = draw.choice(shared)
            functions[thread](number)
            return
        plain.part, attributes["part"], slotted.part = ([str(number)] * 3 for _ in range(3))
        for container in (items, queue):
            container.append([str(number)])
        members.add((number, str(number)))
        names[number], ordered[thread] = [str(number)], [str(number)]
        groups[number % 50], namespace.part = [str(number)], [str(number)]
        ordered.move_to_end(thread)
        if number < 200:
            closure.__defaults__, closure.__dict__ = ([str(number)],), {"part": [str(number)]}
            for container in (items, names, members, groups):
                container.clear()

    together(step)
    for cache in caches:
        assert 0 < cache.currsize <= cache.maxsize


INNER_CONTAINERS = """
import functools, sys, threading, time, wcache
def comprehensions():
    while True:
        yield len([[number] for number in range(500)])
def measure_during(change, value):
    def keep_changing():
        while time.monotonic() < deadline:
            change(value)
    deadline = time.monotonic() + float(sys.argv[1]) / 3
    (thread := threading.Thread(target=keep_changing)).start()
    while thread.is_alive():
        assert wcache._core.size_of(value) > 0
def refill(function):
    for number in range(500):
        function(number + 0.5)
    function.cache_clear()
measure_during(next, comprehensions())
measure_during(next, zip(map(str, comprehensions()), map(str, comprehensions())))
measure_during(refill, functools.lru_cache(500)(abs))
"""


def test_a_value_may_hold_a_container_that_python_changes_without_its_lock():
    # Development mode overwrites freed memory, so that reading it crashes.
    subprocess.run([sys.executable, "-X", "dev", "-c", INNER_CONTAINERS, str(SECONDS)], check=True)


UNSTOPPABLE = """
import array, collections, ctypes, decimal, gc, os, re, threading, time, types, wcache
value = [decimal.Decimal(1), collections.deque([[]]), collections.defaultdict(list, key=[])]
value += [types.SimpleNamespace(name=[]), array.array("b"), re.compile("a"), threading.Lock()]
size, (source, sink) = wcache._core.size_of(value), os.pipe()
read, buffer = ctypes.PyDLL(None).read, ctypes.create_string_buffer(1)  # it cannot be stopped
gc.disable()
threading.Thread(target=read, args=(source, buffer, 1)).start()
time.sleep(0.05)
try:
    assert wcache._core.size_of(value) == size
finally:
    os.write(sink, b".")
"""


@pytest.mark.skipif(not FREE_THREADED or sys.version_info < (3, 14), reason="needs Python 3.14t")
@pytest.mark.skipif(sys.platform == "win32", reason="needs the C library's read")
def test_common_values_are_measured_without_stopping_other_threads():
    subprocess.run([sys.executable, "-c", UNSTOPPABLE], check=True, timeout=30)


def test_a_cache_in_use_can_be_pickled():
    cache = WeightedPredictiveCache(50)

    def step(thread, draw):
        if thread:
            number = draw.randrange(200)
            cache[number] = str(number)
        else:
            copy = pickle.loads(pickle.dumps(cache))
            assert all(value == str(key) for key, value in copy.items())

    together(step)


FORKS = """
import os, signal, sys, threading, time, warnings, wcache
warnings.simplefilter("ignore", DeprecationWarning)
def slowly(key, value):
    for _ in range(200_000):  # long enough for the other threads to queue for the cache
        pass
    return 1
cache = wcache.WeightedPredictiveCache(10, getcost=slowly)
function = cache.memoize(abs)
def work():
    for number in range(10**9):
        cache[number] = function(number % 50)
for _ in range(3):
    threading.Thread(target=work, daemon=True).start()
for _ in range(int(sys.argv[1])):
    time.sleep(0.01)
    if os.fork() == 0:
        signal.alarm(20)
        os._exit(function(-1) - 1)
    if os.wait()[1]:
        os._exit(1)
os._exit(0)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_can_use_a_cache_that_threads_were_queuing_for():
    subprocess.run([sys.executable, "-c", FORKS, str(round(30 * SECONDS))], check=True)
