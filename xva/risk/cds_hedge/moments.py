"""Moments of the hedging error given the market path, summed over the step in which each name defaults.

No default is drawn, which removes that noise. The method is ours; see docs/methods/risk.md.
"""

import numpy as np
import torch
from torch import Tensor

from ...arrays import Floats

# The columns of a path's sample. Each of the first three is a pair: unhedged, then hedged.
_MEAN = 0
_SQUARE = 2
_SQUARE_IN_DEFAULT = 4
_DEFAULTS = 6


class Moments:
    """Running sums of the first two moments of each name's error, over the defaults so far.

    Errors are [2, name, path]: unhedged, then hedged.
    """

    def __init__(self, errors: Tensor) -> None:
        self.first = torch.zeros_like(errors)
        self.second = torch.zeros_like(errors)
        self.alive = torch.ones_like(errors[0])

    def step(self, chance: Tensor, errors: Tensor) -> None:
        """Add one step, in which a live name defaults with this `chance` [name, path] and ends with these `errors`."""
        defaults = self.alive * chance
        self.alive -= defaults
        weighted = defaults * errors
        self.first += weighted
        self.second.addcmul_(weighted, errors)

    def by_name(self, survivors: Tensor) -> Tensor:
        """Return the samples [column, name, path], given the errors of the names that never default."""
        weighted = self.alive * survivors
        square = self.second.addcmul(weighted, survivors)
        return torch.cat([self.first + weighted, square, self.second, 1 - self.alive[None]])

    def of_sum(self, survivors: Tensor) -> Tensor:
        """Return the samples [column, 1, path] of the sum of independent names.

        Default here means the default of at least one name.
        """
        mean, square = self.by_name(survivors)[:_SQUARE_IN_DEFAULT].split(2)
        total = mean.sum(dim=1)
        alive = self.alive.prod(dim=0, keepdim=True)
        square = total.square() + (square - mean.square()).sum(dim=1)
        return torch.cat([total, square, square - alive * survivors.sum(dim=1).square(), 1 - alive])[:, None]


def sample_sums(names: Moments, independent: Moments, survivors: Tensor) -> dict[str, Tensor]:
    """Return the sums over paths of the columns and of their products, for the portfolio and then each name."""
    by_name = names.by_name(survivors)
    portfolio = independent.of_sum(survivors)
    portfolio[:_SQUARE, 0] = by_name[:_SQUARE].sum(dim=1)  # means add, however the names depend on one another
    samples = torch.cat([portfolio, by_name], dim=1).transpose(0, 1)
    return {"sums": samples.sum(dim=2), "products": samples @ samples.mT}


def error_statistics(
    sums: Floats, products: Floats, paths: int, cash: Floats, training_paths: int
) -> dict[str, tuple[Floats, Floats]]:
    """Return each statistic's estimates and standard errors, for the portfolio and then each name.

    A ratio is NaN where it is 0 / 0, and its error is by the delta method.
    """
    means = sums / paths
    covariance = (products / paths - means[:, :, None] * means[:, None]) / (paths - 1)

    def plain(column: int) -> tuple[Floats, Floats]:
        return means[:, column], np.sqrt(covariance[:, column, column].clip(min=0))

    def ratio(top: int, bottom: int) -> tuple[Floats, Floats]:
        divisor = np.where(means[:, bottom] > 0, means[:, bottom], np.nan)
        value = means[:, top] / divisor
        variance = covariance[:, top, top] - 2 * value * covariance[:, top, bottom]
        return value, np.sqrt((variance + value**2 * covariance[:, bottom, bottom]).clip(min=0)) / divisor

    def root(value: Floats, error: Floats) -> tuple[Floats, Floats]:
        return np.sqrt(value.clip(min=0)), error / (2 * np.sqrt(value.clip(min=1e-300)))

    # The cash that the hedge starts with is itself a mean of the unhedged loss, over the training paths.
    cash_error = plain(_MEAN)[1] * np.sqrt(paths / training_paths)
    mean, error = plain(_MEAN + 1)
    return {
        "cva": (cash, cash_error),
        "mean_error": (mean, np.hypot(error, cash_error)),
        "unhedged": plain(_SQUARE),
        "hedged": plain(_SQUARE + 1),
        "ratio": root(*ratio(_SQUARE + 1, _SQUARE)),
        "default_probability": plain(_DEFAULTS),
        "unhedged_given_default": ratio(_SQUARE_IN_DEFAULT, _DEFAULTS),
        "hedged_given_default": ratio(_SQUARE_IN_DEFAULT + 1, _DEFAULTS),
        "ratio_given_default": root(*ratio(_SQUARE_IN_DEFAULT + 1, _SQUARE_IN_DEFAULT)),
    }
