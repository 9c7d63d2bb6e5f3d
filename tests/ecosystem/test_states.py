"""The status page beside a route in each state, and a standby that is of no use."""

import json
import os
import subprocess
from pathlib import Path

import httpx
import pytest
from playwright.sync_api import expect, sync_playwright

from conftest import run, sql, tool

SQL = {
    "serving": "select name from categories where id = 1",
    "coarse": "select id from page_coarse where a = 1",
    "partial": "select now()",
    "unwatched": "table page_unwatched",
    "compiling": "table page_compiling",
    "broken": "select a from page_broken",
}
SETTINGS = """
postgres.url = "${DATABASE_URL}"
postgres.replicas = ["${DATABASE_URL}"]
valkey = { url = "${VALKEY_URL}", prefix = "states" }
server = { listen = "127.0.0.1:0", broken_routes = "isolate" }
admin = { listen = "127.0.0.1:0", token = "token" }
defaults.watch = true
"""


def config_with(statements):
    return SETTINGS + "".join(
        f'[routes.{name}]\npath = "/{name}"\nsql = "{text}"\n' for name, text in statements.items()
    )


@pytest.fixture
def instance(tmp_path):
    config, levee = tmp_path / "levee.toml", os.environ["LEVEE_BIN"]
    tables = [f"page_{state}" for state in ["coarse", "unwatched", "compiling", "broken"]]
    for table in tables:
        sql(f"create table {table} (id int primary key, a int); grant select on {table} to shop_reader")
    config.write_text(config_with({**SQL, "coarse": "select count(*) from page_coarse"}))
    run(levee, "migrate", "-c", config, "--database-url", os.environ["OWNER_URL"])
    config.write_text(config_with(SQL))
    sql("alter table page_unwatched disable trigger user; alter table page_broken drop a")
    psql = [Path(os.environ["PG_BIN"]) / "psql", "-XAtq", os.environ["OWNER_URL"]]
    with subprocess.Popen(psql, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as locker:
        print("begin; lock table page_compiling; select 1;", file=locker.stdin, flush=True)
        locker.stdout.readline()
        command = [levee, "serve", "-c", config, "--log-level", "info"]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as serving:
            try:
                lines = map(json.loads, serving.stderr)
                admin = next(line["admin"] for line in lines if line["message"] == "listening")
                next(line for line in lines if line["message"] == "ready")
                yield f"http://{admin}", config
            finally:
                serving.terminate()
    sql(f"drop table {', '.join(tables)}")


def test_each_state_shows_with_its_reason_and_remedy_and_so_does_a_failed_reload(instance):
    admin, config = instance
    headers = {"Authorization": "Bearer token"}
    config.write_text(config_with({**SQL, "added": "select gone"}))
    assert httpx.post(f"{admin}/admin/reload", headers=headers).status_code == 400
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=tool("chromium")).new_page()
        page.goto(admin)
        page.get_by_label("Admin token").fill("token")
        page.get_by_role("button", name="Open").click()
        for route in httpx.get(f"{admin}/admin/status", headers=headers).json()["routes"]:
            row = page.locator("#routes tr", has_text=route["path"])
            expect(row.locator("strong")).to_have_text(route["name"])
            for text in filter(None, [route["reason"], route["remedy"]]):
                expect(row).to_contain_text(text.replace("`", ""))
        expect(page.locator("#health .bad")).to_have_count(5)
        expect(page.locator("#fleet tr", has_text="(this one)").locator("strong")).to_have_text("reader")
        expect(page.locator("#standbys")).to_contain_text("promoted because it is not a standby")
        expect(page.locator("#failed-reload")).to_contain_text("route added has SQL that Postgres refuses")
        page.screenshot(path=config.with_name("states.png"), full_page=True)
