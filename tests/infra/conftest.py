import subprocess
import sysconfig
from pathlib import Path

import pytest


@pytest.fixture
def lint():
    """Runs a linter of the dev extra on a text."""

    def run(tool: str, text: str) -> subprocess.CompletedProcess[str]:
        program = Path(sysconfig.get_path("scripts")) / tool
        return subprocess.run([program, "-"], input=text, capture_output=True, text=True, timeout=60)

    return run


@pytest.fixture
def parse():
    """Gives a command line to the real parser of `xva` or `ray`, and runs nothing."""

    def run(words: list[str]) -> dict:
        program, name, *arguments = words
        if program == "xva":
            from typer.main import get_command

            from xva_cluster._jobs.cli import app

            group = get_command(app)
        else:
            from ray.scripts.scripts import cli as group
        return group.commands[name].make_context(name, arguments).params

    return run
