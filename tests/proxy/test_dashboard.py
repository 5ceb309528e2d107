"""The dashboard and the API's docs, in Chromium."""

import re

from playwright.sync_api import expect

from tests.proxy.harness import HOST, WCACHE, Proxy, eventually


def test_the_demo_fills_a_live_dashboard(page):
    with Proxy([*WCACHE, "demo", "--serve", "--port", "0"]) as demo:
        eventually(lambda: demo.stats()["hits"])
        page.goto(f"http://{HOST}:{demo.admin_port}/")
        for figure in ("paid", "lru", "saved", "hit-ratio", "rate", "surprises", "surprise-misses"):
            expect(page.locator(f"#{figure}")).to_contain_text(re.compile(r"^\d"))
        expect(page.locator("#leader")).to_have_text(re.compile("predictions|fallback"))
        expect(page.locator("#rule")).to_have_text(re.compile("price-split|algorithm-1|gdsf|lru"))
        expect(page.locator("#latency")).to_have_text(re.compile(r"≤ [\d.]+ m?s"))
        expect(page.locator("#memory")).to_contain_text("of 8 MB")
        expect(page.locator("#reasons tr").first).to_have_text(re.compile(r"First request[1-9]"))
        headline = page.locator("#paid, #lru, #saved").all_inner_texts()
        assert len({text.split()[1] for text in headline}) == 1
        expect(page.locator("#dearest")).to_contain_text("/reports/")
        expect(page.locator("#classes .bar").first).to_be_visible()
        expect(page.locator("#chart polyline")).to_have_count(2)
        expect(page.locator("#requests")).not_to_have_text(page.inner_text("#requests"))
        page.set_viewport_size({"width": 380, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= 380
    assert demo.process.returncode == 0
    expect(page.locator("#status")).to_contain_text("No answer")


def test_a_url_is_shown_as_text(page, origin):
    with Proxy.before(origin.url) as proxy:
        page.goto(f"http://{HOST}:{proxy.admin_port}/")
        expect(page.locator("#dearest")).to_have_text("None yet")
        assert "NaN" not in page.content()
        proxy.get(url := origin.page() + "?<b>bold</b>")
        expect(page.locator("#dearest")).to_contain_text(url)


def test_the_api_docs_work_offline_and_can_purge(page, proxy, origin):
    proxy.get(origin.page(path="/products/42"))
    page.goto(f"http://{HOST}:{proxy.admin_port}/docs")
    page.locator('[data-path="/purge"]').click()
    page.get_by_role("button", name="Try it out").click()
    page.get_by_role("button", name="Execute").click()
    expect(page.locator(".live-responses-table")).to_contain_text('"purged": 1')


def test_another_sites_page_cannot_purge(page, proxy, origin):
    proxy.get(stored := origin.page())
    page.goto(origin.url + origin.page("<p>another site", {"Content-Type": "text/html"}))
    url = f"http://{HOST}:{proxy.admin_port}/purge?url={stored}"
    with page.expect_response(url) as answer:
        page.evaluate("url => fetch(url, {method: 'POST', mode: 'no-cors'}).catch(() => {})", url)
    assert answer.value.status == 403
    assert proxy.get(stored).hit
