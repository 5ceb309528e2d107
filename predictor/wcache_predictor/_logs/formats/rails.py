"""Rails and Phoenix, which log one sentence as a request starts and another as it ends."""

import re
from collections.abc import Sequence

from wcache_predictor._logs.fields.http import METHODS
from wcache_predictor._logs.fields.times import TIMESTAMP
from wcache_predictor._logs.formats.records import Record, records_parser
from wcache_predictor._logs.rows import Context, Parser, WrongFormatError

_START = re.compile(
    rf'(?:Started |\[info\] +)(?P<method>{METHODS}) "?(?P<url>/[^\s"]*+)"?'
    r"(?: for \S++ at (?P<time>.*+))?$"
)
_END = re.compile(
    r"(?:Completed|Sent|Chunked) (?P<status>\d{3}) [A-Za-z' -]{0,40}?"
    r"in (?P<duration>[\d.]++[m\u00b5]?s)"
)
# The request's id and other tags, and the process, which serves one request at a time or tags them.
_TAGS = re.compile(r"(?<=[ \[])#\d++(?=\])|request_id=\S++|\[(?!info\]|\d{4}-\d\d-)[^\][]{1,80}+\]")


def make_parser(sample: Sequence[str], context: Context) -> Parser:
    has_ends = any(map(_END.search, sample))
    records = [record for line in sample if (record := _fields(line))] if has_ends else []
    if not any("url" in record for record in records):
        raise WrongFormatError('no "Started GET" line is followed by a "Completed" line')
    return records_parser(records, _fields, context)


def _fields(line: str) -> Record:
    match = _START.search(line) or _END.search(line)
    if not match:
        return {}
    prefix = line[: min(match.start(), 400)]
    fields = match.groupdict("") | {"request_id": " ".join(_TAGS.findall(prefix))}
    if "url" in fields and not fields["time"]:
        stamp = TIMESTAMP.search(prefix) or re.match(r"\d\d:\d\d:[\d.]++", prefix)
        fields["time"] = stamp[0] if stamp else ""
    return fields
