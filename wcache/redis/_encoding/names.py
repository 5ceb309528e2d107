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
import urllib.parse
from collections.abc import Hashable
from decimal import Decimal
from fractions import Fraction
from pathlib import PurePath
from typing import NamedTuple
from uuid import UUID

from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot

from wcache._core import account_of

# The digit is the layout's version.
_RESERVED = "~wcache1:"
_KEY = _RESERVED + "key:"
_LONGEST_SPELLING = 256  # longer ones are hashed
_SPAWNED_MAIN = "__mp_main__"  # the name of __main__ in a worker that multiprocessing spawned
TAG_BYTES = 16
_TAG_INDEX_PARTS = 16  # so that a cluster shares them, and an eviction takes one alone

DELETED, CLEARED, TAG_INVALIDATED = b"d", b"c", b"t"


class Signal(NamedTuple):
    """An invalidation that Redis would not report itself if there was no entry yet."""

    kind: bytes
    subject: bytes  # a name, the start of names, or a tag's digest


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
        self.clustered = clustered
        self._reserved = self.prefix + _bytes(_RESERVED)
        self._keys = self.prefix + _bytes(_KEY)
        self._leases = self._reserved + b"load{}"
        self.signals = self._reserved + b"signal"
        self.tag_indexes = [b"%stags:%x" % (self._reserved, n) for n in range(_TAG_INDEX_PARTS)]
        # One hash tag, so that one script can use them all.
        self.governor = self._reserved + b"{governor}lease"
        self.reports = self._reserved + b"{governor}reports"
        self.backlog = self._reserved + b"{governor}backlog"
        self.lru_ratio = self._reserved + b"{governor}lru"

    def entry(self, key: Hashable) -> bytes:
        if isinstance(key, str) and not key.startswith(_RESERVED):
            if key.isascii():
                return self.prefix + key.encode()
            with contextlib.suppress(UnicodeEncodeError):
                if _text(data := _bytes(key)) == key:  # some lone surrogates do not come back
                    return self.prefix + data
        if isinstance(key, NamedKey):
            return self._keys + _bytes(key.spelling)
        if isinstance(key, tuple) and (account := account_of(key)) is not None:
            start, spelling = self.function(account.name), spell(key[1:], _SPAWNED_MAIN)
        else:
            start, spelling = self._keys, spell(key)
        if len(spelling) > _LONGEST_SPELLING:
            spelling = "#" + hashlib.sha256(spelling.encode()).hexdigest()
        return start + _bytes(spelling)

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

    def function(self, name: str) -> bytes:
        """How the names of a memoized function's entries start."""
        data = name.encode(errors="surrogatepass")
        return b"%s@%s:" % (self._keys, urllib.parse.quote(data, safe="@<>").encode())

    def starting(self, start: str) -> bytes:
        """How the names of the string keys with this start begin."""
        return self.prefix + _bytes(start)

    def lease(self, name: bytes) -> bytes:
        """The lease on computing an entry."""
        if self.clustered:
            return self._beside(name, b"load")
        return self._leases + name[len(self.prefix) :]

    def failure(self, name: bytes) -> bytes:
        """Set for a moment when a load of this entry has ended with nothing to store."""
        return self._beside(name, b"failed")

    def tag_index(self, tag: bytes) -> bytes:
        """The part of the index that has the tag with this digest."""
        return self.tag_indexes[tag[0] % _TAG_INDEX_PARTS]

    def slot(self, name: bytes) -> int:
        return key_slot(name) if self.clustered else 0

    def signal(self, signal: Signal, slot: int) -> bytes:
        """A key that is set and removed only so that every listener to this slot hears its name."""
        return b"%s{%s}%s%s" % (self.signals, self._hash_tag(slot), *signal)

    def signal_in(self, name: bytes) -> Signal:
        text = name[len(self.signals) :].partition(b"}")[2]
        return Signal(text[:1], text[1:])

    def entry_pattern(self, start: bytes = b"") -> bytes:
        return _escape(start or self.prefix) + b"*"

    def lease_pattern(self, start: bytes) -> bytes:
        return b"%sload{*}%s*" % (_escape(self._reserved), _escape(start[len(self.prefix) :]))

    def _beside(self, name: bytes, kind: bytes) -> bytes:
        """A name in the entry's own cluster slot, so that one script can use both."""
        tag = self._hash_tag(key_slot(name)) if self.clustered else b""
        return b"%s%s{%s}%s" % (self._reserved, kind, tag, name[len(self.prefix) :])

    def _hash_tag(self, slot: int) -> bytes:
        return _slot_tags()[slot] if self.clustered else b""


def tag_digest(tag: str) -> bytes:
    return hashlib.sha256(tag.encode(errors="surrogatepass")).digest()[:TAG_BYTES]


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


def spell(key: object, main: str = "__main__") -> str:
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
        case complex():
            return f"complex{spell((key.real, key.imag))}" if key.imag else spell(key.real)
        case range():
            return f"range{spell((key.start, key.stop, key.step))}"
        case tuple():
            return "(" + "".join(spell(item, main) + "," for item in key) + ")"
        case frozenset():
            return "frozenset(" + ",".join(sorted(spell(item, main) for item in key)) + ")"
        case type():
            module = "__main__" if key.__module__ == main else key.__module__
            return f"<{f'{module}.{key.__qualname__}'!a}>"
        case enum.Enum():
            return spell(type(key), main) + spell((key.name,))
        case datetime.datetime() if key.utcoffset() is not None:
            return f"datetime({key.astimezone(datetime.UTC).isoformat()})"
        case datetime.datetime():
            return f"datetime({key.isoformat()})"
        case datetime.date() | datetime.time() | datetime.timedelta() | UUID() | PurePath():
            return type(key).__name__ + spell((str(key),))
        case _ if dataclasses.is_dataclass(key) and type(key).__eq__ is not object.__eq__:
            fields = (getattr(key, f.name) for f in dataclasses.fields(key) if f.compare)
            return spell(type(key), main) + spell(tuple(fields), main)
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
