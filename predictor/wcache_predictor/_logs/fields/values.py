"""Sizes, latencies and escaped text, as logs spell them."""

import functools
import re
import statistics
from collections.abc import Iterable

from wcache_predictor._logs.rows import UNKNOWN, Context

BLANKS = frozenset({"", "-", "--", "null", "none", "nil", "nan", "n/a", "na", "#n/a", "\\n"})

PER_SECOND = {
    spelling: per_second
    for per_second, spellings in {
        1.0: "s sec secs second seconds",
        1e3: "ms msec msecs millis milliseconds",
        1e6: "us \u00b5s \u03bcs usec usecs micros microseconds",
        1e9: "ns nsec nanos nanoseconds",
    }.items()
    for spelling in spellings.split()
}
BYTES = {"": 1, "b": 1, "bytes": 1} | {
    f"{prefix}{suffix}": base**power
    for power, prefix in enumerate("kmg", 1)
    for suffix, base in (("b", 1000), ("ib", 1024))
}

_UNIT_NAMES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds"}
_LARGEST = 2.0**50
_QUANTITY = re.compile(r"(\d++(?:\.\d++)?) ?([^\W\d]*)")
_THOUSANDS = re.compile(r"(?<=\d)[,' \u00a0\u202f\u2019](?=\d{3}(?!\d))")
_CLOCK = re.compile(r"(\d+):(\d\d):(\d\d(?:\.\d+)?)|(?:(\d+)h)?(\d+)m([\d.]+)s")
_ATTEMPTS = re.compile(r", | : |(?<=\.\d{3}),")
_FROM_CACHE = re.compile(
    r"(?:\b|_|refresh|shield)hit(?![a-z])|\b(?:stale|updating|revalidated|coalesced)\b"
    r"|_unmodified|_fail_old|<cache>|^(?:true|yes|1)$"
)
_ESCAPE = re.compile(rb"\\(?:x([0-9A-Fa-f]{2})|(.))", re.DOTALL)
_CONTROLS = {b"n": b"\n", b"r": b"\r", b"t": b"\t", b"a": b"\a", b"b": b"\b", b"v": b"\v"}


def parse_size(text: str, unit: int = 1) -> float:
    try:
        size = float(text) * unit
    except ValueError:
        text = text.strip().lower()
        if text in BLANKS:
            return UNKNOWN
        match = _QUANTITY.fullmatch(_THOUSANDS.sub("", text))
        if not match or match[2] not in BYTES:
            raise ValueError(f"{text[:40]!r} is not a size") from None
        size = float(match[1]) * (BYTES[match[2]] if match[2] else unit)
    if size > _LARGEST:
        raise ValueError(f"the size {text[:40]} is too large")
    return size if size >= 0 else UNKNOWN


def parse_latency(text: str, per_second: float) -> float:
    """Return seconds. Servers log a negative latency for a step that never finished."""
    try:
        seconds = float(text) / per_second
    except ValueError:
        seconds = _spelled_latency(text.strip().lower(), per_second)
    if seconds > _LARGEST:
        raise ValueError(f"the latency {text[:40]} is too large")
    return seconds if seconds >= 0 else UNKNOWN


def _spelled_latency(text: str, per_second: float) -> float:
    if text in BLANKS:
        return UNKNOWN
    if len(attempts := _ATTEMPTS.split(text)) > 1:  # nginx lists each upstream that it tried
        known = [part for each in attempts if (part := parse_latency(each, per_second)) >= 0]
        return round(sum(known), 9) if known else UNKNOWN
    if match := _CLOCK.fullmatch(text):
        hours, minutes, seconds = match.groups()[:3] if match[1] else match.groups("0")[3:]
        return float(hours) * 3600 + float(minutes) * 60 + float(seconds)
    match = _QUANTITY.fullmatch(_THOUSANDS.sub("", text))
    if not match or (match[2] and match[2] not in PER_SECOND):
        raise ValueError(f"{text[:40]!r} is not a latency")
    return float(match[1]) / PER_SECOND.get(match[2], per_second)


def assume_unit(field: str, samples: Iterable[str], context: Context, whole: str = "ms") -> str:
    """Pick the unit of a latency that states none; `whole` is the one for whole numbers."""
    if context.options.latency_unit:
        return context.options.latency_unit
    if field not in context.assumed_units:
        numbers = [text for text in samples if text.replace(".", "", 1).isdecimal()]
        if not numbers and any(text[-1:] == "s" for text in samples):
            return "s"  # each value has its own unit
        fractions = any("." in text for text in numbers)
        in_seconds = not numbers or (fractions and statistics.median(map(float, numbers)) < 10)
        unit = context.assumed_units[field] = "s" if in_seconds else whole
        context.note(
            f"assumed that {field} is a latency in {_UNIT_NAMES[unit]}; "
            "--latency-unit s, ms, us or ns changes that"
        )
    return context.assumed_units[field]


@functools.lru_cache(256)
def served_from_cache(cache_status: str) -> bool:
    """True also after a revalidation: the origin did not make the body."""
    return bool(_FROM_CACHE.search(cache_status.strip().lower()))


def unescape(text: str) -> bytes:
    """Undo the backslash escapes of Apache, nginx and Redis."""

    def byte(match: re.Match[bytes]) -> bytes:
        return bytes([int(match[1], 16)]) if match[1] else _CONTROLS.get(match[2], match[2])

    return _ESCAPE.sub(byte, text.encode(errors="surrogatepass"))


def unescape_text(text: str) -> str:
    return unescape(text).decode(errors="surrogateescape") if "\\" in text else text
