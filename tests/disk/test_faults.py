"""Damage, crashes and strangers: never a wrong value, and a decorated function still returns."""

import contextlib
import errno
import os
import pickle
import random
import shutil
import sqlite3
import sys
import time
from pathlib import Path

import pytest

from wcache.disk import DiskCache, DiskCacheError, _locks

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX")


def value_of(number):
    return random.Random(number).randbytes(50_000 if number % 5 == 0 else 300)


def execute(folder, statement, *parameters):
    with contextlib.closing(sqlite3.connect(folder / "wcache.sqlite3")) as index, index:
        return index.execute(statement, parameters).fetchall()


def swap_values(folder):
    one, other = execute(folder, "SELECT value, signature, file, expires, number FROM entries")
    change = "UPDATE entries SET (value, signature, file, expires) = (?, ?, ?, ?) WHERE number = ?"
    execute(folder, change, *one[:4], other[4])
    execute(folder, change, *other[:4], one[4])


class Intruder:
    def __reduce__(self):
        return os.mkdir, (os.environ["XDG_CONFIG_HOME"],)


@pytest.mark.parametrize(
    "tamper",
    [
        lambda folder: execute(folder, "UPDATE entries SET value = ?", pickle.dumps(Intruder())),
        lambda folder: execute(folder, "UPDATE entries SET expires = NULL"),
        lambda folder: execute(folder, "UPDATE entries SET value = 'text', signature = 1"),
        swap_values,
    ],
)
def test_a_changed_row_is_a_miss_and_is_not_unpickled(cache, folder, tmp_path, tamper, caplog):
    for number in (1, 5):
        cache.set(number, value_of(number), ttl=99)
    execute(folder, "UPDATE entries SET key = ?", bytes(16) + pickle.dumps(Intruder()))
    tamper(folder)
    assert (list(cache.values()), cache.get(1), cache.get(5), len(cache)) == ([], None, None, 0)
    assert not (tmp_path / "config").exists()
    assert caplog.text.count("changed or lost") == 1


def test_a_class_that_is_gone_is_a_miss(run, cache, caplog):
    run("class Gone: pass\ncache['key'] = Gone()")
    assert (cache.get("key"), "cannot be unpickled" in caplog.text) == (None, True)


@pytest.mark.parametrize("seed", range(12))
def test_no_damage_to_any_file_gives_a_wrong_value_or_an_error(folder, seed):
    draw = random.Random(seed)
    for _ in range(3):
        with DiskCache(folder, "600kB") as cache:
            function = cache.memoize(version=1, tags="tag")(value_of)
            for number in draw.choices(range(120), k=100):
                assert function(number) == value_of(number)
            cache._eviction._save()
            cache.stats(), cache.invalidate_tags("other"), list(cache.items())
        values = sorted(folder.glob("wcache.values/*"))
        for path in (folder / "wcache.sqlite3", folder / "wcache.engine", *values[:2]):
            data = bytearray(path.read_bytes())
            for _ in range(draw.choice([0, 3, 30])):
                data[draw.randrange(100, len(data))] ^= 1 << draw.randrange(8)
            path.write_bytes(data[: draw.choice([None] * 5 + [0, 50, len(data) // 2])])
    with contextlib.suppress(DiskCacheError):
        cache.clear()  # which meets any damage that is left
    cache["last"] = 1
    assert cache["last"] == 1


@pytest.mark.parametrize("letter", [b"\xc5", b"X"])
@pytest.mark.parametrize(
    "word", [b"CREATE TABLE journal", b"PRIMARY KEY (tag", b"expiring ON", b"INTEGER"]
)
def test_a_changed_word_of_the_schema_is_damage(folder, word, letter):
    with DiskCache(folder, "600kB") as cache:
        cache["key"] = "old"
    path = folder / "wcache.sqlite3"
    path.write_bytes(path.read_bytes().replace(word, letter + word[1:], 1))
    with DiskCache(folder, "600kB") as cache:
        assert cache.get("key") is None
        cache["key"] = "new"
        assert (cache["key"], cache.stats().errors) == ("new", 1)


@posix_only
@pytest.mark.parametrize("lost", ["*", "wcache.sqlite3", "*-wal", "wcache.lock", "wcache.values"])
def test_after_a_deletion_under_it_another_processs_write_is_still_seen(cache, folder, run, lost):
    cache["key"] = "old"
    cache.close()
    cache.update(key="older than the log", large=value_of(5))
    for path in [folder] if lost == "*" else list(folder.glob(lost)):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    assert cache.get("key") in (None, "older than the log")
    run("cache['key'] = 'new'")
    cache["large"] = value_of(10)
    assert (cache["key"], cache["large"]) == ("new", value_of(10))


@posix_only
def test_a_load_that_outlives_its_folder_is_not_stored(cache, folder):
    function = cache.memoize(name="remove", version=1)(lambda: shutil.rmtree(folder) or "result")
    assert (function(), function.cache_contains()) == ("result", False)


def test_after_kill_9_every_value_is_right_and_no_file_is_left_over(start, folder):
    script = """
        import random
        print(flush=True)
        while True:
            number = random.randrange(200)
            cache[number] = random.Random(number).randbytes(50_000 if number % 5 == 0 else 300)
    """
    for pause in (0.02, 0.05, 0.08):
        writers = [start(script, maxsize="1MB") for _ in range(2)]
        assert [writer.stdout.readline() for writer in writers] == ["\n"] * 2
        time.sleep(pause)
        for writer in writers:
            writer.kill(), writer.wait()
    (folder / "wcache.pending" / f"{'0' * 32}.value").write_text("half a value")
    for own in (folder / "notes.txt", folder / "wcache.pending" / "notes.txt"):
        own.write_text("the user's")
    with DiskCache(folder, "1MB") as cache:
        held = dict(cache.items())
        assert len(held) == len(cache) > 0
        assert held == {number: value_of(number) for number in held}
        assert len(list(folder.rglob("*.value"))) == sum(number % 5 == 0 for number in held)
        cache.clear()
    assert len(list(folder.rglob("notes.txt"))) == 2


@posix_only
def test_on_a_full_disk_functions_return_and_writes_raise(run):
    script = """
        import resource, signal
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        block = cache.memoize(lambda size, number: bytes(size))
        cache["early"] = 1
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, resource.RLIM_INFINITY))
        assert all(block(s, n) == bytes(s) for s in (300_000, 9_000) for n in range(60))
        try:
            cache["large"] = bytes(300_000)
        except DiskCacheError:
            print("refused")
        resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        cache["late"] = bytes(300_000)
        print(cache["early"], len(cache["late"]), os.listdir("cache/wcache.pending"))
    """
    warning, *printed = run(script).splitlines()
    assert ("returned but not stored" in warning, printed) == (True, ["refused", "1 300000 []"])


def test_clear_frees_a_disk_that_is_too_full_for_a_transaction(cache, folder, monkeypatch):
    def refuse(*arguments):
        raise sqlite3.OperationalError("database or disk is full")

    cache.update(small=1, large=value_of(5))
    with monkeypatch.context() as patch:
        patch.setattr("wcache.disk._edit.Edit.finish", refuse)
        with pytest.raises(DiskCacheError):
            cache.clear()
        assert len(cache) == 2
        usage = shutil.disk_usage(folder)._replace(free=0)
        patch.setattr(shutil, "disk_usage", lambda path: usage)
        cache.clear()
    cache["late"] = 1
    assert (dict(cache), os.listdir(folder / "wcache.values")) == ({"late": 1}, [])


@posix_only
@pytest.mark.parametrize("is_open_elsewhere", [False, True])
def test_a_read_only_folder_is_read(cache, folder, run, tmp_path, is_open_elsewhere):
    cache.update(small=1, large=value_of(5))
    if not is_open_elsewhere:
        cache.close()
    script = """
        function = cache.memoize(abs)
        function(-1)
        cache.close()
        for parent, _, names in os.walk("cache"):
            for path in (parent, *(f"{parent}/{name}" for name in names)):
                os.chmod(path, 0o555)
        if os.geteuid() == 0:  # which may write anything
            import ctypes
            header, none = (ctypes.c_uint32 * 2)(0x20080522, 0), (ctypes.c_uint32 * 6)()
            assert ctypes.CDLL(None).capset(header, none) == 0
        assert (cache["small"], len(cache["large"])) == (1, 50_000)
        assert (function(-1), function(-2)) == (1, 2)
        assert function.cache_info()[:2] == (1, 2)
        try:
            function.cache_invalidate(-1)
        except DiskCacheError as error:
            print(error)
    """
    printed = run(script).splitlines()
    for path in (folder, *folder.rglob("*")):
        path.chmod(0o755)
    assert len(printed) == 2 and all("read-only" in line for line in printed)


def test_a_lock_that_fails_is_reported_and_the_function_runs(cache, monkeypatch, caplog):
    def no_key_locks(file, byte, waits, lock=_locks._lock):
        if byte >= _locks.LOADING:
            raise OSError(errno.ENOLCK, "No locks available")
        lock(file, byte, waits)

    monkeypatch.setattr(_locks, "_lock", no_key_locks)
    function = cache.memoize(abs)
    assert (function(-1), function(-1), function(-2), function.cache_info().hits) == (1, 1, 2, 1)
    assert (caplog.text.count("a lock failed"), cache.stats().errors) == (1, 2)


def test_a_wrong_secret_is_explained_and_takes_nothing_away(folder, caplog):
    def ask(secret):
        with DiskCache(folder, "1MB", secret=secret) as cache:
            function = cache.memoize(name="ask", version=1)(lambda: secret)
            return function(), function.cache_info().hits, len(cache)

    assert ask("right") == ("right", 0, 1)
    assert not caplog.text
    assert (ask("wrong"), ask("right")) == (("wrong", 0, 1), ("right", 1, 1))
    assert "Set WCACHE_SECRET" in caplog.text


def test_a_secret_is_made_for_the_user_outside_the_folder(run, tmp_path, monkeypatch):
    monkeypatch.delenv("WCACHE_SECRET")
    monkeypatch.setenv("APPDATA", str(tmp_path / "config"))
    assert run("cache['key'] = 1") + run("print(cache['key'])") == "1"
    secret = tmp_path / "config" / "wcache" / "secret"
    assert sys.platform == "win32" or secret.stat().st_mode & 0o777 == 0o600
    secret.write_text(f"\ufeff{secret.read_text()}\r\n", "utf-8")  # as Notepad would save it
    assert run("print(cache['key'])") == "1"
    assert run("print(cache['key'])", WCACHE_SECRET=secret.read_text("utf-8-sig")) == "1"
    with pytest.raises(DiskCacheError, match="inside the cache's folder"):
        DiskCache(tmp_path, "1MB")


@pytest.mark.parametrize(
    ("pragma", "message"),
    [("user_version = 2", "newer release"), ("application_id = 7", "another")],
)
def test_an_index_that_is_not_ours_is_left_alone(cache, folder, pragma, message):
    cache["key"] = 1
    cache.close()
    execute(folder, f"PRAGMA {pragma}")
    with pytest.raises(DiskCacheError, match=message):
        DiskCache(folder, "1MB")
    assert execute(folder, "SELECT count(*) FROM entries") == [(1,)]


def test_a_folder_of_format_1_opens_whole(folder):
    shutil.copytree(Path(__file__).parent / "format-1", folder)
    with DiskCache(folder, "1MB", secret="sample") as cache:
        price = cache.memoize(name="shop.price", version=3)(lambda item, count=1: None)
        assert (price("tea", count=2), cache.stats().functions["shop.price@3"].miss_cost) == (7, 5)
        assert (cache["text"], cache[1, "tuple"], cache["file"]) == ("é", {"a": [1]}, bytes(40_000))
        assert (len(cache), cache.invalidate_tags("prices"), cache.stats().errors) == (4, 1, 0)
        cache.resize(42_000)
        assert 0 < len(cache) < 3
