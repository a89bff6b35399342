"""The quantile learners on the Gaussian test of Saadeddine 2022, Learning From Simulated Data in Finance, chapter 3.

X is standard normal in 25 dimensions, and Y given X is normal with mean p(X) and standard deviation |q(X)|. Each of
p and q has all 351 monomials up to degree 2, with independent standard normal coefficients.

Run: tests/offline.sh .venv/bin/python -m tests.benchmarks.quantiles
"""

import torch

from tests.support import gaussian
from xva_cluster._cluster.collectives import SoloGroup
from xva_cluster._xva.learning.features import Features
from xva_cluster._xva.learning.learner import Learner
from xva_cluster._xva.learning.quantiles import FORMS
from xva_cluster._xva.learning.settings import Training
from xva_cluster._xva.learning.tail import fit_tail

DIMENSION = 25
LEVELS = (0.95, 0.99, 0.999)


def random_quadratic(x, generator):
    """Return a polynomial of degree 2 with standard normal coefficients, at the points x of shape [input, sample]."""
    constant = torch.randn(1, generator=generator)
    linear = torch.randn(DIMENSION, generator=generator)
    quadratic = torch.randn(DIMENSION, DIMENSION, generator=generator).triu()
    return constant + linear @ x + (x * (quadratic @ x)).sum(dim=0)


def sample(count, seed):
    """Return features, labels, and the conditional mean and deviation. Every seed has the same p and q."""
    coefficients = torch.Generator().manual_seed(0)
    draws = torch.Generator().manual_seed(seed)
    x = torch.randn(DIMENSION, count, generator=draws)
    mean = random_quadratic(x, coefficients)
    deviation = random_quadratic(x, coefficients).abs()
    labels = mean + deviation * torch.randn(count, generator=draws)
    return Features(x, torch.empty(1, 1, 0, count)), labels[None, None, None], mean, deviation


def describe(error):
    return f"{error:.3f} (squared {error**2:.3f})"


def main():
    torch.set_num_threads(1)
    features, labels, *_ = sample(2**19, seed=1)
    fresh, _, *law = sample(2**16, seed=2)
    print("Root mean square errors, over the standard deviation of the exact function")
    for form, shortfall in [*((form, "two_step") for form in FORMS), ("single", "joint")]:
        training = Training(hidden=(50, 50, 50), updates=1500, batch=256, quantile=form, shortfall=shortfall)
        model, _ = fit_tail(Learner(training, SoloGroup()), features, labels, LEVELS[0])
        levels = LEVELS[:1] if form == "single" else LEVELS
        quantiles = [model.quantile(fresh, level) for level in levels]
        print(f"{form}, {shortfall}")
        for level, quantile in zip(levels, quantiles, strict=True):
            print(f"  VaR at {level}: {describe(gaussian.relative_error(quantile, gaussian.var(*law, level)))}")
        error = gaussian.relative_error(model.predict(fresh)[1], gaussian.shortfall(*law, LEVELS[0]))
        print(f"  ES at {LEVELS[0]}: {describe(error)}", flush=True)
        if len(levels) > 1:
            print(f"  The first and last levels cross on {(quantiles[0] > quantiles[-1]).float().mean():.2%}")


if __name__ == "__main__":
    main()
