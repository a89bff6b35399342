"""Monte Carlo estimates and their standard errors."""

import numpy as np
import pytest
from scipy import stats

from xva_cluster._xva.statistics import UpperQuantile, mean_and_error, quantiles, root_and_upper_bound


def test_mean_and_error_keep_their_digits_under_a_large_offset():
    samples = (1e6 + np.random.default_rng(1).standard_normal((2, 3, 5000))).astype(np.float32)
    mean, error = mean_and_error(samples)
    np.testing.assert_allclose(mean, samples.astype(float).mean(axis=-1), rtol=1e-14)
    np.testing.assert_allclose(error, stats.sem(samples.astype(float), axis=-1), rtol=1e-9)


def test_mean_and_error_leave_the_samples_alone():
    samples = np.array([1.0, 3.0])
    assert mean_and_error(samples) == (2.0, 1.0)
    assert samples.tolist() == [1.0, 3.0]


@pytest.mark.parametrize("count", [1, 2, 101, 1000])
def test_quantiles_match_numpy(count):
    ordered = np.sort(np.random.default_rng(1).standard_normal((3, count)))
    levels = [0, 0.05, 0.5, 0.975, 1]
    np.testing.assert_allclose(quantiles(ordered, levels), np.quantile(ordered, levels, axis=-1).T, atol=1e-12)


@pytest.mark.parametrize("level", [0.5, 0.95, 0.99])
def test_the_error_of_a_quantile_is_its_spread_over_repeated_runs(level):
    runs = 400
    estimates, errors = UpperQuantile(level, 8192).estimate(np.random.default_rng(1).standard_normal((runs, 8192)))
    assert abs(estimates.mean() - stats.norm.ppf(level)) < 4 * stats.sem(estimates)
    # A standard deviation has a relative standard error of 1 / sqrt(2 runs).
    assert errors.mean() == pytest.approx(estimates.std(), rel=4 / np.sqrt(2 * runs))


def test_the_root_of_a_negative_mean_is_zero_but_its_bound_need_not_be():
    root, bound = root_and_upper_bound(np.array([[3.0, 5.0], [-3.0, 1.0], [-5.0, -5.0]]))
    np.testing.assert_allclose([root, bound], np.sqrt([[4, 0, 0], [6, 4, 0]]))
