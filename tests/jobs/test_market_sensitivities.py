"""Sensitivities to instruments: which there are, singular calibrations, and against a recalibration."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from tests.support.jobs import JOB, SWAPS, write_job
from tests.support.shared import PUBLISHED, needs_shared
from xva_cluster import run_job
from xva_cluster._jobs.config.market.build import rebuild_market
from xva_cluster._jobs.config.market.keys import numbers, with_values
from xva_cluster._jobs.config.problems import JobProblems
from xva_cluster._jobs.errors import InputError
from xva_cluster._jobs.loading import load_job
from xva_cluster._jobs.metrics.sensitivities.parameters import cva_keys, factor_parameters, parameters_of
from xva_cluster._xva.risk.sensitivities.parameters import Sensitivities

pytestmark = pytest.mark.usefixtures("no_report")
CIR = JOB["market"]["credit"]["A"]
VASICEK = {"model": "vasicek", "r0": 0.01, "mean_reversion": 0.5, "long_run": 0.03, "volatility": 0.01}
MODELS = {
    "market__rates": {"EUR": VASICEK, "USD": VASICEK | {"r0": 0.05, "mean_reversion": 0.3}},
    "market__credit__B": CIR | {"intensity": 0.01},
}
PILLARS = {
    "market__rates__EUR__zero_rates": {"1Y": 0.02, "2Y": 0.022, "5Y": 0.025},
    "market__credit__A": {"model": "curve", "hazard_rates": {"1Y": 0.02, "3Y": 0.04}, "recovery": 0.4},
    "market__correlations": [],
}
SWAP_QUOTES = {"market__rates__EUR__zero_rates": None, "market__rates__EUR__swap_rates": {"1Y": 0.02, "5Y": 0.03}}
CDS_QUOTES = {"market__credit__B": {"model": "curve", "cds_spreads": {"6M": 0.01, "2Y": 0.015}, "recovery": 0.4}}
STEPS = {"bond": 2e-4, "fx_forward": 2e-3, "cds": 2e-4}


def job_of(folder, rows=SWAPS, **changes):
    return write_job(folder, rows, **{"metrics": ["cva", "market_sensitivities"], "pathwise": False} | changes)


def loaded_of(folder, **changes):
    return load_job(job_of(folder, **changes))


def maturities(loaded, kind, underlying):
    own = loaded.calibration.instruments
    return [t for *of, t in zip(own.kinds, own.underlyings, own.maturities, strict=True) if of == [kind, underlying]]


def recalibrated(loaded, instrument, size):
    """The free numbers that fit the quotes best once one has moved."""
    instruments = loaded.calibration.instruments
    given = numbers(loaded.job)
    keys = [key for key in given if str(key) in loaded.calibration.parameters]
    quotes = instruments.values(loaded.market) + size * (np.arange(len(instruments)) == instrument)

    def misses(values):
        job = with_values(loaded.job, dict(zip(keys, values.tolist(), strict=True)))
        market = rebuild_market(job, loaded.job, loaded.market, loaded.clock, JobProblems(loaded.document))
        return instruments.values(market) - quotes

    fit = least_squares(misses, [given[key] for key in keys], method="lm", xtol=1e-10)
    return dict(zip(map(str, keys), fit.x.tolist(), strict=True))


@pytest.mark.parametrize(
    ("models", "steps"),
    [
        (MODELS, STEPS),
        (PILLARS, STEPS),
        ({"market__credit__A__long_run": 0.03, "instruments__names": "A"}, {"cds": 2e-5}),
    ],
    ids=["vasicek and cir", "pillars", "cir at its long-run level"],
)
def test_against_bumping_a_quote_and_recalibrating(tmp_path, models, steps):
    job = job_of(tmp_path, **models)
    loaded = load_job(job)
    run = run_job(job, tmp_path / "run", workers=0)
    table = run.table("market_sensitivities")
    assert list(table.columns) == ["metric", "instrument", "underlying", "maturity", "value", "stderr"]
    assert run.summary["market_sensitivities"]["instruments"] == len(table)
    largest = table.value.abs().groupby(table.instrument).idxmax()
    assert set(largest.index) == {"bond", "fx_forward", "cds"}
    for kind, size in steps.items():
        cva = []
        row = largest[kind]
        for step in (size, -size):
            overrides = recalibrated(loaded, row, step) | {"metrics": ["cva"]}
            moved = run_job(job, tmp_path / f"{kind}{step}", workers=0, overrides=overrides)
            cva.append(moved.summary["portfolio"]["cva"]["value"])
        # On the same random numbers, the two agree far more closely than either is known.
        assert abs((cva[0] - cva[1]) / (2 * size) - table.value[row]) < 0.05 * table.stderr[row]
        assert table.stderr[row] < abs(table.value[row])


@pytest.mark.parametrize("models", [MODELS, CDS_QUOTES], ids=["vasicek and cir", "quotes"])
def test_positions_and_slopes_against_dense_algebra(tmp_path, models):
    shock = {"model": "curve", "hazard_rates": 0.01, "members": ["A"]}
    equity = {"X": {"currency": "USD", "spot": 50, "volatility": 0.2, "dividend_yield": 0.01}}
    loaded = loaded_of(tmp_path, market__credit__SHOCK=shock, market__equities=equity, **models)
    calibration = loaded.calibration
    market = loaded.market
    parameters = (parameters_of(loaded, cva_keys(loaded), 1e-4) + factor_parameters(market, 1e-4))[::-1]

    def values(bump):
        return calibration.instruments.values(bump.applied(market), {bump.factor: bump.size})

    dense = np.array([(values(own.up) - values(own.down)) / own.width for own in parameters]).T
    np.testing.assert_allclose(calibration.slopes(parameters), dense, atol=1e-9)
    free = [own.name in calibration.parameters for own in parameters]
    frozen = {own.field for own in parameters if own.entry != "SHOCK" and own.name not in calibration.parameters}
    assert {"volatility", "recovery", "dividend_yield", "factor"} <= frozen
    assert not any("SHOCK" in name or "BANK" in name for name in calibration.parameters)
    deltas = np.random.default_rng(1).normal(size=(len(parameters), 3))
    expected = np.linalg.pinv(dense[:, free]).T @ deltas[free]
    found = calibration.positions(Sensitivities(parameters, deltas, deltas))
    np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


def test_default_maturities(tmp_path):
    loaded = loaded_of(tmp_path, **MODELS)
    short = [0.01, 0.1, 0.2, 0.5]
    assert maturities(loaded, "bond", "USD") == [*short, *range(1, 11)]
    assert maturities(loaded, "fx_forward", "USD") == short
    assert maturities(loaded, "cds", "B") == [*range(1, 11)]
    assert "barely" not in str(loaded.notes)
    loaded = loaded_of(tmp_path, **PILLARS)
    assert maturities(loaded, "bond", "EUR") == pytest.approx([1, 2, 5], abs=0.01)
    assert maturities(loaded, "cds", "A") == pytest.approx([1, 3], abs=0.01)
    assert maturities(loaded, "cds", "B") == [5]
    assert "market.rates.EUR.mean_reversion" not in loaded.calibration.parameters


@needs_shared
def test_the_published_book_has_the_published_instruments():
    calibration = load_job(PUBLISHED / "cva500" / "job.yaml", ["metrics=[market_sensitivities]"]).calibration
    assert (len(calibration.instruments), len(calibration.parameters)) == (256, 10 * 3 + 9 + 8 * 3)


def test_forwards_reach_the_horizons_of_risk(tmp_path):
    loaded = loaded_of(tmp_path, metrics=["cva", "risk"], pathwise=True, risk={"horizons": [0.25, 1]})
    assert maturities(loaded, "fx_forward", "USD") == [0.01, 0.1, 0.2, 0.5, 1]


def test_every_setting(tmp_path):
    block = {"bonds": [7, 2], "forwards": 1, "cds": [1, 3, 5], "names": "A", "frozen": "market.rates.USD.curve"}
    loaded = loaded_of(tmp_path, instruments=block)
    instruments = loaded.calibration.instruments
    assert list(instruments.maturities) == [2, 7, 2, 7, 1, 1, 3, 5]
    assert instruments.underlyings == ("EUR", "EUR", "USD", "USD", "USD", "A", "A", "A")
    credit = [f"market.credit.A.{word}" for word in ("intensity", "long_run", "mean_reversion")]
    assert set(loaded.calibration.parameters) == {"market.rates.EUR.zero_rates", "market.fx.USD.spot", *credit}
    halved = loaded_of(tmp_path, instruments=block | {"cds_loss": "30%"}).calibration.instruments
    np.testing.assert_allclose(halved.strips[0].spreads, instruments.strips[0].spreads / 2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (PILLARS | {"instruments__bonds": ["6M", "1Y", "2Y"]}, r"determine market.rates.EUR.zero_rates.5Y; add a mat"),
        (PILLARS | {"instruments__bonds": ["1Y", "3Y"]}, r"bonds.*EUR.zero_rates.2Y, market.rates.EUR.zero_rates.5Y;"),
        (SWAP_QUOTES | {"instruments__bonds": [0.5, 1]}, r"determine market.rates.EUR.swap_rates.5Y; add"),
        (
            CDS_QUOTES | {"instruments": {"cds": [0.1, 0.2], "names": "B"}},
            r"cds.*determine market.credit.B.cds_spreads.2Y;",
        ),
        (MODELS | {"instruments__cds": [2, 5]}, r"A.intensity, market.credit.A.long_run, .*three or more maturities"),
        ({"instruments__forwards": []}, r"forwards.*determine market.fx.USD.spot; add a maturity"),
        ({"market__credit__A__mean_reversion": 0}, r"determine market.credit.A.long_run; .*above 0"),
        (
            {"market__credit__A": CIR | {"long_run": 0.03, "volatility": 0}},
            r"determine market.credit.A.mean_reversion; .*away from long_run, or .*instruments.frozen",
        ),
        ({"instruments__names": ["a"]}, r"names.*'a' is not a counterparty of the book; did you mean A\?"),
        ({"instruments__frozen": ["market.fx.USD.spt"]}, r"frozen.*did you mean market.fx.USD.spot"),
        ({"instruments__bonds": ["1Y", "12M"]}, r"bonds.*1Y is not after 12M"),
        ({"instruments__cds": ["2024-01-01"]}, r"cds.*2024-01-01 is not after today"),
        ({"instruments": {"cds": [], "frozen": ["market.rates.*.curve", "market.fx.*.spot"]}}, "nothing to calibrate"),
        ({"instruments__cds_loss": 0}, r"cds_loss"),
    ],
)
def test_refusals(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        loaded_of(tmp_path, **changes)


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({"market__rates__EUR": VASICEK | {"r0": 0.03, "volatility": 0.005}}, "rates.EUR.mean_reversion"),
        (PILLARS | {"instruments__bonds": ["1Y", "2Y", "2027-01-16"]}, "rates.EUR.zero_rates.5Y"),
    ],
)
def test_what_is_barely_determined_gets_a_note(tmp_path, changes, name):
    assert f"barely determine market.{name}," in " ".join(loaded_of(tmp_path, **changes).notes)
    assert "barely" not in " ".join(loaded_of(tmp_path, instruments__frozen=f"market.{name}", **changes).notes)
