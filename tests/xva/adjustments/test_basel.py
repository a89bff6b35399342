"""Basel's measures of profiles that are short enough to integrate by hand."""

import numpy as np
import pytest

from xva_cluster._xva.adjustments import basel

TIMES = np.array([0, 0.25, 0.75, 1.5, 3.0])
EE = np.array([[10.0], [40], [30], [60], [20]])
EEE = np.array([[10.0], [40], [40], [60], [60]])


def test_effective_exposure_has_the_error_of_the_date_that_sets_it():
    eee, error = basel.effective_exposure(EE, np.arange(5.0)[:, None])
    assert eee.tolist() == EEE.tolist() and error[:, 0].tolist() == [0, 1, 1, 3, 3]


@pytest.mark.parametrize(("maturity", "expected"), [(5, 0.75 * 40 + 0.25 * 60), (0.8, (0.75 * 40 + 0.05 * 60) / 0.8)])
def test_eepe_is_the_mean_over_the_first_year_or_to_maturity(maturity, expected):
    assert basel.first_year_mean(TIMES, EEE, np.array([maturity])) == pytest.approx([expected])


def test_effective_maturity_is_discounted_and_at_most_five_years():
    discount = np.array([1, 0.95, 0.9, 0.8, 0.6])
    first_year = 0.25 * 0.95 * 40 + 0.5 * 0.9 * 40 + 0.25 * 0.8 * 60
    afterwards = 0.5 * 0.8 * 60 + 1.5 * 0.6 * 20
    assert basel.effective_maturity(TIMES, EE, EEE, discount) == pytest.approx([1 + afterwards / first_year])
    assert basel.effective_maturity(TIMES, 10 * EE, EEE, discount) == [5]


def test_the_trapezoid_rule_lets_exposure_jump_just_after_today():
    assert basel.step_means(EE)[:, 0].tolist() == [10, 40, 35, 45, 40]


def test_the_risk_weight_follows_the_maturity_and_has_a_floor_on_pd():
    def weight(pd, maturity):
        return basel.risk_weight(np.array(pd), np.array(0.45), np.array(maturity))

    # Basel's illustrative table gives 92.32% at a PD of 1%, and 19.65% at 0.05%, both for 2.5 years.
    slope = (0.11852 - 0.05478 * np.log(0.01)) ** 2
    assert weight(0.01, 4.0) == pytest.approx(0.9232 * (1 + 1.5 * slope), abs=1e-4)
    assert weight(0.0001, 2.5) == pytest.approx(0.1965, abs=1e-4)
