"""The static hedges on cases with known answers, in one process and split over a group."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

from xva_cluster._cluster.collectives import SoloGroup
from xva_cluster._xva.risk.hedges import least_squares_hedge, shortfall_hedge
from xva_cluster._xva.statistics import shortfall_terms

FITS = [least_squares_hedge, shortfall_hedge]


class ThreadGroup:
    def __init__(self, rank, parts, barrier):
        self.rank = rank
        self.size = len(parts)
        self._parts = parts
        self._barrier = barrier

    def sum(self, tensor):
        self._parts[self.rank] = tensor
        self._barrier.wait()
        total = torch.stack(self._parts).sum(dim=0)
        self._barrier.wait()
        return total


def fitted(fit, gains, loss, *level, group=None):
    gains, loss = (torch.as_tensor(array, dtype=torch.float32) for array in (gains, loss))
    return fit(gains, loss, group or SoloGroup(), *level).numpy()


def shortfall(gains, loss, positions, level=0.95):
    left = loss - positions @ gains
    return shortfall_terms(left - left.mean(), level).mean()


def convex_case(paths=4000):
    """A loss that is convex in two of its factors, with a rare jump, so that its tail wants another hedge."""
    random = np.random.default_rng(3)
    gains = np.vstack([random.normal(size=(4, paths)), random.random(paths) < 0.02])
    loss = np.exp(0.8 * gains[0]) + np.maximum(gains[1], 0) - gains[2] + gains[4] * random.exponential(9, paths)
    return gains, loss + random.normal(0, 0.2, paths)


@pytest.mark.parametrize(("fit", "efficiency"), [(least_squares_hedge, 1.0), (shortfall_hedge, 2.12)])
def test_a_linear_loss_with_normal_noise(fit, efficiency):
    """Both hedges are the regression's; a 95% quantile's errors are sqrt(0.95 * 0.05) / density times as large."""
    random = np.random.default_rng(1)
    sizes = np.array([1e-4, 1, 300])
    gains = (random.normal(size=(3, 20000)) + 5) * sizes[:, None]
    truth = 1e6 * np.array([2, -1, 0.5]) / sizes
    loss = 7e6 + truth @ gains + 1e6 * random.normal(size=20000)
    # The preference for small positions may cost a further thousandth of the variance.
    assert np.linalg.norm((fitted(fit, gains, loss) - truth) * sizes) < 1e6 * (4 * efficiency / 20000**0.5 + 1e-3**0.5)


@pytest.mark.parametrize("fit", FITS)
def test_collinear_and_idle_instruments_get_sensible_positions(fit):
    """Twelve bonds on one rate. Plain least squares fits the noise with offsetting positions."""
    random = np.random.default_rng(2)
    rate = random.normal(0, 0.01, 16000)
    loadings = np.linspace(1, 8, 12)
    gains = np.vstack([np.expm1(-loadings[:, None] * rate), np.zeros(16000), np.full(16000, 0.3)]).astype(np.float32)
    loss = 100 * gains[5] + random.normal(size=16000)
    positions = fitted(fit, gains[:, :8000], loss[:8000])
    plain = np.linalg.lstsq(gains[:12, :8000].T.astype(float), loss[:8000])[0]
    assert list(positions[12:]) == [0, 0]
    assert np.abs(positions).max() < 300 < np.abs(plain).max() / 100
    assert (loss - positions @ gains)[8000:].std() < 1.01 * (loss - 100 * gains[5])[8000:].std()


def test_a_small_component_is_kept_where_it_matters():
    common, own = np.random.default_rng(4).normal(size=(2, 4000))
    positions = fitted(least_squares_hedge, np.array([common + 1e-3 * own, common]), own)
    np.testing.assert_allclose(positions, [1000, -1000], rtol=1e-3)


@pytest.mark.parametrize("fit", FITS)
def test_nothing_to_hedge_or_to_hedge_with(fit):
    gains, loss = convex_case(512)
    assert not fitted(fit, gains, 0 * loss + 3).any()
    assert not fitted(fit, 0 * gains, loss).any()
    assert fitted(fit, gains[:0], loss).shape == (0,)


@pytest.mark.parametrize("level", [0.9, 0.95, 0.99])
def test_the_shortfall_hedge_against_a_linear_programme(level):
    """By duality, the least shortfall is the largest mean loss under a bounded density that prices the gains."""
    gains, loss = convex_case()
    rows = np.vstack([np.ones(len(loss)), gains])
    bounds = (0, 1 / (len(loss) * (1 - level)))
    least = -linprog(loss.mean() - loss, A_eq=rows, b_eq=rows.mean(axis=1), bounds=bounds).fun
    ours = shortfall(gains, loss, fitted(shortfall_hedge, gains, loss, level), level)
    by_variance = shortfall(gains, loss, fitted(least_squares_hedge, gains, loss), level)
    assert least * (1 - 1e-6) < ours < 1.01 * least < by_variance


@pytest.mark.parametrize("fit", FITS)
def test_a_group_agrees_with_one_process_and_to_the_bit_with_itself(fit):
    gains, loss = convex_case(12000)
    shares = [slice(5000), slice(5000, 11000), slice(11000, None)]
    parts = [None] * 3
    barrier = threading.Barrier(3, timeout=20)

    def work(rank):
        return fitted(fit, gains[:, shares[rank]], loss[shares[rank]], group=ThreadGroup(rank, parts, barrier))

    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(work, range(3)))
    assert len({positions.tobytes() for positions in found}) == 1
    alone = fitted(fit, gains, loss)
    assert ((found[0] - alone) @ gains).std() < 0.05 * (alone @ gains).std()
    assert shortfall(gains, loss, found[0]) == pytest.approx(shortfall(gains, loss, alone), rel=0.01)


@pytest.mark.parametrize("fit", [least_squares_hedge, shortfall_hedge])
def test_an_instrument_that_hardly_moves_is_not_bought_in_billions(fit):
    move = torch.tensor(np.random.default_rng(3).normal(size=8192), dtype=torch.float32)
    gains = torch.stack([move, 1e-7 * (move**2 - 1)])
    loss = move + 0.1 * move**2
    assert fit(gains, loss, SoloGroup())[1] == pytest.approx(1e6, rel=0.01)
    assert fit(gains, loss, SoloGroup(), basis_risk=1e-3)[1].abs() < 10
