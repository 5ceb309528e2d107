"""Who may use the admin port."""

import hmac
import ipaddress

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from wcache_service._config.settings import Settings

_LARGEST_BODY = 128 * 1024


class Guard:
    """Middleware, so that a request is refused before its body is read."""

    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self._app = app
        self._token = settings.admin_token
        self._local_only = _is_loopback(settings.admin_host)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            self._check(scope, Headers(scope=scope))
        except HTTPException as refusal:
            answer = JSONResponse({"detail": refusal.detail}, refusal.status_code, refusal.headers)
            await answer(scope, receive, send)
        else:
            await self._app(scope, receive, send)

    def _check(self, scope: Scope, headers: Headers) -> None:
        changes = scope["method"] not in ("GET", "HEAD")
        if self._token is None:
            # A site can point its own name at 127.0.0.1, but it cannot choose the Host.
            if (changes or self._local_only) and not _names_loopback(headers.get("host", "")):
                raise HTTPException(403, "Use localhost or 127.0.0.1, or set --admin-token.")
            if changes and not _is_local_user(scope, headers):
                raise HTTPException(403, "Changes from other hosts or sites need --admin-token.")
        elif changes and not _bears(self._token, headers):
            challenge = {"WWW-Authenticate": "Bearer"}
            raise HTTPException(401, "Send the admin token as Authorization: Bearer.", challenge)
        if "transfer-encoding" in headers:
            raise HTTPException(411, "Send the body with Content-Length.")
        length = int(headers.get("content-length", 0))
        if length > _LARGEST_BODY:
            raise HTTPException(413, f"The body is over {_LARGEST_BODY} bytes.")
        if length and "json" not in headers.get("content-type", ""):
            raise HTTPException(415, "Send the body with Content-Type: application/json.")


def _bears(token: str, headers: Headers) -> bool:
    scheme, _, offered = headers.get("authorization", "").partition(" ")
    matches = hmac.compare_digest(offered.encode("latin-1"), token.encode())
    return matches and scheme.lower() == "bearer"


def _is_local_user(scope: Scope, headers: Headers) -> bool:
    own_origin = f"http://{headers['host']}"
    return (
        _is_loopback((scope.get("client") or [""])[0])
        and headers.get("origin", own_origin) == own_origin
        and headers.get("sec-fetch-site", "none") in ("none", "same-origin")
        # A proxy on this machine makes every client look local.
        and not any(name in headers for name in ("forwarded", "x-forwarded-for", "via"))
    )


def _names_loopback(host: str) -> bool:
    return _is_loopback(host[1:].partition("]")[0] if host[:1] == "[" else host.partition(":")[0])


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
