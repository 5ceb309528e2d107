"""Prefork servers that patch with gevent, before the fork or after it."""

import subprocess
import sys

import pytest

PROGRAM = """
import os, sys, time
from gevent import monkey
url, patch_first = sys.argv[1], sys.argv[2] == "True"
if patch_first:
    monkey.patch_all()
import gevent, redis, wcache, wcache.redis

admin = redis.from_url(url)
options = dict(prefix="app:", codec="raw", budget=10**6, timeout=10)
cache = wcache.redis.RedisBackedCache(admin, 99, **options)
double = wcache.cached(cache)(lambda data: data * 2)
cache["a"] = b"0"
while not (governor := admin.get(cache._entries.names.governor)):
    time.sleep(0.01)
working, done = os.pipe(), os.pipe()

def wait_for(pipe):
    from gevent.select import select
    assert select([pipe[0]], [], [], 15)[0]

if not (child := os.fork()):
    import signal
    signal.alarm(20)
    if not patch_first:
        monkey.patch_all(ssl=False)
    gevent.joinall([gevent.spawn(double, b"%d" % n) for n in range(30)], raise_error=True)
    os.write(working[1], b"!")
    wait_for(done)
    os._exit(0 if cache["a"] == b"5" else 1)

wait_for(working)
for value in (b"1", b"2", b"3", b"4", b"5"):
    admin.set("app:a", value)
    time.sleep(0.05)
time.sleep(0.3)
assert cache["a"] == b"5"
assert admin.get(cache._entries.names.governor) == governor
assert cache._entries.near.subscriptions
cache.close()
time.sleep(0.3)
assert admin.get(cache._entries.names.governor) != governor, "the child governs with our token"
os.write(done[1], b"!")
assert os.waitpid(child, 0)[1] == 0
"""


@pytest.mark.parametrize("patch_first", [True, False])
def test_parent_and_child_work_apart(server, patch_first):
    command = [sys.executable, "-W", "ignore", "-c", PROGRAM, server.url, str(patch_first)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=40)
    assert (result.returncode, result.stderr) == (0, "")
