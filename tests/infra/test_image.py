import re
import tomllib

import pytest
from packaging.requirements import Requirement

from tests.support.shared import ROOT

DOCKERFILE = (ROOT / "infra" / "Dockerfile").read_text()
STAGES = dict(re.findall(r"^FROM \S+ AS (\w+)$(.*?)(?=^FROM |\Z)", DOCKERFILE, re.M | re.S))
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())


def test_hadolint_accepts_the_dockerfile(lint):
    result = lint("hadolint", DOCKERFILE)
    assert result.returncode == 0, result.stdout


def test_hadolint_refuses_a_root_user(lint):
    result = lint("hadolint", DOCKERFILE.replace("USER 1000:1000", "USER root"))
    assert result.returncode != 0
    assert "DL3002" in result.stdout


@pytest.mark.parametrize("target", ["cpu", "gpu"])
def test_targets_are_non_root_with_the_token_on_and_statistics_off(target):
    assert f"FROM base AS {target}" in DOCKERFILE
    text = STAGES["base"] + STAGES[target]
    assert re.findall(r"^USER (.*)", text, re.M)[-1] == "1000:1000"
    assert re.findall(r"RAY_AUTH_MODE=(\w+)", text) == ["token"]
    assert re.findall(r"RAY_USAGE_STATS_ENABLED=(\w+)", text) == ["0"]


def test_ray_has_one_version_and_the_project_allows_it():
    (wanted,) = (each for each in map(Requirement, PYPROJECT["project"]["dependencies"]) if each.name == "ray")
    (pinned,) = re.findall(r"ray\[default\]==([\d.]+)", DOCKERFILE)
    assert pinned in wanted.specifier
    for name in ("raycluster.yaml", "rayjob.yaml"):
        assert re.findall(r'rayVersion: "(.*)"', (ROOT / "infra" / "kuberay" / name).read_text()) == [pinned]


def test_the_context_is_what_the_wheel_needs_and_no_more():
    rules = [line for line in (ROOT / ".dockerignore").read_text().splitlines() if not line.startswith("#")]
    packages = PYPROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    links = [path.resolve() for package in packages for path in (ROOT / package).rglob("*") if path.is_symlink()]
    needed = {"pyproject.toml", PYPROJECT["project"]["readme"], "infra/constraints.txt", *packages}
    assert rules[0] == "*"
    assert {rule[1:] for rule in rules if rule.startswith("!")} == needed | {
        str(path.relative_to(ROOT.resolve())) for path in links
    }
