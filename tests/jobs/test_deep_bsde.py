"""Options valued by the deep BSDE solver."""

import numpy as np
import pytest
from scipy.special import ndtr

from tests.support.bsde_cases import CALL, VOLATILITY, basket, on_grid, solver_job
from xva_cluster import run_job
from xva_cluster._cluster.collectives import SoloGroup
from xva_cluster._jobs.loading import load_job
from xva_cluster._xva.fitted.registry import method_for
from xva_cluster._xva.learning.learner import Learner
from xva_cluster._xva.pricing.fitted_options import FitSettings, problems_of
from xva_cluster._xva.statistics import mean_and_error

pytestmark = pytest.mark.usefixtures("no_report")
RATE = 0.03


def call_and_delta(spot, left):
    deviation = VOLATILITY * np.sqrt(left)
    upper = (np.log(spot / 100) + RATE * left) / deviation + deviation / 2
    return spot * ndtr(upper) - 100 * np.exp(-RATE * left) * ndtr(upper - deviation), ndtr(upper)


def test_a_call_and_a_put_have_black_and_scholes_values_and_z_is_their_delta(tmp_path):
    changes = {"valuation__products": {"equity_option": "bsde"}, "training__updates": 8}
    loaded = load_job(solver_job(tmp_path, [CALL, CALL | {"option_type": "put"}], 10, RATE, **changes))
    (problem,) = problems_of(loaded.market, loaded.book, loaded.times, 1, FitSettings(paths=16384))
    method = method_for(problem)
    arrays = method.fit(Learner(loaded.training, SoloGroup()))
    sample = next(method.sampler.fresh())
    spots = sample.inputs[:, 0].exp().numpy()
    parity = np.array([0, 1])

    mean, error = mean_and_error(method.today(arrays, sample).numpy())
    assert (np.abs(mean - call_and_delta(100, 1)[0] + parity * 100 * -np.expm1(-RATE)) < 4 * error).all()
    assert (error < 0.03).all()  # the call's payoff alone has 0.13

    # Z is the delta, to within the steps' and the paths' errors.
    held = method.gains(arrays, sample).numpy() / np.diff(spots * sample.discount.numpy(), axis=0)[:, None]
    for step in (0, 5):
        gaps = held[step] - (call_and_delta(spots[step], 1 - step / 10)[1] - parity[:, None])
        assert (np.median(np.abs(gaps), axis=1) < 0.04).all()
    gaps = method.at(arrays, 5, sample.inputs[5])[0].numpy() - call_and_delta(spots[5], 0.5)[0]
    assert np.sqrt(np.mean(gaps**2)) < 0.15


@pytest.mark.ray
def test_two_workers_value_the_basket_of_100_assets_and_solve_for_its_adjustments(tmp_path):
    job = solver_job(
        tmp_path,
        [basket(100)],
        5,
        rate=0.01,
        assets=100,
        simulation__paths=2048,
        valuation__products={"basket_option": "bsde"},
        valuation__paths=16384,
        training={"mode": "hogwild", "updates": 4},
        deep_xva={"paths": 4096, "fresh_paths": 4096, "updates": 16},
    )
    summary = run_job(job, tmp_path / "run", workers=2).summary
    npv = summary["portfolio"]["npv"]
    value_error = np.hypot(npv["stderr"], 0.2)  # with the reference's; the fitted later values are as uncertain
    assert abs(npv["value"] - 158.1) < 4 * value_error and 0 < npv["stderr"] < 0.7  # the payoff alone has 1.4
    for metric, exact in on_grid(np.full(5, 158.1), 0.01).items():
        row = summary["deep_xva"]["metrics"][metric]
        assert abs(row["value"] - exact) < 4 * np.hypot(row["stderr"], exact * value_error / 158.1)
        assert abs(row["gap"]) < 4 and row["residual"] < 0.5
