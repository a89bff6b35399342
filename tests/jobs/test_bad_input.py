import re
import subprocess
import sys

import pytest

from tests.support.jobs import HEADER, JOB, SWAPS, write_job, xva
from xva_cluster._jobs.errors import InputError
from xva_cluster._jobs.loading import load_job

NOT_PSD = [["rates.EUR", "rates.USD", 0.9], ["rates.EUR", "fx.USD", 0.9], ["rates.USD", "fx.USD", -0.9]]


def row(**cells):
    values = dict(zip(HEADER.split(","), SWAPS[0].split(","), strict=True)) | {"trade_id": "X"} | cells
    return {"rows": [*SWAPS, ",".join(values.values())]}


CASES = [
    ({"simulation__pathz": 5}, ["job.yaml, line", "simulation.pathz", "did you mean paths"]),
    ({"market__rates__EUR__vol": 0.1}, ["market.rates.EUR.vol:", "unknown key", "volatility"]),
    ({"market__rates__EUR__model": "sabr"}, ["market.rates.EUR", "'sabr'", "hull_white"]),
    ({"market__rates__EUR__volatility": None}, ["market.rates.EUR.volatility", "missing"]),
    ({"market__rates__EUR__volatility": float("nan")}, ["market.rates.EUR.volatility", "not a rate"]),
    ({"market__fx__USD__spot": "NaN"}, ["market.fx.USD.spot", "finite"]),
    ({"market__rates__EUR__zero_rates": {"5Y": 2.5}}, ["zero_rates.5Y", "2.5%"]),
    ({"market__rates__EUR__zero_rates": {"1Y": 0.02, "12M": 0.03}}, ["zero_rates", "same time"]),
    ({"market__rates__EUR__zero_rates": {"2020-01-01": 0.02}}, ["zero_rates", "2020-01-01 is not after today"]),
    ({"market__credit__B__hazard_rates": "5 "}, ["market.credit.B.hazard_rates", "write its unit, as in 5%"]),
    ({"market__rates__EUR__zero_rates": "1e300%"}, ["market.rates.EUR.zero_rates", "limit of 1000%"]),
    ({"market__rates__EUR__zero_rates": {"365D": "999%", "366D": "-999%"}}, ["trades.csv, trade 'A1'", "value today"]),
    ({"simulation__memory": "9" * 400 + "GB"}, ["simulation.memory", "such as 4GB"]),
    ({"market__credit__B__recovery": 40}, ["market.credit.B.recovery", "40%"]),
    ({"market__fx": None, "market__correlations": None}, ["market.rates.USD", "add market.fx.USD"]),
    ({"market__correlations": NOT_PSD}, ["market.correlations", "positive semi-definite", "fx.USD", "multiply"]),
    ({"market__correlations": [["rates.EUR", "rates.UDS", 0.1]]}, ["correlations.0", "did you mean rates.USD"]),
    ({"market__correlations": [["rates.EUR", "credit.B", 0.1]]}, ["correlations.0", "model: cir"]),
    ({"market__correlations": [["rates.EUR", "fx.USD", 0.1], ["fx.USD", "rates.EUR", 0.2]]}, ["correlations.1"]),
    ({"simulation__step": "5Y"}, ["market.credit.A.volatility", "steps of at most"]),
    ({"simulation__step": "1D", "simulation__horizon": 90}, ["simulation", "limit of 10000 steps"]),
    ({"simulation__paths": 100}, ["simulation.paths", "pathwise: false"]),
    ({"validation__twin__times": [40]}, ["validation.twin.times", "outside the simulation"]),
    ({"metrics": ["fva"], "pathwise": False}, ["pathwise", "learned along paths"]),
    ({"metrics": ["kva"], "bank": None}, ["metrics", "funding.borrow_spread"]),
    ({"metrics": ["kva"], "capital__horizon": 0}, ["capital.horizon", "after today"]),
    ({"metrics": ["kva"], "capital__level": 0.8, "training__quantile": "level_grid"}, ["capital.level", "0.85"]),
    ({"market__credit__B__recovery": None}, ["market.credit.B", "`recovery` is missing"]),
    ({"market__credit__S": {"model": "curve", "hazard_rates": 0.01, "members": ["A", "Z"]}}, ["S.members", "'Z'"]),
    ({"market__credit__S": {"model": "curve", "hazard_rates": 0.01, "members": ["BANK"]}}, ["S.members", "bank"]),
    ({"market__credit__B": {"model": "curve", "hazard_rates": 0.01, "members": ["A"]}}, ["row 4", "common shock"]),
    ({"metrics": ["dva"], "bank": None}, ["bank", "DVA"]),
    ({"metrics": ["fba"]}, ["funding.lend_spread", "FBA needs it"]),
    ({"metrics": ["fva"], "first_to_default": True}, ["first_to_default", "separate job"]),
    ({"metrics": ["basel"], "simulation__steps": 2, "pathwise": False}, ["simulation", "first year"]),
    ({"basel__pd": {"AA": 0.01}}, ["basel.pd.AA", "did you mean A"]),
    ({"netting_sets": {"BB": {"csa": {}}}}, ["netting_sets.BB", "no trades", "did you mean B"]),
    ({"netting_sets": {"B": {"csa": {"threshold_pay": -5}}}}, ["netting_sets.B.csa.threshold_pay"]),
    ({"validation__tolerances": {"fva": 0.1}}, ["validation.tolerances.fva", "no such check"]),
    ({"validation": {"twin": {"times": []}, "tolerances": {"cva": 0.1}}}, ["tolerances.cva", "no such check"]),
    (
        {"netting_sets": {"A": {"csa": {}}}, "header": HEADER + ",netting_set", "rows": [SWAPS[0] + ",ISDA"]},
        ["netting_sets.A", "no trades", "ISDA"],
    ),
    ({"base_currency": "GBP"}, ["base_currency", "not under market.rates"]),
    ({"bank": "BNAK"}, ["bank", "did you mean BANK"]),
    ({"trades": "nowhere.csv"}, ["job.yaml, line", "no file", "nowhere.csv"]),
    ({"pricers": "x" * 300}, ["job.yaml, line", "pricers", "no file"]),
    ({"as_of": None}, ["trades.csv, row 2, start", "as_of"]),
    (row(currency="CHF"), ["trades.csv, row 5, currency 'CHF'", "EUR, USD"]),
    (row(counterparty="AA"), ["trades.csv, row 5, counterparty 'AA'", "market.credit", "did you mean A"]),
    (row(counterparty=""), ["row 5, counterparty", "empty"]),
    (row(counterparty="BANK"), ["row 5", "the bank itself"]),
    (row(trade_id="A1"), ["row 2, trade_id 'A1'", "also row 5", "unique"]),
    (row(notional="NaN"), ["row 5, notional 'NaN'", "finite"]),
    (row(notional="-5"), ["row 5, notional", "positive"]),
    (row(fixed_rate=""), ["row 5, fixed_rate", "empty"]),
    (row(direction="buy"), ["row 5, direction", "pay_fixed"]),
    (row(maturity="2025-01-20"), ["row 5, maturity", "after `start`"]),
    (row(start="2024-12-01"), ["row 5", "fixing"]),
    (row(float_frequency="4"), ["row 5, float_frequency", "tenor"]),
    (row(float_frequency="0"), ["row 5, float_frequency", "at least a day"]),
    ({"rows": []}, ["trades.csv", "no trades"]),
    ({"header": HEADER.replace("notional", "notionl")}, ["'notionl'", "it may be notional"]),
    ({"header": HEADER + ",Break Clause", "rows": [SWAPS[0] + ",2Y"]}, ["'Break Clause'", "input.ignore_columns"]),
    ({"header": HEADER + ",product", "rows": [SWAPS[0] + ",cds"]}, ["row 2, product 'cds'", "fx_forward"]),
    ({"header": HEADER + ",buy_amount", "rows": [SWAPS[0] + ",5"]}, ["row 2, buy_amount", "no such term"]),
    ({"header": HEADER + ",netting_set", "rows": [s + ",N" for s in SWAPS]}, ["row 4", "another counterparty"]),
    ({"netting_sets": {"N1": {"counterparty": "A"}, "N2": {"counterparty": "A"}}}, ["row 2, netting_set", "several"]),
]


@pytest.mark.parametrize(("changes", "expected"), CASES, ids=[" ".join(expected)[:50] for _, expected in CASES])
def test_bad_input_is_refused_with_its_place_and_fix_before_ray_starts(
    tmp_path, capsys, monkeypatch, changes, expected
):
    monkeypatch.setattr("xva_cluster._jobs.driver.embedded_ray", lambda: pytest.fail("Ray was started"))
    assert xva("run", write_job(tmp_path, **changes), "--out", tmp_path / "run") == 2
    message = capsys.readouterr().err
    assert all(part in message for part in expected), message
    assert not (tmp_path / "run").exists()


def test_the_suggested_scaling_repairs_the_correlations(tmp_path, capsys):
    xva("check", write_job(tmp_path, market__correlations=NOT_PSD))
    scale = float(capsys.readouterr().err.split()[-1])
    assert xva("check", write_job(tmp_path, market__correlations=[[a, b, r * scale] for a, b, r in NOT_PSD])) == 0


def test_a_bad_override_is_named(tmp_path, capsys):
    assert xva("check", write_job(tmp_path), "--set", "simulation.paths=many") == 2
    assert "--set simulation.paths" in capsys.readouterr().err


def test_an_override_with_an_endless_index_is_refused(tmp_path, capsys):
    assert xva("check", write_job(tmp_path), "--set", f"metrics.{'9' * 5000}=cva") == 2
    assert "is not a list index" in capsys.readouterr().err


def test_trades_sorted_above_the_header_of_a_wide_file_are_not_taken_for_titles(tmp_path, capsys):
    assert xva("init", tmp_path) == 0
    lines = (tmp_path / "trades.csv").read_text().splitlines(keepends=True)
    (tmp_path / "trades.csv").write_text("".join(sorted(lines, key=str.lower)))
    assert xva("check", tmp_path / "job.yaml") == 2
    assert re.findall(r"'(..)' looks like a record", capsys.readouterr().err) == ["F1", "S1", "S2", "S3"]


@pytest.mark.parametrize("override", ["input=", "input.ignore_columns=desk", "input.encoding=null"])
def test_the_input_block_is_written_like_any_other(tmp_path, override):
    assert xva("check", write_job(tmp_path), "--set", override) == 0


@pytest.mark.parametrize("name", ["日本\u3000商事", "A\u2009B", "Socie\u0301te\u0301\u00a0SA"])
def test_a_name_written_alike_in_the_job_the_trades_and_an_override_is_one_name(tmp_path, name):
    job = write_job(tmp_path, **row(counterparty=name), **{f"market__credit__{name}": JOB["market"]["credit"]["B"]})
    assert xva("check", job, "--set", f"market.credit.{name}.recovery=0.5") == 0


def test_checking_stops_after_a_hundred_problems(tmp_path):
    rows = [SWAPS[0].replace("A1", f"T{k}") + f",N{k}" for k in range(150)]
    (tmp_path / "netting.xml").write_text("<NettingSetDefinitions/>")
    for changes in ({"netting_file": "netting.xml"}, {"basel__pd": {f"X{k}": 0.01 for k in range(150)}}):
        with pytest.raises(InputError, match="checking stopped after 100 problems") as error:
            load_job(write_job(tmp_path, rows, HEADER + ",netting_set", **changes))
        assert len(error.value.problems) == 101


def test_checking_a_csv_job_imports_no_other_reader(tmp_path):
    script = f"""
import sys
from xva_cluster._jobs.cli import app
app(["check", {str(write_job(tmp_path))!r}], standalone_mode=False)
print(sorted(sys.modules.keys() & {{"openpyxl", "pandas", "pyarrow", "pyexpat", "QuantLib", "numba", "torch", "ray"}}))
"""
    printed = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout
    assert "The job is valid." in printed and printed.endswith("\n[]\n")


def test_what_is_passed_over_is_said(tmp_path, capsys):
    job = write_job(
        tmp_path,
        [f"{swap},Rates" for swap in SWAPS],
        HEADER + ",desk",
        simulation__steps=10,
        market__credit__C=JOB["market"]["credit"]["B"],
        netting_sets={"UNUSED": {"counterparty": "C"}},
    )
    assert xva("check", job) == 0
    printed = capsys.readouterr().out
    assert "not used: desk" in printed and "2 trades run past" in printed and "no trades: UNUSED" in printed


@pytest.mark.parametrize(
    ("changes", "note"),
    [
        ({"simulation__step": "6M"}, "shorter simulation.step for A, B"),
        ({"netting_sets": {"B": {"csa": {}}}}, "too coarse for the margin period of B"),
        ({"metrics": ["kva"], "capital__level": 0.999}, "Only about 8 samples"),
        ({"netting_sets": {"B": {"csa": None}}}, "B has no csa, as that key is empty"),
        ({"netting_sets": {"B": {"csa": {"initial_margin": None}}}}, "B has no initial_margin, as that key is empty"),
        ({"netting_sets": {"B": {"csa": {"initial_margin": {}}}}}, "does not cover a payment of ours"),
        ({"metrics": ["mva"]}, "MVA is 0"),
        ({"capital__level": 0.99}, "do not use: capital"),
    ],
)
def test_what_makes_a_figure_rough_is_said(tmp_path, capsys, changes, note):
    assert xva("check", write_job(tmp_path)) == 0
    assert "Note" not in capsys.readouterr().out
    assert xva("check", write_job(tmp_path, **changes)) == 0
    assert note in capsys.readouterr().out
