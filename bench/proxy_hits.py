"""Hits a second of `wcache serve` and of nginx's proxy_cache, one worker each. Needs wrk, nginx."""

import argparse
import asyncio
import re
import statistics
import tempfile
from contextlib import AsyncExitStack
from pathlib import Path

import aiohttp
import proxy_servers as servers
from aiohttp import web

SIZES = (1024, 100 * 1024)


async def hits_per_second(url: str, seconds: int) -> float:
    wrk = await asyncio.create_subprocess_exec(
        "wrk", "-t1", "-c32", f"-d{seconds}s", url, stdout=asyncio.subprocess.PIPE
    )
    report = (await wrk.communicate())[0].decode()
    rate = re.search(r"Requests/sec:\s+(\S+)", report)
    if not rate or "Non-2xx" in report or "Socket errors" in report:
        raise SystemExit(report)
    return float(rate[1])


async def compare(rounds: int, seconds: int) -> None:
    fetches = 0

    async def respond(request: web.BaseRequest) -> web.Response:
        nonlocal fetches
        fetches += 1
        return web.Response(body=bytes(int(request.path[1:])), headers=servers.CACHEABLE)

    async with AsyncExitStack() as stack:
        origin = await stack.enter_async_context(servers.origin(respond))
        urls = {"wcache": await stack.enter_async_context(servers.wcache(origin))}
        # Which is faster depends on the size and the file system, so nginx gets both.
        for sendfile in ("on", "off"):
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            nginx = servers.nginx(origin, folder, 256_000_000, sendfile)
            urls[f"nginx, sendfile {sendfile}"] = await stack.enter_async_context(nginx)
        session = await stack.enter_async_context(aiohttp.ClientSession())

        print(f"| Body | {' | '.join(urls)} | wcache / the faster nginx |")
        print("|---" * (len(urls) + 2) + "|")
        for size in SIZES:
            rates: dict[str, list[float]] = {url: [] for url in urls.values()}
            for url in rates:
                async with session.get(f"{url}/{size}") as response:
                    assert len(await response.read()) == size
            for url in list(rates) * rounds:
                rates[url].append(await hits_per_second(f"{url}/{size}", seconds))
            ours, *theirs = medians = [statistics.median(found) for found in rates.values()]
            cells = " | ".join(f"{rate:,.0f}" for rate in medians)
            print(f"| {size // 1024} KiB | {cells} | {ours / max(theirs):.2f} |")
    if fetches != len(urls) * len(SIZES):
        raise SystemExit(f"not all were hits: the origin saw {fetches} requests")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5, help="the median is reported")
    parser.add_argument("--seconds", type=int, default=2, help="of each run of wrk")
    asyncio.run(compare(**vars(parser.parse_args())))
