"""Header fields and their common value types (RFC 9110 section 5)."""

import re
from collections.abc import Container
from datetime import UTC, datetime
from email.utils import formatdate

Headers = list[tuple[bytes, bytes]]  # names in lower case

_LONGEST_DELTA = 2**31
_MEMBER = re.compile(rb'(?:[^,"]|"(?:[^"\\]|\\.)*"?)+')
_MONTHS = b"jan feb mar apr may jun jul aug sep oct nov dec".split()
_TIME = rb"(?P<hour>\d\d):(?P<minute>\d\d):(?P<second>\d\d)"
_DATE_FORMS = [
    re.compile(form % _TIME)
    for form in (
        rb"[a-z]{3}, (?P<day>\d\d) (?P<month>[a-z]{3}) (?P<year>\d{4}) %b gmt",
        rb"[a-z]{6,9}, (?P<day>\d\d)-(?P<month>[a-z]{3})-(?P<year>\d\d) %b gmt",
        rb"[a-z]{3} (?P<month>[a-z]{3}) (?P<day>[ \d]\d) %b (?P<year>\d{4})",
    )
]


def field(headers: Headers, name: bytes) -> bytes | None:
    """Return a field's lines joined into one value, or None if it is absent."""
    values = [value for line_name, value in headers if line_name == name]
    return b", ".join(values) if values else None


def has_any(headers: Headers, names: Container[bytes]) -> bool:
    return any(name in names for name, _ in headers)


def without(headers: Headers, names: Container[bytes]) -> Headers:
    return [line for line in headers if line[0] not in names]


def members(value: bytes | None) -> list[bytes]:
    """Split a list at the commas outside quotes, dropping empty members."""
    return [member for found in _MEMBER.findall(value or b"") if (member := found.strip())]


def serialize(headers: Headers) -> bytes:
    return b"".join([b"%b: %b\r\n" % line for line in headers])


def content_length(headers: Headers) -> int | None:
    value = field(headers, b"content-length")
    return int(value) if value and value.isdigit() else None


def is_event_stream(headers: Headers) -> bool:
    return (field(headers, b"content-type") or b"").lower().startswith(b"text/event-stream")


def delta_seconds(value: bytes | None) -> int | None:
    """Parse a count of seconds, which saturates (RFC 9111 section 1.2.2)."""
    if not value or not value.isdigit():
        return None
    return min(int(value.lstrip(b"0")[:11] or b"0"), _LONGEST_DELTA)


def date_field(headers: Headers, name: bytes) -> float | None:
    """Parse any of the three forms of date, or return None (section 5.6.7)."""
    value = (field(headers, name) or b"").lower()
    found = next(filter(None, (form.fullmatch(value) for form in _DATE_FORMS)), None)
    if found is None:
        return None
    year = int(found["year"])
    if len(found["year"]) == 2:
        year += 2000 if year < 70 else 1900
    day, hour, minute, second = map(int, found.group("day", "hour", "minute", "second"))
    try:
        month = _MONTHS.index(found["month"]) + 1
        return datetime(year, month, day, hour, minute, min(second, 59), tzinfo=UTC).timestamp()
    except ValueError:
        return None


def format_date(moment: float) -> bytes:
    return formatdate(moment, usegmt=True).encode()
