"""Gives named fields their roles, and turns their values into rows."""

import re
from collections.abc import Mapping, Sequence

from wcache_predictor._logs.fields import synonyms
from wcache_predictor._logs.fields.synonyms import plain_name
from wcache_predictor._logs.fields.times import Clock
from wcache_predictor._logs.fields.values import (
    BLANKS,
    PER_SECOND,
    assume_unit,
    parse_latency,
    parse_size,
    served_from_cache,
)
from wcache_predictor._logs.rows import (
    DELETE,
    READ,
    UNKNOWN,
    Context,
    NearMissError,
    Row,
    http_rows,
    split_request,
)

DELETE_MARK = "delete"  # in place of a size
MAX_REPEATS = 100_000

Samples = Mapping[str, Sequence[str]]  # the first values of each field

_STATUS = re.compile(r"(\d{1,3})(?:\.\d+| [A-Za-z ]+)?")


def find_roles(names: Sequence[str], named: Mapping[str, str]) -> dict[str, list[int]]:
    """Return the positions that could fill each role, best first. `named` overrides synonyms."""
    positions: dict[str, int] = {}
    for depth in range(3):  # "http.request.method" also answers to "request.method" and "method"
        for position, name in enumerate(names):
            positions.setdefault(plain_name(name.split(".", depth)[-1]), position)
    roles: dict[str, list[int]] = {}
    for role, name in named.items():
        if name in names or plain_name(name) in positions:
            roles[role] = [names.index(name) if name in names else positions[plain_name(name)]]
        else:
            roles[role] = []

    def claim(role: str, candidates: list[str]) -> None:
        taken = {found[0] for found in roles.values() if found}
        matches = (positions[name] for name in candidates if name in positions)
        roles.setdefault(role, [position for position in matches if position not in taken])

    for role, candidates in synonyms.ROLES.items():
        claim(role, candidates)
    keys, urls = synonyms.KEYS, synonyms.URLS
    claim("key", (urls + keys if roles["method"] else keys + urls) + synonyms.LOOSE_KEYS)
    return {role: found for role, found in roles.items() if found}


class Layout:
    """The meaning of one list of field names."""

    def __init__(
        self, names: Sequence[str], samples: Samples, context: Context, *, utc: bool = False
    ) -> None:
        roles = find_roles(names, context.options.columns)
        if "key" not in roles:
            raise NearMissError(f"no key or URL among {list_names(names)}; see --key-column")
        self._names, self._samples = names, samples
        self._at = at = {role: found[0] for role, found in roles.items()}
        self._settle_by_values()
        plain = {role: plain_name(names[position]) for role, position in at.items()}
        self._is_http = "operation" not in at and (
            "method" in at or "status" in at or plain["key"] in synonyms.URLS
        )
        dates = self._sample("date" if "date" in at else "time")
        self._clock = Clock(context, dates, utc=utc)
        time_unit = synonyms.LATENCY_UNITS.get(plain.get("time", ""), "s")
        counts_from_zero = all(text.isdigit() and len(text) < 12 for text in dates)
        self._ticks = PER_SECOND[time_unit] if counts_from_zero else 1.0
        self._size_unit = synonyms.SIZE_UNITS.get(plain.get("size", ""), 1)
        # An upstream's time is blank when there was none, and the request's time stands in.
        wanted = 2 if plain.get("cost", "").startswith(("upstream", "origin")) else 1
        self._latencies = [
            (position, PER_SECOND[self._latency_unit(names[position], context)])
            for position in roles.get("cost", [])[:wanted]
        ]

    def describe(self) -> str:
        roles = [role for role in ("time", "key", "size", "cost", "end") if role in self._at]
        return ", ".join(f"{role} from {self._names[self._at[role]]!r}" for role in roles)

    def rows(self, values: Sequence[str]) -> Sequence[Row]:
        at = self._at
        key = values[at["key"]]
        if not key and "status" not in at:
            raise ValueError("the key is empty")
        time = self._time(values) if "time" in at else UNKNOWN
        size = UNKNOWN
        if "size" in at:
            if values[at["size"]] == DELETE_MARK:
                return ((DELETE, time, key, UNKNOWN, UNKNOWN),)
            size = parse_size(values[at["size"]], self._size_unit)
        cost = self._cost(values, time)
        if self._is_http:
            return self._http_rows(values, time, key, size, cost)
        if "operation" not in at:
            return ((READ, time, key, size, cost),)
        kind = synonyms.OPERATIONS.get(values[at["operation"]].strip().lower().replace("_", ""))
        if kind is None:
            return ()
        repeats = int(values[at["repeats"]] or 1) if "repeats" in at and kind == READ else 1
        if repeats > MAX_REPEATS:
            raise ValueError(f"a row may repeat {MAX_REPEATS:,} times at most")
        # A miss is logged with size 0, and the latency of a write is no miss cost.
        return ((kind, time, key, size or UNKNOWN, cost if kind == READ else UNKNOWN),) * repeats

    def _http_rows(
        self, values: Sequence[str], time: float, target: str, size: float, cost: float
    ) -> Sequence[Row]:
        at = self._at
        method = "GET"
        if " " in target and not target.startswith(("/", "http")):
            method, target = split_request(target)
        if "method" in at:
            method = values[at["method"]].strip()
        if "query" in at and "?" not in target and values[at["query"]] not in ("", "-"):
            target += "?" + values[at["query"]].removeprefix("?")
        status = _parse_status(values[at["status"]]) if "status" in at else 200
        return http_rows(time, method, target, status, size, cost)

    def _time(self, values: Sequence[str]) -> float:
        text = values[self._at["time"]]
        if "date" in self._at:
            text = f"{values[self._at['date']]} {text}"
        return self._clock.parse(text) / self._ticks

    def _cost(self, values: Sequence[str], time: float) -> float:
        if "cache" in self._at and served_from_cache(values[self._at["cache"]]):
            return UNKNOWN
        for position, per_second in self._latencies:
            if (cost := parse_latency(values[position], per_second)) >= 0:
                return cost
        if "end" in self._at and (end := self._clock.parse(values[self._at["end"]])) >= time:
            return round(end - time, 6)
        return UNKNOWN

    def _sample(self, role: str) -> list[str]:
        values = self._samples.get(self._names[self._at[role]], ()) if role in self._at else ()
        return [text.strip().lower() for text in values if text.strip().lower() not in BLANKS]

    def _settle_by_values(self) -> None:
        """Some names mean different things in different logs."""
        at = self._at
        statuses = self._sample("status")
        if statuses and not any(_STATUS.match(text) for text in statuses):
            at.setdefault("cache", at.pop("status"))  # "hit" and "miss"
        if {"set", "read", "write", "del"} & set(self._sample("method")):
            at["operation"] = at.pop("method")
        elif "method" in at or not any(
            plain_name(text) in synonyms.OPERATIONS for text in self._sample("operation") or ["get"]
        ):
            at.pop("operation", None)
        if not all(re.match(r"\d\d?:\d\d", text) for text in self._sample("time")[:1]):
            at.pop("date", None)  # the time has its own
        if any(text.isdigit() and int(text[:9]) > 1 for text in self._sample("cache")):
            del at["cache"]  # a count or a name

    def _latency_unit(self, name: str, context: Context) -> str:
        if context.options.latency_unit:
            return context.options.latency_unit
        plain = plain_name(name.rpartition(".")[2])
        fields = {plain_name(part) for field in self._names for part in field.split(".")}
        for latency, unit, markers in synonyms.DIALECTS:
            if plain == latency and fields.intersection(markers):
                return unit
        samples = self._samples.get(name, ())
        last_word = re.split(r"[\W_]+|(?<=[a-z])(?=[A-Z])", name.rstrip(")] "))[-1].lower()
        if last_word in PER_SECOND:
            return last_word
        # nginx always logs decimals, so a whole `request_time` comes from something else.
        borrowed = plain == "requesttime" and samples and all(map(str.isdigit, samples))
        if plain in synonyms.LATENCY_UNITS and not borrowed:
            return synonyms.LATENCY_UNITS[plain]
        return assume_unit(repr(name), samples, context)


def require_named_columns(names: Sequence[str], context: Context) -> None:
    found = find_roles(names, context.options.columns)
    for role, name in context.options.columns.items():
        if role not in found:
            raise NearMissError(f"--{role}-column: no column {name!r} among {list_names(names)}")


def list_names(names: Sequence[str]) -> str:
    return ", ".join(repr(name[:40]) for name in names[:30])


def _parse_status(text: str) -> int:
    if text.isdecimal():
        return int(text)
    if text.strip().lower() in BLANKS or text == "-1":
        return 0
    if match := _STATUS.fullmatch(text.strip()):
        return int(match[1])
    raise ValueError(f"{text[:40]!r} is not an HTTP status")
