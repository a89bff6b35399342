"""Johnson fits recover SciPy's laws."""

import numpy as np
import pytest
from scipy import stats

from xva_cluster._xva.margin.johnson import PERCENTILE_STEP, quantile_from_moments, quantile_from_percentiles

LAWS = [
    stats.johnsonsu(-1.0, 2.0, 0.5, 2.0),
    stats.johnsonsu(0.7, 1.4),
    stats.johnsonsb(1.2, 0.9, -1.0, 3.0),
    stats.johnsonsb(-0.3, 1.5),
    stats.lognorm(0.4, 1.0, 2.0),
    stats.norm(1.0, 2.0),
]
SCORES = stats.norm.ppf([0.01, 0.75, 0.99])


@pytest.mark.parametrize("law", LAWS)
def test_percentiles_recover_the_law(law):
    percentiles = law.ppf(stats.norm.cdf(np.array([-3, -1, 1, 3]) * PERCENTILE_STEP))
    found = quantile_from_percentiles(percentiles[:, None], SCORES)
    np.testing.assert_allclose(found, law.ppf(stats.norm.cdf(SCORES)), atol=1e-4 * law.std())


@pytest.mark.parametrize("law", LAWS)
def test_moments_recover_the_law(law):
    moments = np.array([[law.moment(k)] * 3 for k in range(1, 5)])
    found = quantile_from_moments(moments, SCORES)
    np.testing.assert_allclose(found, law.ppf(stats.norm.cdf(SCORES)), atol=0.01 * law.std())


def test_what_no_law_has_is_nan():
    impossible = np.array([[0, 1, 2, 4], [1, 0.5, 0, 3], [0, 0, 0, 0]], dtype=float).T
    assert np.isnan(quantile_from_moments(impossible, SCORES)).all()
    assert np.isnan(
        quantile_from_percentiles(np.array([[0, 0, 0, 1], [0, 0, 1, 2], [1, 1, 1, 1]], dtype=float).T, SCORES)
    ).all()
