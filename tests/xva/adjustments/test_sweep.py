"""The backward sweep against the manual's equations, path by path.

Both sides replace the regressions by exact statistics of fixed groups of paths, so they must agree to rounding. The
reference works in float64 on the simulated arrays, and shares no code with the sweep.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.support import small_book as book
from tests.support.simulator import simulator_of
from tests.support.small_book import NETTING_SETS, TIMES, after_margin, assert_same, positive
from xva_cluster._xva.adjustments.defaults import Defaults
from xva_cluster._xva.adjustments.fresh import on_fresh_paths
from xva_cluster._xva.adjustments.settings import FundingCapitalSettings
from xva_cluster._xva.adjustments.snapshot import Snapshot
from xva_cluster._xva.adjustments.sweep import Sweep
from xva_cluster._xva.simulation.counters import Purpose

PATHS = 256
GROUP = 8
LAST = len(TIMES) - 1
DT = np.diff(TIMES)
PARTIES = ("A", "B", "C")
CIR = {"model": "cir", "mean_reversion": 0.5, "volatility": 0.18}
RANDOM_CREDIT = {
    f"market__credit__{name}": CIR | {"intensity": rate, "long_run": rate, "recovery": book.RECOVERIES[name]}
    for name, rate in (("A", 0.12), ("BANK", 0.09))
}
BANK_LOSS = 1 - book.RECOVERIES["BANK"]
SETTINGS = FundingCapitalSettings(bank_loss=BANK_LOSS, level=0.75, horizon=0.9, hurdle_rate=0.7, scenarios=3)


def grouped(values):
    return values.reshape(*values.shape[:-1], -1, GROUP)


def group_mean(values):
    return grouped(values).mean(axis=-1).repeat(GROUP, axis=-1)


def group_tail(losses, level):
    """Return the quantile and the expected shortfall of each group."""
    worst = np.sort(grouped(losses))[..., round(level * GROUP) :]
    return worst[..., 0].repeat(GROUP, axis=-1), positive(worst.mean(axis=-1)).repeat(GROUP, axis=-1)


class GroupStatistics:
    """Stands in for the regressions."""

    def __init__(self):
        self.fits = {}
        self.controls = {}

    def mean(self, name, date, features, labels):
        if labels is not None:
            self.fits[name, date] = torch.tensor(group_mean(labels.numpy()))
        return self.fits[name, date]

    def tail(self, name, date, features, labels, level, control=None):
        if labels is not None:
            self.fits[name, date] = tuple(map(torch.tensor, group_tail(labels.numpy(), level)))
            self.controls[date] = control
        return self.fits[name, date]


class Simulated:
    """The small book's paths, with what the equations read of them as [date, counterparty, path]."""

    def __init__(self, folder, rule, **changes):
        settings = {"metrics": ["cva", "fva", "kva"], "funding": None} | RANDOM_CREDIT | changes
        self.simulator = simulator_of(book.write_small_job(folder, rule, **settings))
        compiled = self.simulator.compiled
        paths = self.simulator.paths(0, PATHS, Purpose.VALIDATION)
        self.snapshots = [Snapshot.of(compiled, paths, date) for date in reversed(range(len(TIMES)))]
        self.defaults = Defaults.draw(self.simulator, 0, PATHS, SETTINGS.scenarios, Purpose.VALIDATION)
        self.is_accurate = rule == "accurate"
        self.discount = paths.discount.astype(float)
        self.share = paths.sampled_share[:, 0] if self.is_accurate else None

        sets = compiled.parties.netting_sets
        csas = [NETTING_SETS[name][2] for name in sets]
        has_csa = np.array([csa is not None for csa in csas])
        has_margin = np.array(["initial_margin" in (csa or {}) for csa in csas])
        owners = np.array([[NETTING_SETS[name][0] == party for name in sets] for party in PARTIES], dtype=float)
        loss_given_default = np.array([[1 - book.RECOVERIES[party]] for party in PARTIES])

        def by_set(array, rows=slice(None)):
            values = np.zeros(paths.value.shape)
            values[:, rows] = getattr(paths, array)
            return values

        prefix = "sampled_" if self.is_accurate else ""
        value = by_set(f"{prefix}value")
        exposure = np.where(has_csa[:, None], by_set(f"{prefix}exposure", has_csa), value)
        posted = by_set(f"{prefix}posted", has_margin)
        exposure = after_margin(exposure, by_set(f"{prefix}received", has_margin), posted)
        self.loss = loss_given_default * (owners @ positive(exposure))
        self.unsecured = owners @ (value - by_set(f"{prefix}collateral", has_csa))
        self.posted = owners @ posted
        uncovered = by_set("value") - by_set("collateral", has_csa) - by_set("received", has_margin)
        self.exposed = loss_given_default * (owners @ (positive(uncovered) + by_set("gap", has_margin)))

        hazards = {name: np.outer(rate * TIMES, np.ones(PATHS)) for name, rate in book.HAZARD_RATES.items()}
        hazards |= zip(compiled.hazards.simulated, paths.hazard.astype(float).swapaxes(0, 1), strict=True)
        self.bank_hazard = hazards["BANK"]
        self.hazard = np.stack([hazards[name] + hazards["SECTOR"] * (name in book.IN_SECTOR) for name in PARTIES], 1)
        thresholds = dict(zip((*PARTIES, "SECTOR"), self.defaults.thresholds.numpy(), strict=True))
        has_fired = {name: hazards[name][:, None] > threshold for name, threshold in thresholds.items()}
        is_dead = [has_fired[name] | (has_fired["SECTOR"] & (name in book.IN_SECTOR)) for name in PARTIES]
        self.alive = 1.0 - np.stack(is_dead, axis=1)  # [date, counterparty, scenario, path]

    def live_sum(self, date, by_counterparty):
        """Return sum_c J_c x_c as [scenario, path]."""
        return (self.alive[date] * by_counterparty[:, None]).sum(axis=0)

    def step(self, date):
        """Return the step's discount factor, each name's probability of default, and the bank's g dt."""
        discount = self.discount[date + 1] / self.discount[date]
        default = -np.expm1(self.hazard[date] - self.hazard[date + 1])
        return discount, default, BANK_LOSS * (self.bank_hazard[date + 1] - self.bank_hazard[date])

    def margin_costs(self, date):
        """Return the cost of the step's margin: a half paid at its start, and a half by the survivors at its end."""
        discount, _, spread = self.step(date)
        opening = discount * self.posted[date + 1] if self.is_accurate else self.posted[date]
        return spread / 2 * opening, spread / 2 * self.posted[date + 1]


def cva_and_mva(market):
    """Return each counterparty's, given that it is alive."""
    cva = np.zeros_like(market.loss)
    mva = np.zeros_like(market.loss)
    for date in reversed(range(LAST)):
        discount, default, _ = market.step(date)
        opening, closing = market.margin_costs(date)
        cva[date] = discount * (default * market.loss[date + 1] + (1 - default) * cva[date + 1])
        mva[date] = opening + discount * (1 - default) * (closing + mva[date + 1])
    return group_mean(cva), group_mean(mva)


def within_horizon(market, date, increments, settings):
    """Return the sum of the increments [step, scenario, path] over the capital horizon, discounted to the date."""
    horizon = TIMES[date] + settings.horizon
    nearest = date + 1 + np.abs(TIMES[date + 1 :] - horizon).argmin()
    total = 0
    for step in range(date, LAST):
        counts = TIMES[step] + market.share[step + 1] * DT[step] <= horizon if market.is_accurate else step < nearest
        total = total + counts * increments[step] * market.discount[step] / market.discount[date]
    return total


def reference_sweep(market, settings, previous):
    """Return the portfolio's processes as [date, scenario, path]. `previous` is Picard's last sweep, if any."""
    cva, mva = cva_and_mva(market)
    funded = market.unsecured if settings.netting == "portfolio" else positive(market.unsecured)
    found = defaultdict(lambda: np.zeros((len(TIMES), settings.scenarios, PATHS)))
    fva, kva, ec = (found[name] for name in ("fva", "kva", "ec"))
    hurdle = settings.hurdle_rate

    def reserves(date):
        return market.live_sum(date, cva[date] + mva[date])

    def funds(sweep, date):
        return sweep["fva"][date] + settings.capital_funds * np.maximum(sweep["ec"][date], sweep["kva"][date])

    def sampled_cost(date, opening_funds):
        discount, _, spread = market.step(date)
        at_start = market.live_sum(date, discount * funded[date + 1]) - reserves(date) - opening_funds
        at_end = market.live_sum(date + 1, funded[date + 1]) - reserves(date + 1) - funds(found, date + 1)
        return spread * positive((at_start + discount * at_end) / 2)

    for date in reversed(range(LAST)):
        later = date + 1
        discount, default, spread = market.step(date)
        any_alive = market.alive[date].max(axis=0)
        capital = np.maximum(ec[later], kva[later])
        decay = np.exp(-hurdle * DT[date])
        if market.is_accurate:
            cost = sampled_cost(date, funds(previous, date) if previous else discount * funds(found, later))
            charge = (1 - decay) / 2 * discount * capital
        elif settings.picard_sweeps:
            # The first sweep has nothing to go by but the later date's FVA and KVA.
            capital = np.maximum(previous["ec"][date], previous["kva"][date]) if previous else kva[later]
            provided = funds(previous, date) if previous else fva[later] + settings.capital_funds * capital
            cost = spread * positive(market.live_sum(date, funded[date]) - reserves(date) - provided)
            decay = 1 / (1 + hurdle * DT[date])
            charge = decay * hurdle * DT[date] * capital
        else:
            borrowed = market.live_sum(later, funded[later]) - reserves(later) - funds(found, later)
            cost = discount * spread * positive(borrowed)
            charge = discount * decay * hurdle * DT[date] * capital
        funding_label = cost + discount * (fva[later] + found["late_cost"][later])
        fva[date] = any_alive * group_mean(funding_label)
        kva[date] = any_alive * group_mean(charge + discount * decay * kva[later])

        opening, closing = market.margin_costs(date)
        losses = market.live_sum(date, market.loss[later]) - market.live_sum(later, market.loss[later])
        kept = cva[later] + mva[later] + closing
        if settings.jump_to_default:
            credit = losses + market.live_sum(later, kept)
        else:
            credit = market.live_sum(date, default * market.loss[later] + (1 - default) * kept)
        found["dL"][date] = discount * credit + funding_label + market.live_sum(date, opening)
        found["dL"][date] -= reserves(date) + fva[date]
        found["surprise"][date] = discount * (losses - market.live_sum(date, default * market.loss[later]))
        found["control"][date] = within_horizon(market, date, found["surprise"], settings)
        found["capital_loss"][date] = within_horizon(market, date, found["dL"], settings)
        found["var"][date], ec[date] = any_alive * np.array(group_tail(found["capital_loss"][date], settings.level))

        if market.is_accurate:
            known = kva[date].copy()
            for _ in range(30):
                kva[date] = known + (1 - decay) / 2 * np.maximum(ec[date], kva[date])
            charge = charge + kva[date] - known
            if not previous:
                found["late_cost"][date] = sampled_cost(date, funds(found, date)) - cost
        found["paid_cva"][date] = discount * (losses + found["paid_cva"][later])
        found["paid_fva"][date] = cost + found["late_cost"][date] + discount * found["paid_fva"][later]
        found["paid_kva"][date] = charge + discount * decay * found["paid_kva"][later]
    return found


@pytest.fixture(scope="module", params=["end_of_step", "accurate"])
def market(request, tmp_path_factory):
    return Simulated(tmp_path_factory.mktemp(request.param), request.param)


def test_each_counterpartys_cva_and_mva(market):
    cva, mva = cva_and_mva(market)
    for step in Sweep(TIMES, GroupStatistics()).run(market.snapshots, None):
        date = step.snapshot.date
        assert_same(step.snapshot.loss_if_default, market.exposed[date], "the loss to expect")
        assert_same(step.cva, cva[date], "CVA")
        assert_same(step.mva, mva[date], "MVA")


def test_first_to_default_weights_each_step_by_the_banks_mean_survival(tmp_path):
    market = Simulated(tmp_path, "end_of_step", metrics=["cva"], first_to_default=True)
    bank_survival = np.exp(-market.bank_hazard)[:, None]
    discount = market.discount[:, None]
    defaults = -np.diff(np.exp(-market.hazard), axis=0) * (bank_survival[:-1] + bank_survival[1:]) / 2
    *_, today = Sweep(TIMES, GroupStatistics()).run(market.snapshots, None)
    assert_same(today.cva, group_mean((defaults * discount[1:] * market.loss[1:]).sum(axis=0)))


def test_a_flat_spread_accrues_on_margin_as_time_passes(tmp_path):
    market = Simulated(tmp_path, "end_of_step", funding={"borrow_spread": 0.04})
    held = market.discount[:, None] * np.exp(-market.hazard) * market.posted
    *_, today = Sweep(TIMES, GroupStatistics()).run(market.snapshots, None)
    assert_same(today.mva, group_mean(0.04 * np.trapezoid(held, TIMES, axis=0)))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"capital_funds": False, "netting": "counterparty", "horizon": 0.4},
        {"jump_to_default": False},
        {"picard_sweeps": 1},
        {"picard_sweeps": 3},
    ],
    ids=str,
)
def test_fva_kva_var_and_ec(market, changes):
    settings = replace(SETTINGS, is_accurate=market.is_accurate, **changes)
    expected = None
    for _ in range(settings.picard_sweeps or 1):
        expected = reference_sweep(market, settings, expected)
    if not changes:  # each side of max(EC, KVA) must matter
        assert min((expected["kva"] > expected["ec"]).mean(), (expected["ec"] > expected["kva"]).mean()) > 0.02

    statistics = GroupStatistics()
    sweep = Sweep(TIMES, statistics, settings, every_sweep=True)
    for step in list(sweep.run(market.snapshots, market.defaults))[1:]:
        date = step.snapshot.date
        portfolio = step.portfolio
        found = portfolio.learned._asdict() | {"capital_loss": portfolio.capital_loss}
        found |= dict(zip(("paid_cva", "paid_fva", "paid_kva"), portfolio.cost_to_go, strict=False))
        if market.is_accurate and settings.jump_to_default:
            found["control"] = statistics.controls[date]
        for name, values in found.items():
            assert_same(values, expected[name][date], f"{name} at date {date}", scale=abs(expected[name]).max())
        # The stored models alone give the same processes.
        stored = sweep.evaluate(step.snapshot, torch.tensor(market.alive[date]).float()).portfolio
        assert_same(torch.stack(stored.learned), torch.stack(portfolio.learned).numpy())


def test_todays_figures_are_sums_along_fresh_paths(market):
    settings = replace(SETTINGS, is_accurate=market.is_accurate)
    expected = reference_sweep(market, settings, None)
    found = on_fresh_paths(market.simulator, Sweep(TIMES, GroupStatistics(), settings), 0, PATHS)
    for outcome, name in zip(found["outcomes"], ("paid_cva", "paid_fva", "paid_kva", "capital_loss"), strict=True):
        assert_same(outcome, expected[name][0], name)
    loss = (market.discount * expected["dL"].mean(axis=1)).cumsum(axis=0)
    assert_same(found["diagnostics"][1:, 0], loss[:-1], "the loss since today")
    cva, mva = cva_and_mva(market)
    for date, series in enumerate(found["learned"]):
        processes = [expected[name][date, 0] for name in ("fva", "kva", "var", "ec")]
        live_cva, live_mva = (market.live_sum(date, values[date])[0] for values in (cva, mva))
        assert_same(series, np.array([live_cva, *processes, *cva[date], live_mva]))
