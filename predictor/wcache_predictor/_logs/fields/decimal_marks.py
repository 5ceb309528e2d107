"""Which columns of a table write 1.234,5 for 1,234.5."""

import re
from collections.abc import Mapping, Sequence

from wcache_predictor._logs.rows import Context

_ONLY_DECIMAL_COMMA = re.compile(r"-?(?:0,\d+|\d{4,},\d+|[\d.]+,(?:\d\d?|\d{4,}))(?:[Ee ].*|\D*)")
_ONLY_DECIMAL_POINT = re.compile(r"-?(?:0\.\d+|\d{4,}\.\d+|[\d,]+\.(?:\d\d?|\d{4,}))")
_COMMA_NUMBER = re.compile(r"-?(?:\d{1,3}(?:\.\d{3})+|[\d \u00a0\u202f]+)(?:,\d+)?(?:[Ee ].*|\D*)")
_EITHER_POINT = re.compile(r"[1-9]\d{0,2}(?:\.\d{3})+")


def comma_columns(
    roles: Mapping[str, Sequence[int]], rows: list[list[str]], delimiter: str, context: Context
) -> list[int]:
    """The places of the number columns whose decimal mark is a comma."""
    places: list[int] = []
    points_mark_thousands = False
    # Sizes come first: they are whole, so they show how the file marks thousands.
    for role in ("size", "cost", "time"):
        for place in roles.get(role, ())[:2]:
            column = [row[place] for row in rows]
            if _has_decimal_commas(role, column, delimiter, points_mark_thousands, context):
                places.append(place)
                points_mark_thousands |= any(map(_EITHER_POINT.fullmatch, column))
    return places


def use_points(cells: list[str], places: list[int]) -> None:
    for place in places:
        if _COMMA_NUMBER.fullmatch(cells[place]) and not cells[place].startswith("0."):
            cells[place] = cells[place].replace(".", "").replace(",", ".")


def _has_decimal_commas(
    role: str, column: list[str], delimiter: str, points_mark_thousands: bool, context: Context
) -> bool:
    if any(map(_ONLY_DECIMAL_POINT.fullmatch, column)):
        return False
    if any(map(_ONLY_DECIMAL_COMMA.fullmatch, column)):
        return True
    # Only the likes of 1,500 and 1.500 are left. Bytes are whole, so there both mark thousands.
    comma = next((text for text in column if "," in text and _COMMA_NUMBER.fullmatch(text)), None)
    if role == "size":
        return delimiter == ";" and not comma
    point = next(filter(_EITHER_POINT.fullmatch, column), None)
    if delimiter == ";" and point:
        meaning = "marks thousands" if points_mark_thousands else "is a decimal point"
        context.note(f"assumed that the point in the {role} {point!r} {meaning}")
        return points_mark_thousands
    if comma:
        meaning = "is a decimal comma" if delimiter == ";" else "marks thousands"
        context.note(f"assumed that the comma in the {role} {comma!r} {meaning}")
    return delimiter == ";" and not any("." in text for text in column)
