"""Geometric baskets under stochastic rates and FX."""

import numpy as np
import pytest

from tests.support.jobs import write_trades
from xva_cluster import run_job

pytestmark = pytest.mark.usefixtures("no_report")


def test_the_value_is_the_mean_of_the_simulated_payoff_and_a_martingale(tmp_path):
    option = {"product": "basket_option", "equities": "Y; X", "weights": "0.7;0.3", "average": "geometric"}
    option |= {"quantity": 2, "strike": 80, "expiry": 6, "position": "long"}
    shares = {"X": (120, 0.3, 0.02), "Y": (70, 0.1, 0)}
    job = write_trades(
        tmp_path,
        [option | {"option_type": "put"}, option | {"option_type": "call", "counterparty": "B"}],
        pathwise=False,
        simulation={"paths": 65536, "horizon": 6, "steps": 6},
        valuation={"flows_on_date": "include"},
        market__rates__USD__volatility=0.03,
        market__equities={
            name: {"currency": "USD", "spot": spot, "volatility": volatility, "dividend_yield": dividend}
            for name, (spot, volatility, dividend) in shares.items()
        },
        market__correlations=[
            ["equity.X", "equity.Y", 0.4],
            ["equity.Y", "rates.USD", 0.6],
            ["equity.X", "fx.USD", -0.5],
        ],
    )
    run = run_job(job, tmp_path / "run", workers=0)
    paths = run.paths().load()
    npv = run.table("npv")["npv"].to_numpy()
    x, y = paths["equity"].values[-1]
    fx = paths["fx"].values[-1, 0]
    payoffs = 2 * fx * np.maximum(np.outer([-1, 1], x**0.3 * y**0.7 - 80), 0)
    np.testing.assert_allclose(paths["value"].values[-1], payoffs, atol=1e-3, rtol=1e-4)
    discounted = (paths["value"] * paths["discount"]).values[1:].astype(float)
    assert (np.abs(discounted.mean(axis=-1) - npv) < 4 * discounted.std(axis=-1) / 256).all()
