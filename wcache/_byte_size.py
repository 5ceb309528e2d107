"""Amounts of bytes, as typed in any command's options."""

import re
from decimal import Decimal

_SIZE = re.compile(r"([0-9]{1,20}(?:\.[0-9]{1,20})?) *(?:([kmgt])(i?))?b?")


def byte_size(text: str) -> int:
    """Read "256MB" as decimal and "256MiB" as binary."""
    if found := _SIZE.fullmatch(text.strip().lower()):
        number, prefix, binary = found.groups()
        unit = (1024 if binary else 1000) ** " kmgt".index(prefix or " ")
        if amount := int(Decimal(number) * unit):
            return amount
    raise ValueError(f"expected a size such as 256MB or 1GiB, not {text!r}")
