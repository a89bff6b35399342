import re
import shlex
import tomllib

import pytest

from tests.support.shared import ROOT

MANUAL = ROOT / "docs" / "deployment.md"
FILES = [*sorted(path for path in (ROOT / "infra").rglob("*") if path.is_file()), MANUAL]
SECRET = re.compile(
    r"""(AUTH_TOKEN|SECRET_ACCESS_KEY|ACCOUNT_KEY|PASSWORD)(=|: |,?\s+value: )["']?[\w/+]"""
    r"|kind: Secret|PRIVATE KEY|\b[0-9a-f]{64}\b",
    re.I,
)


def test_no_file_holds_a_secret():
    assert [path.name for path in FILES if SECRET.search(path.read_text())] == []


@pytest.mark.parametrize(
    "text", ["ENV RAY_AUTH_TOKEN=abc", '{name: RAY_AUTH_TOKEN, value: "abc"}', "auth_token: YWJj", "kind: Secret"]
)
def test_a_secret_would_be_found(text):
    assert SECRET.search(text)


def test_images_carry_the_projects_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    tags = {tag for path in FILES for tag in re.findall(r"xva-cluster:(\S+)", path.read_text())}
    assert tags == {f"{version}-cpu", f"{version}-gpu"}


def test_the_manuals_commands_parse(parse):
    lines = re.findall(r"^(?:docker run .* )?((?:xva|ray) [^&#\n]*)", MANUAL.read_text(), re.M)
    assert {line.split()[0] for line in lines} == {"xva", "ray"}
    for line in lines:
        parse(shlex.split(line))


@pytest.mark.parametrize("line", ["xva run job.yaml --out run --gpus 4", "ray start --gpus 4"])
def test_an_invented_flag_would_not_parse(parse, line):
    with pytest.raises(Exception, match="No such option"):
        parse(shlex.split(line))
