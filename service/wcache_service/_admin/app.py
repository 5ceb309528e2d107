"""The admin API."""

import string
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import quote

from fastapi import Depends, FastAPI, HTTPException, Query, Response
from fastapi.responses import FileResponse
from fastapi.security import HTTPBearer
from fastapi.staticfiles import StaticFiles
from fastapi_offline import FastAPIOffline
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import BaseModel, ConfigDict, Field

from wcache._http_key import request_key
from wcache_service._admin.guard import Guard
from wcache_service._admin.report import Report, as_metrics, combine
from wcache_service._caching.memory_tier import Purge
from wcache_service._config.rules import route
from wcache_service._config.settings import Settings
from wcache_service._proxy.worker import Worker

_DASHBOARD = Path(__file__).with_name("dashboard")
_PAGE_POLICY = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'"
}
_PATH_OR_URL = "^(/|https?://)"
# Only describes the token to the OpenAPI page: `Guard` checks it.
_TOKEN = [Depends(HTTPBearer(auto_error=False, description="The value of --admin-token, if set."))]


class Selection(BaseModel):
    """What to purge. A URL's scheme and host are ignored."""

    model_config = ConfigDict(
        extra="forbid", json_schema_extra={"examples": [{"url": "/products/42"}]}
    )

    url: str | None = Field(
        default=None, pattern=_PATH_OR_URL, description="One URL, in all variants."
    )
    prefix: str | None = Field(
        default=None, pattern=_PATH_OR_URL, description="/ purges everything."
    )
    surrogate_key: str | None = Field(
        default=None, description="Keys of Surrogate-Key, space-separated."
    )

    def purges(self, settings: Settings) -> list[Purge]:
        tags = (self.surrogate_key or "").replace(",", " ").split()
        purges = [Purge("tag", tag) for tag in tags]
        if self.url:
            purges.append(Purge("url", route(settings.rules, _as_sent(self.url))[0]))
        if self.prefix:
            prefix = request_key(_as_sent(self.prefix))
            # A key has no empty query, but /search? must not take /searches with it.
            bare = self.prefix.endswith("?") and "?" not in prefix
            purges.append(Purge("prefix", prefix + "?" * bare))
        return purges


def _as_sent(url: str) -> str:
    """Percent-encode spaces and what is outside ASCII, as clients must."""
    return quote(url, safe=string.punctuation)


class PurgeResult(BaseModel):
    purged: int = Field(description="Entries removed from the memory of this host's workers.")
    confirmed: bool = Field(
        description="False, with status 202, while Redis or a worker is silent."
    )


class Status(BaseModel):
    status: Literal["ok"] = "ok"


def admin_app(worker: Worker) -> FastAPI:
    app = FastAPIOffline(title="wcache admin", version="1", redoc_url=None)
    app.add_middleware(Guard, settings=worker.settings)
    app.mount("/dashboard", StaticFiles(directory=_DASHBOARD))

    @app.get("/", include_in_schema=False)
    async def dashboard() -> FileResponse:
        return FileResponse(_DASHBOARD / "index.html", headers=_PAGE_POLICY)

    @app.get("/healthz")
    async def health() -> Status:
        """Succeeds while the proxy serves, whatever the state of the origin and of Redis."""
        return Status()

    @app.get("/stats")
    async def stats() -> Report:
        """Counters since the start, over all workers."""
        return combine((await worker.peers.ask_all("report")).values)

    @app.get("/metrics", response_class=Response)
    async def metrics() -> Response:
        """The same, for Prometheus."""
        return Response(as_metrics(await stats()), media_type=CONTENT_TYPE_LATEST)

    @app.post("/purge", dependencies=_TOKEN)
    async def purge(
        response: Response, query: Annotated[Selection, Query()], body: Selection | None = None
    ) -> PurgeResult:
        """Remove entries by URL, prefix or Surrogate-Key, named in the query or in the body."""
        purges = query.purges(worker.settings) + (body or Selection()).purges(worker.settings)
        if not purges:
            raise HTTPException(422, "Give url, prefix or surrogate_key.")
        result = await worker.purge_everywhere(purges)
        response.status_code = 200 if result.confirmed else 202
        return PurgeResult(purged=result.entries, confirmed=result.confirmed)

    @app.post("/model/reload", dependencies=_TOKEN)
    async def reload_model() -> Status:
        """Read the --model file again. Entries are kept, and so is the old model on an error."""
        answers = await worker.peers.ask_all("reload")
        if problem := next(filter(None, answers.values), None):
            raise HTTPException(422, problem)
        if answers.silent:
            raise HTTPException(503, "A worker did not answer.")
        return Status()

    return app
