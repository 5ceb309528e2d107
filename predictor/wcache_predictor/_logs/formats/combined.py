"""The common and combined logs of Apache, nginx, varnishncsa and Traefik.

Anything may come before the time. What follows the user agent is searched for a latency and a
cache status. The largest logs have this format, so plain lines take a shorter path.
"""

import functools
import re
from collections.abc import Callable, Sequence

from wcache_predictor._logs.fields.times import Clock
from wcache_predictor._logs.fields.values import (
    PER_SECOND,
    assume_unit,
    parse_latency,
    parse_size,
    unescape_text,
)
from wcache_predictor._logs.rows import (
    READ,
    UNKNOWN,
    Context,
    Parser,
    Row,
    http_rows,
    split_request,
)

_QUOTED = r'[^"]*+(?:(?<=[^\\]\\)"[^"]*+)*+'  # a quote after one backslash does not end it
_LINE = re.compile(
    rf"""\[(\d[^\][]{{15,40}}+)\]\ ++(?:(?:[^\s"]++|"[^"\s]*+")\ ++){{0,3}}?
    "({_QUOTED}|.{{0,8192}}?\ HTTP/[\d.]+)"\ ++(\d{{3}}|-|0)\ ++(\d++|-)(?!\S)
    (?:\ ++(?:"{_QUOTED}"|-)\ ++"{_QUOTED}(?:"|$))?(.*)""",
    re.VERBOSE,
)
# Most lines: a GET whose target is its own key, an ordinary status and no escapes.
_PLAIN_LINE = re.compile(
    r'[^[]*+\[([^]]{26})\] "GET (/[!$-\[\]-~]*+)(?<!\?) HTTP/[^"]*+" '
    r"(?:(?:20\d|30[127]|404) (\d{1,12}+)|304 [-\d]\d*+)"
    r'(?: "[^"]*+(?<!\\)" "[^"]*+(?<!\\)"|(?=$| [^ "-]))(.*)',
    re.ASCII | re.DOTALL,  # both only save time
)

_NUMBER = r"\d{1,7}\.\d++"
_LIST = rf"(?:{_NUMBER}|-(?=,| :))(?:(?:, | : )(?:{_NUMBER}|-))*+"
_WITH_UNIT = r"\d++(?:\.\d++)?[mun\u00b5]?s\b"
_UPSTREAM = re.compile(rf'\b(?:urt|upstream_(?:response_)?time)[=:] ?"?({_LIST})')
_DECIMAL = re.compile(r' ["\[]?(\d{1,6}\.\d{3,}+)(?![^\s"\],])', re.ASCII)
# The ways to log a latency, most certain first.
_LATENCIES = [
    re.compile(rf'\b(?:rt|request_time)[=:] ?"?({_NUMBER})'),
    _UPSTREAM,
    re.compile(rf'[ =]"?({_WITH_UNIT})(?![^\s"])'),  # Traefik
    re.compile(r'\b(?:rt|duration|latency|(?:\w{0,9}_)?time)[=:] ?"?(\d++(?:\.\d++)?)(?![^\s"])'),
    _DECIMAL,  # $request_time
    re.compile(r' "?(\d{1,4}\.\d\d?)"?\s*$'),
    re.compile(r'(?: "?| \**\d+/)(\d{1,10})["*]*(?:\s+"?[A-Za-z]+"?)?\s*$'),  # %D, or %T/%D
]
_HIT = re.compile(r"(?:HIT|STALE|UPDATING|REVALIDATED|UNMODIFIED|hit(?<![\w./-]hit))(?![\w./-])")


def make_parser(sample: Sequence[str], context: Context) -> Parser:
    if context.options.columns:
        context.note("a combined log has no named columns; --log-format says what its fields are")
    search = _LINE.search
    parse_time = Clock(context).parse
    latency = _latency_reader([match for line in sample if (match := search(line))], context)

    match_plain = _PLAIN_LINE.match

    def parse(line: str) -> Sequence[Row]:
        if plain := match_plain(line):
            time, key, size, extras = plain.groups()
            if size is None:
                return ((READ, parse_time(time), key, UNKNOWN, UNKNOWN),)
            return ((READ, parse_time(time), key, float(size), latency(extras)),)
        match = search(line)
        if not match:
            raise ValueError('no [time] "request" status size')
        time, request, status, size, extras = match.groups()
        method, target = split_request(request)
        return http_rows(
            parse_time(time),
            method,
            unescape_text(target),
            0 if status == "-" else int(status),
            parse_size(size),
            latency(extras),
        )

    return parse


def _latency_reader(sample: list[re.Match[str]], context: Context) -> Callable[[str], float]:
    extras = [match[5] for match in sample if match[5].strip()]
    candidates = _LATENCIES[:-1] if _ends_in_byte_counts(sample) else _LATENCIES
    pattern, unit = _DECIMAL, context.options.latency_unit or "s"  # in case one turns up later
    for candidate in candidates:
        values = [match[1] for text in extras if (match := candidate.search(text))]
        if len(values) > len(extras) / 10:
            pattern = candidate
            if candidate not in _LATENCIES[:3]:
                field = f"the trailing {'decimal' if '.' in values[0] else 'whole'} number"
                unit = assume_unit(field, values, context, whole="us")
            break
    per_second = PER_SECOND[unit]
    has_upstream = any(map(_UPSTREAM.search, extras))

    @functools.lru_cache(4096)
    def latency(text: str) -> float:
        match = (has_upstream and _UPSTREAM.search(text)) or pattern.search(text)
        if not match or _HIT.search(text):
            return UNKNOWN
        return parse_latency(match[1], per_second)

    return latency


def _ends_in_byte_counts(sample: list[re.Match[str]]) -> bool:
    """Apache's combinedio ends in `%I %O`, and %O is the size plus the response headers."""
    for match in sample:
        counts = re.fullmatch(r" \d+ (\d{1,15})\s*", match[5])
        if not counts or not 0 <= int(counts[1]) - float(match[4].strip("-") or 0) < 16384:
            return False
    return True
