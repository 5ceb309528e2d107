"""The common and combined logs of Apache, nginx, varnishncsa and Traefik.

Fields may come before the time, between it and the request, and after the user agent. They are
searched for a latency, a host and a cache status. The largest logs have this format, so plain
lines take a shorter path.
"""

import functools
import re
from collections.abc import Callable, Sequence

from wcache_predictor._logs.fields.http import cache_outcome, host_prefix, http_rows, split_request
from wcache_predictor._logs.fields.times import Clock
from wcache_predictor._logs.fields.values import PER_SECOND, parse_size, unescape_text
from wcache_predictor._logs.rows import (
    READ,
    UNKNOWN,
    Context,
    Parser,
    Row,
    WrongFormatError,
    thinned,
)
from wcache_predictor._logs.unnamed.latency import Latency, find_latency, is_surely_latency
from wcache_predictor._logs.unnamed.places import Column, Zones, find_columns, split_at_spaces
from wcache_predictor._logs.unnamed.sizes import is_bare_count, is_likelier_size
from wcache_predictor._logs.unnamed.survey import find_cache_status, find_host, with_spoken_labels
from wcache_predictor._logs.unnamed.words import find_word, usual_width

_QUOTED = r'[^"]*+(?:(?<=[^\\]\\)"[^"]*+)*+'  # a quote after one backslash does not end it
_LINE = re.compile(
    rf"""\[(?P<time>\d[^\][]{{15,40}}+)\]\ ++(?P<between>(?:(?:[^\s"]++|"[^"\s]*+")\ ++){{0,3}}?)
    "(?P<request>(?![^"\s]*+"\ ++[^"]*+"[A-Z]+\ /){_QUOTED}|.{{0,8192}}?\ HTTP/[\d.]+)"
    \ ++(?P<status>\d{{3}}|-|0)\ ++(?P<size>\d++|-)(?!\S)
    (?:\ ++(?:"{_QUOTED}"|-)\ ++"{_QUOTED}(?:"|$))?(?P<after>.*)""",
    re.VERBOSE,
)
# Most lines: a GET whose target is its own key, an ordinary status and no escapes.
_PLAIN_LINE = re.compile(
    r'[^[]*+\[([^]]{26})\] "GET (/[!$-\[\]-~]*+)(?<!\?) HTTP/[^"]*+" '
    r"(?:(?:20[046]|301|404) (\d{1,12}+)|304 [-\d]\d*+)"
    r'(?: "[^"]*+(?<!\\)" "[^"]*+(?<!\\)"|(?=$| [^ "-]))(.*)',
    re.ASCII | re.DOTALL,  # both only save time
)
_BEFORE, _BETWEEN, _AFTER = range(3)
_Reading = tuple[str, int, float]  # the host, the kind of row and its cost
_LATE_LATENCY = re.compile(r' (?:rt=|request_time=)?"?(\d{1,6}\.\d{3,}+)"?$')
_MOST_DIGITS = 12  # of a latency that needs no check
_MOST_SURVEYED = 300  # lines


def make_parser(sample: Sequence[str], context: Context) -> Parser:
    search, match_plain = _LINE.search, _PLAIN_LINE.match
    matches = list(filter(None, map(search, thinned(sample))))
    if len(matches) * 2 < _MOST_SURVEYED:
        matches = list(filter(None, map(search, sample)))
    if not matches:
        raise WrongFormatError('none of its first lines has [time] "request" status size')
    parse_time = Clock(context, [match["time"] for match in matches]).parse
    extras = _Extras(matches[:: 1 + len(matches) // _MOST_SURVEYED], context)
    read_tail, host_before = extras.read_tail, extras.host_before

    def parse_any(line: str) -> Sequence[Row]:
        match = search(line)
        if not match:
            raise ValueError('no [time] "request" status size')
        time, between, request, status, size, after = match.groups()
        method, target = split_request(request)
        host, kind, cost = extras.read((line[: match.start()], between, after))
        if extras.size:
            size = extras.size.read(after)
        code = 0 if status == "-" else int(status)
        target = unescape_text(target)
        return http_rows(
            context, parse_time(time), method, host, target, code, parse_size(size), cost, kind
        )

    def parse(line: str) -> Sequence[Row]:
        plain = match_plain(line)
        if not plain:
            return parse_any(line)
        time, key, size, after = plain.groups()
        host, kind, cost = read_tail(after)
        if host or host_before:
            key = (host_before(line) if host_before else host) + key
        if size is None:
            return ((kind, parse_time(time), key, UNKNOWN, UNKNOWN, UNKNOWN),)
        return ((kind, parse_time(time), key, float(size), cost, UNKNOWN),)

    return parse if extras.suit_the_short_path else parse_any


def _displaced_size(
    columns: Sequence[Column], matches: Sequence[re.Match[str]], offset: int, context: Context
) -> Column | None:
    """The next field, in layouts that put the request's size where the response's belongs."""
    column = next((each for each in columns if each.number == offset + 1), None)
    if not column or matches[0].start("after") != matches[0].end("size"):
        return None
    targets = [match["request"] if match["status"] == "200" else "" for match in matches]
    usual = [match["size"] for match in matches]
    if not (is_bare_count(column, context) and is_likelier_size(column.values, usual, targets)):
        return None
    context.note(f"took the size from {column}, not the one before; --log-format corrects that")
    return column


class _Extras:
    """What the fields outside the common format say: the host, the kind of row and its cost."""

    def __init__(self, matches: Sequence[re.Match[str]], context: Context) -> None:
        self._context = context
        if context.options.columns.keys() - {"cost", "host"}:
            context.note(
                "a combined log has no named columns; --log-format says what its fields are"
            )
        lines = [
            (match.string[: match.start()], match["between"], match["after"]) for match in matches
        ]
        first = max(matches, key=lambda match: bool(match["after"].strip()))
        starts = (0, first.start("between"), first.start("after"))
        offsets = [len(split_at_spaces(first.string[:start])) for start in starts]
        columns = with_spoken_labels(find_columns(lines, offsets, split_at_spaces))
        self.size = _displaced_size(columns, matches, offsets[_AFTER], context)
        sizes = self.size.values if self.size else [match["size"] for match in matches]
        # Numbers before the time are mostly a syslog's, unless they stand right beside it.
        measured = [
            each
            for each in columns
            if each is not self.size
            and (
                each.zone != _BEFORE
                or each.number > offsets[_BETWEEN] - 3
                or each.label
                or is_surely_latency(each)
            )
        ]
        latency = find_latency(measured, sizes, context, whole="us")
        self._latency = latency.reader()
        if not latency.columns and not context.options.cost_column:
            self._latency = self._late_latency
        self._cache = find_cache_status([each for each in columns if each.zone != _BEFORE])
        self._host = host = find_host(columns, context, anchor=offsets[_BETWEEN])
        if host:
            context.note(f"took the host from field {host.number}; --host-column none merges hosts")

        used = [self._cache, *(column for column, _ in latency.columns)]
        self.suit_the_short_path = (
            all(each.zone == _AFTER for each in used if each)
            and not (host and host.zone == _BETWEEN)
            and not self.size
        )
        tails = [line[_AFTER] for line in lines]
        # Many lines share their tails, so those are mostly looked up.
        self.read_tail = functools.lru_cache(4096)(self._tail_reader(tails, latency))
        self.host_before: Callable[[str], str] | None = None
        if host and host.zone == _BEFORE:
            self.host_before = self._head_reader(host)

    def read(self, zones: Zones) -> _Reading:
        host = self._name(self._host, zones) if self._host and zones[self._host.zone] else ""
        if not self._cache:
            return host, READ, self._latency(zones)
        kind, was_paid = cache_outcome(self._cache.read(zones[self._cache.zone]))
        return host, kind, self._latency(zones) if was_paid else UNKNOWN

    def _tail_reader(self, tails: Sequence[str], latency: Latency) -> Callable[[str], _Reading]:
        """`read` for plain lines. One with the usual number of words needs no search."""

        def search(tail: str) -> _Reading:
            return self.read(("", "", tail))

        if not self.suit_the_short_path or not latency.columns:
            return search
        width = usual_width(tails)
        column, per_second = latency.columns[0]
        others = [each for each in (self._host, self._cache) if each and each.zone == _AFTER]
        words = [word for each in (column, *others) if (word := find_word(each, tails, width))]
        if len(words) <= len(others):
            return search
        (place, cut), first, last = words[0], words[-len(others)].place, words[-1].place
        known: dict[tuple[str, str], tuple[str, int]] = {}  # by the other words, after a miss

        def read(tail: str) -> _Reading:
            parts = tail.split()
            text = parts[place][cut] if len(parts) == width else ""
            if len(text) > _MOST_DIGITS or not text.replace(".", "", 1).isdecimal():
                return search(tail)
            if not others:
                return "", READ, float(text) / per_second
            if found := known.get(key := (parts[first], parts[last])):
                return found[0], found[1], float(text) / per_second
            reading = search(tail)
            if reading[2] >= 0:
                known[key] = reading[:2]
            return reading

        return read

    def _head_reader(self, host: Column) -> Callable[[str], str]:
        """Finds the host in a whole line."""
        name = functools.lru_cache(4096)(lambda head: self._name(host, (head,)))
        end = " " if host.index == 0 and not host.label else "["
        return lambda line: name(line.partition(end)[0] or line.partition("[")[0])

    def _name(self, host: Column, zones: Zones) -> str:
        return host_prefix(self._context, host.read(zones[host.zone]))

    def _late_latency(self, zones: Zones) -> float:
        """The server's format may gain a latency after the lines that were surveyed."""
        match = _LATE_LATENCY.search(zones[_AFTER]) if zones[_AFTER] else None
        return (
            float(match[1]) / PER_SECOND[self._context.options.latency_unit or "s"]
            if match
            else UNKNOWN
        )
