"""Who may use the admin routes. A refusal is an HTTPException."""

import hmac
import ipaddress

from fastapi import HTTPException, Request
from starlette.datastructures import Headers

from wcache_service._config.settings import Settings

_LARGEST_BODY = 128 * 1024


def check_admin_port(settings: Settings, request: Request) -> None:
    """The port is private, so reading needs no token."""
    changes = request.method not in ("GET", "HEAD")
    if settings.admin_token is None:
        # A site can point its own name at 127.0.0.1, but it cannot choose the Host.
        if (changes or _is_loopback(settings.admin_host)) and not _names_loopback(request.headers):
            raise HTTPException(403, "Use localhost or 127.0.0.1, or set --admin-token.")
        if changes and not _is_local_user(request):
            raise HTTPException(403, "Changes from other hosts or sites need --admin-token.")
    elif changes:
        _check_token(settings.admin_token, request.headers)


def check_public_port(settings: Settings, request: Request) -> None:
    """Beside the site itself, reading is guarded too: the statistics list URLs."""
    is_local = _names_loopback(request.headers) and _is_local_user(request)
    if settings.admin_token is None:
        if not is_local:
            raise HTTPException(403, "Requests from other hosts or sites need an admin_token.")
    elif not (is_local and request.method in ("GET", "HEAD")):
        _check_token(settings.admin_token, request.headers)


def check_body(headers: Headers) -> None:
    if "transfer-encoding" in headers:
        raise HTTPException(411, "Send the body with Content-Length.")
    length = int(headers.get("content-length", 0))
    if length > _LARGEST_BODY:
        raise HTTPException(413, f"The body is over {_LARGEST_BODY} bytes.")
    if length and "json" not in headers.get("content-type", ""):
        raise HTTPException(415, "Send the body with Content-Type: application/json.")


def _check_token(token: str, headers: Headers) -> None:
    scheme, _, offered = headers.get("authorization", "").partition(" ")
    matches = hmac.compare_digest(offered.encode("latin-1"), token.encode())
    if not matches or scheme.lower() != "bearer":
        challenge = {"WWW-Authenticate": "Bearer"}
        raise HTTPException(401, "Send the admin token as Authorization: Bearer.", challenge)


def _is_local_user(request: Request) -> bool:
    headers = request.headers
    own_origin = f"http://{headers['host']}"
    return (
        _is_loopback(request.client.host if request.client else "")
        and headers.get("origin", own_origin) == own_origin
        and headers.get("sec-fetch-site", "none") in ("none", "same-origin")
        # A proxy on this machine makes every client look local.
        and not any(name in headers for name in ("forwarded", "x-forwarded-for", "via"))
    )


def _names_loopback(headers: Headers) -> bool:
    host = headers.get("host", "")
    return _is_loopback(host[1:].partition("]")[0] if host[:1] == "[" else host.partition(":")[0])


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
