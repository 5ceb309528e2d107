"""Hosts' names, and references that name the origin where clients must see the proxy."""

import re
from collections.abc import Iterable
from typing import NamedTuple

_HOST = re.compile(r"([a-z0-9_~.-]{1,255}|\[[0-9a-f:.]{2,45}\])(?::([0-9]{0,5}))?")
_DEFAULT_PORTS = {"http": "80", "https": "443"}
_REFERENCE = re.compile(r"(?:(https?):)?//([^/?#]*)(.*)", re.IGNORECASE | re.DOTALL)


class Site(NamedTuple):
    """Where clients think they are. `host` is empty if that is not known."""

    scheme: str
    host: str


def normal_host(host: str, scheme: str) -> str | None:
    """Return a host and port in lower case and without a default port, or None if invalid."""
    found = _HOST.fullmatch(host.lower())
    if found is None:
        return None
    return found[0] if found[2] and found[2] != _DEFAULT_PORTS.get(scheme) else found[1]


def authority(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_allowed(host: str, patterns: Iterable[str]) -> bool:
    """`*.a` covers the hosts under a, and `.a` covers a too. Without a port, any port will do."""
    names = {host, re.sub(r":\d+$", "", host)}
    return any(
        name == pattern.removeprefix(".")
        or (pattern[0] in "*." and name.endswith(pattern.removeprefix("*")))
        for pattern in patterns
        for name in names
    )


def public_reference(reference: str, origins: Iterable[Site], base_path: str, site: Site) -> str:
    """Return a Location as clients need it. One that leads elsewhere is left alone."""
    found = _REFERENCE.fullmatch(reference)
    if found is None:
        inside = _under(base_path, reference) if reference.startswith("/") else None
        return reference if inside is None else _relative(inside)
    scheme, inside = (found[1] or site.scheme).lower(), _under(base_path, found[3])
    host = normal_host(found[2], scheme)
    if host == site.host:
        return f"{scheme}://{host}{inside}" if base_path and inside else reference
    # An origin that is told of a scheme joins it to its own host, whatever it speaks itself.
    named = [origin for origin in origins if host == normal_host(origin.host, scheme)]
    if not named:
        return reference
    # Even outside the base path, the origin's own address is private.
    inside = inside or _under("", found[3]) or "/"
    if scheme not in (site.scheme, named[0].scheme):
        # It sends the client to the other scheme. Without one, that would be a loop.
        return f"{scheme}://{site.host}{inside}" if site.host else reference
    return _relative(inside)


def _under(base_path: str, target: str) -> str | None:
    rest = target[len(base_path) :]
    if not target.startswith(base_path) or rest[:1] not in ("", "/", "?", "#"):
        return None
    return rest if rest.startswith("/") else f"/{rest}"


def _relative(target: str) -> str:
    # Browsers read a leading "//" or "/\" as another host, and skip tabs.
    return f"/.{target}" if target[1:2] in ("/", "\\", "\t") else target
