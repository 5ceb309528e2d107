import pytest

from tests.proxy.harness import Origin, Proxy


@pytest.fixture(scope="session")
def origin():
    with Origin() as origin:
        yield origin


@pytest.fixture(scope="session")
def proxy(origin):
    """With default options. Tests share it, each on paths of its own."""
    with Proxy.before(origin.url) as proxy:
        yield proxy
