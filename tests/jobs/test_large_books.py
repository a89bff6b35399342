"""Splitting the work by netting set changes no result, and a run that cannot fit says so first."""

import pickle
import shutil
from collections import namedtuple

import numpy as np
import pytest

from tests.support.flow_oracle import set_values
from tests.support.jobs import HEADER, JOB, SWAPS, write_job, xva
from xva_cluster import InputError, open_run, run_job
from xva_cluster._jobs.config.trades import rows as trade_rows
from xva_cluster._jobs.loading import load_job
from xva_cluster._jobs.needs import Needs
from xva_cluster._jobs.runs.split import Split
from xva_cluster._jobs.stages import simulate

pytestmark = pytest.mark.usefixtures("no_report")
NAMES = [f"C{k}" for k in range(7)]
ROWS = [
    f"T{k},{NAMES[k % 7]},{'EUR' if k % 3 else 'USD'},{k + 1}000000,{'pay' if k % 2 else 'receive'}_fixed,0.03,"
    f"2025-02-{k % 28 + 1:02},{2026 + k % 4}-03-{k % 28 + 1:02},1Y,3M,{NAMES[k % 7]}_{k % 2}"
    for k in range(42)
]
CREDIT = {name: JOB["market"]["credit"]["AB"[k % 2]] for k, name in enumerate(NAMES)} | {
    "BANK": JOB["market"]["credit"]["A"],
    "SECTOR": {"model": "curve", "hazard_rates": 0.01, "members": ["C0", "C6"]},
}
CSA = {"threshold_receive": 20000, "mta_receive": 10000, "mta_pay": 5000}


def book(folder, **changes):
    settings = {
        "market__credit": CREDIT,
        "market__correlations": [["credit.C4", "rates.EUR", 0.4], ["credit.C2", "credit.C4", 0.3]],
        "netting_sets": {f"C{k}_{j}": {"csa": CSA | {"mpor_days": 7 * k}} for k, j in [(1, 0), (2, 1), (5, 1)]},
        "metrics": ["cva", "dva", "fca", "basel"],
        "funding__borrow_spread": 0.01,
        "pathwise": False,
        "simulation__paths": 600,
        "training": None,
        "validation": None,
    }
    return write_job(folder, ROWS, HEADER + ",netting_set", **settings | changes)


@pytest.fixture
def tiny_workers(monkeypatch):
    monkeypatch.setattr("xva_cluster._jobs.runs.split._USUAL_BUDGET", 451 * 10**6)
    monkeypatch.setattr(trade_rows, "BATCH_TRADES", 10)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    return run_job(book(folder), folder / "run", workers=0)


def assert_same(one, other):
    for level in ("portfolio", "counterparties", "netting_sets"):
        assert one.summary[level] == other.summary[level]
    for name in ("npv", "exposure", "profiles"):
        assert one.table(name).equals(other.table(name))


def test_a_split_run_without_its_cube_gives_the_same_bits(tmp_path, whole, tiny_workers):
    job = book(tmp_path)
    split = Split.of(load_job(job))
    assert len(split.parts) > 2 and not split.stores_cube
    run = run_job(job, tmp_path / "run", workers=0)
    assert_same(run, whole)
    assert "value" in whole.paths() and "value" not in run.paths() and not (run.path / "scratch").exists()
    with pytest.raises(InputError, match="store_cube"):
        run.states(1)


def test_a_stored_cube_is_the_same_from_many_shards(tmp_path, whole, monkeypatch):
    monkeypatch.setattr("xva_cluster._jobs.runs.split._FLOW_BYTES", 10**7)
    job = book(tmp_path)
    assert len(Split.of(load_job(job)).shards) > 3
    cube = ["value", "collateral", "exposure"]
    assert run_job(job, tmp_path / "run", workers=0).paths()[cube].equals(whole.paths()[cube])


def test_a_split_run_resumes_and_repairs(tmp_path, whole, tiny_workers, monkeypatch):
    job = book(tmp_path)
    calls = []
    arrays = simulate._arrays

    def counted(*arguments):
        if len(calls) == 5 and not calls.append(None):
            raise KeyboardInterrupt
        return calls.append(None) or arrays(*arguments)

    monkeypatch.setattr(simulate, "_arrays", counted)
    with pytest.raises(KeyboardInterrupt):
        run_job(job, tmp_path / "run", workers=0)
    next((tmp_path / "run/scratch").rglob("00002.npz")).write_bytes(b"damaged")
    assert_same(run_job(job, tmp_path / "run", workers=0), whole)
    assert len(calls) == 3 * len(Split.of(load_job(job)).parts) + 1
    (tmp_path / "run/paths.zarr/exposure_tail/c/0/1/0/2").unlink()
    calls[:] = [None] * 6
    assert_same(run_job(job, tmp_path / "run", workers=0), whole)
    assert len(calls) == 7


@pytest.mark.parametrize(("level", "antithetic"), [(0.5, False), (0.95, False), (0.95, True), (0.999, False)])
def test_profiles_are_those_of_the_whole_cube(tmp_path, level, antithetic):
    changes = {"exposure__pfe_level": level, "simulation__antithetic": antithetic, "simulation__paths": 9000}
    run = run_job(write_job(tmp_path, pathwise=False, **changes), tmp_path / "run", workers=0)
    paths = run.paths()
    table = run.table("exposure").query("netting_set == 'A'")
    value = paths["value"].sel(netting_set="A").to_numpy().astype(float)
    negative = np.maximum(-value, 0) * paths["discount"].to_numpy()
    samples = negative.reshape(len(value), -1, 1 + antithetic).mean(axis=2)
    np.testing.assert_allclose(table["pfe"], np.quantile(np.maximum(value, 0), level, axis=1), rtol=2e-7)
    np.testing.assert_allclose(table["ene"], samples.mean(axis=1), rtol=2e-7)
    error = samples.std(axis=1, ddof=1) / np.sqrt(samples.shape[1])
    np.testing.assert_allclose(table["ene_stderr"], error, rtol=2e-7, atol=1e-9)


def test_batches_report_their_problems_by_the_files_own_rows(tmp_path, tiny_workers):
    job = book(tmp_path)
    text = (tmp_path / "trades.csv").read_text()
    text = text.replace("3000000,rec", "x,rec", 1).replace("0.03,2025-02-02", "3%,2025-02-02", 1)
    (tmp_path / "trades.csv").write_text(text.replace("41000000,receive_fixed,0.03", "41000000,receive_fixed,0.2"))
    with pytest.raises(InputError, match=r"row 4, notional 'x'.*\n.*row 42, fixed_rate '0.2'.*percentage"):
        load_job(job)


def test_a_run_over_its_budget_is_refused_before_anything_is_written(tmp_path, capsys):
    job = write_job(tmp_path, metrics=["kva"], simulation__paths=2**22, simulation__memory="2GB")
    for command in (["check", job], ["run", job, "--out", tmp_path / "run", "--workers", 0]):
        assert xva(*command) == 2
        assert "simulation.memory: the learn stage needs about" in capsys.readouterr().err
    assert not (tmp_path / "run").exists()
    assert xva("check", job, "--workers", 512) == 0


def test_a_run_that_this_machine_cannot_hold_is_refused(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="this machine has"):
        run_job(write_job(tmp_path, metrics=["kva"], simulation__paths=2**28), tmp_path / "run", workers=0)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(10**5))
    with pytest.raises(InputError, match="of disk"):
        run_job(write_job(tmp_path), tmp_path / "run", workers=0)
    assert not (tmp_path / "run").exists()


def test_antithetic_errors_are_the_spread_over_seeds_and_smaller(tmp_path):
    job = write_job(tmp_path, SWAPS[2:], pathwise=False, simulation__paths=512, simulation__step="6M")

    def cva(seed, antithetic):
        settings = {"simulation.seed": seed, "simulation.antithetic": antithetic}
        xva(
            "run",
            job,
            "--out",
            out := tmp_path / f"{seed}{antithetic}",
            "--workers",
            0,
            *(f"--set={k}={v}" for k, v in settings.items()),
        )
        return list(open_run(out).summary["portfolio"]["cva"].values())

    values, errors = np.array([cva(seed, True) for seed in range(30)]).T
    plain, plain_error = cva(99, False)
    # A standard deviation over 30 runs has a relative standard error of 0.13.
    assert values.std(ddof=1) / errors.mean() == pytest.approx(1, abs=3 * 0.13)
    assert errors.mean() < 0.85 * plain_error and abs(values.mean() - plain) < 4 * plain_error


def test_a_generated_book_agrees_with_the_flow_by_flow_pricer(tmp_path):
    assert (
        xva("generate", "--trades", 300, "--counterparties", 3, "--currencies", 3, "--years", 6, "--out", tmp_path) == 0
    )
    paths = run_job(tmp_path / "job.yaml", tmp_path / "run", workers=0, overrides={"simulation.paths": 256}).paths()
    loaded = load_job(tmp_path / "job.yaml")
    dates = [1, 2, 7, 16]
    for name in loaded.book.parties.netting_sets:
        expected = set_values(loaded, name, dates, 256)
        errors = np.abs(paths["value"].sel(netting_set=name).to_numpy()[dates] - expected)
        assert (errors.max(axis=1) < 1e-4 * expected.std(axis=1)).all()


def test_batches_and_their_results_can_travel_to_workers(tmp_path, tiny_workers):
    def spread(function, items):
        return [pickle.loads(pickle.dumps(function(pickle.loads(pickle.dumps(item))))) for item in items]

    assert xva("generate", "--trades", 30, "--counterparties", 3, "--currencies", 2, "--out", tmp_path) == 0
    sent, kept = (load_job(tmp_path / "job.yaml", *own).trades.checked for own in ([(), spread], []))
    np.testing.assert_array_equal(sent.npv, kept.npv)


@pytest.mark.parametrize(
    "more", [{"metrics": ["kva", "wrong_way"]}, {"metrics": ["kva", "sensitivities"], "sensitivities__metrics": "kva"}]
)
def test_the_disk_estimate_counts_a_variants_cube_whatever_runs_one(tmp_path, more):
    def disk(**changes):
        return Needs.of(load_job(write_job(tmp_path, **{"metrics": ["kva"]} | changes)), 1).disk

    stressed = disk(scenarios={"up": {"shift": {"market.rates.*.zero_rates": 0.01}}})
    assert disk(**more) == stressed > disk()
