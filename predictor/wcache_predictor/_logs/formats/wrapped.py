"""Lines of text inside JSON, as log collectors and JSON formatters write them."""

from collections.abc import Callable, Sequence

from wcache_predictor._logs.fields.times import TIMESTAMP
from wcache_predictor._logs.formats.custom import find_request
from wcache_predictor._logs.formats.json_lines import fields_of
from wcache_predictor._logs.formats.records import read_records

_TEXT_NAMES = ("message", "log", "msg", "textPayload", "MESSAGE", "event", "line", "record.message")
_TIME_NAMES = ("timestamp", "@timestamp", "time", "asctime", "ts", "date")


def find_unwrapper(sample: Sequence[str]) -> Callable[[str], str] | None:
    """Return what gets a line's text, after its time, if the texts hold requests."""
    records = read_records([line for line in sample if "GET" in line][:50], fields_of)
    for name in _TEXT_NAMES:
        if any(find_request(record.get(name, ""), 0, 2000) for record in records):
            return lambda line: _unwrap(line, name)
    return None


def _unwrap(line: str, name: str) -> str:
    record = fields_of(line)
    text = record.get(name, "").rstrip()
    if not TIMESTAMP.search(text, 0, 300):
        time = next((record[each] for each in _TIME_NAMES if each in record), "")
        return f"{time} {text}".lstrip()
    return text
