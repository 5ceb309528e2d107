"""Pairs like `status=200 path="/a b"`: Heroku's router, Lograge and Go's loggers. Also LTSV."""

import re
from collections.abc import Sequence

from wcache_predictor._logs.fields.roles import aliases
from wcache_predictor._logs.fields.shapes import mostly
from wcache_predictor._logs.fields.synonyms import KEYS, PREFIX_TIME, ROLES, URLS
from wcache_predictor._logs.fields.times import TIMESTAMP
from wcache_predictor._logs.formats.records import Record, read_records, records_parser
from wcache_predictor._logs.rows import Context, Parser, WrongFormatError, thinned

_PAIR = re.compile(
    r"""(?<!\S)([A-Za-z_@][\w.@-]*+)=
    (?:"((?:[^"\\]++|\\.)*+)" | '([^']*+)' | \[([^\][]{0,200}+)\] | (\S*?)),?(?!\S)""",
    re.VERBOSE,
)
_REQUEST_NAMES = {*KEYS, *URLS, *ROLES["method"], *ROLES["status"]}
_ESCAPE = re.compile(r'\\(["\\])')
_LTSV_LINE = re.compile(r"(?:[\w.-]++:[^\t]*+\t){2}[\w.-]++:")


def make_parser(sample: Sequence[str], context: Context) -> Parser:
    is_ltsv = mostly(_LTSV_LINE.match, sample)
    if not is_ltsv and not any(map(_PAIR.search, thinned(sample))):
        raise WrongFormatError("no line has pairs like status=200")
    fields_of = _labelled_fields if is_ltsv else _fields
    records = [record for record in read_records(sample, fields_of) if len(record) > 1]
    # Any program's messages have an id or a name, so here those are no keys.
    names = {aliases(name)[-1] for record in records for name in record}
    if not records or not (context.options.key_column or names & _REQUEST_NAMES):
        raise WrongFormatError("its pairs name no key, URL or status")
    return records_parser(records, fields_of, context)


def _fields(line: str) -> Record:
    fields = {name: "".join(spellings) for name, *spellings in _PAIR.findall(line)}
    if "\\" in line:
        fields = {name: _ESCAPE.sub(r"\1", value) for name, value in fields.items()}
    if fields and (stamp := TIMESTAMP.search(line, 0, min(line.find("="), 100))):
        fields[PREFIX_TIME] = stamp[0]
    return fields


def _labelled_fields(line: str) -> Record:
    if not _LTSV_LINE.match(line):
        raise ValueError("no label:value pairs between tabs")
    pairs = (field.partition(":") for field in line.split("\t"))
    return {label: value for label, _, value in pairs}
