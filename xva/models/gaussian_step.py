"""The exact joint law of rates, the discount factor, FX and equities over a step.

Rows are the market's `rate_factors`, ln(discount), ln(FX) of each foreign currency and ln(price) of each equity.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from ..arrays import Floats
from .cholesky import semidefinite_cholesky
from .market import Market
from .rates import hull_white_b

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(48)


def price_factors(market: Market) -> list[str]:
    return [f"fx.{currency}" for currency in market.currencies[1:]] + [f"equity.{name}" for name in market.equity_names]


def row_names(market: Market) -> list[str]:
    """Each is also the name of a normal."""
    return [*market.rate_factors, "discount", *price_factors(market)]


def drift(market: Market, starts: Floats, steps: Floats) -> Floats:
    """[step, row]: the part of each row's next value that depends on neither state nor noise."""
    rows = {name: k for k, name in enumerate(row_names(market))}
    remaining = steps[:, None] * (_POINTS + 1) / 2
    result = np.zeros((len(steps), len(rows)))
    accrued = {}
    for currency, model in market.rates.items():
        accrued[currency] = model.shift_integral(starts + steps) - model.shift_integral(starts)
        for name, own, quanto in zip(
            market.factor_names(currency), model.factors, market.quanto_drifts(currency), strict=True
        ):
            result[:, rows[name]] = quanto * own.loading(steps)
            accrued[currency] += quanto * (own.loading(remaining) * _WEIGHTS).sum(axis=1) * steps / 2
    for row, (accruals, volatility, growth) in enumerate(_log_prices(market), len(market.rate_factors)):
        result[:, row] = sum(sign * accrued[name] for name, sign in accruals) + (growth - volatility**2 / 2) * steps
    return result


def linear_step(market: Market, step: float, credit_speeds: Mapping[str, float]) -> tuple[Floats, Floats]:
    """(M, L) with next = drift + M rows + L (independent normals).

    Each row's noise is sum_j int k_j(u) dW_j over the step, u being the time left, so the covariance of two rows is
    the integral of their kernels times the correlations. Further rows, one for each of `credit_speeds`, are the
    standard normals that drive those CIR intensities.
    """
    currencies, models = zip(*market.rate_factors.values(), strict=True)
    drivers = [*market.rate_factors, *price_factors(market)]
    gaussians = len(drivers) + 1
    left = step * (_POINTS + 1) / 2
    size = gaussians + len(credit_speeds)
    carry = np.zeros((size, gaussians))
    pieces: list[tuple[int, int, Floats]] = []  # (row, driver, kernel)
    for k, model in enumerate(models):
        carry[k, k] = np.exp(-model.mean_reversion * step)
        pieces.append((k, k, model.volatility * np.exp(-model.mean_reversion * left)))
    for row, (accruals, volatility, _) in enumerate(_log_prices(market), len(models)):
        carry[row, row] = 1
        for k, sign in ((k, sign) for name, sign in accruals for k, own in enumerate(currencies) if own == name):
            carry[row, k] = sign * models[k].loading(step)
            pieces.append((row, k, sign * models[k].volatility * models[k].loading(left)))
        pieces.append((row, row - 1, np.full_like(left, volatility)))
    for row, speed in enumerate(credit_speeds.values(), gaussians):
        pieces.append((row, row - 1, np.exp(-speed * left) / np.sqrt(hull_white_b(2 * speed, step))))

    rows, sources, kernels = map(np.array, zip(*pieces, strict=True))
    overlap = np.einsum("iq,jq->ij", kernels * (_WEIGHTS * step / 2), kernels)
    correlations = market.correlation_matrix(drivers + [f"credit.{name}" for name in credit_speeds])
    covariance = np.zeros((size, size))
    np.add.at(covariance, np.ix_(rows, rows), overlap * correlations[np.ix_(sources, sources)])
    return carry, semidefinite_cholesky(covariance)


def _log_prices(market: Market) -> Iterator[tuple[list[tuple[str, int]], float, float]]:
    """For each row after the rates: the (currency, sign) of the rates it accrues, its volatility, other growth."""
    yield [(base := market.base_currency, -1)], 0.0, 0.0
    for currency in market.currencies[1:]:
        yield [(currency, -1), (base, 1)], market.fx[currency].volatility, 0.0
    for name in market.equity_names:
        equity = market.equities[name]
        quanto = market.quanto_drift(f"equity.{name}", equity.volatility, equity.currency)
        yield [(equity.currency, 1)], equity.volatility, quanto - equity.dividend_yield
