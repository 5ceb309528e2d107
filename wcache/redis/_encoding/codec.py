"""Values as bytes: a header with the format, the cost and a nonce, then MessagePack or pickle."""

import collections
import datetime
import hashlib
import math
import os
import pickle
import struct
from collections.abc import Callable, Iterable
from decimal import Decimal
from fractions import Fraction
from typing import Any, Literal, NamedTuple, TypeAlias, get_args
from uuid import UUID
from zoneinfo import ZoneInfo

import msgpack

CodecName: TypeAlias = Literal["safe", "raw", "pickle"]

MAGIC = b"\xc1WC"  # no UTF-8 text or MessagePack starts like this
HEADER = struct.Struct(">3sBcd8s")  # magic, version, body format, cost (NaN if unknown), nonce
_VERSION = 1
_MESSAGEPACK, _PICKLE = b"m", b"p"


class _Extension(NamedTuple):
    kind: type
    split: Callable[[Any], Iterable[Any]]
    join: Callable[[list[Any]], Any]


def _clock(value: datetime.time | datetime.datetime) -> tuple[Any, ...]:
    return value.replace(tzinfo=None).isoformat(), value.tzinfo, value.fold


def _from_clock(kind: Any) -> Callable[[list[Any]], Any]:
    return lambda parts: kind.fromisoformat(parts[0]).replace(tzinfo=parts[1], fold=parts[2])


# A type that MessagePack lacks is an array of its parts, led by an empty extension whose code is
# its place here. That is stored data: only ever append.
_EXTENSIONS = (
    _Extension(tuple, iter, tuple),
    _Extension(set, iter, set),
    _Extension(frozenset, iter, frozenset),
    _Extension(int, lambda v: [hex(v)], lambda p: int(p[0], 16)),  # beyond 64 bits
    _Extension(complex, lambda v: (v.real, v.imag), lambda p: complex(*p)),
    _Extension(Decimal, lambda v: [str(v)], lambda p: Decimal(p[0])),
    _Extension(Fraction, Fraction.as_integer_ratio, lambda p: Fraction(p[0], p[1])),
    _Extension(UUID, lambda v: [v.bytes], lambda p: UUID(bytes=p[0])),
    _Extension(datetime.date, lambda v: [v.isoformat()], lambda p: datetime.date.fromisoformat(*p)),
    _Extension(datetime.time, _clock, _from_clock(datetime.time)),
    _Extension(datetime.datetime, _clock, _from_clock(datetime.datetime)),
    _Extension(
        datetime.timedelta,
        lambda v: (v.days, v.seconds, v.microseconds),
        lambda p: datetime.timedelta(*p),
    ),
    _Extension(datetime.timezone, lambda v: [v.utcoffset(None)], lambda p: datetime.timezone(*p)),
    _Extension(ZoneInfo, lambda v: [v.key], lambda p: ZoneInfo(*p)),
    _Extension(range, lambda v: (v.start, v.stop, v.step), lambda p: range(*p)),
    _Extension(collections.OrderedDict, lambda v: v.items(), collections.OrderedDict),
    _Extension(collections.Counter, dict.items, lambda p: collections.Counter(dict(p))),
    _Extension(
        collections.deque, lambda v: (v.maxlen, *v), lambda p: collections.deque(p[1:], p[0])
    ),
)
_CODES = {extension.kind: code for code, extension in enumerate(_EXTENSIONS)}


def _split(value: object) -> list[Any]:
    code = _CODES.get(type(value))
    if code is None:
        raise TypeError(
            f"cannot store a value of type {type(value).__qualname__} in Redis:"
            ' convert it to plain data, or opt in to codec="pickle"'
        )
    return [msgpack.ExtType(code, b""), *_EXTENSIONS[code].split(value)]


def _join(items: list[Any]) -> Any:
    if items and type(items[0]) is msgpack.ExtType:
        return _EXTENSIONS[items[0].code].join(items[1:])
    return items


def _pack(value: object) -> bytes:
    try:
        return msgpack.packb(
            value, default=_split, strict_types=True, unicode_errors="surrogatepass"
        )
    except ValueError as error:
        raise ValueError(f"value is too large, too deeply nested or circular: {error}") from None


def stamp_of(data: bytes) -> bytes:
    """What tells one write of an entry from another. The scripts compute the same."""
    if data.startswith(MAGIC):
        return data[: HEADER.size]
    return hashlib.sha1(data, usedforsecurity=False).hexdigest().encode()


def cost_of(data: bytes) -> float | None:
    """The cost in an entry or its stamp, if it has one."""
    if len(data) < HEADER.size:
        return None
    magic, version, _, cost, _ = HEADER.unpack_from(data)
    return cost if (magic, version) == (MAGIC, _VERSION) and 0 <= cost < math.inf else None


class Codec:
    def __init__(self, name: CodecName, text_encoding: str | None = None) -> None:
        """With `text_encoding`, raw values are read as str, as the user's client reads them."""
        if name not in get_args(CodecName):
            raise ValueError(f"codec must be one of {get_args(CodecName)}, not {name!r}")
        self._name = name
        self._text_encoding = text_encoding

    def encode(self, value: object, cost: float | None) -> bytes:
        if self._name == "raw":
            return self._encode_raw(value)
        if self._name == "pickle":
            form, body = _PICKLE, pickle.dumps(value, protocol=5)
        else:
            form, body = _MESSAGEPACK, _pack(value)
        cost = math.nan if cost is None else cost
        return HEADER.pack(MAGIC, _VERSION, form, cost, os.urandom(8)) + body

    def _encode_raw(self, value: object) -> bytes:
        if isinstance(value, bytes | bytearray | memoryview):
            return bytes(value)
        if isinstance(value, str) or type(value) in (int, float):
            return str(value).encode(self._text_encoding or "utf-8")
        raise TypeError(f"a raw value is bytes, text or a number, not {type(value).__qualname__}")

    def decode(self, data: bytes) -> Any:
        """Raises whatever a damaged or foreign entry provokes."""
        if self._name == "raw":
            return data.decode(self._text_encoding) if self._text_encoding else data
        magic, version, form, _, _ = HEADER.unpack_from(data)
        body = memoryview(data)[HEADER.size :]
        if (magic, version) != (MAGIC, _VERSION):
            raise ValueError("not an entry in a known format")
        if form == _MESSAGEPACK:
            return msgpack.unpackb(
                body, list_hook=_join, strict_map_key=False, unicode_errors="surrogatepass"
            )
        if form == _PICKLE and self._name == "pickle":
            return pickle.loads(body)
        raise ValueError("not an entry that this codec may read")
