import os
import re
import shutil

import httpx
import pytest
from playwright.sync_api import expect, sync_playwright

from conftest import ROOT, run, tool

SHOP, ADMIN, TOKEN = (os.environ[name] for name in ["LEVEE_URL", "LEVEE_ADMIN_URL", "LEVEE_ADMIN_TOKEN"])
expect.set_options(timeout=30_000)


@pytest.fixture
def page():
    """Fails the test if the page throws, or asks anything of another server."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=tool("chromium"))
        page, trouble = browser.new_page(), []
        page.on("pageerror", trouble.append)
        page.on(
            "request", lambda request: request.url.startswith((SHOP, ADMIN, "data:")) or trouble.append(request.url)
        )
        yield page
        assert trouble == []


def sign_in(page, token=TOKEN):
    page.goto(ADMIN)
    page.get_by_label("Admin token").fill(token)
    page.get_by_role("button", name="Open").click()


def test_the_status_page_holds_no_data_until_it_has_the_token(page):
    sign_in(page, "wrong")
    expect(page.get_by_role("alert")).to_contain_text("admin token")
    assert "/offer" not in page.content()
    sign_in(page)
    expect(page.locator("#routes")).to_contain_text("/products/{id}/offer")
    expect(page.locator("#health")).to_contain_text("Postgres breaker closed")


def test_traffic_shows_and_a_key_can_be_inspected_and_purged(page):
    sign_in(page)
    expect(page.locator("#traffic path").first).not_to_have_attribute("d", "")
    with httpx.Client(base_url=SHOP) as client:
        for _ in range(1000):
            client.get("/products/77")
    expect(page.locator("#hot-keys")).to_contain_text("/products/77")

    # A click that lasts across a whole refresh of the list.
    page.get_by_role("button", name="/products/77", exact=True).hover()
    page.mouse.down()
    page.wait_for_event("request", lambda request: request.url.endswith("/hot-keys"))
    page.wait_for_event("request", lambda request: request.url.endswith("/status"))
    page.mouse.up()
    outline = page.locator("#traffic path.l1").get_attribute("d")
    assert len({point.split(",")[1] for point in outline.split("L")}) > 1, "the chart of L1 hits is flat"

    expect(page.locator("#entry")).to_contain_text("fresh: none of its tags was invalidated")
    expect(page.locator("#entry")).to_contain_text(re.compile(r"200, \d{1,3} B, [\d.]{1,3} m?s old"))
    expect(page.locator("#latency")).to_contain_text(re.compile(r"\d [µm]s"))
    page.locator("#purge-kind").select_option("tags")
    page.locator("#purge-target").fill("product:77")
    page.get_by_role("button", name="Purge").click()
    expect(page.locator("#purge-result")).to_have_text("Purged product:77.")
    page.get_by_role("button", name="Inspect").click()
    expect(page.locator("#entry")).to_contain_text("(by tag product:77)")


def test_the_demos_live_route_shows_its_subscribers(page):
    sign_in(page)
    with httpx.stream("GET", f"{SHOP}/orders/1", headers={"Accept": "text/event-stream"}):
        expect(page.locator("#routes")).to_contain_text("live: 1 on 1 key")
        expect(page.locator("#figures")).to_contain_text("Subscribers1of")


def test_callers_text_stays_text(page):
    markup = "<img id=injected src=x>"
    sign_in(page)
    page.locator("#inspect-path").fill(f"/categories?{markup.replace('=', '%3D')}=1")
    page.get_by_role("button", name="Inspect").click()
    expect(page.locator("#entry")).to_contain_text(markup)
    expect(page.locator("#injected")).to_have_count(0)


def test_it_follows_the_light_or_dark_preference(page):
    sign_in(page)
    for scheme, background in [("light", "rgb(243, 245, 248)"), ("dark", "rgb(14, 19, 26)")]:
        page.emulate_media(color_scheme=scheme)
        expect(page.locator("body")).to_have_css("background-color", background)


def test_the_docs_page_lists_the_routes_offline(page):
    page.goto(f"{SHOP}/docs")
    expect(page.locator(".opblock")).to_have_count(8)


def test_the_status_page_passes_its_type_check_and_linter(node_project):
    shutil.copytree(ROOT / "src/http/admin/page", node_project / "page")
    strict = ["--noEmit", "--strict", "--checkJs", "--target", "es2023", "--module", "nodenext", "--skipLibCheck"]
    run("npm", "exec", "--no", "--", "tsc", *strict, "page/status.js", cwd=node_project)
    run("npm", "exec", "--no", "--", "biome", "lint", "page", cwd=node_project)
