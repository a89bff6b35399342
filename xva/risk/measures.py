"""Risk measures of sampled losses, and the backtest of a hedge, with standard errors."""

import numpy as np

from ..arrays import Floats
from ..statistics import UpperQuantile, mean_and_error, root_and_upper_bound, shortfall_terms

HEDGE_LEVEL = 0.95  # of the expected shortfall that the EC hedge minimises and every backtest reports
Row = dict[str, float | None]


def tail_measures(losses: Floats, var_level: float, es_level: float) -> Row:
    """Return the VaR, ES, mean and standard deviation (`norm`) of the losses.

    The standard errors are those of sampling the scenarios. The error of a proxy itself is its twin error.
    """
    var, var_error = UpperQuantile(var_level, len(losses)).estimate(losses)
    return {
        **_estimate("var", var, var_error),
        **_estimate("es", *mean_and_error(shortfall_terms(losses, es_level))),
        **_estimate("mean", *mean_and_error(losses)),
        "norm": float(losses.std(ddof=1)),
    }


def twin_error(square_errors: Floats) -> Row:
    """Return a proxy's RMSE and its upper bound, from unbiased samples of (proxy - loss)^2.

    This is the twin validation of Crépey et al. 2024, algorithm 3.
    """
    rmse, upper = root_and_upper_bound(square_errors)
    return {"rmse": float(rmse), "rmse_upper": float(upper)}


def backtest(losses: Floats, hedged: Floats) -> Row:
    """Compare the standard deviation and ES of the hedged losses with those of the unhedged ones.

    Both measures are taken about the mean, and the ratios are unhedged over hedged. The trend is the mean of `hedged`,
    which is the c of Crépey et al. 2024, eq. (15).
    """
    row = _estimate("trend", *mean_and_error(hedged))
    for name, measure in (("std", _deviation), ("es", _shortfall)):
        row |= _compared(name, measure(losses), measure(hedged))
    return row


def proxy_free_backtest(means: Floats, hedged: Floats, variances: Floats) -> Row:
    """Compare the standard deviations of the true loss, unhedged and hedged, by nested Monte Carlo.

    `means` and `hedged` come from means of inner labels. The `variances` that their noise adds are taken off.
    """
    return _compared("nested_std", _deviation(means, variances), _deviation(hedged, variances))


# Each measure comes with its influence function: samples whose mean has, to first order, the measure's error.
def _deviation(losses: Floats, noise: Floats | float = 0.0) -> tuple[float, Floats]:
    """Return the standard deviation, net of the variance `noise`, and its influence function."""
    squares = (losses - losses.mean()) ** 2 - noise
    deviation = float(np.sqrt(max(squares.mean(), 0)))
    return deviation, squares / (2 * deviation or 1)


def _shortfall(losses: Floats) -> tuple[float, Floats]:
    """Return the expected shortfall about the mean, and its influence function."""
    terms = shortfall_terms(losses, HEDGE_LEVEL) - losses
    return float(terms.mean()), terms


def _compared(name: str, unhedged: tuple[float, Floats], hedged: tuple[float, Floats]) -> Row:
    """Return the hedged measure and the ratio of unhedged to hedged, with errors by the delta method."""
    before, before_terms = unhedged
    after, after_terms = hedged
    if after <= 0:  # nothing is left, or less than the noise
        return {name: 0.0} | dict.fromkeys((f"{name}_stderr", f"{name}_ratio", f"{name}_ratio_stderr"))
    ratio_error = mean_and_error((before_terms - before / after * after_terms) / after)[1]
    ratio = _estimate(f"{name}_ratio", before / after, ratio_error)
    return _estimate(name, after, mean_and_error(after_terms)[1]) | ratio


def _estimate(name: str, value: Floats | float, error: Floats | float) -> Row:
    return {name: float(value), f"{name}_stderr": float(error)}
