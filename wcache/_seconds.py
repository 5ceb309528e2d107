"""Checks an option that is a length of time."""

import numbers
from datetime import timedelta


def seconds(name: str, value: object, *, past_is_zero: bool = False) -> float:
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number of seconds, not {value!r}")
    if past_is_zero and value < 0:
        return 0
    if not float(value) >= 0:
        raise ValueError(f"{name} must be zero or more seconds, not {value!r}")
    return float(value)
