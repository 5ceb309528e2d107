"""What a user can say about a log when its content does not say it."""

from dataclasses import dataclass, field
from typing import Any


def _option(metavar: str, meaning: str) -> Any:
    return field(default=None, metadata={"metavar": metavar, "help": meaning})


@dataclass(frozen=True, slots=True, kw_only=True)
class LogOptions:
    """Each field is also a command-line option: `key_column` is `--key-column`."""

    format: str | None = _option("NAME", "the format, if detection picks the wrong one")
    log_format: str | None = _option("STRING", "an nginx log_format or Apache LogFormat, pasted")
    key_column: str | None = _option("NAME", "the column or JSON field with the key or URL")
    time_column: str | None = _option("NAME", "the column with the time of the request")
    size_column: str | None = _option("NAME", "the column with the size in bytes")
    cost_column: str | None = _option("NAME", "the column with the latency")
    latency_unit: str | None = _option("UNIT", "s, ms, us or ns: the unit of bare latencies")
    time_format: str | None = _option("PATTERN", "a strptime pattern for the times")
    timezone: str | None = _option("ZONE", "for times that name none: Europe/Oslo or +02:00")
    encoding: str | None = _option("NAME", "the text encoding, if not UTF-8, UTF-16 or Latin-1")

    @property
    def columns(self) -> dict[str, str]:
        """The columns that the user named, by role."""
        roles = ("key", "time", "size", "cost")
        return {role: name for role in roles if (name := getattr(self, f"{role}_column"))}
