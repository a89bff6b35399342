from tests.jobs.report.pages import Page
from tests.support.jobs import JOB, SWAPS, write_job, xva
from xva_cluster import open_run
from xva_cluster._jobs.display.amounts import with_error
from xva_cluster._jobs.runs.folder import RunFolder

ODD = "@<b>[red]B"


def test_the_page_and_the_terminal_show_the_tables_figures(tmp_path, capsys):
    job = write_job(
        tmp_path,
        [SWAPS[2].replace(",B,", f",{ODD},")],
        metrics=["sensitivities", "market_sensitivities", "risk", "cds_hedge"],
        simulation={"paths": 512, "step": "1Y"},
        validation={"twin": {"times": []}},
        training={"learner": "linear"},
        risk={"horizons": [0.5], "proxies": "least_squares", "hedges": ["bump", "ple"], "nested": {"inner": 2}},
        market={"rates": {"EUR": JOB["market"]["rates"]["EUR"]}, "credit": {ODD: JOB["market"]["credit"]["B"]}},
        bank=None,
    )
    assert xva("run", job, "--out", tmp_path / "run", "--workers", 0) == 0
    run = open_run(tmp_path / "run")
    page = Page(RunFolder(tmp_path / "run"))
    printed = capsys.readouterr().out
    assert "<b>[red]" not in page.source

    def shown(row, name):
        return with_error(row[name], row["stderr" if name == "value" else f"{name}_stderr"])

    for _, row in run.table("sensitivities").iterrows():
        assert row["parameter"] in page.text and row["parameter"] in printed and shown(row, "value") in page.text
    cds = run.table("market_sensitivities").set_index("underlying").loc[ODD]
    assert f"{ODD} CDS 5y {shown(cds, 'value')}" in page.text
    for _, row in run.table("risk").iterrows():
        assert f"0.5y, least squares {shown(row, 'var')} {shown(row, 'es')}" in page.text
        assert shown(row, "var") in printed
    for _, row in run.table("hedge_backtest").query("hedge == 'ple'").iterrows():
        assert f"0.5y, PLE {shown(row, 'std')} {shown(row, 'std_ratio')}" in page.text
    assert f"{ODD} {shown(run.table('cds_hedge').iloc[1], 'position')}" in page.text
