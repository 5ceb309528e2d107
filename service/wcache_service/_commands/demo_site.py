"""A made-up shop for `wcache demo --serve`: a slow origin, and visitors."""

import asyncio
import contextlib
import itertools
import random
from typing import NamedTuple

import aiohttp
from aiohttp import web

_VISITORS = 24
_PAUSE = 0.02


class _Section(NamedTuple):
    pages: int
    share: float  # of the requests
    seconds: float
    size: int


_SECTIONS = {
    "images": _Section(pages=3000, share=0.55, seconds=0.004, size=24_000),
    "products": _Section(pages=1500, share=0.27, seconds=0.04, size=12_000),
    "search": _Section(pages=500, share=0.13, seconds=0.2, size=8_000),
    "reports": _Section(pages=80, share=0.05, seconds=0.8, size=16_000),
}


def origin() -> web.Application:
    app = web.Application()
    app.router.add_get(f"/{{section:{'|'.join(_SECTIONS)}}}/{{page}}", _page)
    return app


async def visit(proxy_url: str) -> None:
    """Request pages until cancelled. In each section, popularity follows Zipf's law."""
    paths: list[str] = []
    weights: list[float] = []
    for name, section in _SECTIONS.items():
        popularity = [rank**-0.8 for rank in range(1, section.pages + 1)]
        scale = section.share / sum(popularity)
        paths += [f"/{name}/{page}" for page in range(1, section.pages + 1)]
        weights += [scale * value for value in popularity]
    cumulative = list(itertools.accumulate(weights))

    async def visitor(chance: random.Random) -> None:
        while True:
            [path] = chance.choices(paths, cum_weights=cumulative)
            with contextlib.suppress(aiohttp.ClientError):  # as while the proxy shuts down
                async with session.get(path) as response:
                    await response.read()
            await asyncio.sleep(_PAUSE)

    async with aiohttp.ClientSession(proxy_url) as session, asyncio.TaskGroup() as group:
        for seed in range(_VISITORS):
            group.create_task(visitor(random.Random(seed)))


async def _page(request: web.Request) -> web.Response:
    name = request.match_info["section"]
    section = _SECTIONS[name]
    await asyncio.sleep(section.seconds * random.uniform(0.8, 1.2))
    text = f"This page took about {section.seconds} s to make.\n".ljust(section.size)
    return web.Response(text=text, headers={"Cache-Control": "max-age=3600", "Surrogate-Key": name})
