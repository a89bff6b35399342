from tests.jobs.report.pages import Page
from tests.support.shared import ROOT
from xva_cluster import run_job
from xva_cluster._jobs.display.amounts import with_error
from xva_cluster._jobs.runs.folder import RunFolder


def test_the_example_of_options_shows_its_tables_figures(tmp_path):
    sizes = {"simulation.paths": 1024, "simulation.step": "6M", "valuation.paths": 1024, "training.updates": 2}
    sizes |= {"deep_xva.paths": 1024, "deep_xva.fresh_paths": 1024, "deep_xva.updates": 4}
    run = run_job(ROOT / "configs" / "options" / "job.yaml", tmp_path, workers=0, overrides=sizes)
    text = Page(RunFolder(tmp_path)).text

    def shown(row, *names):
        return " ".join(
            with_error(row[name], row.get("stderr" if name == "value" else f"{name}_stderr", 0)) for name in names
        )

    for _, row in run.table("wrong_way").query("counterparty == ''").iterrows():
        assert f"CVA, by {row['method']} {shown(row, 'independent', 'correlated', 'effect', 'ratio')}" in text
    for _, row in run.table("exercise").iterrows():
        assert f"{row['trade_id']} {shown(row, 'fitted', 'lower', 'upper')}" in text
    best = run.table("valuation").query("trade_id == 'BEST'")[["norm", "rmse"]].max()
    assert f"BEST network twin {shown(best, 'norm', 'rmse')}" in text
    assert f"CVA {shown(run.table('deep_xva').iloc[0], 'value', 'monte_carlo')}" in text
