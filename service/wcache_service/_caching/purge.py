"""What a purge names, and the keys that this covers.

A key is a request's target. Where sites are kept apart, `scheme://host` comes before it, and the
host is empty unless clients choose it.
"""

from typing import Literal, NamedTuple


class Purge(NamedTuple):
    by: Literal["url", "prefix", "tag"]
    value: str  # a target, the start of one, or a tag
    host: str = ""  # none stands for all
    soft: bool = False  # entries are kept, but as stale

    def covers(self, key: str, tags: tuple[str, ...] = ()) -> bool:
        host, target = split_key(key)
        if self.host and self.host != host:
            return False
        if self.by == "prefix":
            return target.startswith(self.value)
        return self.value in tags if self.by == "tag" else target == self.value

    @property
    def keys(self) -> list[str]:
        """Those of a URL, under each scheme. They are all, unless it is meant for every host."""
        named = [f"{scheme}://{self.host}{self.value}" for scheme in ("http", "https")]
        return named if self.host else [self.value, *named]


EVERYTHING = Purge("prefix", "/")


def split_key(key: str) -> tuple[str, str]:
    """Return the host and the target."""
    if key.startswith("/"):
        return "", key
    host, slash, rest = key.partition("//")[2].partition("/")
    return host, slash + rest
