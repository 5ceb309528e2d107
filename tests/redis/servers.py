"""Real redis-server processes on free loopback ports. Each class is a context manager."""

import contextlib
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

HOST = "127.0.0.1"


def free_port():
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


def eventually(check, seconds=20.0):
    """Return the first true result of `check`, or fail."""
    deadline = time.monotonic() + seconds
    while not (result := check()):
        assert time.monotonic() < deadline, f"not true within {seconds} s"
        time.sleep(0.01)
    return result


class Server(contextlib.AbstractContextManager):
    """One server. `settings` are lines of redis.conf, and `admin` is a client of it."""

    def __init__(self, *settings, password=None, sentinel=False):
        self.port = free_port()
        self.url = f"redis://{f':{password}@' if password else ''}{HOST}:{self.port}"
        self.admin = redis.Redis.from_url(self.url, protocol=2, retry=Retry(NoBackoff(), 1))
        self._folder = tempfile.TemporaryDirectory(prefix="wcache-redis-")
        self._command = ["redis-server", "./redis.conf", *(["--sentinel"] if sentinel else [])]
        lines = [f"bind {HOST}", f"port {self.port}", "logfile redis.log", *settings]
        lines += [] if sentinel else ['save ""', "repl-diskless-sync-delay 0"]
        lines += [f"requirepass {password}"] if password else []
        Path(self._folder.name, "redis.conf").write_text("\n".join(lines) + "\n")
        self.start()

    def start(self):
        self._process = subprocess.Popen(self._command, cwd=self._folder.name)
        eventually(self._answers)

    def _answers(self):
        assert self._process.poll() is None, Path(self._folder.name, "redis.log").read_text()
        with contextlib.suppress(redis.ConnectionError):
            return self.admin.ping()

    def kill(self):
        self._process.kill()
        self._process.wait()

    @contextlib.contextmanager
    def frozen(self):
        """Keep the server's connections open, and answer nothing."""
        self._process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self._process.send_signal(signal.SIGCONT)

    def __exit__(self, *_):
        self.admin.close()
        self.kill()
        self._folder.cleanup()


class Cluster(contextlib.ExitStack):
    """Three primaries, in `nodes`. `url` and `port` are those of the first."""

    def __init__(self):
        super().__init__()
        with contextlib.ExitStack() as started:
            self.nodes = []
            for index in range(3):
                bus = free_port()
                node = started.enter_context(Server("cluster-enabled yes", f"cluster-port {bus}"))
                run = node.admin.execute_command
                run("CLUSTER ADDSLOTSRANGE", 16384 * index // 3, 16384 * (index + 1) // 3 - 1)
                run("CLUSTER SET-CONFIG-EPOCH", index + 1)
                for other in self.nodes:
                    other.admin.execute_command("CLUSTER MEET", HOST, node.port, bus)
                self.nodes.append(node)
            self.url, self.port = self.nodes[0].url, self.nodes[0].port
            eventually(self.healthy)
            self.push(started.pop_all())

    def healthy(self):
        states = (node.admin.execute_command("CLUSTER INFO") for node in self.nodes)
        return all(state["cluster_state"] == "ok" for state in states)


class Sentinel(contextlib.ExitStack):
    """A `primary`, its `replica`, and one sentinel at `addresses` that watches `service`."""

    service = "cache"

    def __init__(self):
        super().__init__()
        with contextlib.ExitStack() as started:
            self.primary = started.enter_context(Server())
            self.replica = started.enter_context(Server(f"replicaof {HOST} {self.primary.port}"))
            eventually(lambda: self.replica.admin.info()["master_link_status"] == "up")
            settings = (
                f"sentinel monitor {self.service} {HOST} {self.primary.port} 1",
                f"sentinel down-after-milliseconds {self.service} 1000",
                f"sentinel failover-timeout {self.service} 3000",
            )
            watcher = started.enter_context(Server(*settings, sentinel=True))
            self.addresses = [(HOST, watcher.port)]
            replicas = watcher.admin.sentinel_slaves
            eventually(lambda: any(r["master-link-status"] == "ok" for r in replicas(self.service)))
            self.push(started.pop_all())
