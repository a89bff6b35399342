"""The exact Gaussian step of rates, the discount factor and FX, as tables for the kernels."""

from collections.abc import Sequence

import numpy as np

from xva.arrays import Floats
from xva.errors import ModelError
from xva.kernels.tables import StepTables
from xva.market.cholesky import semidefinite_cholesky
from xva.market.credit import LARGEST_CIR_STEP, Cir
from xva.market.market import Market
from xva.market.rates import decayed_time
from xva.simulation.counters import factor_ids
from xva.simulation.layout import Layout

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(48)


def step_tables(market: Market, times: Floats, layout: Layout, bridge_rows: np.ndarray) -> StepTables:
    """Tables that take the state from each date to the next; `bridge_rows` are the bridge normals to draw."""
    processes = {name: credit.intensity for name, credit in market.credit.items() if isinstance(credit.intensity, Cir)}
    linked = market.correlated_factors
    # Every correlated name takes its place in the factorisation, traded or not, in the order of the market.
    correlated = [name for name in processes if f"credit.{name}" in linked]
    names = correlated + [name for name in layout.intensities if f"credit.{name}" not in linked]
    position = {name: layout.gaussians + k for k, name in enumerate(names)}
    simulated = [processes[name] for name in layout.intensities]
    steps = np.diff(times)
    check_steps(market, layout.intensities, times)

    lengths, kind = np.unique(steps.round(12), return_inverse=True)
    speeds = {name: processes[name].mean_reversion for name in correlated}
    dense = np.stack([_linear_step(market, layout, speeds, length) for length in lengths])
    columns, coefficients = [], []
    for row in [*range(layout.gaussians), *(position[name] for name in layout.intensities)]:
        if row < dense.shape[1]:
            columns.append(np.flatnonzero(dense[:, row].any(axis=0)))
            coefficients.append(dense[:, row, columns[-1]])
        else:
            columns.append(np.array([layout.gaussians + row]))
            coefficients.append(np.ones((len(lengths), 1)))

    noises = [f"rates.{c}" for c in layout.currencies] + ["discount"] + [f"fx.{c}" for c in layout.currencies[1:]]
    bridge_names = [f"bridge.{c}.{k}" for c in layout.currencies for k in range(layout.bridge_normals)]
    initial = np.zeros(layout.hazard.stop)
    initial[layout.log_fx] = np.log([market.spot(currency) for currency in layout.currencies[1:]])
    initial[layout.intensity] = [process.intensity for process in simulated]
    cir = np.array([process.step_coefficients(steps) for process in simulated]).reshape(-1, len(steps), 6)
    return StepTables.of(
        initial=initial,
        noise_ids=factor_ids(noises + [f"credit.{name}" for name in names]),
        drift=_drift(market, layout, times),
        starts=np.cumsum([0, *map(len, columns)]),
        columns=np.concatenate(columns),
        coefficients=np.concatenate(coefficients, axis=1)[kind],
        cir=cir.swapaxes(0, 1),
        bridge_rows=bridge_rows,
        bridge_ids=factor_ids(bridge_names)[bridge_rows - layout.hazard.stop],
    )


def check_steps(market: Market, names: Sequence[str], times: Floats) -> None:
    longest = np.diff(times).max()
    for name in names:
        process = market.credit[name].intensity
        if isinstance(process, Cir) and process.volatility * longest > LARGEST_CIR_STEP * 1.01:
            raise ModelError(
                f"steps of {longest:.3g} years are too long for a CIR volatility of {process.volatility:g}; "
                f"use steps of at most {LARGEST_CIR_STEP / process.volatility:.3g} years",
                ("credit", name, "volatility"),
            )


def _drift(market: Market, layout: Layout, times: Floats) -> Floats:
    """[step, row]: the part of each Gaussian row's next value that depends on neither state nor noise."""
    steps = np.diff(times)
    remaining = steps[:, None] * (_POINTS + 1) / 2
    drift = np.zeros((len(steps), layout.gaussians))
    accrued = np.empty((len(steps), len(layout.currencies)))
    for k, currency in enumerate(layout.currencies):
        model, quanto = market.rates[currency], market.quanto_drift(currency)
        drift[:, k] = quanto * model.loading(steps)
        quanto_accrued = quanto * (model.loading(remaining) * _WEIGHTS).sum(axis=1) * steps / 2
        accrued[:, k] = np.diff(model.shift_integral(times)) + quanto_accrued
    variances = np.array([market.fx[currency].volatility ** 2 for currency in layout.currencies[1:]])
    drift[:, layout.log_discount] = -accrued[:, 0]
    drift[:, layout.log_fx] = accrued[:, :1] - accrued[:, 1:] - np.outer(steps, variances) / 2
    return drift


def _linear_step(market: Market, layout: Layout, credit_speeds: dict[str, float], step: float) -> Floats:
    """[M | L] with next = drift + M (Gaussian rows) + L (independent normals).

    Each row's noise is sum_j int k_j(u) dW_j over the step, u being the time left, so the covariance of two rows is
    the integral of their kernels times the correlations. The rows after the Gaussian ones are the standard normals
    that drive the correlated CIR intensities.
    """
    currencies, count = layout.currencies, len(layout.currencies)
    drivers = [f"rates.{c}" for c in currencies] + [f"fx.{c}" for c in currencies[1:]]
    drivers += [f"credit.{name}" for name in credit_speeds]
    left = step * (_POINTS + 1) / 2
    size = layout.gaussians + len(credit_speeds)
    carry = np.zeros((size, layout.gaussians))
    pieces: list[tuple[int, int, Floats]] = []  # (row, driver, kernel)
    for k, currency in enumerate(currencies):
        model = market.rates[currency]
        carry[k, k] = np.exp(-model.mean_reversion * step)
        pieces.append((k, k, model.volatility * np.exp(-model.mean_reversion * left)))
        # The discount factor and each FX rate lose their own currency's int r; FX also gains the base's.
        row = layout.log_discount + k
        carry[row, row] = 1
        for source, sign in [(k, -1), (0, 1)] if k else [(0, -1)]:
            accruing = market.rates[currencies[source]]
            carry[row, source] = sign * accruing.loading(step)
            pieces.append((row, source, sign * accruing.volatility * accruing.loading(left)))
        if k:
            pieces.append((row, count + k - 1, np.full_like(left, market.fx[currency].volatility)))
    for row, speed in enumerate(credit_speeds.values(), layout.gaussians):
        pieces.append((row, row - 1, np.exp(-speed * left) / np.sqrt(decayed_time(2 * speed, step))))

    rows, sources, kernels = map(np.array, zip(*pieces, strict=True))
    overlap = np.einsum("iq,jq->ij", kernels * (_WEIGHTS * step / 2), kernels)
    covariance = np.zeros((size, size))
    np.add.at(covariance, np.ix_(rows, rows), overlap * market.correlation_matrix(drivers)[np.ix_(sources, sources)])
    return np.hstack([carry, semidefinite_cholesky(covariance)])
