import tomllib

import pytest

from tests.support.jobs import HEADER, SWAPS, contents, write_job, xva
from tests.support.shared import ROOT
from xva_cluster import open_run


def test_init_check_run_and_report(tmp_path, capsys):
    folder = tmp_path / "my book"
    assert xva("init", folder) == 0
    assert xva("check", folder / "job.yaml", "--set", "simulation.paths=512") == 0
    checked = capsys.readouterr().out
    assert "3 swap, 1 xccy_swap, 1 fx_forward" in checked and "512 paths" in checked
    assert (
        xva("run", folder / "job.yaml", "--out", folder / "run", "--workers", 0, "--set", "simulation.paths=512") == 0
    )
    ran = capsys.readouterr().out
    (folder / "run" / "report.html").unlink()
    assert xva("report", folder / "run") == 0
    assert capsys.readouterr().out == ran
    assert "AIRLINE" in (folder / "run" / "report.html").read_text()


def test_init_overwrites_nothing(tmp_path):
    (tmp_path / "trades.csv").write_text("mine")
    before = contents(tmp_path)
    assert xva("init", tmp_path) == 2
    assert contents(tmp_path) == before


def test_report_of_no_run(tmp_path, capsys):
    assert xva("report", tmp_path) == 2
    assert "not a run folder" in capsys.readouterr().err


def test_doctor_checks_the_kernels(capsys):
    assert xva("doctor") == 0
    assert "CPU kernels    ok" in capsys.readouterr().out


def test_the_demo_has_the_book_that_the_readme_says(capsys):
    assert xva("check", ROOT / "configs" / "demo" / "job.yaml") == 0
    assert "500 swap" in capsys.readouterr().out


def test_help_cuts_no_summary_short(capsys):
    assert xva("--help") == 0
    assert "what-if" in (shown := capsys.readouterr().out) and "..." not in shown.partition("Commands")[2]


@pytest.mark.parametrize("key", ["trades", "fixings", "netting_file", "pricers"])
def test_a_file_name_that_is_too_long_is_refused_by_its_key(key, tmp_path, capsys):
    assert xva("check", write_job(tmp_path), "--set", f"{key}={'x' * 300}") == 2
    assert f"{key}: there is no file" in capsys.readouterr().err


def test_version(capsys):
    assert xva("--version") == 0
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert capsys.readouterr().out == f"xva-cluster {declared}\n"


def test_skipped_trades_are_listed_on_the_terminal_in_the_summary_and_in_the_report(tmp_path, capsys):
    rows = [f"{SWAPS[0]},", SWAPS[1].replace("A2", "<CDS>") + ",cds"]
    job = write_job(tmp_path, rows, HEADER + ",product", pathwise=False, input={"skip_unsupported": True})
    assert xva("run", job, "--out", tmp_path / "run", "--workers", 0) == 0
    assert "Left out: <CDS>: the product cds" in capsys.readouterr().out
    assert list(open_run(tmp_path / "run").summary["skipped"]) == ["<CDS>"]
    assert "<b>&lt;CDS&gt;</b>: the product cds" in (tmp_path / "run" / "report.html").read_text()
