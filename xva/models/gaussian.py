"""The joint law of rates, the discount factor, FX and equities, under the base currency's risk-neutral measure.

The state's rows are the rate factors x, ln(discount), and the log price of each asset:

    dx      = (-a x + quanto) dt + sigma dW
    d ln D  = -r_base dt
    d ln S  = (the rates that S accrues - dividend yield + quanto - sigma^2 / 2) dt + sigma dW.

An FX rate accrues r_base - r_foreign, and an equity its currency's rate. By Girsanov's theorem, a rate factor or an
equity of a foreign currency has the drift quanto = -rho sigma sigma_FX. The state is Gaussian, so every step is exact.

Code outside `models` reads no volatility, mean reversion or correlation. It asks about an interval (t0, t1), in years
from today, and never takes two intervals of one length to have one law.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, Integers
from .cholesky import semidefinite_cholesky
from .credit import Cir, Credit
from .factors import Bridge, CorrelatedFactors, Factor, cross_covariance, level_covariance
from .rates import GaussianRates

DISCOUNT = "discount"
_JITTER = 1e-10  # on the diagonal of a correlation matrix that is inverted, as it may be singular


@dataclass(frozen=True)
class Asset:
    """An FX rate or an equity."""

    name: str  # such as `fx.USD` or `equity.X`
    currency: str  # that its price is in
    spot: float
    accruals: Mapping[str, int]  # the sign of each currency's short rate in its drift
    dividend_yield: float
    factor: Factor  # its noise, which has no mean reversion


class Transition(NamedTuple):
    """The law of each step: the next state is drift + carry @ state + noise @ (independent standard normals)."""

    drift: Floats  # [step, row]
    carry: Floats  # [step, row, row]
    noise: Floats  # [step, row, normal], lower triangular; each normal has the name of its row


def correlation_matrix(correlations: Mapping[frozenset[str], float], names: Sequence[str]) -> Floats:
    """Return the correlations of these Brownian motions. A pair that is not listed has 0."""
    position = {name: k for k, name in enumerate(names)}
    matrix = np.eye(len(names))
    for (first, second), rho in correlations.items():
        if first in position and second in position:
            matrix[position[first], position[second]] = matrix[position[second], position[first]] = rho
    return matrix


@dataclass(frozen=True)
class GaussianModel:
    """The joint law of the Gaussian state, which `Market.model` builds.

    A linear form of the state is an array of weights [..., row].
    """

    base_currency: str
    rates: Mapping[str, GaussianRates]
    rate_factors: Mapping[str, tuple[str, Factor]]  # each one's currency and process, by name
    assets: Sequence[Asset]
    correlations: Mapping[frozenset[str], float]
    credit: Mapping[str, Credit]

    # The state

    @cached_property
    def rows(self) -> dict[str, int]:
        """The rows by name. Each name is also that of a normal."""
        names = [*self.rate_factors, DISCOUNT, *(asset.name for asset in self.assets)]
        return {name: row for row, name in enumerate(names)}

    @cached_property
    def driven_rows(self) -> dict[str, int]:
        """The rows that have a Brownian motion of the same name, which are all but the discount factor's."""
        return {name: row for name, row in self.rows.items() if name != DISCOUNT}

    def factor_rows(self, currency: str) -> list[int]:
        return self._factor_rows[currency]

    def equity_row(self, name: str) -> int:
        return self.rows[f"equity.{name}"]

    def initial_state(self) -> Floats:
        return np.concatenate([np.zeros(len(self.rate_factors) + 1), np.log([asset.spot for asset in self.assets])])

    def unit_forms(self, rows: Sequence[int] | Integers) -> Floats:
        """Return the linear forms that pick these rows."""
        return np.eye(len(self.rows))[rows]

    # Its law

    def covariance(self, t0: ArrayLike, t1: ArrayLike, a: Floats, b: Floats) -> Floats:
        """Return the covariance of two linear forms of the state at t1, given the state at t0.

        A change of measure moves only means, so this holds under any currency's spot or forward measure too.
        """
        return self._system.covariance(t0, t1, a, b)

    def variance(self, t0: ArrayLike, t1: ArrayLike, form: Floats) -> Floats:
        """Return the variance of a linear form of the state at t1, given the state at t0."""
        return np.maximum(self.covariance(t0, t1, form, form), 0)

    def rms_volatilities(self, t0: ArrayLike, t1: ArrayLike) -> Floats:
        """Return the root mean square of each row's sigma from t0 to t1, as [..., row]."""
        return self._system.factors.rms_volatility(np.asarray(t0)[..., None], np.asarray(t1)[..., None])

    def quanto_drift(self, row: int, t0: ArrayLike, t1: ArrayLike) -> Floats:
        """Return what the base currency's measure adds to a row from t0 to t1: -Cov(its noise, its FX rate's).

        From t0 = 0, that is the mean of a rate factor.
        """
        fx_row, rho = self._quanto(row)
        if not rho:
            return np.zeros(np.broadcast(t0, t1).shape)
        return -rho * level_covariance(self._factors[row], self._factors[fx_row], t0, t1)

    def has_quanto_drift_of(self, other: "GaussianModel", currency: str) -> bool:
        """Return whether a currency's rate factors have the same quanto drift, at all times, in another model."""

        def inputs(model: GaussianModel, row: int) -> tuple[float, Factor, Factor] | None:
            fx_row, rho = model._quanto(row)
            return (rho, model._factors[row], model._factors[fx_row]) if rho else None

        return all(inputs(self, row) == inputs(other, row) for row in self.factor_rows(currency))

    def drift(self, t0: Floats, t1: Floats) -> Floats:
        """Return [step, row], the part of the state at t1 that depends on neither the state at t0 nor the noise."""
        count = len(self.rate_factors)
        factors = self._system.factors
        fx_rows, rho = map(np.array, zip(*map(self._quanto, self.rows.values()), strict=True))
        start = t0[:, None]
        end = t1[:, None]
        drift = -rho * level_covariance(factors, factors[fx_rows], start, end)
        accrued = -rho[:count] * cross_covariance(factors[fx_rows[:count]], factors[:count], start, end)
        for currency, rows in self._factor_rows.items():
            before, after = self.rates[currency].shift_integral(np.stack([t0, t1]))
            accrued[:, rows[0]] += after - before
        dividend_yields = np.array([asset.dividend_yield for asset in self.assets])
        drift[:, count + 1 :] -= dividend_yields * (end - start) + factors[count + 1 :].variance(start, end) / 2
        return drift + np.einsum("sk,rk->sr", accrued, self._system.accruals)

    def transition(self, t0: Floats, t1: Floats, credit: Sequence[str] = ()) -> Transition:
        """Return the exact law of each step from t0 [step] to t1 [step].

        `noise` has a further row for each CIR intensity in `credit`: the standard normal that drives it, which is
        int exp(-speed (t1 - u)) dW(u) over its deviation.
        """
        processes = [self.credit[name].intensity for name in credit]
        speeds = [process.mean_reversion for process in processes if isinstance(process, Cir)]
        correlations = correlation_matrix(self.correlations, [*self.rows, *(f"credit.{name}" for name in credit)])
        count = len(self.rate_factors)
        factors = self._system.factors
        carry = factors.decay(t0[:, None, None], t1[:, None, None]) * np.eye(len(self.rows))
        carry[..., :count] += self._system.accruals * factors[:count].loading(t0[:, None, None], t1[:, None, None])
        return Transition(self.drift(t0, t1), carry, self._noise(t0, t1, speeds, correlations))

    # Prices

    def log_bond(self, currency: str, time: ArrayLike, maturity: ArrayLike) -> tuple[Floats, Floats]:
        """Return (A, B) with ln P(time, maturity) = A - B . x(time). B is [the currency's factor, ...]."""
        return self.rates[currency].log_bond(time, maturity)

    def log_forward(self, row: int, time: ArrayLike, maturity: ArrayLike) -> tuple[Floats, Floats]:
        """Return (A, a) with ln F(time, maturity) = A + a . state(time), for the asset in this row.

        An equity's forward is S exp(-q (T - t)) / P(t, T), and an FX rate's is X P_foreign(t, T) / P_base(t, T).
        """
        asset = self.assets[row - self.rows[DISCOUNT] - 1]
        level = -asset.dividend_yield * np.subtract(maturity, time)
        form = np.zeros((*np.shape(level), len(self.rows)))
        form[..., row] = 1
        for currency, sign in asset.accruals.items():
            bond_level, loadings = self.log_bond(currency, time, maturity)
            level = level - sign * bond_level
            form[..., self.factor_rows(currency)] += sign * np.moveaxis(loadings, 0, -1)
        return level, form

    # Between two known states

    def bridge(self, row: int, t0: ArrayLike, t: ArrayLike, t1: ArrayLike) -> Bridge:
        """Return the law of a row at t, given that row at t0 and t1.

        An asset's is a Brownian bridge, which leaves out how the rates that it accrues vary within the step.
        """
        return self._factors[row].bridge(t0, t, t1)

    def bridge_mixing(self, names: Collection[str]) -> Floats:
        """Return the matrix that turns independent normals into ones that are correlated as these rows are."""
        return semidefinite_cholesky(correlation_matrix(self.correlations, list(names)))

    def interpolation(self, rows: Integers, t0: float, t: ArrayLike, t1: float) -> tuple[Floats, Floats]:
        """Return (w, c) such that (1 - w) y(t0) + w y(t1) + c stands in for y(t), for each of these rows y.

        It needs no further normal: the move over the whole interval is shrunk to the variance of its part up to t.
        """
        t = np.clip(t, t0, t1)
        factors = self._system.factors[rows]
        whole = factors.rms_volatility(t0, t1)
        ratio = np.divide(factors.rms_volatility(t0, t), whole, out=np.ones(rows.shape), where=whole > 0)
        share = (t - t0) / (t1 - t0)
        weight = ratio * np.sqrt(share)
        return weight, (share - weight) * self.drift(np.array([t0]), np.array([t1]))[0, rows]

    # The Brownian motions of credit

    def credit_correlations(self, names: Collection[str]) -> dict[str, Floats]:
        """Return the correlations with the `driven_rows`, for each of these names that has any."""
        position = {name: k for k, name in enumerate(self.driven_rows)}
        wanted = {f"credit.{name}": name for name in names}
        by_name = dict[str, Floats]()
        for (first, second), rho in self.correlations.items():
            for credit, driver in ((first, second), (second, first)):
                if rho and credit in wanted and driver in position:
                    by_name.setdefault(wanted[credit], np.zeros(len(position)))[position[driver]] = rho
        return by_name

    def explained_variance(self, correlations: Sequence[Floats]) -> float:
        """Return the largest share of variance that the market explains in a mix of independent Brownian motions.

        Each has these correlations with the `driven_rows`. Above 1, no correlation matrix holds them all.
        """
        return float(np.linalg.norm(correlations @ self._whitening.T, 2) ** 2) if correlations else 0.0

    def brownian_loadings(self, t0: Floats, t1: Floats, drivers: Sequence[int]) -> Floats:
        """Return A [step, driver, normal], for these positions among the `driven_rows`.

        Given the transition's normals, the standardised move of a Brownian motion with correlations rho has the mean
        rho @ A @ normals. That is linear in rho, so A comes from one stand-in a driver, with a correlation of 1.
        """
        size = len(self.rows)
        links = self.unit_forms(np.array(list(self.driven_rows.values()))[list(drivers)])
        correlations = np.block([[self._system.correlations, links.T], [links, np.eye(len(links))]])
        return self._noise(t0, t1, [0.0] * len(links), correlations)[:, size:, :size]

    def _noise(self, t0: Floats, t1: Floats, speeds: Sequence[float], correlations: Floats) -> Floats:
        """Return each step's Cholesky factor of the rows, followed by a standard normal for each of `speeds`."""
        system = self._with_factors([Factor(speed, 1.0) for speed in speeds], correlations)
        # The parameters are constant, so steps of one length have one law. Nothing else relies on that.
        _, distinct, kind = np.unique((t1 - t0).round(12), return_index=True, return_inverse=True)
        covariances = system.covariance_matrices(t0[distinct], t1[distinct])
        scales = np.sqrt(np.abs(covariances.diagonal(axis1=1, axis2=2)))
        scales[:, : len(self.rows)] = 1
        covariances /= scales[:, :, None] * scales[:, None]
        return np.array([semidefinite_cholesky(covariance) for covariance in covariances])[kind]

    def _with_factors(self, further: Sequence[Factor], correlations: Floats) -> CorrelatedFactors:
        """Return the model's rows followed by further factors that accrue no rate."""
        factors = [*self._factors, *further]
        accruals = np.zeros((len(factors), len(self.rate_factors)))
        accruals[self.rows[DISCOUNT], self.factor_rows(self.base_currency)] = -1
        for asset in self.assets:
            for currency, sign in asset.accruals.items():
                accruals[self.rows[asset.name], self.factor_rows(currency)] = sign
        return CorrelatedFactors(Factor.stack(factors), correlations, accruals)

    def _quanto(self, row: int) -> tuple[int, float]:
        """Return the row of the FX rate of a row's currency, and their correlation, which is 0 in the base currency."""
        name, currency = self._currencies[row]
        if currency == self.base_currency:
            return self.rows[DISCOUNT], 0.0
        return self.rows[f"fx.{currency}"], self.correlations.get(frozenset((name, f"fx.{currency}")), 0.0)

    @cached_property
    def _system(self) -> CorrelatedFactors:
        return self._with_factors([], correlation_matrix(self.correlations, list(self.rows)))

    @cached_property
    def _factors(self) -> list[Factor]:
        """Each row's noise. The discount factor has none, and moves only by the rate that it accrues."""
        rates = [factor for _, factor in self.rate_factors.values()]
        return [*rates, Factor(0.0, 0.0), *(asset.factor for asset in self.assets)]

    @cached_property
    def _currencies(self) -> list[tuple[str, str]]:
        """Each row's name and currency."""
        rates = [(name, currency) for name, (currency, _) in self.rate_factors.items()]
        return [*rates, (DISCOUNT, self.base_currency), *((asset.name, asset.currency) for asset in self.assets)]

    @cached_property
    def _factor_rows(self) -> dict[str, list[int]]:
        rows = dict[str, list[int]]()
        for row, (currency, _) in enumerate(self.rate_factors.values()):
            rows.setdefault(currency, []).append(row)
        return rows

    @cached_property
    def _whitening(self) -> Floats:
        """The matrix that turns the Brownian motions of the `driven_rows` into independent ones."""
        matrix = correlation_matrix(self.correlations, list(self.driven_rows))
        return np.linalg.inv(np.linalg.cholesky(matrix + _JITTER * np.eye(len(matrix))))  # pyright: ignore[reportReturnType]
