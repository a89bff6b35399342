"""No setting is read and then ignored. The readers, the trades and some blocks have their own tests."""

import pytest

from tests.support.jobs import write_job
from xva_cluster import run_job
from xva_cluster._jobs.config.problems import _sections
from xva_cluster._jobs.config.schema.netting_sets import CsaSpec
from xva_cluster._jobs.metrics.registry import JobWithMetrics

pytestmark = pytest.mark.usefixtures("no_report")
BASE = {
    "metrics": ["dva", "fca", "fba", "kva", "basel"],
    "simulation": {"paths": 256, "step": "6M", "steps": 3},
    "funding": {"borrow_spread": 0.01, "lend_spread": 0.002, "scheme": "picard", "sweeps": 2},
    "training": {"mode": "sync", "updates": 2, "batch": 64, "hidden": [4]},
    "validation": {"twin": {"times": [0.5], "inner": 2}, "nested": {"times": [0.5], "paths": 64, "inner": 2}},
    "netting_sets": {"B": {"csa": {"threshold_receive": 9000, "mpor_days": 190}}},
}
CHANGES = {
    "metrics": ["cva"],
    "simulation.paths": 257,
    "simulation.step": "5M",
    "simulation.steps": 4,
    "simulation.rule": "accurate",
    "simulation.seed": 2,
    "simulation.antithetic": True,
    "simulation.default_scenarios": 1,
    "valuation.flows_on_date": "include",
    "valuation.tolerance": 0.1,
    "exposure.pfe_level": 0.99,
    "funding.borrow_spread": 0.02,
    "funding.lend_spread": 0.001,
    "funding.netting": "counterparty",
    "funding.use_capital": False,
    "funding.scheme": "explicit",
    "funding.sweeps": 3,
    "capital.level": 0.99,
    "capital.horizon": "6M",
    "capital.hurdle_rate": 0.2,
    "capital.jump_to_default": False,
    "basel.alpha": 1.6,
    "basel.pd": {"A": 0.002},
    "basel.lgd": {"A": 0.2},
    "training.mode": "hogwild",
    "training.learner": "linear",
    "training.hidden": [4, 4],
    "training.updates": 3,
    "training.batch": 32,
    "training.learning_rate": 0.05,
    "training.quantile": "level_input",
    "training.shortfall": "joint",
    "validation.paths": 300,
    "validation.twin.times": [1],
    "validation.twin.paths": 100,
    "validation.twin.inner": 3,
    "validation.nested.times": [1],
    "validation.nested.paths": 32,
    "validation.nested.inner": 3,
    **{f"validation.tolerances.{name}": 1e-9 for name in ("cva", "fva", "kva", "ec", "coverage", "martingale")},
    **{f"netting_sets.B.csa.{name}": 20000 for name in list(CsaSpec.model_fields)[:5]},
    "netting_sets.B.csa.direction": "receive_only",
    "netting_sets.B.csa.mpor_days": 10,
    "netting_sets.B.csa.mpor_flows": "unpaid",
}
# These cannot be changed alone in this job, or must change no result.
TESTED_ELSEWHERE = {
    *("as_of", "base_currency", "bank", "trades", "fixings", "netting_file", "pathwise", "first_to_default"),
    *("tables.curves", "tables.spots", "tables.credit", "tables.csas", "netting_sets.B.csa.amend"),
    *("netting_sets.B.counterparty", "simulation.horizon", "simulation.block_paths", "training.transport"),
    *("pricers", "valuation.products", "valuation.paths", "valuation.design_points"),
    *("simulation.times", "simulation.memory", "simulation.store_cube", "validation.tolerances.mva"),
}
OWN_TESTS = {
    *("market", "input", "scenarios", "margin", "initial_margin"),
    *("sensitivities", "instruments", "risk", "cds_hedge", "wrong_way", "deep_xva"),
}


def keys(section, prefix=""):
    for name, field in section.model_fields.items():
        inner = _sections(field.annotation)
        if name not in OWN_TESTS:
            dotted = f"{prefix}{name}{'.B' if name == 'netting_sets' else ''}"
            yield from keys(inner[0], f"{dotted}.") if inner else [dotted]


def results(job, folder, **overrides):
    run = run_job(job, folder, workers=0, overrides=overrides)
    tables = [run.table(name).to_csv() for name in ("exposure", "profiles", "validation")]
    return tables, run.summary["portfolio"], run.summary["flags"]


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    folder = tmp_path_factory.mktemp("settings")
    job = write_job(folder, **BASE)
    found = results(job, folder / "run")
    assert results(job, folder / "again") == found
    return job, found


def test_no_setting_is_left_out():
    assert set(keys(JobWithMetrics)) == CHANGES.keys() | TESTED_ELSEWHERE


@pytest.mark.parametrize("key", CHANGES)
def test_the_setting_changes_some_result(base, tmp_path, key):
    job, unchanged = base
    assert results(job, tmp_path, **{key: CHANGES[key]}) != unchanged
