"""One JSON object per line: nginx, Caddy, Traefik, Cloudflare, the wcache proxy and others.

Whatever precedes the object, such as a Docker Compose or Kubernetes prefix, is ignored.
"""

import contextlib
import functools
import json
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from wcache_predictor._logs.fields.layout import (
    Layout,
    find_roles,
    list_names,
    require_named_columns,
)
from wcache_predictor._logs.fields.synonyms import LOOSE_KEYS
from wcache_predictor._logs.fields.values import unescape_text
from wcache_predictor._logs.rows import Context, NearMissError, Parser, Row, WrongFormatError

_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str, strict=False)
_MAX_DEPTH = 4
_START = re.compile(r'\{\s*"')
_NGINX_ESCAPES = re.compile(r"\\\\|(?:\\x[0-9A-Fa-f]{2})+")
_NGINX_BLANK = re.compile(r'(?<=":) *+-? *+(?=,\s*"|\})')
_CACHE_HEADERS = ("x-cache", "cache-status", "x-cache-status", "cf-cache-status")


def make_parser(sample: Sequence[str], context: Context) -> Parser:
    if sample[0].lstrip().startswith(("[{", "[ {")) or sample[0].strip() in ("[", "{"):
        raise NearMissError("JSON must have one object per line; `jq -c '.[]'` makes that")
    samples: dict[str, list[str]] = {}
    shapes: Counter[tuple[str, ...]] = Counter()
    for line in sample:
        with contextlib.suppress(ValueError):
            fields = _fields(line)
            shapes[tuple(fields)] += 1
            for name, value in fields.items():
                samples.setdefault(name, []).append(value)
    if not shapes or not any(line.rstrip().endswith("}") for line in sample):
        raise WrongFormatError("no line is a JSON object")
    require_named_columns(list(samples), context)
    usual = _usual_request(shapes, context)
    if usual is None and not {"msg", "message"} & samples.keys():
        raise NearMissError(f"no key or URL among {list_names(list(samples))}; see --key-column")

    commonest = next(
        (names for names, _ in shapes.most_common() if _signature(names, context) == usual), None
    )

    @functools.lru_cache(1024)
    def layout_of(names: tuple[str, ...]) -> Layout | None:
        signature = _signature(names, context)
        if signature is None or (signature != usual and signature[0] < 2):
            return None
        layout = Layout(names, samples, context)
        if names == commonest:
            context.note(f"took {layout.describe()}")
        return layout

    def parse(line: str) -> Sequence[Row]:
        fields = _fields(line)
        # Caddy's error and debug loggers repeat the request.
        if fields.get("logger", "").startswith(("http.log.error", "http.handlers")):
            return ()
        layout = layout_of(tuple(fields))
        return layout.rows(list(fields.values())) if layout else ()

    return parse


def _signature(names: tuple[str, ...], context: Context) -> tuple[int, str] | None:
    """How many of method and status an object has, and the name of its key."""
    roles = find_roles(names, context.options.columns)
    if "key" not in roles:
        return None
    http_fields, key = ("method" in roles) + ("status" in roles), names[roles["key"][0]]
    is_message = "level" in names and not http_fields and key in ("path", *LOOSE_KEYS)
    return None if is_message and not context.options.key_column else (http_fields, key)


def _usual_request(shapes: Counter[tuple[str, ...]], context: Context) -> tuple[int, str] | None:
    """Messages also have fields like `path` or `id`, so objects that look like HTTP come first."""
    counts: Counter[tuple[int, str]] = Counter()
    for names, count in shapes.items():
        signature = _signature(names, context)
        if signature:
            counts[signature] += count
    return max(counts, key=lambda each: (each[0] > 0, counts[each]), default=None)


def _fields(line: str) -> dict[str, str]:
    start = _START.search(line)
    if not start:
        raise ValueError("no JSON object")
    try:
        try:
            record = _DECODER.raw_decode(line, start.start())[0]
        except ValueError:
            record = _DECODER.raw_decode(_mend_nginx(line[start.start() :]))[0]
    except (ValueError, RecursionError):
        raise ValueError("the JSON is damaged or cut off") from None
    fields: dict[str, str] = {}
    _flatten(record, "", fields)
    return fields


def _mend_nginx(text: str) -> str:
    """Without `escape=json` nginx writes \\xHH, and an unquoted variable may be blank."""
    text = _NGINX_ESCAPES.sub(lambda match: json.dumps(unescape_text(match[0]))[1:-1], text)
    return _NGINX_BLANK.sub("null", text)


def _flatten(record: dict[str, Any], prefix: str, fields: dict[str, str]) -> None:
    for name, value in record.items():
        if isinstance(value, str):
            fields[prefix + name] = value
        elif not isinstance(value, dict):
            fields[prefix + name] = _text(value)
        elif name.lower().endswith("headers"):
            # Clients choose header names, so they must not pass for fields.
            statuses = (text for header, text in value.items() if header.lower() in _CACHE_HEADERS)
            role = "x-cache" if "resp" in prefix + name else "ignored"
            fields[f"{prefix}{name}.{role}"] = _text(next(statuses, None))
        elif prefix.count(".") < _MAX_DEPTH:
            _flatten(value, f"{prefix}{name}.", fields)


def _text(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(item for item in value if isinstance(item, str))
    return "" if value is None else str(value)
