"""SIGHUP."""

import signal

import pytest

from tests.proxy.harness import FRESH, WCACHE, Proxy, eventually


@pytest.mark.parametrize("workers", [1, 2])
def test_a_reload_keeps_the_cache_and_a_bad_file_keeps_the_settings(origin, tmp_path, workers):
    def reload(text, message):
        config.write_text(f'upstream = "{origin.url}"\nworkers = {workers}\n{text}')
        said = proxy.stderr().count(message)
        proxy.process.send_signal(signal.SIGHUP)
        eventually(lambda: proxy.stderr().count(message) > said)

    config, model = tmp_path / "c.toml", tmp_path / "model.json"
    config.write_text(f'upstream = "{origin.url}"\nworkers = {workers}')
    page = origin.page(b"x" * 200_000, FRESH | {"Vary": "Lang", "Surrogate-Key": "kept"})
    with Proxy([*WCACHE, "serve", "--port", "0", "--config", config]) as proxy:
        proxy.get(page)
        rule = '[[rules]]\npath = "/private/"\nbypass = true'
        reload(f'max_memory = "10MB"\nadmin_port = 1\nadmin_token = "a"\n{rule}', "reloaded the")
        eventually(lambda: proxy.stats()["maxsize"] == 10_000_000)
        assert "admin_port has changed, which takes a restart" in proxy.stderr()
        model.write_text("{}")
        reload("max_memory = ", "is not TOML")
        reload(f'model = "{model}"', "model.json")
        assert "fwd=bypass" in proxy.get(origin.page(path="/private/{}")).cache
        assert proxy.admin("/purge?prefix=/", method="POST").status == 401
        assert (proxy.stats()["entries"], proxy.stats()["maxsize"]) == (1, 10_000_000)
        assert "restarting" not in proxy.stderr()

        reload("", "reloaded the")
        eventually(lambda: proxy.stats()["maxsize"] == 256_000_000)
        assert proxy.purge(surrogate_key="kept") == 1
        proxy.get(page)
        reload('public_url = "https://shop.test"', "the cache was emptied")
        eventually(lambda: proxy.stats()["entries"] == 0)
