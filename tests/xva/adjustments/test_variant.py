"""A variant's processes, where the equations say exactly how they follow the base's."""

from dataclasses import replace

import pytest
import torch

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
AMOUNTS = ("value", "unsecured", "exposed", "loss", "posted")


class Shelf(dict):
    def load(self, name, date):
        return self[name, date]

    def save(self, name, date, arrays):
        self[name, date] = arrays


@pytest.fixture(scope="module")
def scaled_by(tmp_path_factory):
    """Return a function that gives the base's and the variant's portfolios at each date before the last."""
    market = Simulated(tmp_path_factory.mktemp("base"), "end_of_step")
    shelf = Shelf()
    learner = Learner(Training(hidden=(), margin_hidden=()), SoloGroup())
    list(Sweep(TIMES, Regressions(shelf, learner), SETTINGS).run(market.snapshots, market.defaults))

    def portfolios(factor):
        scaled = [replace(now, **{name: getattr(now, name) * factor for name in AMOUNTS}) for now in market.snapshots]
        sides = (Side(PARTIES, dates, lambda: market.defaults, SETTINGS) for dates in (market.snapshots, scaled))
        return list(sweep_both(TIMES, Regressions(shelf), *sides, (), SoloGroup()))[1:]

    return portfolios


def processes(portfolio):
    return portfolio.learned._asdict() | {"cva": portfolio.book.sums.cva, "mva": portfolio.book.sums.mva}


def test_an_unchanged_book_with_initial_margin_has_the_bases_processes(scaled_by):
    for base, variant in scaled_by(1):
        for name, values in processes(base).items():
            assert torch.equal(processes(variant)[name], values), name


def test_every_process_scales_with_the_book(scaled_by):
    dates = [[processes(portfolio) for portfolio in pair] for pair in scaled_by(1.01)]
    for name in dates[0][0]:
        total = sum(base[name].mean().item() for base, _ in dates)
        change = sum((variant[name] - base[name]).mean().item() for base, variant in dates)
        assert change == pytest.approx(0.01 * total, rel=0.15 if name == "var" else 0.03), name


def test_the_floor_at_zero_keeps_the_mean_of_the_change():
    start = torch.tensor([[[[1.0, 2.0, 6.0]]]])
    change = torch.tensor([[[[-3.0, 0.0, 0.0]]]])
    assert _floored_sum(start, change, SoloGroup()).flatten().tolist() == [0, 1.5, 4.5]
