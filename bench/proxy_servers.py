"""Starts wcache and nginx on loopback ports, for the proxy's benchmarks."""

import asyncio
import getpass
import shutil
import socket
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from pathlib import Path
from typing import NamedTuple

from aiohttp import web

HOST = "127.0.0.1"
CACHEABLE = {"Cache-Control": "max-age=86400"}

_NGINX = """
user {user}; daemon off; worker_processes 1; pid {folder}/pid; error_log {folder}/errors;
events {{ worker_connections 1024; }}
http {{
  access_log off; sendfile {sendfile}; keepalive_requests 100000000;
  client_body_temp_path {folder}/temp; proxy_temp_path {folder}/temp;
  fastcgi_temp_path {folder}/temp; uwsgi_temp_path {folder}/temp; scgi_temp_path {folder}/temp;
  proxy_cache_path {folder}/cache keys_zone=main:16m max_size={size} inactive=1d
                   manager_files=10000;
  # The manager enforces max_size only every 10 s, unless an entry like these is due sooner.
  proxy_cache_path {folder}/tick keys_zone=tick:1m inactive=1s;
  upstream origin {{ server {origin}; keepalive 64; }}
  server {{
    listen {host}:{port};
    proxy_http_version 1.1; proxy_set_header Connection "";
    location / {{ proxy_pass http://origin; proxy_cache main; proxy_cache_lock {lock}; }}
    location /tick/ {{ proxy_pass http://origin; proxy_cache tick; }}
  }}
}}
"""


class Running(NamedTuple):
    url: str
    pid: int


@asynccontextmanager
async def origin(
    respond: Callable[[web.BaseRequest], Awaitable[web.Response]],
) -> AsyncIterator[str]:
    runner = web.ServerRunner(web.Server(respond, access_log=None))
    await runner.setup()
    await web.TCPSite(runner, HOST, 0).start()
    try:
        yield f"{HOST}:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()


@asynccontextmanager
async def wcache(origin: str, *flags: str) -> AsyncIterator[Running]:
    port = _free_port()
    command = [sys.executable, "-m", "wcache", "serve", "--upstream", f"http://{origin}"]
    async with _serving(port, *command, "--port", str(port), "--admin-port", "0", *flags) as ours:
        yield ours


@asynccontextmanager
async def nginx(
    origin: str, folder: Path, size: int, sendfile: str = "on", lock: str = "on"
) -> AsyncIterator[Running]:
    port, config = _free_port(), folder / "nginx.conf"
    places = {"user": getpass.getuser(), "folder": folder, "host": HOST, "port": port}
    config.write_text(
        _NGINX.format(**places, origin=origin, size=size, sendfile=sendfile, lock=lock)
    )
    program = shutil.which("nginx") or "/usr/sbin/nginx"
    async with _serving(port, program, "-e", "stderr", "-c", str(config)) as theirs:
        yield theirs


@asynccontextmanager
async def _serving(port: int, *command: str) -> AsyncIterator[Running]:
    process = await asyncio.create_subprocess_exec(*command)
    try:
        async with asyncio.timeout(30):
            while not _accepts(port):
                await asyncio.sleep(0.1)
        yield Running(f"http://{HOST}:{port}", process.pid)
    finally:
        if process.returncode is None:
            process.terminate()
        await process.wait()


def _accepts(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def _free_port() -> int:
    with socket.create_server((HOST, 0)) as probe:
        return int(probe.getsockname()[1])
