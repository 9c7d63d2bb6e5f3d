"""A second instance, with tokens and CORS, as a page in Chromium and a generated client use it."""

import base64
import datetime
import hmac
import json
import os
import subprocess
import sys
import threading
import time
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from playwright.sync_api import expect, sync_playwright

from conftest import module, sql, tool

SECRET = "a secret of thirty-two bytes or more"
CONFIG = """
postgres.url = "${DATABASE_URL}"
jwt.secret = "${JWT_SECRET}"
jwt.audience = "shop"
admin.listen = "127.0.0.1:0"
server = { listen = "127.0.0.1:0", cors.origins = ["${ORIGIN}"] }

[routes.me]
path = "/me"
sql = "select :name::text"
returns = "value"
params.name.claim = "sub"

[routes.echo]
path = "/echo"
sql = "select :day::date as day, :id::uuid as id, :at::timestamptz as at, :numbers::int[] as numbers"
returns = "one"
params = { day.header = "X-Day", id.header = "X-Id", at.header = "X-At" }

[routes.price]
path = "/prices/{id}"
sql = "select price, :name::text as reader from products where id = :id"
returns = "one"
params.name.claim = "sub"
watch = true
live = true

[routes.file]
path = "/files/{id}"
sql = "select int4send(100 / stock) from (select :id::int as stock) given"
returns = "value"
content_type = "image/png"
errors = { 22012 = 409 }
"""
FOLLOW = """(url) => {
    const source = new EventSource(url);
    const show = (text) => document.body.append(`${text};`);
    source.onmessage = (event) => show(Object.values(JSON.parse(event.data)).join(" for "));
    source.addEventListener("problem", (event) => show(JSON.parse(event.data).code));
    source.onerror = () => source.readyState === EventSource.CLOSED && show("closed");
}"""
FETCH = """async ([url, headers]) => {
    const response = await fetch(url, { headers }).catch(() => null);
    const header = (name) => response.headers.get(name);
    return response && [response.status, await response.text(), header("cache-status"), header("etag")];
}"""


def token(claims):
    claims = {"aud": "shop", **claims}

    def encoded(data):
        return base64.urlsafe_b64encode(data).rstrip(b"=")

    signed = b".".join(encoded(json.dumps(part).encode()) for part in [{"alg": "HS256"}, claims])
    return (signed + b"." + encoded(hmac.digest(SECRET.encode(), signed, "sha256"))).decode()


class EmptyPage(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()


@pytest.fixture(scope="module")
def origins():
    """One that is listed, and one that is not."""
    servers = [ThreadingHTTPServer(("127.0.0.1", 0), EmptyPage) for _ in range(2)]
    for server in servers:
        threading.Thread(target=server.serve_forever, daemon=True).start()
    yield [f"http://127.0.0.1:{server.server_port}" for server in servers]
    for server in servers:
        server.shutdown()


@pytest.fixture(scope="module")
def url(origins, tmp_path_factory):
    config = tmp_path_factory.mktemp("own") / "levee.toml"
    config.write_text(CONFIG)
    command = [os.environ["LEVEE_BIN"], "serve", "-c", config, "--log-level", "info"]
    variables = {**os.environ, "JWT_SECRET": SECRET, "ORIGIN": origins[0]}
    with subprocess.Popen(command, env=variables, stderr=subprocess.PIPE, text=True) as levee:
        try:
            lines = map(json.loads, levee.stderr)
            address = next(line["public"] for line in lines if line["message"] == "listening")
            next(line for line in lines if line["message"] == "ready")
            yield f"http://{address}"
        finally:
            levee.terminate()


def test_only_a_page_of_a_listed_origin_reads_answers_errors_and_headers(origins, url):
    as_ann = {"Authorization": f"Bearer {token({'sub': 'ann'})}"}
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=tool("chromium")).new_page()

        def fetch(headers):
            return page.evaluate(FETCH, [f"{url}/me", headers])

        page.goto(origins[0])
        status, body, cache_status, etag = fetch(as_ann)
        assert (status, body, cache_status) == (200, '"ann"', "levee; fwd=uri-miss; stored; detail=db")
        assert fetch({**as_ann, "If-None-Match": etag})[0] == 304
        assert fetch({"Authorization": f"Bearer {token({'sub': 'bob'})}"})[1] == '"bob"'
        assert json.loads(fetch({})[1])["code"] == "unauthorized"
        page.goto(origins[1])
        assert [fetch(as_ann), fetch({})] == [None, None]


def test_a_page_follows_a_live_route_with_event_source_until_its_token_ends(origins, url):
    sql("update products set price = 1 where id = 40")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=tool("chromium"))

        def follow(claims):
            page = browser.new_page()
            page.goto(origins[0])
            page.evaluate(FOLLOW, f"{url}/prices/40?access_token={token(claims)}")
            return expect(page.locator("body"))

        lasting = follow({"sub": "ann"})
        lasting.to_have_text("1 for ann;", timeout=30_000)
        sql("update products set price = 2 where id = 40")
        lasting.to_have_text("1 for ann;2 for ann;", timeout=30_000)
        follow({"sub": "bob", "exp": time.time() + 5}).to_have_text("2 for bob;unauthorized;closed;", timeout=30_000)


def test_a_generated_python_client_sends_tokens_lists_and_typed_headers(url, tmp_path):
    (tmp_path / "config.yml").write_text("content_type_overrides: {image/png: application/octet-stream}")
    output = ["--meta", "none", "--output-path", tmp_path / "own", "--config", tmp_path / "config.yml"]
    module("openapi_python_client", "generate", "--url", f"{url}/openapi.json", "--fail-on-warning", *output)
    sys.path.insert(0, str(tmp_path))
    import own
    from own.api.default import echo, file, me, price

    client, one = own.AuthenticatedClient(url, token=token({"sub": "cy"})), uuid.UUID(int=1)
    assert me.sync(client=client) == "cy"
    assert price.sync(41, client=client).reader == "cy"
    assert file.sync(4, client=client).payload.read() == bytes([0, 0, 0, 25])
    assert file.sync(0, client=client).code == "rejected"
    row = echo.sync(client=client, x_day="2024-02-29", x_id=str(one), x_at="2024-02-29T10:00:00Z", numbers=[1, 2])
    assert (row.day, row.id, row.at.hour, row.numbers) == (datetime.date(2024, 2, 29), one, 10, [1, 2])
