import shutil

import pytest

from tests.proxy.harness import HOST, Origin, Proxy


@pytest.fixture(scope="session")
def origin():
    with Origin() as origin:
        yield origin


@pytest.fixture(scope="session")
def proxy(origin):
    """With default options. Tests share it, each on paths of its own."""
    with Proxy.before(origin.url) as proxy:
        yield proxy


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import expect, sync_playwright  # only a few tests need it

    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture
def page(browser):
    """A page that fails its test on a script error, or on asking for anything from outside."""
    page, problems = browser.new_page(), []
    page.on("pageerror", lambda error: problems.append(error))
    page.route(
        lambda url: not url.startswith(f"http://{HOST}:"),
        lambda route: (problems.append(route.request.url), route.abort()),
    )
    yield page
    page.close()
    assert not problems
