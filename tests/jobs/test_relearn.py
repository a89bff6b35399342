"""Changes in FVA, KVA and EC, against full reruns, scaling laws and closed forms."""

import copy
import dataclasses
import math

import numpy as np
import pytest

from tests.support.jobs import JOB, SWAPS, contents, write_job
from tests.support.variants import changes, learned, on_training_paths, stored
from xva_cluster._cluster.pool import RayPool, Request
from xva_cluster._cluster.runtime import embedded_ray
from xva_cluster._xva.statistics import mean_and_error

METRICS = ("fva", "kva", "ec")
BOOK = [*SWAPS, "C1,C,USD,4000000,pay_fixed,0.03,2025-01-15,2028-01-15,6M,6M"]
BIG = "N1,{},EUR,20000000,pay_fixed,0.015,2025-01-15,2028-01-15,1Y,6M"
BASE = copy.deepcopy(JOB) | {"metrics": ["fva", "kva"], "simulation": {"paths": 2048, "horizon": 3, "steps": 6}}
BASE["training"] = {"mode": "sync", "updates": 12}
BASE["market"]["credit"] |= {
    "C": {"model": "curve", "hazard_rates": 0.05, "recovery": 0.4},
    "NEW": {"model": "curve", "hazard_rates": 0.02, "recovery": 0.4},
    "SECTOR": {"model": "curve", "hazard_rates": 0.02, "members": ["B", "C", "NEW"]},
}
SETTINGS = {
    "explicit": {},
    "picard": {"funding": {"scheme": "picard", "sweeps": 2}},
    "hedged": {"capital": {"jump_to_default": False}, "funding": {"netting": "counterparty"}},
}


def job(folder, rows=BOOK, **settings):
    return write_job(folder, rows, base=BASE, **settings)


def of(name, rows=BOOK):
    return [row for row in rows if row.split(",")[1] == name]


@pytest.fixture(scope="module")
def bases(tmp_path_factory):
    return {name: learned(job(tmp_path_factory.mktemp(name), **own)) for name, own in SETTINGS.items()}


def assert_agrees(found, base, rerun):
    """Within 3 paired standard errors, plus 3% of the change and 1% of the total for the two runs' own fits."""
    before = on_training_paths(base)
    after = on_training_paths(rerun)
    for metric in METRICS:
        value, error = mean_and_error(found[metric])
        expected = (after[metric] - before[metric]).mean()
        allowed = 3 * error + 0.03 * abs(expected) + 0.01 * before[metric].mean()
        assert abs(value - expected) < allowed < 0.5 * abs(expected), metric
        assert np.corrcoef(found[metric], after[metric] - before[metric])[0, 1] > 0.9, metric


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("rows", [BOOK, of("B")], ids=["all", "one"])
def test_no_change_gives_exactly_zero_and_writes_nothing(bases, tmp_path, setting, rows):
    base = bases[setting]
    same = stored(job(tmp_path, rows, **SETTINGS[setting]))
    files = contents(base.models.root.path.parent), contents(tmp_path)
    found = changes(base, same)
    assert all(found[m].shape == (2048,) and found[m].dtype == np.float64 and not found[m].any() for m in METRICS)
    assert (contents(base.models.root.path.parent), contents(tmp_path)) == files


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("change", [1e-5, -1e-5, 0.1, -0.5])
def test_scaling_every_notional_scales_every_metric(bases, tmp_path, setting, change):
    cells = [row.split(",") for row in BOOK]
    rows = [",".join([*own[:3], repr(float(own[3]) * (1 + change)), *own[4:]]) for own in cells]
    found = changes(bases[setting], stored(job(tmp_path, rows, **SETTINGS[setting])))
    for metric, total in on_training_paths(bases[setting]).items():
        assert found[metric].mean() == pytest.approx(change * total.mean(), rel=0.03), metric


@pytest.mark.parametrize(
    ("setting", "name"), [("explicit", "B"), ("explicit", "NEW"), ("picard", "A"), ("hedged", "B")]
)
def test_a_trade_larger_than_the_book_agrees_with_a_rerun(bases, tmp_path, setting, name):
    rows = [*BOOK, BIG.format(name)]
    own = SETTINGS[setting]
    found = changes(bases[setting], stored(job(tmp_path / "part", of(name, rows), **own)))
    assert_agrees(found, bases[setting], learned(job(tmp_path / "whole", rows, **own)))


@pytest.mark.parametrize(
    "shock",
    [
        {"market__rates__EUR__volatility": 0.016, "market__rates__USD__volatility": 0.022},
        {"capital": {"hurdle_rate": 0.15}, "market__credit__BANK__recovery": 0.0, "market__fx__USD__spot": 1.3},
        {"netting_sets": {"C": {"counterparty": "C", "csa": {"mpor_days": 14}}}},
    ],
    ids=["volatility", "spreads_and_spot", "first_csa"],
)
def test_a_shock_agrees_with_a_rerun(bases, tmp_path, shock):
    rerun = learned(job(tmp_path, **shock))
    assert_agrees(changes(bases["explicit"], rerun), bases["explicit"], rerun)


def test_a_default_agrees_with_a_rerun_without_the_name(bases, tmp_path):
    base = bases["explicit"]
    found = changes(base, base, ["C"])
    assert_agrees(found, base, learned(job(tmp_path / "rest", SWAPS)))
    unlisted = changes(base, stored(job(tmp_path / "other", of("A"))), ["C"])
    nobody = changes(base, base, ["A", "B", "C"])
    for metric, total in on_training_paths(base).items():
        assert unlisted[metric].mean() == pytest.approx(found[metric].mean(), rel=1e-2)
        assert nobody[metric].mean() == pytest.approx(-total.mean(), rel=1e-4)


def loan(folder, name, amount, hazard=0, **settings):
    """It is repaid after the horizon, and interest rates are 0."""
    header = "trade_id,counterparty,product,buy_currency,buy_amount,sell_currency,sell_amount,maturity"
    still = {"model": "hull_white", "mean_reversion": 0, "volatility": 0, "zero_rates": 0}
    credit = {who: {"model": "curve", "hazard_rates": hazard, "recovery": 0} for who in ("A", "B", "BANK")}
    market = {
        "rates": {"EUR": still, "USD": dict(still)},
        "fx": {"USD": {"spot": 1, "volatility": 0}},
        "credit": credit,
    }
    return write_job(
        folder, [f"{name},{name},fx_forward,USD,{amount + 1},EUR,1,4"], header, BASE, market=market, **settings
    )


def test_a_tiny_loan_to_a_riskless_name_costs_its_funding_spread(tmp_path):
    """Beside a book a million times its size, whose rounding in float32 would hide it."""
    funding = {"borrow_spread": 0.04, "use_capital": False}
    base = learned(loan(tmp_path / "base", "A", 10**9, funding=funding))
    found = changes(base, stored(loan(tmp_path / "loan", "B", 1000, funding=funding)))
    assert found["fva"].mean() == pytest.approx(1000 * (1 - (1 - 0.04 * 0.5) ** 6), rel=1e-4)


def test_a_higher_level_reaches_a_rare_default(tmp_path):
    """With 2% of defaults a year, EC at 99% is the loan less its reserve; at 95% it is the mean of a tail of 5%."""
    settings = {"hazard": 0.02, "funding": {"borrow_spread": 0}, "simulation__paths": 8192}
    base = learned(loan(tmp_path / "base", "A", 10**6, capital={"level": 0.95}, **settings))
    found = changes(base, stored(loan(tmp_path / "higher", "A", 10**6, capital={"level": 0.99}, **settings)))
    expected = 0
    for date in range(5, 0, -1):  # KVA charges the capital at each step's end, while the name is alive
        chance = -math.expm1(-0.02 * min(1, 3 - date / 2))
        jump = 1e6 * math.exp(-0.02 * max(2 - date / 2, 0))
        capital = jump * (min(chance / 0.01, 1) - chance / 0.05)
        expected = math.exp(-0.05 - 0.01) * (expected + 0.05 * capital)
    value, error = mean_and_error(found["ec"])
    assert abs(value - 1e6 * math.exp(-0.04) * (1 + math.expm1(-0.02) / 0.05)) < 4 * error
    assert found["kva"].mean() == pytest.approx(expected, rel=0.05)


def test_a_variant_that_cannot_be_paired_is_refused(bases, tmp_path):
    base = bases["explicit"]
    with pytest.raises(ValueError, match="seed"):
        changes(base, stored(job(tmp_path, simulation__seed=99)))
    with pytest.raises(ValueError, match="jump_to_default"):
        changes(base, dataclasses.replace(base, funding_capital=bases["hedged"].funding_capital))
    with pytest.raises(ValueError, match="not SECTOR"):
        changes(base, base, ["SECTOR"])


@pytest.mark.ray
def test_two_workers_give_the_samples_of_one_in_path_order(tmp_path):
    """With enough names for the workers to share out the regressions."""
    credit = {f"N{k}": {"model": "curve", "hazard_rates": 0.02, "recovery": 0.4} for k in range(20)}
    rows = [BOOK[k % 4].split(",", 2)[2] for k in range(20)]
    rows = [f"T{k},N{k},{row}" for k, row in enumerate(rows)]
    credit["BANK"] = BASE["market"]["credit"]["BANK"]
    settings = {"market__credit": credit, "market__correlations": []}
    base = learned(job(tmp_path / "base", rows, **settings))
    shocked = stored(job(tmp_path / "shocked", rows, market__rates__USD__volatility=0.012, **settings))
    with embedded_ray() as runtime, RayPool(runtime, Request(2)) as pool:
        two = changes(base, shocked, pool=pool)
    for metric, one in changes(base, shocked).items():
        assert two[metric].mean() == pytest.approx(one.mean(), rel=0.02)
        assert np.corrcoef(two[metric], one)[0, 1] > 0.98
