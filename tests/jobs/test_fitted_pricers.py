"""The user's own pricers."""

import numpy as np
import pytest

from tests.support import fitted_cases as cases
from tests.support.fitted_cases import CALL, CUSTOM, apart, run
from tests.support.jobs import check_flags, xva
from xva_cluster import open_run
from xva_cluster._jobs.errors import InputError
from xva_cluster._jobs.loading import load_job

HEAD = "import numpy as np\nfrom scipy.special import ndtr\ndef call(time, spots, short_rate, strike, expiry):\n"
BLACK = """\
    deviation, owed = max(0.3 * (expiry - time) ** 0.5, 1e-9), strike * np.exp(-short_rate * (expiry - time))
    upper = np.log(spots[:, 0] / owed) / deviation + deviation / 2
    return spots[:, 0] * ndtr(upper) - owed * ndtr(upper - deviation)
def spread(time, spots, short_rate, strike, expiry):
    return spots[:, 0] - 2 * spots[:, 1]
"""


def with_pricers(folder, source):
    (folder / "mine.py").write_text(source)
    return {"pricers": "mine.py"}


def test_a_surrogate_of_the_users_pricer(tmp_path):
    trades = [CUSTOM | {"strike": 110}, CALL | {"strike": 110}, CUSTOM | {"equities": "Y;X", "pricer": "spread"}]
    result = run(tmp_path, apart(trades), **with_pricers(tmp_path, HEAD + BLACK), valuation__flows_on_date="include")
    values, prices = (result.paths()[name].values for name in ("value", "equity"))
    np.testing.assert_allclose(values[:-1, 0], values[:-1, 1], atol=2e-3)
    assert values[:, 0].min() == 0
    np.testing.assert_allclose(values[:, 2], prices[:, 0] - 2 * prices[:, 1], atol=0.1)
    npv = result.table("npv")
    np.testing.assert_allclose(npv["npv"], [npv["npv"][1], npv["npv"][1], -90], rtol=1e-9)
    assert set(result.table("valuation")["against"]) == {"pricer"}
    # The payoff's kink is beyond a smooth kernel, and the table must own up to that.
    reported = result.table("valuation").query("trade_id == 'T0' and time == 1")["rmse"].item()
    assert reported == pytest.approx(np.sqrt(np.mean((values[-1, 0] - values[-1, 1]) ** 2)), rel=0.2)


def test_too_small_a_design_is_flagged(tmp_path):
    wavy = with_pricers(tmp_path, HEAD + "    return 10 * np.sin(8 * np.log(spots[:, 0]))")
    found = [
        run(tmp_path / str(count), [CUSTOM], pricers=f"../{wavy['pricers']}", valuation__design_points=count).summary
        for count in (8, 64)
    ]
    assert "T0" in check_flags(found[0])[0]["message"] and "design_points" in check_flags(found[0])[0]["message"]
    assert not check_flags(found[1]) and found[1]["valuation"]["worst"]["share"] < 1e-3


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("    return 1 / 0", "raised ZeroDivisionError"),
        ("    raise SystemExit", "raised SystemExit"),
        ("    return spots[:, 0] * np.nan", "returned nan for the spots"),
        ("    return spots", r"returned shape \(64, 1\); expected \(64,\)"),
        ("    pass", "returned NoneType"),
        ("    pass\nimport not_installed", "raised ModuleNotFoundError"),
    ],
)
def test_a_faulty_pricer_is_named(tmp_path, body, cause):
    with pytest.raises(InputError, match=f"trade 'T1': .*pricer `call` {cause}"):
        run(tmp_path, [CALL, CUSTOM], **with_pricers(tmp_path, HEAD + body))


def test_only_the_price_stage_runs_the_file(tmp_path):
    mark = tmp_path / "ran"
    source = f"open({str(mark)!r}, 'w').close()\n{HEAD}{BLACK}"
    changes = with_pricers(tmp_path, source) | {"pathwise": True, "validation__twin__times": []}
    assert not xva("check", cases.job(tmp_path, [CUSTOM], **changes))
    assert not mark.exists()
    run(tmp_path, [CUSTOM], **changes)
    mark.unlink()
    opened = open_run(tmp_path / "run")
    low, high = opened.cva(0.5, {"rates.EUR": [0.03] * 2, "equity.X": [90, 120], "equity.Y": [95, 95]})["A"]
    assert 0 < low < high
    assert not mark.exists()


@pytest.mark.parametrize(("count", "remedy"), [(5, "use at least 128"), (10, "no design covers")])
def test_more_dimensions_than_a_design_covers_are_refused(tmp_path, count, remedy):
    shares = {f"S{k}": {"currency": "EUR", "spot": 100, "volatility": 0.2} for k in range(count)}
    changes = with_pricers(tmp_path, HEAD + BLACK) | {"market__equities": shares, "market__correlations": None}
    with pytest.raises(InputError, match=f"design_points.*the {count} prices .* 'T0' depends on; {remedy}"):
        load_job(cases.job(tmp_path, [CUSTOM | {"equities": ";".join(shares)}], **changes))
