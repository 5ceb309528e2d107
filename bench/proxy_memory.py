"""How far `wcache serve` grows, relative to --max-memory, while large bodies churn. Needs Linux."""

import argparse
import asyncio
import random
import re
from pathlib import Path

import aiohttp
import proxy_servers as servers
import uvloop
from aiohttp import web

MB = 1_000_000
CONTENT = memoryview(bytes(15 * MB))
# The least and the most bytes of a body, and how many clients ask at once.
CASES = {
    "1 to 15 MB, 4 clients": (MB, 15 * MB, 4),
    "1 to 15 MB, 32 clients": (MB, 15 * MB, 32),
    "1 to 300 kB, 32 clients": (1000, 300_000, 32),
}


async def respond(request: web.BaseRequest) -> web.Response:
    size = int(request.path[1:])
    response = web.Response(body=CONTENT[:size], headers=servers.CACHEABLE)
    if size % 2:
        response.enable_chunked_encoding()
    return response


def peak_memory(pid: int) -> int:
    return 1024 * int(re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[0])


async def growth(origin: str, limit: int, least: int, most: int, clients: int) -> float:
    """Eight times the limit passes through."""
    chance = random.Random(1)
    sizes = (chance.randint(least, most) for _ in range(16 * limit // (least + most)))

    async def client() -> None:
        for size in sizes:
            async with session.get(f"{proxy.url}/{size}") as response:
                async for _ in response.content.iter_any():
                    pass

    async with (
        servers.wcache(origin, "--max-memory", str(limit)) as proxy,
        aiohttp.ClientSession(raise_for_status=True) as session,
    ):
        (await session.get(f"{proxy.url}/0")).release()
        before = peak_memory(proxy.pid)
        await asyncio.gather(*(client() for _ in range(clients)))
        return (peak_memory(proxy.pid) - before) / limit


async def main(megabytes: int) -> None:
    print("| Bodies | Peak growth / --max-memory |\n|---|---|")
    async with servers.origin(respond) as origin:
        for name, case in CASES.items():
            print(f"| {name} | {await growth(origin, megabytes * MB, *case):.2f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=int, default=256, help="of --max-memory")
    uvloop.run(main(**vars(parser.parse_args())))
