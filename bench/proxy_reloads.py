"""POSTs that fail while the origin reloads gracefully, behind `wcache serve` and behind nginx.

Needs nginx. The origin is uvicorn with two workers, and this file's app notes every POST.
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

import aiohttp
import proxy_servers as servers
import uvloop
from starlette.types import Receive, Scope, Send

CLIENTS = 8
PAUSE = 0.01


async def app(scope: Scope, receive: Receive, send: Send) -> None:
    body, more = b"", True
    while more:
        message = await receive()
        body, more = body + message.get("body", b""), message.get("more_body", False)
    with open("received", "ab") as received:
        received.write(body)
    await send({"type": "http.response.start", "status": 200})
    await send({"type": "http.response.body", "body": b"ok"})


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
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        folder, address = Path(name), f"{servers.HOST}:{listener.getsockname()[1]}"
        command = [sys.executable, "-m", "uvicorn", f"--fd={listener.fileno()}", "--workers=2"]
        command += ["--lifespan=off", "--log-level=error", f"--app-dir={Path(__file__).parent}"]
        command.append(f"{Path(__file__).stem}:app")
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
