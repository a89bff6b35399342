"""Y | X ~ N(p(X), q(X)^2) with p and q > 0 random quadratics, so that VaR and ES are known."""

import torch
from scipy.stats import norm

from xva_cluster._xva.learning.features import Features


def sample(dimension, count, seed):
    """Features, labels, and the conditional mean and deviation."""
    shapes = torch.Generator().manual_seed(0)
    draws = torch.Generator().manual_seed(seed)
    x = torch.randn(dimension, count, generator=draws)

    constant = torch.randn(1, generator=shapes)
    linear = torch.randn(dimension, generator=shapes)
    mean = constant + linear @ x + (x * (torch.randn(dimension, dimension, generator=shapes).triu() @ x)).sum(dim=0)
    deviation = 1 + (torch.randn(3, dimension, generator=shapes) @ x).square().sum(dim=0) / (3 * dimension)
    labels = mean + deviation * torch.randn(count, generator=draws)
    return Features(x, torch.empty(1, 1, 0, count)), labels[None, None, None], mean, deviation


def var(mean, deviation, level):
    return mean + deviation * norm.ppf(level)


def shortfall(mean, deviation, level):
    return mean + deviation * norm.pdf(norm.ppf(level)) / (1 - level)


def relative_error(prediction, truth):
    return float((prediction.flatten() - truth).square().mean().sqrt() / truth.std())
