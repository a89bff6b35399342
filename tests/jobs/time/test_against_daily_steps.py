"""The default grid and rule against ORE's rule on every day. Each tolerance has three standard errors added."""

import numpy as np
import pytest

from tests.support import time_cases as cases
from tests.support.time_cases import CSAS, day, misses, put, run_daily, run_sets, swap, swaption

pytestmark = pytest.mark.usefixtures("no_report")
EURO_ONLY = {"market__rates__USD": None, "market__fx": None, "market__correlations": None}


def compared(folder, sets, tolerance, paths=16384, **changes):
    reference = run_daily(folder / "daily", sets, paths, **changes)
    return misses(run_sets(folder / "default", sets, 4 * paths, **changes), reference, tolerance)


def test_swaps(tmp_path):
    sets = {
        f"{direction} from {start}": ([swap(start, years, direction=direction)], None)
        for direction in ("pay_fixed", "receive_fixed")
        for start, years in ((0, 2), (40, 1))
    }
    assert compared(tmp_path, sets, 0.01, paths=32768, **EURO_ONLY) == []


def test_collateralised_swaps_wherever_the_coupons_fall(tmp_path):
    sets = {
        f"{kind} from {start}": ([swap(start, 1.5, notional=3e7)], csa)
        for kind, csa in CSAS.items()
        for start in (0, 9, 50)
    }
    assert compared(tmp_path, sets, 0.03, paths=8192, **EURO_ONLY) == []


def test_bermudans_that_settle_at_exercise(tmp_path):
    sets = {
        "deep in the money": ([put(500, 150, exercise_frequency="3M")], None),
        "monthly": ([put(500, 120, exercise_frequency="1M")], None),
        "sold under a CSA": ([put(500, 120, exercise_frequency="3M", position="short")], CSAS["unpaid"]),
        "flows paid": ([put(500, 120, exercise_frequency="3M")], CSAS["paid"]),
        "swaption": ([swaption(100, 1, fixed_rate=0.01, fixed_frequency="6M", exercise_frequency="6M")], None),
    }
    assert compared(tmp_path, sets, 0.02, paths=8192, **EURO_ONLY) == []


def test_options_with_no_formula_match_those_with_one(tmp_path):
    basket = {"product": "basket_option", "equity": "", "equities": "X", "average": "arithmetic"}
    sets = {
        f"{name} {kind}": ([put(200, **columns), put(400, 90, position="short")], csa)
        for name, columns in (("formula", {}), ("fitted", basket))
        for kind, csa in (("plain", None), ("paid", {}), ("unpaid", CSAS["unpaid"]))
    }
    changes = {"valuation": {"products": {"basket_option": "regression"}, "paths": 8192}}
    found = run_sets(tmp_path, sets, 4096, **changes, **EURO_ONLY)
    for kind in ("plain", "paid", "unpaid"):  # on the same paths, so only the fit's error is between them
        assert found[f"fitted {kind}"]["cva"]["value"] == pytest.approx(
            found[f"formula {kind}"]["cva"]["value"], rel=0.01
        )


def test_random_books(tmp_path):
    sets = cases.random_sets(seed=3, count=16, longest=500)
    reference = run_daily(tmp_path / "daily", sets, 8192)
    found = run_sets(tmp_path / "default", sets, 32768)
    for is_margined, tolerance in ((False, 0.01), (True, 0.03)):
        chosen = {name: figures for name, figures in reference.items() if (sets[name][1] is not None) == is_margined}
        assert misses(found, chosen, tolerance) == []


def test_rolling_the_date_moves_cva_as_on_a_daily_grid(tmp_path):
    sets = {"paid": ([swap(35, 1.5, notional=3e7)], CSAS["paid"]), "plain": ([cases.forward(100)], None)}

    def cvas(days, **changes):
        found = run_sets(tmp_path / f"{days}{len(changes)}", sets, 16384, as_of=day(days), metrics=["cva"], **changes)
        return np.array([found[name]["cva"]["value"] for name in sets])

    rolled = np.array([cvas(days) for days in range(0, 31, 3)])
    daily_move = np.log(cvas(30, simulation__step="1D") / cvas(0, simulation__step="1D"))
    assert np.all(np.abs(np.log(rolled[-1] / rolled[0]) - daily_move) < 0.02)
    assert np.all(np.abs(np.diff(np.log(rolled), axis=0)) < np.abs(daily_move) / 10 + 0.02)
