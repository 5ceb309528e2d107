"""One JSON object per line: nginx, Caddy, Traefik, Cloudflare, Kong, Fastify and others.

Of what precedes the object, such as a syslog or Kubernetes prefix, only a time is used.
"""

import json
import re
from collections.abc import Sequence
from typing import Any

from wcache_predictor._logs.fields.synonyms import PREFIX_TIME
from wcache_predictor._logs.fields.times import TIMESTAMP
from wcache_predictor._logs.fields.values import unescape_text
from wcache_predictor._logs.formats.records import Record, read_records, records_parser
from wcache_predictor._logs.rows import Context, NearMissError, Parser, WrongFormatError

_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str, strict=False)
_MAX_DEPTH = 4
_SHORTEST_TIME = 14  # characters
_ONLY_TEXT = frozenset({str})
_START = re.compile(r'\{\s*"')
_NGINX_ESCAPES = re.compile(r"\\\\|(?:\\x[0-9A-Fa-f]{2})+")
_NGINX_BLANK = re.compile(r'(?<=":) *+-? *+(?=,\s*"|\})')
# Clients choose header names, so only these pass for fields.
_REQUEST_HEADERS = {"host": "host"}
_RESPONSE_HEADERS = {
    **dict.fromkeys(("x-cache", "cache-status", "x-cache-status", "cf-cache-status"), "x-cache"),
    **{name: name for name in ("cache-control", "set-cookie", "content-length")},
}


def make_parser(sample: Sequence[str], context: Context) -> Parser:
    if sample[0].lstrip().startswith(("[{", "[ {")) or sample[0].strip() in ("[", "{"):
        raise NearMissError("JSON must have one object per line; `jq -c '.[]'` makes that")
    has_objects = any(line.rstrip().endswith("}") for line in sample)
    if not has_objects or not (records := read_records(sample, fields_of)):
        raise WrongFormatError("no line is a JSON object")
    return records_parser(records, fields_of, context)


def fields_of(line: str) -> Record:
    start = 0
    if line[:2] != '{"':
        if not (opening := _START.search(line)):
            raise ValueError("no JSON object")
        start = opening.start()
    try:
        try:
            record = _DECODER.raw_decode(line, start)[0]
        except ValueError:
            record = _DECODER.raw_decode(_mend_nginx(line[start:]))[0]
    except (ValueError, RecursionError):
        raise ValueError("the JSON is damaged or cut off") from None
    fields: Record = record
    if not _ONLY_TEXT.issuperset(map(type, record.values())):
        fields = {}
        _flatten(record, "", fields)
    # Caddy's error and debug loggers repeat the request.
    if "logger" in fields and fields["logger"].startswith(("http.log.error", "http.handlers")):
        return {}
    if start > _SHORTEST_TIME and (stamp := TIMESTAMP.search(line, 0, min(start, 100))):
        fields[PREFIX_TIME] = stamp[0]
    return fields


def _mend_nginx(text: str) -> str:
    """Without `escape=json` nginx writes \\xHH, and an unquoted variable may be blank."""
    text = _NGINX_ESCAPES.sub(lambda match: json.dumps(unescape_text(match[0]))[1:-1], text)
    return _NGINX_BLANK.sub("null", text)


def _flatten(record: dict[str, Any], prefix: str, fields: Record) -> None:
    for name, value in record.items():
        if type(value) is str:
            fields[prefix + name] = value
        elif not isinstance(value, dict):
            fields[prefix + name] = _text(value)
        elif name.lower().endswith("headers"):
            _add_headers(value, f"{prefix}{name}.", fields)
        elif prefix.count(".") < _MAX_DEPTH:
            _flatten(value, f"{prefix}{name}.", fields)


def _add_headers(headers: dict[str, Any], prefix: str, fields: Record) -> None:
    is_response = "res" in prefix.lower()
    wanted = _RESPONSE_HEADERS if is_response else _REQUEST_HEADERS
    if is_response:
        fields[prefix + "x-cache"] = ""
    for header, value in headers.items():
        if name := wanted.get(header.lower()):
            fields[prefix + name] = "set" if name == "set-cookie" else _text(value)


def _text(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(item for item in value if isinstance(item, str))
    return "" if value is None else str(value)
