"""A variant's processes, where the equations say exactly how they follow the base's."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.support.small_book import assert_same
from tests.xva.adjustments import test_sweep
from tests.xva.adjustments.test_sweep import PARTIES, TIMES, Simulated
from xva_cluster._cluster.collectives import SoloGroup
from xva_cluster._xva.adjustments.differences import _floored_sum
from xva_cluster._xva.adjustments.sweep import Sweep
from xva_cluster._xva.adjustments.variant import Side, sweep_both
from xva_cluster._xva.learning.learner import Learner
from xva_cluster._xva.learning.regressions import Regressions
from xva_cluster._xva.learning.settings import Training

SETTINGS = replace(test_sweep.SETTINGS, level=0.9)
AMOUNTS = ("value", "unsecured", "loss_if_default", "step_loss", "posted")


class Shelf(dict):
    def load(self, name, date):
        return self[name, date]

    def save(self, name, date, arrays):
        self[name, date] = arrays


@pytest.fixture(scope="module")
def market(tmp_path_factory):
    return Simulated(tmp_path_factory.mktemp("base"), "end_of_step")


@pytest.fixture(scope="module")
def changed(market):
    """Return a function that gives the base's and the variant's portfolios at each date before the last."""
    shelf = Shelf()
    learner = Learner(Training(hidden=(), margin_hidden=()), SoloGroup())
    list(Sweep(TIMES, Regressions(shelf, learner), SETTINGS).run(market.snapshots, market.defaults))

    def portfolios(change):
        snapshots = (market.snapshots, list(map(change, market.snapshots)))
        sides = (Side(PARTIES, dates, lambda: market.defaults, SETTINGS) for dates in snapshots)
        return list(sweep_both(TIMES, Regressions(shelf), *sides, (), SoloGroup()))[1:]

    return portfolios


def processes(portfolio):
    return portfolio.learned._asdict() | {"cva": portfolio.book.sums.cva, "mva": portfolio.book.sums.mva}


def test_an_unchanged_book_with_initial_margin_has_the_bases_processes(changed):
    for base, variant in changed(lambda now: now):
        for name, values in processes(base).items():
            assert torch.equal(processes(variant)[name], values), name


def test_every_process_scales_with_the_book(changed):
    def scaled(now):
        return replace(now, **{name: 1.01 * getattr(now, name) for name in AMOUNTS})

    dates = [[processes(portfolio) for portfolio in pair] for pair in changed(scaled)]
    for name in dates[0][0]:
        total = sum(base[name].mean().item() for base, _ in dates)
        change = sum((variant[name] - base[name]).mean().item() for base, variant in dates)
        assert change == pytest.approx(0.01 * total, rel=0.15 if name == "var" else 0.03), name


def test_a_variant_discounts_at_its_own_rates(market, changed):
    shift = np.exp(-0.1 * TIMES)
    _, today = changed(lambda now: replace(now, discount=now.discount * float(shift[now.date])))[-1]
    losses = ((market.alive[:-1] - market.alive[1:]) * market.loss[1:, :, None]).sum(axis=1)
    discount = shift[:, None] * market.discount
    assert_same(today.cost_to_go.default_cva, (discount[1:, None] * losses).sum(axis=0))


def test_the_floor_at_zero_keeps_the_mean_of_the_change():
    start = torch.tensor([[[[1.0, 2.0, 6.0]]]])
    change = torch.tensor([[[[-3.0, 0.0, 0.0]]]])
    assert _floored_sum(start, change, SoloGroup()).flatten().tolist() == [0, 1.5, 4.5]
