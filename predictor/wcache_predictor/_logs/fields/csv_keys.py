"""How `wcache convert` writes keys that a spreadsheet would run or a terminal would obey.

Such a key gets a leading apostrophe, and its control characters and backslashes become \\uXXXX.
"""

import re

HEADER = ("time", "key", "size", "cost")
HEADER_WITH_TTL = (*HEADER, "ttl")

_UNPRINTABLE = r"\x00-\x1f\x7f-\x9f\u2028\u2029\ufeff\ud800-\udfff"
_UNSAFE = re.compile(rf"^(?!-\d+$)'* *[-=+@]|^'*$|[{_UNPRINTABLE}]|^'.*\\u")
_TO_ESCAPE = re.compile(rf"[\\{_UNPRINTABLE}]")
_ESCAPED = re.compile(r"\\u([0-9a-f]{4})")


def protect(key: str) -> str:
    if not _UNSAFE.search(key):
        return key
    return "'" + _TO_ESCAPE.sub(lambda match: f"\\u{ord(match[0]):04x}", key)


def restore(text: str) -> str:
    """Undo `protect`. Text that it cannot have written is left alone, apostrophe and all."""
    if not text.startswith("'"):
        return text
    key = _ESCAPED.sub(lambda match: chr(int(match[1], 16)), text[1:])
    return key if protect(key) == text else text


def as_cell(key: str) -> str:
    text = protect(key)
    if "," in text or '"' in text or ";" in text or text != text.strip():
        return '"' + text.replace('"', '""') + '"'
    return text
