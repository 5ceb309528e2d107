"""The loads under way for one cache, and how a thread waits for one."""

import contextlib
import contextvars
import sys
import threading
import weakref
from collections.abc import Callable, Generator, Iterable, Iterator, MutableMapping
from types import FrameType
from typing import Any, ClassVar, TypeAlias

from wcache._core import OVERTAKEN, REFRESH, Flight, Flights, native_thread, run_steps
from wcache._forks import after_fork, notice_fork

# A generator that yields whatever may take time, and is sent its outcome. It returns a result and
# an error rather than raise, since a generator would turn a StopIteration into a RuntimeError.
Steps: TypeAlias = Generator[Any, Any, tuple[Any, BaseException | None]]

LOOP_CHECK_SECONDS = 0.1  # another loop may stop without a word, so its waiters look in on it
_IMPORT_MACHINERY = "<frozen importlib._bootstrap>"


class Shared:
    """What the functions that use one cache have in common."""

    __slots__ = ("__weakref__", "cache", "flights", "lock", "plainly_keyed", "refreshes")

    _by_cache: ClassVar[MutableMapping[int, "Shared"]] = weakref.WeakValueDictionary()

    def __init__(self, cache: object) -> None:
        self.cache = cache  # held, so that no other object takes its id
        self.flights = Flights()
        self.refreshes: set[Flight] = set()  # in the background; some may have ended
        self.lock = threading.RLock()  # for a mapping that is not thread-safe, and for refreshes
        self.plainly_keyed: object = None  # the first function whose keys are just its arguments

    @classmethod
    def of(cls, cache: object) -> "Shared":
        return cls._by_cache.setdefault(id(cache), cls(cache))

    @classmethod
    def forget_other_threads(cls) -> None:
        """In a forked child, nobody will finish the parent's loads or release its locks."""
        for shared in cls._by_cache.values():
            shared.lock = threading.RLock()
            shared.refreshes.clear()
            shared.flights.forget()


after_fork(Shared.forget_other_threads)


@contextlib.contextmanager
def unlisting(find: Callable[[], Iterable[Flight]]) -> Iterator[None]:
    """Put this around a removal.

    It unlists the flights before, so that a load under way cannot store. It does so again after,
    so that nobody joins a load that began in between and found the old value.
    """
    notice_fork()
    for flight in find():
        flight.unlist()
    yield
    for flight in find():
        flight.unlist()


def unlist_earlier(flights: Flights, refresh: Flight) -> None:
    """Loads that began before a refresh must not store after it."""
    listed = flights.of_key(refresh.key)
    if refresh in listed:
        for earlier in listed[listed.index(refresh) + 1 :]:
            if earlier.purpose == REFRESH:
                earlier.purpose = OVERTAKEN
            earlier.unlist()


class Waiter:
    """A call that waits for a leader's answers."""

    __slots__ = ("answers", "error", "leader", "parent", "woken")

    has_given_up = False  # the leader cannot end while this call waits

    def __init__(self, own: Flight, leader: Flight) -> None:
        self.leader, self.parent = leader, own.parent  # the load that made the call
        self.answers: dict[Flight, Any] | None = None
        self.error: BaseException | None = None

    def wake(self, answers: dict[Flight, Any] | None, error: BaseException | None) -> None:
        raise NotImplementedError

    def wait(self) -> Any:
        raise NotImplementedError

    def leave(self) -> None:
        with contextlib.suppress(ValueError):
            (self.leader.waiters or []).remove(self)

    def would_deadlock(self, own: Flight) -> bool:
        """Whether the leader needs this very call, directly or through other loads.

        Ask after joining its waiters, so that of two loads closing a cycle at once, one sees it.
        """
        seen, frontier = set(), [self.parent]
        while frontier:
            needy = frontier.pop()
            if needy is self.leader:
                return True
            if needy is not None and needy not in seen:
                seen.add(needy)
                frontier += [needy.parent, *(waiter.parent for waiter in needy.waiters or ())]
        return False

    def _take_over_if_stranded(self) -> None:
        task = self.leader.task
        if task is not None and not task.get_loop().is_running():
            self.leader.end()


class ThreadWaiter(Waiter):
    woken: threading.Event

    def __init__(self, own: Flight, leader: Flight) -> None:
        super().__init__(own, leader)
        self.woken = threading.Event()

    def wake(self, answers: dict[Flight, Any] | None, error: BaseException | None) -> None:
        self.answers, self.error = answers, error
        self.woken.set()

    def wait(self) -> None:
        while not (self.woken.wait(LOOP_CHECK_SECONDS) or self.leader.done):
            self._take_over_if_stranded()
            if _holds_up_an_import():
                self.has_given_up = True
                return

    def would_deadlock(self, own: Flight) -> bool:
        # Under gevent, the callers in one thread do not block each other.
        blocks_thread = self.leader.task is not None or threading.get_ident() == native_thread()
        return (self.leader.thread == own.thread and blocks_thread) or super().would_deadlock(own)


def _holds_up_an_import() -> bool:
    """Whether this thread is importing a module, while another waits for an import's lock."""
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename != _IMPORT_MACHINERY:
        frame = frame.f_back
    return frame is not None and any(
        (top.f_code.co_filename, top.f_code.co_name) == (_IMPORT_MACHINERY, "acquire")
        for top in sys._current_frames().values()
    )


def start_thread(flight: Flight, steps: Steps) -> None:
    flight.thread = 0
    run = contextvars.copy_context().run
    threading.Thread(
        target=run, args=[run_steps, steps], name="wcache-refresh", daemon=True
    ).start()
