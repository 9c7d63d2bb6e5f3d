"""Checks with other people's tools. `scripts/test` runs them against the demo shop."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent
ROOT = HERE.parent.parent


def run(*command, **options):
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-6000:]
    return done.stdout


def module(name, *arguments, **options):
    return run(sys.executable, "-m", name, *arguments, **options)


def tool(name):
    return run(ROOT / "scripts/tool", name).strip()


def sql(statement):
    return run(Path(os.environ["PG_BIN"]) / "psql", "-XAtq", os.environ["OWNER_URL"], "-c", statement).strip()


@pytest.fixture(scope="session")
def node_project(tmp_path_factory):
    """A folder with the npm packages installed."""
    folder = tmp_path_factory.mktemp("node")
    for name in ["package.json", "package-lock.json"]:
        shutil.copy(HERE / name, folder)
    run("npm", "ci", "--ignore-scripts", "--no-audit", "--no-fund", cwd=folder)
    return folder
