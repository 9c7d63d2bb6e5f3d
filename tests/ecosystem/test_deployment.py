"""Static checks only: nothing here builds an image or talks to a cluster."""

import json
import os
import re
import shutil

import pytest
import yaml

from conftest import ROOT, module, run, tool

KINDS = "ConfigMap Deployment HorizontalPodAutoscaler Job NetworkPolicy PodDisruptionBudget Service Service"


def check_offline(config, variables):
    environment = {"PATH": os.environ["PATH"], **variables}
    run(os.environ["LEVEE_BIN"], "check", "--offline", "-c", config, env=environment)


def test_the_compose_file_fits_its_schema_and_gives_levee_a_valid_config():
    module("check_jsonschema", "--builtin-schema", "vendor.compose-spec", ROOT / "docker-compose.yml")
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    for name, service in services.items():
        mounted = [ROOT / volume.split(":")[0] for volume in service.get("volumes", [])]
        assert all(path.is_file() for path in mounted)
        assert "healthcheck" in service or name == "migrate"
        if "build" in service:
            check_offline(mounted[0], service["environment"])

    migrates_as = re.search(r"//(\w+):", services["migrate"]["command"][-1])[1]
    is_superuser = f"select rolsuper from pg_roles where rolname = '{migrates_as}'"
    assert run(f"{os.environ['PG_BIN']}/psql", "-XAt", os.environ["OWNER_URL"], "-c", is_superuser).strip() == "f"

    probe = services["levee-1"]["healthcheck"]["test"][1:]
    run(*(word.replace("8081", os.environ["LEVEE_ADMIN_URL"].rsplit(":", 1)[1]) for word in probe))


@pytest.mark.parametrize(
    ("folder", "secret"),
    [(".", {"VALKEY_URL": "valkey://valkey"}), ("overlays/valkey-cluster", {"VALKEY_PASSWORD": "x"})],
)
def test_each_kustomization_builds_valid_objects_and_a_valid_config(folder, secret, tmp_path):
    kubectl, copy = tool("kubectl"), shutil.copytree(ROOT / "k8s", tmp_path / "k8s")
    if "kustomizeVersion" not in run(kubectl, "version", "--client", "-o", "json"):
        # Before 1.21, kubectl takes folders only under another key.
        file = copy / folder / "kustomization.yaml"
        file.write_text(file.read_text().replace("resources:", "bases:"))
    built = tmp_path / "built.yaml"
    built.write_text(run(kubectl, "kustomize", copy / folder))
    assert run("kubernetes-validate", "--strict", built).count("INFO") == len(KINDS.split())

    objects = list(yaml.safe_load_all(built.read_text()))
    assert sorted(each["kind"] for each in objects) == KINDS.split()
    config = next(each for each in objects if each["kind"] == "ConfigMap")
    for pod in (each["spec"]["template"]["spec"] for each in objects if each["kind"] in ("Deployment", "Job")):
        assert pod["volumes"][0]["configMap"]["name"] == config["metadata"]["name"]
    (tmp_path / "levee.toml").write_text(config["data"]["levee.toml"])
    common = {"DATABASE_URL": "postgres://reader@postgres/shop", "LEVEE_ADMIN_TOKEN": "a", "STOREFRONT_KEY": "b"}
    check_offline(tmp_path / "levee.toml", common | secret)


def test_every_alert_is_tested_and_points_to_its_remedy():
    run(tool("promtool"), "test", "rules", ROOT / "monitoring/alerts.test.yml")
    cases, docs = ((ROOT / name).read_text() for name in ["monitoring/alerts.test.yml", "docs/monitoring.md"])
    for rule in yaml.safe_load((ROOT / "monitoring/alerts.yml").read_text())["groups"][0]["rules"]:
        assert f"alertname: {rule['alert']}\n" in cases
        assert rule["annotations"]["runbook"] == f"docs/monitoring.md#{rule['alert'].lower()}"
        assert f"### {rule['alert']}\n" in docs


def test_the_dashboards_queries_are_valid_promql(tmp_path):
    panels = json.loads((ROOT / "monitoring/dashboard.json").read_text())["panels"]
    queries = [
        re.sub(r"\$__rate_interval", "1m", target["expr"]) for panel in panels for target in panel.get("targets", [])
    ]
    rules = [{"record": f"query_{number}", "expr": query} for number, query in enumerate(queries)]
    (tmp_path / "rules.yml").write_text(yaml.safe_dump({"groups": [{"name": "dashboard", "rules": rules}]}))
    assert f"{len(queries)} rules found" in run(tool("promtool"), "check", "rules", tmp_path / "rules.yml")
