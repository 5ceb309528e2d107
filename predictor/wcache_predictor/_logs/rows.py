"""The contract between a format and the reader, and which requests count as look-ups."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from urllib.parse import quote

from wcache._http_key import request_key
from wcache_predictor._logs.options import LogOptions

READ, WRITE, DELETE = range(3)  # a write only tells its key's size
UNKNOWN = math.nan

Row = tuple[int, float, str, float, float]  # kind, time, key, size, cost

# Turns a line into rows: none if it holds no look-up, None if it is a header or a comment.
# Raises ValueError, with the reason, if it is unreadable.
Parser = Callable[[str], Sequence[Row] | None]


@dataclass(slots=True)
class Context:
    """What the files of one run share."""

    options: LogOptions
    notes: dict[str, None] = field(default_factory=dict)  # an ordered set
    assumed_units: dict[str, str] = field(default_factory=dict)  # by latency field

    def note(self, text: str) -> None:
        self.notes[text] = None


# Makes a parser for the file that starts with these lines, or raises WrongFormatError.
Format = Callable[[Sequence[str], Context], Parser]


class WrongFormatError(Exception):
    """A file lacks what its format must start with. The message says what."""


class NearMissError(WrongFormatError):
    """The file looks like this format, so the message is worth showing if no other fits."""


_ASCII = bytes(range(128))
_REQUEST_LINE = re.compile(r"([A-Za-z]+) +(\S.*?)(?: (?i:HTTP)/[\d.]+)?")


def split_request(line: str) -> tuple[str, str]:
    """Return the method and target, or blanks for what a client sent instead of a request."""
    words = line.split(" ")
    if len(words) == 3 and words[2].startswith("HTTP/"):
        return words[0], words[1]
    match = _REQUEST_LINE.fullmatch(line)
    return (match[1], match[2]) if match else ("", "")


def http_rows(
    time: float, method: str, target: str, status: int, size: float, cost: float
) -> Sequence[Row]:
    if not 100 <= status < 500 or target in ("", "-"):  # status 0 is logged for no response
        return ()
    if method != "GET":
        method = method.upper()
        if method == "HEAD":
            size = UNKNOWN
        elif method != "GET":
            return ()
    if status == 304 or status < 200:  # no body was made, or the connection became a tunnel
        size = cost = UNKNOWN
    elif status in (460, 499):  # the client left first
        size = UNKNOWN
    if not target.isascii():
        target = quote(target, safe=_ASCII, errors="surrogateescape")  # as it is sent
    return ((READ, time, request_key(target), size, cost),)
