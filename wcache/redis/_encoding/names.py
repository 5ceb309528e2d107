"""Where things live in Redis. Every name starts with the prefix."""

import ast
import contextlib
import dataclasses
import datetime
import enum
import functools
import hashlib
import itertools
import numbers
import re
from collections.abc import Hashable
from decimal import Decimal
from fractions import Fraction
from pathlib import PurePath
from uuid import UUID

from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot

# The digit is the layout's version.
_RESERVED = "~wcache1:"
_KEY = _RESERVED + "key:"
_LONGEST_SPELLING = 256  # longer ones are hashed


@dataclasses.dataclass(frozen=True)
class NamedKey:
    """Stands in, when iterating, for a key that cannot be rebuilt from its name."""

    spelling: str


class Names:
    def __init__(self, prefix: str | bytes, clustered: bool) -> None:
        if not isinstance(prefix, str | bytes):
            raise TypeError(f"prefix must be a string, not {type(prefix).__name__}")
        if not prefix:
            raise ValueError("prefix must not be empty: the cache owns every key under it")
        self.prefix = _bytes(prefix) if isinstance(prefix, str) else prefix
        if clustered and b"{" in self.prefix and not re.match(rb"[^{]*\{[^}]+\}", self.prefix):
            raise ValueError(f"prefix {prefix!r} has an empty or unclosed cluster hash tag")
        self._clustered = clustered
        self._reserved = self.prefix + _bytes(_RESERVED)
        self._keys = self.prefix + _bytes(_KEY)
        # One hash tag, so that one script can use all three.
        self.governor = self._reserved + b"{governor}lease"
        self.reports = self._reserved + b"{governor}reports"
        self.backlog = self._reserved + b"{governor}backlog"

    def entry(self, key: Hashable) -> bytes:
        if isinstance(key, str) and not key.startswith(_RESERVED):
            with contextlib.suppress(UnicodeEncodeError):
                data = _bytes(key)
                if key.isascii() or _text(data) == key:  # some lone surrogates do not come back
                    return self.prefix + data
        spelling = key.spelling if isinstance(key, NamedKey) else _spell(key)
        if len(spelling) > _LONGEST_SPELLING:
            spelling = "#" + hashlib.sha256(spelling.encode()).hexdigest()
        return self._keys + _bytes(spelling)

    def key(self, name: bytes) -> Hashable:
        """A key whose entry has this name."""
        text = _text(name[len(self.prefix) :])
        if not text.startswith(_KEY):
            return text
        spelling = text.removeprefix(_KEY)
        try:
            key: Hashable = ast.literal_eval(spelling[:_LONGEST_SPELLING])
            return key if self.entry(key) == name else NamedKey(spelling)
        except (ValueError, SyntaxError, TypeError):
            return NamedKey(spelling)

    def is_entry(self, name: bytes) -> bool:
        return self.is_plain(name) or name.startswith(self._keys)

    def is_plain(self, name: bytes) -> bool:
        """Whether this is the prefix and then a string key."""
        return name.startswith(self.prefix) and not name.startswith(self._reserved)

    def lease(self, name: bytes) -> bytes:
        """The lease on computing an entry, in the entry's own cluster slot."""
        tag = _slot_tags()[key_slot(name)] if self._clustered else b""
        return b"%sload{%s}%s" % (self._reserved, tag, name[len(self.prefix) :])

    def entry_pattern(self, start: str = "") -> bytes:
        return _escape(self.prefix + _bytes(start)) + b"*"

    def lease_pattern(self, start: str = "") -> bytes:
        return b"%sload{*}%s*" % (_escape(self._reserved), _escape(_bytes(start)))


def _bytes(text: str) -> bytes:
    return text.encode(errors="surrogateescape")  # other programs' names need not be UTF-8


def _text(data: bytes) -> str:
    return data.decode(errors="surrogateescape")


def _escape(literal: bytes) -> bytes:
    return re.sub(rb"[\\*?\[\]]", rb"\\\g<0>", literal)


@functools.cache
def _slot_tags() -> dict[int, bytes]:
    """For each cluster slot, the first number that hashes to it."""
    tags: dict[int, bytes] = {}
    candidates = (b"%d" % number for number in itertools.count())
    while len(tags) < REDIS_CLUSTER_HASH_SLOTS:
        tag = next(candidates)
        tags.setdefault(key_slot(tag), tag)
    return tags


def _spell(key: object) -> str:
    """Text that is the same in every process, and for equal keys such as 1, 1.0 and True."""
    match key:
        case None:
            return "None"
        case str():
            return ascii(str.__str__(key))
        case bytes():
            return ascii(bytes(key))
        case int() | float() | Decimal() | Fraction():
            return _spell_number(key)
        case numbers.Integral():  # as numpy's are
            return _spell_number(int(key))
        case tuple():
            return "(" + "".join(_spell(item) + "," for item in key) + ")"
        case frozenset():
            return "frozenset(" + ",".join(sorted(map(_spell, key))) + ")"
        case type():
            return f"<{f'{key.__module__}.{key.__qualname__}'!a}>"
        case enum.Enum():
            return _spell(type(key)) + _spell((key.name,))
        case datetime.datetime() if key.utcoffset() is not None:
            return f"datetime({key.astimezone(datetime.UTC).isoformat()})"
        case datetime.datetime():
            return f"datetime({key.isoformat()})"
        case datetime.date() | datetime.time() | datetime.timedelta() | UUID() | PurePath():
            return type(key).__name__ + _spell((str(key),))
        case _ if dataclasses.is_dataclass(key) and type(key).__eq__ is not object.__eq__:
            fields = (getattr(key, f.name) for f in dataclasses.fields(key) if f.compare)
            return _spell(type(key)) + _spell(tuple(fields))
    raise TypeError(
        f"a key of type {type(key).__qualname__} has no name that is the same in every process;"
        " build the key from plain data (for a method, key=cachetools.keys.methodkey drops self)"
    )


def _spell_number(number: float | Decimal | Fraction) -> str:
    try:
        top, bottom = number.as_integer_ratio()
    except (OverflowError, ValueError):  # infinite, or NaN
        return repr(float(number))
    if bottom == 1:
        return str(top) if top.bit_length() <= 256 else hex(top)  # str() refuses huge integers
    return repr(float(number)) if float(number) == number else f"{top}/{bottom}"
