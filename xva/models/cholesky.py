"""The factorisation that turns independent normals into correlated ones."""

import numpy as np

from ..arrays import Floats

# Each variance is raised by this fraction, which keeps every pivot of a singular matrix clear of rounding noise.
_JITTER = 1e-13


def semidefinite_cholesky(covariance: Floats) -> Floats:
    """Return the lower-triangular L with L L' = covariance.

    The matrix may be singular. There is no pivoting, so adding later rows never changes the earlier ones.
    """
    jitter = _JITTER * np.abs(np.diag(covariance))
    factor = np.zeros_like(covariance)
    remainder = covariance + np.diag(jitter)
    for k in range(len(covariance)):
        if remainder[k, k] > 4 * jitter[k]:  # a row that repeats an earlier one is left with twice the jitter
            factor[k:, k] = remainder[k:, k] / np.sqrt(remainder[k, k])
            remainder[k:, k:] -= np.outer(factor[k:, k], factor[k:, k])
    # What cancels to rounding is made 0, so that a row does not draw normals that it has no part in.
    return np.where(factor**2 > _JITTER**2 * np.diag(covariance)[:, None], factor, 0.0)
