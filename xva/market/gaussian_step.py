"""The exact joint law of rates, the discount factor, FX and equities over a step.

Rows are x of each currency, ln(discount), ln(FX) of each foreign currency, and ln(price) of each equity.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from xva.arrays import Floats
from xva.market.cholesky import semidefinite_cholesky
from xva.market.market import Market
from xva.market.rates import decayed_time

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(48)


def price_factors(market: Market) -> list[str]:
    return [f"fx.{currency}" for currency in market.currencies[1:]] + [f"equity.{name}" for name in market.equity_names]


def drift(market: Market, starts: Floats, steps: Floats) -> Floats:
    """[step, row]: the part of each row's next value that depends on neither state nor noise."""
    count, remaining = len(market.currencies), steps[:, None] * (_POINTS + 1) / 2
    result = np.zeros((len(steps), 2 * count + len(market.equities)))
    accrued = np.empty((len(steps), count))
    for k, currency in enumerate(market.currencies):
        model, quanto = market.rates[currency], market.quanto_drift(currency)
        result[:, k] = quanto * model.loading(steps)
        quanto_accrued = quanto * (model.loading(remaining) * _WEIGHTS).sum(axis=1) * steps / 2
        accrued[:, k] = model.shift_integral(starts + steps) - model.shift_integral(starts) + quanto_accrued
    for row, (accruals, volatility, growth) in enumerate(_log_prices(market), count):
        result[:, row] = sum(sign * accrued[:, k] for k, sign in accruals) + (growth - volatility**2 / 2) * steps
    return result


def linear_step(market: Market, step: float, credit_speeds: Mapping[str, float]) -> tuple[Floats, Floats]:
    """(M, L) with next = drift + M rows + L (independent normals).

    Each row's noise is sum_j int k_j(u) dW_j over the step, u being the time left, so the covariance of two rows is
    the integral of their kernels times the correlations. Further rows, one for each of `credit_speeds`, are the
    standard normals that drive those CIR intensities.
    """
    models = [market.rates[currency] for currency in market.currencies]
    drivers = [f"rates.{currency}" for currency in market.currencies] + price_factors(market)
    gaussians, left = len(drivers) + 1, step * (_POINTS + 1) / 2
    size = gaussians + len(credit_speeds)
    carry = np.zeros((size, gaussians))
    pieces: list[tuple[int, int, Floats]] = []  # (row, driver, kernel)
    for k, model in enumerate(models):
        carry[k, k] = np.exp(-model.mean_reversion * step)
        pieces.append((k, k, model.volatility * np.exp(-model.mean_reversion * left)))
    for row, (accruals, volatility, _) in enumerate(_log_prices(market), len(models)):
        carry[row, row] = 1
        for k, sign in accruals:
            carry[row, k] = sign * models[k].loading(step)
            pieces.append((row, k, sign * models[k].volatility * models[k].loading(left)))
        pieces.append((row, row - 1, np.full_like(left, volatility)))
    for row, speed in enumerate(credit_speeds.values(), gaussians):
        pieces.append((row, row - 1, np.exp(-speed * left) / np.sqrt(decayed_time(2 * speed, step))))

    rows, sources, kernels = map(np.array, zip(*pieces, strict=True))
    overlap = np.einsum("iq,jq->ij", kernels * (_WEIGHTS * step / 2), kernels)
    correlations = market.correlation_matrix(drivers + [f"credit.{name}" for name in credit_speeds])
    covariance = np.zeros((size, size))
    np.add.at(covariance, np.ix_(rows, rows), overlap * correlations[np.ix_(sources, sources)])
    return carry, semidefinite_cholesky(covariance)


def _log_prices(market: Market) -> Iterator[tuple[list[tuple[int, int]], float, float]]:
    """For each row after the rates: the (currency, sign) of the rates it accrues, its volatility, other growth."""
    yield [(0, -1)], 0.0, 0.0
    for k, currency in enumerate(market.currencies[1:], 1):
        yield [(k, -1), (0, 1)], market.fx[currency].volatility, 0.0
    for name in market.equity_names:
        equity = market.equities[name]
        k = market.currencies.index(equity.currency)
        rho = market.correlations.get(frozenset((f"equity.{name}", f"fx.{equity.currency}")), 0.0)
        quanto = rho * equity.volatility * market.fx[equity.currency].volatility if k else 0.0
        yield [(k, 1)], equity.volatility, -equity.dividend_yield - quanto
