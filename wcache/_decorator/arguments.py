"""Makes the keys of a memoized function from its arguments, and finds each call's tags."""

import array
import collections
import dataclasses
import hashlib
import inspect
import types
from collections.abc import Callable, Hashable, Iterable, Mapping, Set
from typing import Any, TypeAlias

from wcache._core import MISSING, Account, Binder, Freezer
from wcache._decorator.options import Options, strings

_Reader: TypeAlias = Callable[[Any], Iterable[Any]]
_Kind = inspect.Parameter
_VARIADIC = (_Kind.VAR_POSITIONAL, _Kind.VAR_KEYWORD)
_ANY_CALL = inspect.signature(lambda *args, **kwargs: None)


class Arguments:
    """`check(part)` raises TypeError for what the cache cannot have in a key."""

    def __init__(
        self,
        function: Callable[..., Any],
        account: Account,
        options: Options,
        check: Callable[[Hashable], None],
    ) -> None:
        self._account, self._check, self._ignored = account, check, options.ignore
        self._freeze = Freezer(_reader_for, options.typed)
        self._signature = _signature(function)
        parameters = self._signature.parameters.values()
        self._keywords = next((p.name for p in parameters if p.kind is _Kind.VAR_KEYWORD), None)
        self._require("ignore", options.ignore)
        named = [p for p in parameters if p.kind not in _VARIADIC]
        defaults = tuple(MISSING if p.default is p.empty else p.default for p in named)
        self._binder = Binder(
            account,
            self._freeze,
            names=tuple(p.name for p in (*named, *(p for p in parameters if p.kind in _VARIADIC))),
            places={p.name: at for at, p in enumerate(named) if p.kind is not p.POSITIONAL_ONLY},
            positional=sum(p.kind is not p.KEYWORD_ONLY for p in named),
            defaults=defaults,
            opaque=tuple(self._objection(default) is not None for default in defaults),
            takes_args=any(p.kind is p.VAR_POSITIONAL for p in parameters),
            takes_kwargs=self._keywords is not None,
            ignored=options.ignore,
        )
        self._own_key = options.key
        self.make_key: Binder | Callable[..., Hashable] = self._binder
        if options.key is not None:
            self.make_key = self._keyed_by(options.key)
        self._tags = options.tags
        if callable(options.tags):
            wanted = _signature(options.tags).parameters.values()
            self._tags_want = [p for p in wanted if p.kind is not p.VAR_POSITIONAL]
            needed = [p for p in wanted if p.default is p.empty and p.kind not in _VARIADIC]
            self._require("tags", [p.name for p in needed])

    def _require(self, option: str, names: Iterable[str]) -> None:
        unknown = sorted(set(names) - self._signature.parameters.keys())
        if unknown and self._keywords is None:
            raise ValueError(
                f"{option} names {unknown[0]!r}, which is no parameter of"
                f" {self._account.name}({', '.join(self._signature.parameters)})"
            )

    def _keyed_by(self, key: Callable[..., Hashable]) -> Callable[..., Hashable]:
        account, freeze = self._account, self._freeze
        return lambda *args, **kwargs: (account, freeze(key(*args, **kwargs)))

    def check(self, key: Any, args: tuple[Any, ...], kwargs: dict[str, Any] | None) -> None:
        try:
            self._check(key[1:])
        except TypeError:
            self.name_bad_argument(args, kwargs)
            raise

    def name_bad_argument(self, args: tuple[Any, ...], kwargs: dict[str, Any] | None) -> None:
        given = {} if self._own_key else self._by_name(args, kwargs)
        for name, value in given.items():
            parameter = self._signature.parameters.get(name)
            if name in self._ignored or (parameter and value is parameter.default):
                continue
            if objection := self._objection(value):
                raise TypeError(
                    f"the argument {name!r} of {self._account.name} cannot be part of a key"
                    f" ({objection}). If the result does not depend on it, use ignore=[{name!r}]"
                ) from None

    def _objection(self, value: object) -> TypeError | None:
        try:
            frozen = self._freeze(value)
            hash(frozen)
            self._check(frozen)
        except TypeError as error:
            return error
        return None

    def tags(self, args: tuple[Any, ...], kwargs: dict[str, Any] | None) -> tuple[str, ...]:
        if not callable(self._tags):
            return self._tags
        given = self._by_name(args, kwargs)
        positions = []
        keywords: dict[str, Any] = {}
        for wanted in self._tags_want:
            if wanted.kind is wanted.VAR_KEYWORD:
                keywords |= given
            elif wanted.name in given and wanted.kind is wanted.POSITIONAL_ONLY:
                positions.append(given[wanted.name])
            elif wanted.name in given:
                keywords[wanted.name] = given[wanted.name]
        return strings("tags", self._tags(*positions, **keywords))

    def _by_name(self, args: tuple[Any, ...], kwargs: dict[str, Any] | None) -> dict[str, Any]:
        given = self._binder.arguments(args, kwargs)
        if given is None:
            try:
                self._signature.bind(*args, **kwargs or {})
            except TypeError as error:
                raise TypeError(f"{self._account.name}(): {error}") from None
            return {}
        others: dict[str, Any] = given.pop(self._keywords) if self._keywords else {}
        return others | given


def _signature(function: Callable[..., Any]) -> inspect.Signature:
    try:
        return inspect.signature(function)
    except ValueError:  # some that are written in C have none
        return _ANY_CALL


def _reader_for(cls: Any) -> _Reader | None:
    """What lists the parts by which a value of this class is keyed; None if it is its own key."""
    bases = {f"{base.__module__.partition('.')[0]}.{base.__name__}" for base in cls.__mro__}
    # An `==` that was not generated from the fields may look at more than those.
    source = getattr(getattr(cls.__eq__, "__code__", None), "co_filename", "")
    by_fields = source.startswith("<") or cls.__hash__ is None
    if "pydantic.BaseModel" in bases:
        return _model_parts
    if hasattr(cls, "__dataclass_fields__") and by_fields:
        return _attributes([field.name for field in dataclasses.fields(cls) if field.compare])
    if hasattr(cls, "__attrs_attrs__") and by_fields:
        return _attributes([field.name for field in cls.__attrs_attrs__ if field.eq])
    if "numpy.MaskedArray" in bases:
        return lambda value: (value.data, value.mask)
    if "numpy.ndarray" in bases:
        return _array_parts
    if "pandas.DataFrame" in bases:
        return lambda frame: (frame.columns, frame.index, *(c.array for _, c in frame.items()))
    if "pandas.Series" in bases:
        return lambda series: (series.name, series.index, series.array)
    if bases & {"pandas.Index", "pandas.ExtensionArray"}:
        return _column_parts
    if issubclass(cls, tuple) and cls.__eq__ is tuple.__eq__:
        return iter
    if issubclass(cls, bytearray | memoryview | array.array):
        return _buffer_parts
    if cls.__hash__ is not None and cls is not types.MappingProxyType and cls is not slice:
        return None
    return _reader_of_unhashable(cls)


def _reader_of_unhashable(cls: type) -> _Reader | None:
    if issubclass(cls, collections.OrderedDict):
        return lambda value: value.items()
    if issubclass(cls, dict):  # not by `items`, which in a multi-valued dict hides values
        return lambda value: [dict(dict.items(value))]
    if issubclass(cls, Mapping):
        return lambda value: (value.multi_items if hasattr(value, "multi_items") else value.items)()
    if issubclass(cls, Set):
        return lambda value: [set(value)]
    if issubclass(cls, list | collections.deque | collections.UserList):
        return iter
    if issubclass(cls, types.SimpleNamespace):
        return lambda value: [vars(value)]
    return _attributes(["start", "stop", "step"]) if cls is slice else None


def _attributes(names: list[str]) -> _Reader:
    return lambda value: [getattr(value, name, None) for name in names]


def _model_parts(model: Any) -> Iterable[Any]:
    """Which fields were set matters too, to `exclude_unset`."""
    held = vars(model)
    if not hasattr(model, "__pydantic_fields_set__"):  # pydantic 1
        return held, model.__fields_set__
    return (
        *(held.get(name) for name in type(model).model_fields),
        model.__pydantic_fields_set__,
        model.__pydantic_extra__,
        model.__pydantic_private__,
    )


def _array_parts(values: Any) -> Iterable[Any]:
    content = values.tolist() if values.dtype.hasobject else _digest(values.tobytes())
    return str(values.dtype), values.shape, content


def _column_parts(column: Any) -> Iterable[Any]:
    """Missing values are listed apart: NaN does not equal itself, and turns integers to floats."""
    kind, names = column.dtype, list(getattr(column, "names", ()))
    if str(kind) == "object":  # which may hold several kinds of missing value
        return names, column.to_numpy()
    categories = getattr(kind, "categories", None), getattr(kind, "ordered", None)
    return names, str(kind), categories, column.isna(), column[~column.isna()].to_numpy()


def _buffer_parts(buffer: Any) -> Iterable[Any]:
    with memoryview(buffer) as view:
        return view.format, view.shape, _digest(view.tobytes())


def _digest(data: bytes) -> bytes:
    """So that a key does not hold a copy of a large array."""
    return hashlib.sha256(data).digest()
