"""The Chebyshev grid keeps its stated tolerance."""

import numpy as np
import pytest
from scipy import sparse

from tests.support import books
from xva_cluster._xva.pricing.chebyshev import ChebyshevGrid


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize("reach", [1e-5, 0.004, 0.05, 0.5])
@pytest.mark.parametrize("speed", [-0.02, 0.0, 0.03, 2.0])
def test_each_flow_keeps_its_sensitivity_within_the_tolerance(speed, reach, tolerance):
    (factor,) = books.hull_white(mean_reversion=speed).factors
    grid = ChebyshevGrid.covering(factor, reach, tolerance)
    factors = reach * np.array([-1, -0.3, 0.3, 1])
    loadings = factor.loading(0.0, np.geomspace(1 / 365, 100, 200))
    nodes, weights = grid.spread(loadings, np.ones(200), np.arange(200), sparse.eye_array(200, format="csr"))
    moves = weights @ np.expm1(-np.outer(grid.loadings(nodes), factors))
    exact = np.expm1(-np.outer(loadings, factors))
    assert np.abs(moves / exact - 1).max() <= tolerance
