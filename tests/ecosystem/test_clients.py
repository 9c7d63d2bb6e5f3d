import json
import os
import shutil
import sys

import pytest

from conftest import HERE, ROOT, module, run, sql

SHOP, ADMIN, TOKEN = (os.environ[name] for name in ["LEVEE_URL", "LEVEE_ADMIN_URL", "LEVEE_ADMIN_TOKEN"])
DOCUMENTS = {"shop": f"{SHOP}/openapi.json", "admin": str(ROOT / "openapi/admin.json")}


def test_a_generated_python_client_reads_and_purges(tmp_path):
    for name, source in DOCUMENTS.items():
        option = "--url" if source.startswith("http") else "--path"
        output = ["--meta", "none", "--output-path", tmp_path / name]
        module("openapi_python_client", "generate", option, source, "--fail-on-warning", *output)
    sys.path.insert(0, str(tmp_path))
    import admin
    import shop
    from admin.api.admin import invalidate, status
    from admin.models import InvalidateRequest
    from shop.api.batch import get_batch, post_batch
    from shop.api.default import offer, product, reviews
    from shop.models import BatchRequest

    client, operator = shop.Client(SHOP), admin.AuthenticatedClient(ADMIN, token=TOKEN)
    assert product.sync(2, client=client).added.isoformat() == sql("select added from products where id = 2")
    assert [review.written_at.year >= 2025 for review in reviews.sync(2, client=client, limit=2)] == [True, True]
    assert product.sync(-1, client=client).code == "not_found"

    paths = ["/products/2", "/products/-1", "/products/2/reviews?limit=1"]
    for parts in [get_batch.sync(client=client, path=paths), post_batch.sync(client=client, body=BatchRequest(paths))]:
        assert [part.status for part in parts] == [200, 404, 200]
        assert (parts[0].source, parts[0].body["id"], len(parts[2].body)) == ("l1", 2, 1)

    offer.sync(2, client=client)
    sql("update products set price = 12.5 where id = 2")
    assert offer.sync(2, client=client).price == 12.5

    assert invalidate.sync(client=operator, body=InvalidateRequest(path="/products/2/offer")).tags == 1
    assert "detail=db" in offer.sync_detailed(2, client=client).headers["cache-status"]
    assert status.sync(client=operator).routes[0].name == "product"


def test_a_generated_typescript_client_compiles_and_runs(node_project):
    for name, source in DOCUMENTS.items():
        run("npm", "exec", "--no", "--", "openapi-typescript", source, "-o", f"{name}.d.ts", cwd=node_project)
    shutil.copy(HERE / "client.ts", node_project)
    run(
        "npm",
        "exec",
        "--no",
        "--",
        "tsc",
        "--strict",
        "--module",
        "nodenext",
        "--skipLibCheck",
        "client.ts",
        cwd=node_project,
    )
    assert json.loads(run("node", "client.js", cwd=node_project)) == {
        "price": float(sql("select price from products where id = 3")),
        "status": "levee; fwd=uri-miss; stored; detail=db",
        "availability": ["backorder"] * 3,
        "batch": [200, 404],
        "errors": ["not_found", "bad_parameter"],
    }


@pytest.mark.parametrize(("name", "url"), [("shop", SHOP), ("admin", ADMIN)])
def test_schemathesis_finds_no_server_error_and_no_mismatch(name, url, tmp_path):
    checks = [
        "not_a_server_error",
        "status_code_conformance",
        "content_type_conformance",
        "response_headers_conformance",
        "response_schema_conformance",
    ]
    # Every request that the shop's document allows is valid. An admin body must also name a real route.
    checks += ["positive_data_acceptance"] if name == "shop" else []
    options = ["--url", url, "--checks", ",".join(checks), "--max-examples", 40, "--seed", 1]
    header = ["--header", f"Authorization: Bearer {TOKEN}"]
    assert " passed" in run("schemathesis", "run", DOCUMENTS[name], *options, *header, cwd=tmp_path)
