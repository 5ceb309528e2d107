"""The public cache class: options, views and copies around the compiled operations."""

from __future__ import annotations

import copyreg
import math
import os
import reprlib
import time
from collections.abc import Callable, ItemsView, Iterator, ValuesView

import cachetools

from wcache import _core
from wcache._decorator.memoize import Memoizing

TYPE_CHECKING = False  # `import wcache` loads none of these: typing alone takes as long as the rest
if TYPE_CHECKING:
    from datetime import timedelta
    from typing import Any, Self, TypeAlias, TypeVar

    from wcache._model import Model
    from wcache._stats import Stats

    K = TypeVar("K")
    V = TypeVar("V")
    _Path: TypeAlias = str | os.PathLike[str]
else:
    K = V = object

PICKLE_VERSION = 1
_DEFAULTS = {
    "getcost": None,
    "ttl": None,
    "timer": time.monotonic,
    "predictor": None,
    "policy": "trustful",
    "seed": None,
    "on_removal": None,
}


class WeightedPredictiveCache(_core.Core[K, V], cachetools.Cache[K, V], Memoizing):
    """A `cachetools.Cache` that evicts so as to minimise the total cost of its misses.

    With a `maxsize` such as "256MB", it measures the memory of its entries by itself.

    A miss costs what `set` is told, else `getcost(key, value)`, else the time from the miss to
    the store. `predictor` is a model file's path, or a function `(key, now)` that returns the
    look-up at which the key will next be requested. `on_removal(key, value, cause)` hears of
    every removal. `record` names a file in which to log the traffic for `wcache train`.

    Each operation is safe across threads without a lock.
    """

    # Slots, so that most caches need no dict. The options are those that are not the default.
    __slots__ = ("_wcache_maxsize", "_wcache_options")

    def __init__(
        self,
        maxsize: float | str,
        getsizeof: Callable[[V], float] | None = None,
        *,
        getcost: Callable[[K, V], float] | None = None,
        ttl: float | timedelta | None = None,
        timer: Callable[[], Any] = time.monotonic,
        predictor: _Path | Callable[[K, int], float] | None = None,
        policy: str = "trustful",
        seed: int | None = None,
        on_removal: Callable[[K, V, str], object] | None = None,
        record: _Path | None = None,
    ) -> None:
        if getsizeof is not None:
            self.getsizeof = getsizeof  # type: ignore[assignment, method-assign]
        options = {
            "maxsize": maxsize,
            "getcost": getcost,
            "ttl": ttl,
            "timer": timer,
            "predictor": predictor if callable(predictor) else _load(predictor),
            "policy": policy,
            "seed": seed,
            "on_removal": on_removal,
        }
        self.__configure(options, record)

    def __configure(self, options: dict[str, Any], record: _Path | None = None) -> None:
        maxsize, getsizeof = _capacity(options["maxsize"]), self.getsizeof
        _check({**options, "getsizeof": getsizeof})
        sized = getsizeof is not cachetools.Cache.getsizeof
        in_bytes = isinstance(options["maxsize"], str)
        measures_memory = in_bytes and (not sized or getsizeof is _core.size_of)
        if measures_memory:
            self.getsizeof, sized = _core.size_of, True  # type: ignore[method-assign]
        predictor, seed = options["predictor"], options["seed"]
        engine = _core.Engine(
            min(maxsize, 1e300),
            not sized,
            None if callable(predictor) else _forest(predictor),
            options["policy"],
            int.from_bytes(os.urandom(8)) if seed is None else int(seed) % 2**64,
        )
        recorder = None
        if record is not None:
            from wcache._record import Recorder

            recorder = Recorder(record, maxsize)
        if measures_memory:  # not at the first store, which would then hold an import's lock
            from wcache import _foreign  # noqa: F401
        measure = _core.Sizer(self).entry_size if measures_memory else getsizeof
        self._start(
            engine,
            getsizeof=measure if sized else None,
            sizes_keys=measures_memory,
            in_bytes=in_bytes,
            getcost=options["getcost"],
            ttl=options["ttl"],
            timer=options["timer"],
            predictor=predictor if callable(predictor) else None,
            on_removal=options["on_removal"],
            recorder=recorder,
            overrides=sum(
                1 << bit
                for bit, name in enumerate(_core.OVERRIDABLE)
                if getattr(type(self), name) is not getattr(_core.Core, name)
            ),
        )
        self._wcache_maxsize: float = maxsize
        self.__remember(options)

    def __remember(self, options: dict[str, Any]) -> None:
        usual = {"maxsize": self._wcache_maxsize, **_DEFAULTS}
        self._wcache_options = tuple(
            (name, value) for name, value in options.items() if value is not usual[name]
        )

    def __options(self) -> dict[str, Any]:
        return {"maxsize": self._wcache_maxsize, **_DEFAULTS, **dict(self._wcache_options)}

    @property
    def maxsize(self) -> float:
        """The most that the sizes of the values may add up to."""
        return self._wcache_maxsize

    def stats(self) -> Stats:
        """What the cache has paid and saved since it was made."""
        from wcache._stats import make_stats

        return make_stats(
            **_core.read_stats(self),
            maxsize=self.maxsize,
            functions=self._function_stats(),
            has_own_cost=self._getcost is not None,
        )

    def resize(self, maxsize: float | str) -> None:
        """Change `maxsize`, in the same unit. Only the entries that no longer fit are evicted."""
        before = self.maxsize
        self._set_maxsize(maxsize)
        while self.currsize > self.maxsize:
            try:
                self.popitem()
            except KeyError:
                if self:  # otherwise the rest had just expired, or another thread took them
                    raise
        if self.maxsize < before:
            self._compact()

    def _set_maxsize(self, maxsize: float | str) -> None:
        options, capacity = self.__options(), _capacity(maxsize)
        if isinstance(options["maxsize"], str) and not isinstance(maxsize, str):
            if not 1 <= capacity < math.inf:
                raise ValueError(f"a budget in bytes must be positive and finite, not {maxsize!r}")
            maxsize = f"{int(capacity)}B"
            capacity = _capacity(maxsize)
        elif isinstance(maxsize, str) and self.getsizeof is cachetools.Cache.getsizeof:
            raise ValueError(f"this cache counts entries, so its maxsize cannot be {maxsize!r}")
        self._set_capacity(min(capacity, 1e300), isinstance(maxsize, str))
        self._wcache_maxsize = capacity
        self.__remember({**options, "maxsize": maxsize})

    def invalidate_tags(self, *tags: str) -> int:
        """Remove the memoized results that have any of these tags, and return how many.

        A load under way still answers its callers, but its value is not stored.
        """
        with self._invalidating(tags) as tags:
            functions, absent = self._wcache_functions, _core.MISSING
            keys: list[Any] = functions.ledger.keys_tagged(self, tags) if functions else []
            return sum(self.pop(key, absent) is not absent for key in keys)

    def load_model(self, path: _Path | None = None) -> None:
        """Switch to the model in `path`, or to the bundled one, and keep every entry."""
        model = _load(path)
        self._use_model(_forest(model))
        self.__remember({**self.__options(), "predictor": model})

    def items(self) -> ItemsView[K, V]:
        return _Items(self)

    def values(self) -> ValuesView[V]:
        return _Values(self)

    @reprlib.recursive_repr()
    def __repr__(self) -> str:
        currsize = self.currsize  # first, because it drops what has expired
        held = {key: value for key, value, *_ in _core.save_entries(self)}
        return f"{type(self).__name__}({held!r}, maxsize={self.maxsize!r}, currsize={currsize!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return copyreg.__newobj__, (type(self),), self.__getstate__()  # type: ignore[attr-defined]

    def __getstate__(self) -> dict[str, Any]:
        """Plain data only, so that a pickle does not depend on the engine's layout."""
        own = object.__getstate__(self)
        attributes, slots = own if isinstance(own, tuple) else (own, {})
        attributes, slots = _without_ours(attributes or {}), _without_ours(slots)
        options = self.__options()
        if options["predictor"] is not None and not callable(options["predictor"]):
            options["predictor"] = options["predictor"].to_json()
        saved = {
            "version": PICKLE_VERSION,
            "options": options,
            "slots": slots,
            "clocks": (time.monotonic(), time.time()),
            # A memoized function stays with this cache, so a copy has no use for its entries.
            "entries": [row for row in _core.save_entries(self) if not _core.account_of(row[0])],
        }
        # Attributes stay at the top, where a subclass's own __getstate__ expects to find them.
        return {**attributes, "wcache": saved}

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes = dict(state)
        saved = attributes.pop("wcache")
        if saved["version"] > PICKLE_VERSION:
            raise ValueError(f"this cache was pickled in a newer format, {saved['version']}")
        vars(self).update(attributes)
        for name, value in saved["slots"].items():
            setattr(self, name, value)
        options = dict(saved["options"])
        if isinstance(options["predictor"], str):
            from wcache._model import parse_model

            options["predictor"] = parse_model(options["predictor"], "the pickled model")
        self.__configure(options)
        shift = _monotonic_shift(*saved["clocks"]) if options["timer"] is time.monotonic else 0
        for key, value, size, cost, deadline, counts in saved["entries"]:
            if size > self._wcache_maxsize:
                raise ValueError(f"a saved entry is damaged: its size is {size!r}")
            _core.restore_entry(self, key, value, size, cost, deadline + shift, counts)

    def __copy__(self) -> Self:
        copy = type(self).__new__(type(self))
        WeightedPredictiveCache.__setstate__(copy, WeightedPredictiveCache.__getstate__(self))
        return copy


def _without_ours(attributes: dict[str, Any]) -> dict[str, Any]:
    return {
        name: value
        for name, value in attributes.items()
        if not name.startswith("_wcache_") and value is not _core.size_of
    }


def _check(options: dict[str, Any]) -> None:
    for name in ("getsizeof", "getcost", "on_removal", "timer"):
        function = options[name]
        if not callable(function) and (function is not None or name in ("getsizeof", "timer")):
            raise TypeError(f"{name} must be a function, not {function!r}")
    if options["seed"] is not None and not hasattr(options["seed"], "__index__"):
        raise TypeError(f"seed must be an integer, not {options['seed']!r}")


def _capacity(maxsize: float | str) -> float:
    # Bare digits, as from an environment variable, are more likely meant as entries than as bytes.
    if isinstance(maxsize, str) and not maxsize.strip().isdigit():
        from wcache._byte_size import byte_size

        return byte_size(maxsize)
    if isinstance(maxsize, str) or not hasattr(maxsize, "__float__"):
        raise TypeError(
            'maxsize must be a number (math.inf for no limit) or a size such as "256MB",'
            f" not {maxsize!r}"
        )
    if not maxsize >= 0:
        raise ValueError("maxsize must be non-negative")
    return maxsize


def _forest(model: Model | None) -> _core.Forest:
    from wcache._model import bundled_model

    return (model or bundled_model()).forest


def _monotonic_shift(monotonic_then: float, wall_then: float) -> float:
    """How far the monotonic clock's zero has moved, as it does with a reboot or another machine."""
    elapsed = max(time.time() - wall_then, 0)
    return time.monotonic() - elapsed - monotonic_then


def _load(path: _Path | None) -> Model | None:
    """None stands for the bundled model, so that a pickle follows the installed release."""
    if path is None:
        return None
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"a model must be given by its file's path, not as {path!r}")
    from wcache._model import read_model

    return read_model(path)


class _Items(ItemsView[K, V]):
    """Unlike the standard view, it makes no requests."""

    _mapping: WeightedPredictiveCache[K, V]

    def __iter__(self) -> Iterator[tuple[K, V]]:
        return self._mapping._pairs()

    def __contains__(self, item: Any) -> bool:
        key, value = item
        held = self._mapping._peek(key, self)
        return held is not self and (held is value or held == value)


class _Values(ValuesView[V]):
    _mapping: WeightedPredictiveCache[Any, V]

    def __iter__(self) -> Iterator[V]:
        return (value for _, value in self._mapping._pairs())

    def __contains__(self, value: object) -> bool:
        return any(held is value or held == value for held in self)
