"""The cache key of an HTTP request, shared by the proxy and the log readers."""

import re

_SCHEME_AND_HOST = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*://[^/?#]*")


def request_key(target: str) -> str:
    """Return the path and query exactly as sent: a proxy has one upstream, so no host."""
    if not target.startswith("/") and (origin := _SCHEME_AND_HOST.match(target)):
        target = target[origin.end() :]
    path, _, query = target.partition("#")[0].partition("?")
    return f"{path or '/'}?{query}" if query else path or "/"
