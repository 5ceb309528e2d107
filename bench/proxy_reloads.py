"""POSTs that fail while the origin reloads gracefully, behind `wcache serve` and behind nginx.

Needs nginx and gunicorn. This file is also the origin's WSGI app, which notes every POST.
"""

import argparse
import asyncio
import itertools
import signal
import socket
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import aiohttp
import proxy_servers as servers
import uvloop

CLIENTS = 8
PAUSE = 0.01


def application(environ: dict[str, Any], start_response: Callable[..., object]) -> list[bytes]:
    with open("received", "ab") as received:
        received.write(environ["wsgi.input"].read())
    start_response("200 OK", [("Content-Length", "2")])
    return [b"ok"]


async def post_during_reloads(url: str, reload: Callable[[], None], reloads: int) -> Counter[bool]:
    succeeded: Counter[bool] = Counter()
    numbers, going_on = itertools.count(), True

    async def client() -> None:
        while going_on:
            async with session.post(url, data=f"{url}/{next(numbers)}\n") as response:
                await response.read()
                succeeded[response.status == 200] += 1
            await asyncio.sleep(PAUSE)

    async with aiohttp.ClientSession() as session, asyncio.TaskGroup() as group:
        for _ in range(CLIENTS):
            group.create_task(client())
        for _ in range(reloads):
            await asyncio.sleep(2)
            reload()
        await asyncio.sleep(2)
        going_on = False
    return succeeded


async def compare(reloads: int) -> None:
    with tempfile.TemporaryDirectory() as name, socket.create_server((servers.HOST, 0)) as listener:
        folder, address = Path(name), f"{servers.HOST}:{listener.getsockname()[1]}"
        command = [sys.executable, "-m", "gunicorn", "--bind", f"fd://{listener.fileno()}"]
        command += ["--workers=2", "--threads=4", "--no-control-socket", "--log-level=error"]
        command += ["--pythonpath", str(Path(__file__).resolve().parent), Path(__file__).stem]
        origin = subprocess.Popen(command, cwd=folder, pass_fds=[listener.fileno()])
        proxies = {
            "nginx": servers.nginx(address, folder, 10**6),
            "wcache": servers.wcache(address),
        }
        print("| Proxy | POSTs | Failed | Received twice |\n|---|---|---|---|")
        try:
            for name, start in proxies.items():
                async with start as proxy:
                    succeeded = await post_during_reloads(
                        proxy.url, lambda: origin.send_signal(signal.SIGHUP), reloads
                    )
                received = (folder / "received").read_text().split()
                (folder / "received").unlink()
                sent, twice = succeeded.total(), len(received) - len(set(received))
                print(f"| {name} | {sent:,} | {succeeded[False]} | {twice} |")
        finally:
            origin.terminate()
            origin.wait()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reloads", type=int, default=12)
    uvloop.run(compare(**vars(parser.parse_args())))
