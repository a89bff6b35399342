"""In CI, a test that skips fails, unless it needs a GPU."""

import os
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

CONFTEST = """
import pytest
from tests.conftest import pytest_make_collect_report, pytest_runtest_makereport

@pytest.fixture
def missing():
    pytest.skip("no browser")
"""
TESTS = """
import pytest

def test_passes(): pass

@pytest.mark.skipif(True, reason="no reference books")
def test_marked(): pass

def test_in_a_fixture(missing): pass

def test_in_its_body(): pytest.skip("no strace")

@pytest.mark.parametrize("device", [pytest.param("cuda", marks=pytest.mark.gpu)])
def test_gpu(missing, device): pass
"""
SKIPPING = {"test_marked", "test_in_a_fixture", "test_in_its_body", "test_whole_file"}


@pytest.mark.parametrize("ci", ["true", ""], ids=["in_ci", "elsewhere"])
def test_only_gpu_tests_may_skip_in_ci(tmp_path, ci):
    (tmp_path / "conftest.py").write_text(CONFTEST)
    (tmp_path / "test_each.py").write_text(TESTS)
    (tmp_path / "test_whole_file.py").write_text("import pytest\npytest.importorskip('no_such_library')\n")
    command = [sys.executable, "-m", "pytest", "--continue-on-collection-errors", "--junit-xml=results.xml"]
    settings = {"CI": ci, "PYTHONPATH": str(Path(__file__).parents[1]), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    ended = subprocess.run(command, cwd=tmp_path, env=os.environ | settings, capture_output=True, text=True, timeout=60)

    cases = list(ElementTree.parse(tmp_path / "results.xml").iter("testcase"))
    skipped = {case.get("name") for case in cases if case.find("skipped") is not None}
    failed = {case.get("name") for case in cases if len(case)} - skipped
    assert len(cases) == 6
    if ci:
        assert (ended.returncode, skipped, failed) == (1, {"test_gpu[cuda]"}, SKIPPING)
        assert "may skip in CI. Skipped: no strace" in ended.stdout
    else:
        assert (ended.returncode, skipped, failed) == (0, {"test_gpu[cuda]"} | SKIPPING, set())
