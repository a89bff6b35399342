"""Collateral and every sum along paths, recomputed in float64 from a run's stored paths and the manual's equations."""

import numpy as np
import pytest

from tests.support import small_book as book
from tests.support.small_book import NETTING_SETS, TIMES, after_margin, assert_same, positive
from xva_cluster import run_job

DT = np.diff(TIMES)[:, None]
CASES = {
    "end_of_step": ("end_of_step", {}),
    "accurate": ("accurate", {"simulation__antithetic": True}),
    "first_to_default": ("accurate", {"first_to_default": True}),
    # With no spread in the job, margin is funded at the bank's own.
    "bank_spread": ("end_of_step", {"metrics": ["cva", "dva", "mva"], "funding": None}),
}


class Stored:
    """A finished run of the small book. Arrays are [date, path]."""

    def __init__(self, folder, case):
        rule, self.changes = CASES[case]
        settings = {"metrics": ["exposure", "cva", "dva", "fca", "fba", "mva", "allocation"], "pathwise": False}
        self.run = run_job(book.write_small_job(folder, rule, **settings | self.changes), folder / "run", workers=0)
        self.paths = self.run.paths().load()
        self.is_accurate = rule == "accurate"
        self.sampled = "sampled_" if self.is_accurate else ""
        self.discount = self.paths["discount"].to_numpy().astype(float)

    def of(self, array, name):
        """Return one netting set's rows of an array, or zeros if the set has none."""
        values = self.paths[array]
        if name not in values[values.dims[1]]:
            return np.zeros_like(self.discount)
        return values.sel({values.dims[1]: name}).to_numpy().astype(float)

    def before_margin(self, name, prefix):
        return self.of(prefix + ("value" if NETTING_SETS[name][2] is None else "exposure"), name)

    def exposure(self, name, prefix):
        margins = (self.of(prefix + side, name) for side in ("received", "posted"))
        return after_margin(self.before_margin(name, prefix), *margins)

    def default_weights(self, party, other):
        """Return (1 - R) D_i (S_i-1 - S_i) for each step."""
        weights = (1 - book.RECOVERIES[party]) * self.discount[1:] * -np.diff(survival(party), axis=0)
        return weights * step_mean(survival(other)) if "first_to_default" in self.changes else weights

    def assert_adjustment(self, metric, name, terms):
        expected = terms.sum(axis=0)
        assert_same(self.paths["adjustment"].sel(metric=metric, netting_set=name), expected, f"{metric} of {name}")
        assert self.run.summary["netting_sets"][name][metric]["value"] == pytest.approx(expected.mean(), rel=1e-5)


@pytest.fixture(scope="module")
def stored(request, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("xva_cluster._jobs.report.page.write_report", lambda folder: None)
        return Stored(tmp_path_factory.mktemp(request.param), request.param)


def on(*cases):
    return pytest.mark.parametrize("stored", cases, indirect=True)


def survival(party):
    rate = book.HAZARD_RATES[party] + book.HAZARD_RATES["SECTOR"] * (party in book.IN_SECTOR)
    return np.exp(-rate * TIMES)[:, None]


def step_mean(values):
    return (values[:-1] + values[1:]) / 2


def maturity(name):
    return max(book.TRADES[trade]["maturity"] for trade in NETTING_SETS[name][1])


@on("end_of_step", "accurate", "first_to_default")
def test_cva_and_dva(stored):
    for name, (party, _, _) in NETTING_SETS.items():
        exposure = stored.exposure(name, stored.sampled)[1:]
        stored.assert_adjustment("cva", name, stored.default_weights(party, "BANK") * positive(exposure))
        stored.assert_adjustment("dva", name, stored.default_weights("BANK", party) * positive(-exposure))


@on("end_of_step", "accurate")
def test_fca_and_fba(stored):
    for name, (party, _, _) in NETTING_SETS.items():
        exposure = stored.before_margin(name, stored.sampled)[1:]
        both_alive = survival(party) * survival("BANK")
        for metric, spread, sign in (("fca", book.BORROW_SPREAD, 1), ("fba", book.LEND_SPREAD, -1)):
            if stored.is_accurate:
                accrual = spread * DT * step_mean(both_alive)
            else:
                accrual = both_alive[:-1] * np.expm1(spread * DT) * np.exp(book.RATE * DT)
            stored.assert_adjustment(metric, name, accrual * stored.discount[1:] * positive(sign * exposure))


@on("end_of_step", "accurate", "bank_spread")
def test_mva(stored):
    bank_spread = book.HAZARD_RATES["BANK"] * (1 - book.RECOVERIES["BANK"])
    spread = bank_spread if "funding" in stored.changes else book.BORROW_SPREAD
    for name in ("margined", "ending"):
        posted = stored.discount * stored.of(f"{stored.sampled}posted", name)
        held = step_mean(survival("B")) * posted[1:] if stored.is_accurate else step_mean(survival("B") * posted)
        assert held.any()
        stored.assert_adjustment("mva", name, spread * DT * held)


@on("end_of_step", "accurate")
def test_exposure_and_margin_profiles(stored):
    profiles = stored.run.table("exposure").set_index("netting_set")
    margins = stored.run.table("margin").set_index("netting_set")
    for name in NETTING_SETS:
        exposure = stored.exposure(name, "")
        samples = {
            "epe": stored.discount * positive(exposure),
            "ene": stored.discount * positive(-exposure),
            "ee": positive(exposure),
        }
        table = profiles.loc[name]
        for column, values in samples.items():
            independent = (
                (values[:, ::2] + values[:, 1::2]) / 2 if "simulation__antithetic" in stored.changes else values
            )
            assert_same(table[column], values.mean(axis=1), column)
            error = independent.std(axis=1, ddof=1) / np.sqrt(independent.shape[1])
            assert_same(table[f"{column}_stderr"][1:], error[1:], column, scale=values.max())
        assert_same(table["eee"], np.maximum.accumulate(samples["ee"].mean(axis=1)))
        low, high = np.quantile(samples["ee"], [0.945, 0.955], axis=1)
        assert ((0.9999 * low <= table["pfe"]) & (table["pfe"] <= 1.0001 * high)).all()
    samples = {array: stored.of(array, "margined") for array in ("received", "posted", "gap")}
    samples["ee_uncollateralised"] = positive(stored.of("value", "margined"))
    samples["ee_vm"] = positive(stored.of("exposure", "margined"))
    samples["ee_im"] = positive(stored.exposure("margined", ""))
    for column, values in samples.items():
        assert_same(margins.loc["margined", column], values.mean(axis=1), column)


@on("end_of_step")
def test_margin_calls(stored):
    for name in ("called", "margined", "ending"):
        csa = NETTING_SETS[name][2]
        margin = 0
        balances = []
        for time, value in zip(TIMES, stored.of("value", name), strict=True):
            target = positive(value - csa["threshold_receive"]) - positive(-value - csa["threshold_pay"])
            minimum = np.where(target > margin, csa.get("mta_receive", 0), csa.get("mta_pay", 0))
            margin = np.where(abs(target - margin) >= minimum, target, margin)
            balances.append((margin + csa["independent_amount"]) * (time < maturity(name)))
        assert_same(stored.of("collateral", name), np.array(balances), name)
        today = stored.of("value", name)[0] - balances[0]
        assert_same(stored.of("exposure", name)[0], today, name, scale=1e6)


@on("accurate")
def test_the_book_at_the_sampled_times(stored):
    """The set has no event in a step but at its middle, so its move and initial margin change over there."""
    share = stored.paths["sampled_share"][1:, 0].to_numpy().astype(float)
    growth = stored.discount[:-1] / stored.discount[1:]
    value = stored.of("value", "long")
    expected = growth * value[:-1] + np.sqrt(share) * (value[1:] - growth * value[:-1])
    assert_same(stored.of("sampled_value", "long")[1:], expected)

    move = stored.of("exposure", "long") + stored.of("collateral", "long") - value
    is_late = (share > 0.5) | (TIMES[:-1, None] == 0)  # today's exposure has no move
    assert_same(stored.of("sampled_exposure", "long")[1:], np.where(is_late, move[1:], growth * move[:-1]), scale=1e6)

    for array in ("value", "collateral", "exposure", "received", "posted"):  # today's stand for themselves
        assert_same(stored.of(f"sampled_{array}", "margined")[0], stored.of(array, "margined")[0], array)

    carry = growth + (1 - growth) * share  # from the sampled time to the step's end
    for name in ("margined", "ending"):
        csa = NETTING_SETS[name][2]
        is_running = TIMES[:-1, None] + share * DT < maturity(name)
        value = stored.of("sampled_value", name)[1:] / carry
        margin = positive(value - csa["threshold_receive"]) - positive(-value - csa["threshold_pay"])
        expected = carry * (margin + csa["independent_amount"]) * is_running
        assert_same(stored.of("sampled_collateral", name)[1:], expected, name)
        for side in ("received", "posted"):
            margin = stored.of(side, name)
            expected = np.where(share > 0.5, margin[1:], growth * margin[:-1]) * is_running
            assert_same(stored.of(f"sampled_{side}", name)[1:], expected, side)


@on("end_of_step", "accurate")
def test_each_trades_share_of_cva(stored):
    shares = stored.run.table("allocation").set_index("trade_id")["cva"]
    prefix = stored.sampled
    dates = TIMES[:-1] if stored.is_accurate else TIMES[1:]
    is_running = {name: dates[:, None] < trade["maturity"] for name, trade in book.TRADES.items()}
    for name in ("plain", "called", "margined"):
        party, trades, csa = NETTING_SETS[name]
        netted = stored.of(f"{prefix}value", name)[1:]
        unsecured = netted - stored.of(f"{prefix}collateral", name)[1:]
        ratio = (unsecured / netted).clip(0, 1)
        exposure = stored.before_margin(name, prefix)[1:]
        uncovered = positive(stored.exposure(name, prefix)[1:]) / np.where(exposure > 0, exposure, 1)
        weights = stored.default_weights(party, "BANK") * uncovered
        for trade in trades:
            value, exposure, collateral = (
                stored.of(prefix + array, trade)[1:] for array in ("value", "exposure", "collateral")
            )
            move = 0 if csa is None else exposure + collateral - value
            rest = (unsecured - ratio * netted) * is_running[trade] / sum(is_running.values())
            expected = (weights * (move + ratio * value + rest)).sum(axis=0).mean()
            assert shares[f"{name}.{trade}"] == pytest.approx(expected, rel=1e-4), (name, trade)
