"""One key per line."""

import re
from collections.abc import Sequence

from wcache_predictor._logs.rows import READ, UNKNOWN, Context, Parser

# A URL may hold commas. Elsewhere a separator suggests columns, and a space suggests prose.
_KEY = re.compile(r'(?:/|https?://)\S*|(?=.*\w)[^\s,;"]+')


def is_likely(sample: Sequence[str]) -> bool:
    lines = [line.strip() for line in sample]
    plain = sum(line.isprintable() and bool(_KEY.fullmatch(line[:1000])) for line in lines)
    return plain > len(lines) * 0.6


def make_parser(sample: Sequence[str], context: Context) -> Parser:
    return lambda line: ((READ, UNKNOWN, line.strip(), UNKNOWN, UNKNOWN, UNKNOWN),)
