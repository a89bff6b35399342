"""The figures of docs/methods/worked-sweep.md, against the page's own equations and a run of its job."""

import math
import re
from collections import defaultdict

import pytest

from tests.support.manual import examples
from tests.support.shared import ROOT
from xva_cluster import run_job

PAGE = ROOT / "docs" / "methods" / "worked-sweep.md"
DISCOUNT = math.exp(-0.03)
DEFAULT = -math.expm1(-0.1)
ROUNDING = 0.005


@pytest.fixture(scope="module")
def table():
    """Return the page's table, by year and then by the name of the row."""
    rows = PAGE.read_text().partition("| With ACME alive")[2].partition("\n\n")[0].splitlines()[2:]
    figures = defaultdict(dict)
    for row in rows:
        name, *cells = (cell.strip() for cell in row.split("|")[1:-1])
        for year, cell in zip((3, 2, 1, 0), cells, strict=True):
            if cell:
                figures[year][name] = float(cell)
    return figures


def test_the_table_solves_the_equations(table):
    later = {"Value": 1000, "CVA": 0, "FVA": 0, "KVA": 0, "VaR": 0, "EC": 0}
    assert table[3] == later
    for year in (2, 1, 0):
        capital = max(later["EC"], later["KVA"])
        requirement = later["Value"] - later["CVA"] - later["FVA"] - capital
        cost = 0.05 * max(requirement, 0)
        cva = DISCOUNT * (DEFAULT * 0.6 * later["Value"] + (1 - DEFAULT) * later["CVA"])
        fva = DISCOUNT * (1 - DEFAULT) * (later["FVA"] + cost)
        loss_on_default = DISCOUNT * 0.6 * later["Value"] - cva - fva
        later = {
            "Value": DISCOUNT * later["Value"],
            "CVA": cva,
            "Funding requirement": requirement,
            "Funding cost": cost,
            "FVA": fva,
            "KVA": DISCOUNT * math.exp(-0.1) * (1 - DEFAULT) * (later["KVA"] + 0.1 * capital),
            "Loss on survival": DISCOUNT * (cost + later["CVA"] + later["FVA"]) - cva - fva,
            "Loss on default": loss_on_default,
            "VaR": loss_on_default,
            "EC": loss_on_default,
        }
        assert table[year] == pytest.approx(later, abs=ROUNDING)


@pytest.mark.parametrize("year", [2, 1])
def test_the_written_arithmetic_gives_the_table(table, year):
    section = PAGE.read_text().partition(f"**Year {year}.**")[2].partition("**Year")[0]
    lines = re.findall(r"^    (\w[\w ]*?) += ([-+*(). \d]+) = (\S+)$", section, re.M)
    assert len(lines) == 7
    for name, arithmetic, result in lines:
        assert float(result) == table[year][name]
        assert eval(arithmetic) == pytest.approx(float(result), abs=3 * ROUNDING)  # the inputs are rounded too


@pytest.mark.usefixtures("no_report")
def test_the_job_reproduces_the_table(table, tmp_path):
    (tmp_path / "job.yaml").write_text(*examples(PAGE, "yaml"))
    (tmp_path / "trades.csv").write_text(*examples(PAGE, "csv"))
    run = run_job(tmp_path / "job.yaml", tmp_path / "run", workers=0)
    assert run.summary["flags"] == []

    today = run.summary["portfolio"]
    assert today["npv"]["value"] == pytest.approx(table[0]["Value"], abs=ROUNDING)
    # The simulated defaults give FVA its largest standard error today. The losses, and so VaR and EC, inherit it.
    noise = 4 * today["fva"]["stderr"]
    assert noise < 0.4
    tolerances = {"CVA": ROUNDING, "FVA": noise, "KVA": 4 * today["kva"]["stderr"], "VaR": noise, "EC": noise}
    for name in ("CVA", "FVA", "KVA", "EC"):
        assert today[name.lower()]["value"] == pytest.approx(table[0][name], abs=tolerances[name])
    for year in (2, 1, 0):
        learned = run.portfolio(year, run.states(year, 1))
        for name, tolerance in tolerances.items():
            assert learned[name.lower()].item() == pytest.approx(table[year][name], abs=tolerance)


@pytest.mark.usefixtures("no_report")
def test_var_lies_below_the_mean_loss_when_default_is_rarer_than_the_tail(tmp_path):
    (job,) = examples(PAGE, "yaml")
    job = job.replace("hazard_rates: 10%", "hazard_rates: 1%").replace(
        "paths: 16384", "paths: 16384, default_scenarios: 32"
    )
    (tmp_path / "job.yaml").write_text(job)
    (tmp_path / "trades.csv").write_text(*examples(PAGE, "csv"))
    run = run_job(tmp_path / "job.yaml", tmp_path / "run", workers=0)

    # In the last year, VaR is the loss on survival, and the tail holds every default and some survivals.
    default = -math.expm1(-0.01)
    cva = DISCOUNT * default * 600
    fva = DISCOUNT * (1 - default) * 50
    var = DISCOUNT * 50 - cva - fva
    ec = var + default * DISCOUNT * (600 - 50) / 0.025
    learned = run.portfolio(2, run.states(2, 1))
    # EC is a mean over the simulated defaults, so its relative error is that of their count.
    assert learned["var"].item() == pytest.approx(var, abs=0.5)
    assert learned["ec"].item() == pytest.approx(ec, rel=4 / math.sqrt(default * 16384 * 32))
