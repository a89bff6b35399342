"""The package as a user installs it, run from a folder whose own modules have names like ours."""

import os
import subprocess
import sys
import sysconfig
import venv
import zipfile

import pytest

from tests.support.shared import ROOT
from xva_cluster import open_run

NOTEBOOK = """
import cluster, jobs, xva, xva_cluster
assert (cluster.OWNER, jobs.OWNER, xva.OWNER) == ("the user",) * 3
print(xva_cluster.__file__, xva_cluster.open_run("book/run").table("npv")["trade_id"].iloc[0])
"""
FINDER = """
from importlib.util import find_spec
import xva_cluster._jobs.errors
names = ["cluster", "xva", "jobs", "configs", "tests", "docs", "infra", "src", "xva_cluster"]
print(*[name for name in names if find_spec(name)])
"""


def call(*command, folder=None):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(
        [*map(str, command)], cwd=folder, env=environment, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built from the source archive, so that both are tested."""
    folder = tmp_path_factory.mktemp("dist")
    call(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT)
    return next(folder.glob("*.whl"))


@pytest.fixture
def git_url():
    if not (ROOT / ".git").exists():
        pytest.skip("not a git checkout")
    return f"git+{ROOT.as_uri()}"


def install(folder, *source):
    """Into a new environment that borrows this one's libraries, but not its link to the checkout."""
    venv.create(folder, symlinks=True)
    (next(folder.glob("lib/*/site-packages")) / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    options = ["--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed", "--no-compile"]
    call(folder / "bin" / "python", "-m", "pip", "install", *options, *source)
    return folder / "bin"


def test_the_wheel_has_one_package_with_all_its_data(wheel):
    names = set(zipfile.ZipFile(wheel).namelist())
    assert {name.split("/")[0] for name in names if ".dist-info/" not in name} == {"xva_cluster"}
    links = {"configs": "_examples", "cluster": "_cluster", "xva": "_xva", "jobs": "_jobs"}
    sources = {f"xva_cluster/{path.name}" for path in ROOT.glob("src/xva_cluster/*.*")}
    for folder, link in links.items():
        sources |= {f"xva_cluster/{link}/{path.relative_to(ROOT / folder)}" for path in (ROOT / folder).rglob("*.*")}
    assert {name for name in sources if "__pycache__" not in name} <= names


def test_an_editable_install_exposes_one_package(tmp_path):
    programs = install(tmp_path / "venv", "--editable", ROOT)
    found = call(programs / "python", "-c", FINDER, folder=tmp_path).split()
    assert found == ["xva_cluster"]


@pytest.mark.parametrize(("source", "workers"), [pytest.param("wheel", 2, marks=pytest.mark.ray), ("git_url", 0)])
def test_init_run_and_import_outside_the_checkout(source, workers, request, tmp_path):
    programs = install(tmp_path / "venv", request.getfixturevalue(source))
    home = tmp_path / "home"
    for module in ("jobs/__init__.py", "cluster/__init__.py", "xva.py"):
        (home / module).parent.mkdir(parents=True, exist_ok=True)
        (home / module).write_text('OWNER = "the user"\n')
    call(programs / "xva", "init", "book", folder=home)
    small = ["--set", "simulation.paths=256", "--set", "simulation.step=1Y", "--set", "pathwise=false"]
    small += ["--set", "metrics=cva", "--workers", workers]
    assert "AIRLINE" in call(programs / "xva", "run", "book/job.yaml", "--out", "book/run", *small, folder=home)
    assert open_run(home / "book" / "run").summary["portfolio"]["cva"]["value"] > 0
    package, trade = call(programs / "python", "-c", NOTEBOOK, folder=home).split()
    assert package.startswith(str(tmp_path / "venv")) and trade == "S1"
