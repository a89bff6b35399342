"""A local volatility's nodes are numbers of the market like any other."""

import numpy as np
import pytest

from tests.support.jobs import write_trades
from xva_cluster import run_job
from xva_cluster._jobs.errors import InputError
from xva_cluster._jobs.loading import load_job

pytestmark = pytest.mark.usefixtures("no_report")
FORWARD = {
    "product": "equity_forward",
    "equity": "X",
    "quantity": 100,
    "strike": 100,
    "position": "long",
    "maturity": "13M",
}
PLAIN = {"pathwise": False, "training": None, "validation": None, "simulation": {"paths": 512, "step": "6M"}}
FLAT = {"times": ["6M", 1], "prices": [80, 120.5], "volatilities": [[0.2, 0.2], [0.2, 0.2]]}


def job(folder, volatility, **changes):
    return write_trades(
        folder, [FORWARD], market__equities={"X": {"currency": "EUR", "spot": 100} | volatility}, **PLAIN, **changes
    )


def test_a_flat_surface_has_the_stress_and_the_vega_of_its_volatility(tmp_path):
    key = "market.equities.*.volatility"
    asked = {
        "metrics": ["sensitivities"],
        "sensitivities": {"parameters": key},
        "scenarios": {"up": {"scale": {key: 1.5}}},
    }
    plain, local = (
        run_job(job(tmp_path / name, {name: own}, **asked), tmp_path / name / "run", workers=0)
        for name, own in (("volatility", 0.2), ("local_volatility", FLAT))
    )
    changes = [run.summary["scenarios"]["up"]["portfolio"]["cva"]["change"] for run in (plain, local)]
    assert changes[0] > 0 and changes[1] == pytest.approx(changes[0], rel=1e-3)
    vegas = local.table("sensitivities")
    assert len(vegas) == 4 and vegas["value"].sum() == pytest.approx(plain.table("sensitivities")["value"][0], rel=0.01)


def test_one_node_moves_alone_and_within_its_range(tmp_path):
    def shifted(amount):
        scenarios = {"wing": {"shift": {"market.equities.X.local_volatility.6M@120.5": amount}}}
        return load_job(job(tmp_path, {"local_volatility": FLAT}, scenarios=scenarios)).scenarios[0].market

    np.testing.assert_allclose(shifted("5%").equities["X"].local.values, [[0.2, 0.25], [0.2, 0.2]])
    with pytest.raises(InputError, match=r"6M@120.5 would be -0.1"):
        shifted("-30%")
