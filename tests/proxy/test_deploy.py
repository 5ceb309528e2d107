"""Runs the commands and settings in deploy/, without Docker or systemd.

Only places are changed: this Python for /opt/wcache, free loopback ports, and temporary files.
"""

import configparser
import json
import os
import re
import shlex
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import yaml

from tests.proxy.harness import HOST, WCACHE, Proxy, eventually
from tests.redis.servers import Server
from wcache_service._config.settings import Settings

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
PROGRAMS = {"/opt/wcache/bin/wcache": WCACHE, "/opt/wcache/bin/python": [sys.executable]}
LOOPBACK = {"HOST": HOST, "ADMIN_HOST": HOST, "PORT": "0", "ADMIN_PORT": "0"}
LOOPBACK = {f"WCACHE_{name}": value for name, value in LOOPBACK.items()}


def instructions(name):
    return re.findall(rf"^{name} (.*)", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE)


def here(command):
    return [*PROGRAMS[command[0]], *command[1:]]


def test_the_image_is_built_from_files_and_extras_that_exist():
    copies = [line.split()[:-1] for line in instructions("COPY") if not line.startswith("--from")]
    copied = {name for names in copies for name in names}
    assert all((ROOT / name).exists() for name in copied)
    build = tomllib.loads((ROOT / "pyproject.toml").read_text())
    folders = {path.split("/")[0] for path in build["tool"]["setuptools"]["package-dir"].values()}
    assert {*folders, build["project"]["readme"], *build["project"]["license-files"]} <= copied
    extras = re.search(r"\.\[(.*)\]", instructions("RUN")[-1])[1].split(",")
    assert set(extras) <= set(build["project"]["optional-dependencies"])


def test_the_compose_file_and_the_images_commands(origin):
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    service = services["proxy"]
    assert (DEPLOY / service["build"]["context"] / service["build"]["dockerfile"]).is_file()
    assert int(service["stop_grace_period"].removesuffix("s")) > Settings.drain_timeout
    image = dict(pair.split("=") for pair in instructions("ENV")[0].split())
    assert image.keys() == LOOPBACK.keys()
    ports = [image["WCACHE_PORT"], image["WCACHE_ADMIN_PORT"]]
    assert [port.split(":")[-1] for port in service["ports"]] == ports
    assert instructions("EXPOSE")[0].split() == ports

    _, *flags = services["redis"]["command"]
    lines = [f'{flag[2:]} "{value}"' for flag, value in zip(flags[::2], flags[1::2], strict=True)]
    with Server(*lines) as redis:
        shell = {"WCACHE_UPSTREAM": origin.url, "WCACHE_ADMIN_TOKEN": "sesame"}
        environment = {
            name: re.sub(r"\$\{(\w+):\?.*\}", lambda found: shell[found[1]], value)
            for name, value in service["environment"].items()
        }
        url = environment["WCACHE_REDIS"].replace("redis:6379", f"{HOST}:{redis.port}")
        assert url == redis.url
        entrypoint = here(json.loads(instructions("ENTRYPOINT")[0]))
        check = here(json.loads(instructions("HEALTHCHECK CMD")[0]))
        with Proxy(entrypoint, environment | LOOPBACK | {"WCACHE_REDIS": url}) as proxy:
            page = origin.page()
            assert proxy.get(page, {"Host": "shop.test"}).body == b"page"
            assert page.seen[0].headers["Host"] == "shop.test"
            eventually(lambda: redis.admin.keys(f"*{page}"))
            assert proxy.stats()["workers"] == 2
            assert proxy.admin("/purge?prefix=/", method="POST").status == 401
            inside = os.environ | {"WCACHE_ADMIN_PORT": str(proxy.admin_port)}
            assert subprocess.run(check, env=inside).returncode == 0
        assert subprocess.run(check, env=inside, capture_output=True).returncode == 1


def test_the_systemd_unit_and_its_configuration(origin, tmp_path):
    unit = configparser.ConfigParser()
    unit.read(DEPLOY / "wcache.service")
    service = unit["Service"]
    assert int(service["TimeoutStopSec"]) > Settings.drain_timeout
    configured = tomllib.loads((DEPLOY / "wcache.toml").read_text())["access_log"]
    assert Path(configured).parent == Path("/var/log", service["LogsDirectory"])

    command = here(
        shlex.split(service["ExecStart"].replace("/etc/wcache", shlex.quote(str(DEPLOY))))
    )
    places = {"WCACHE_UPSTREAM": origin.url, "WCACHE_ACCESS_LOG": str(tmp_path / "access.log")}
    folders = dict(pair.split("=") for pair in service["Environment"].split())
    made = {f"/var/lib/{service['StateDirectory']}", f"/var/cache/{service['CacheDirectory']}"}
    assert set(folders.values()) == made
    with Proxy(command, LOOPBACK | places | dict.fromkeys(folders, str(tmp_path))) as proxy:
        proxy.get(page := origin.page())
        assert page.seen[0].headers["Host"] == f"{HOST}:{proxy.port}"
        assert service["ExecReload"].endswith("kill -HUP $MAINPID")
        proxy.process.send_signal(signal.SIGHUP)
        eventually(lambda: "reloaded" in proxy.stderr())
        assert proxy.get(f"{page}?utm_source=mail").hit
    assert proxy.process.returncode == 0 and list(tmp_path.glob("*.state"))
    assert (tmp_path / "access.log").read_text().count(page) == 2
