"""CVA, FVA, EC and KVA of a small book by quadrature. It shares no code with the product.

It solves the equations of docs/methods/adjustments.md backward in time. Both currencies have one certain rate, so the
state is the log of the FX rate and the names that are alive. Each name has one FX forward, which outlives the grid.
Expectations over the market are means over Sobol points, and those over defaults are exact sums.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtri
from scipy.stats import qmc

_POINTS = 512
_NODES = 1.6 * np.sinh(2 * np.linspace(-1, 1, 31)) / np.sinh(2)  # log FX rates, closest together near today's
_FINE_NODES = np.linspace(-1.6, 1.6, 321)


@dataclass(frozen=True)
class Counterparty:
    dollars: float  # that we receive, or pay if negative
    euros: float  # that we pay for them
    hazard_rates: tuple[float, ...]  # in each step


@dataclass(frozen=True)
class Case:
    counterparties: tuple[Counterparty, ...]
    dt: float
    maturity: float
    rate: float
    volatility: float
    recovery: float
    spread: float
    hurdle_rate: float
    level: float = 0.975
    capital_funds: bool = True
    is_accurate: bool = False  # the rule of docs/methods/time.md

    @property
    def steps(self):
        return len(self.counterparties[0].hazard_rates)


def solve(case):
    """Return today's CVA, FVA, EC and KVA, at a spot rate of 1 and with a capital horizon of one year."""
    solver = _Solver(case)
    for date in reversed(range(case.steps)):
        for alive in solver.states[1:]:
            solver.step_back(date, alive)
    return {metric: float(solver.at(metric, 0, solver.states[-1], 0.0)) for metric in solver.tables}


def expected_shortfall(losses, probabilities, level):
    """Return the expected shortfall of each row of `losses` [node, outcome]."""
    order = np.argsort(-losses, axis=1)
    losses = np.take_along_axis(losses, order, axis=1)
    probabilities = probabilities[order]
    place = np.argmax(probabilities.cumsum(axis=1) >= 1 - level, axis=1)
    quantile = np.take_along_axis(losses, place[:, None], axis=1)
    return quantile[:, 0] + (np.maximum(losses - quantile, 0) * probabilities).sum(axis=1) / (1 - level)


class _Solver:
    """A state `alive` has a 1 or a 0 for each name. Arrays over the market are [node, Sobol point]."""

    def __init__(self, case):
        self.case = case
        self.discount = np.exp(-case.rate * case.dt)
        self.states = list(itertools.product((0, 1), repeat=len(case.counterparties)))
        shape = (case.steps + 1, len(_FINE_NODES))
        self.tables = {
            metric: {alive: np.zeros(shape) for alive in self.states} for metric in ("cva", "fva", "ec", "kva")
        }
        self.horizon_steps = round(1 / case.dt)
        uniforms = qmc.Sobol(2 * self.horizon_steps, seed=1).random(_POINTS).T
        deviation = case.volatility * np.sqrt(case.dt)
        moves = deviation * ndtri(uniforms[: self.horizon_steps]) - deviation**2 / 2
        # [steps ahead, node, Sobol point]
        self.log_fx = _NODES[:, None] + np.vstack([np.zeros(_POINTS), moves.cumsum(axis=0)])[:, None]
        # The end-of-step rule samples every step at its end.
        self.shares = uniforms[self.horizon_steps :] if case.is_accurate else np.ones(self.horizon_steps)

    def at(self, metric, date, alive, log_fx):
        return np.interp(log_fx, _FINE_NODES, self.tables[metric][alive][date])

    def store(self, metric, date, alive, values):
        self.tables[metric][alive][date] = CubicSpline(_NODES, values)(_FINE_NODES).clip(min=0)

    def capital(self, date, alive, log_fx):
        capital = np.maximum(self.tables["ec"][alive][date], self.tables["kva"][alive][date])
        return np.interp(log_fx, _FINE_NODES, capital)

    def reserves(self, date, alive, log_fx):
        return np.interp(log_fx, _FINE_NODES, self.tables["cva"][alive][date] + self.tables["fva"][alive][date])

    def funds(self, date, alive, log_fx):
        return self.reserves(date, alive, log_fx) + self.case.capital_funds * self.capital(date, alive, log_fx)

    def values(self, date, log_fx):
        """Return each name's value: [name, node, Sobol point]."""
        bond = np.exp(-self.case.rate * (self.case.maturity - date * self.case.dt))
        return np.array([bond * (name.dollars * np.exp(log_fx) - name.euros) for name in self.case.counterparties])

    def successors(self, date, alive):
        """Yield each state that can follow `alive` one step later, with its probability."""
        survival = np.exp([-name.hazard_rates[date] * self.case.dt for name in self.case.counterparties])
        for later in self.states:
            if all(np.less_equal(later, alive)):
                yield later, np.where(later, survival, np.where(alive, 1 - survival, 1)).prod()

    def flows(self, date, ahead, alive, later):
        """Return the default losses and the funding cost of the step from `date + ahead`, in money of its end."""
        case = self.case
        first = date + ahead
        start = self.values(first, self.log_fx[ahead]) / self.discount
        end = self.values(first + 1, self.log_fx[ahead + 1])
        sampled = start + np.sqrt(self.shares[ahead]) * (end - start)
        losses = (1 - case.recovery) * np.tensordot(np.subtract(alive, later), np.maximum(sampled, 0), 1)
        borrowed = np.tensordot(later, sampled, 1) - self.funds(first + 1, later, self.log_fx[ahead + 1])
        if case.is_accurate:
            opening_funds = self.funds(first, alive, self.log_fx[ahead]) / self.discount
            borrowed = (borrowed + np.tensordot(alive, sampled, 1) - opening_funds) / 2
        return losses, case.spread * case.dt * np.maximum(borrowed, 0)

    def outcomes(self, date, ahead, alive):
        """Yield, for each order of defaults up to the capital horizon, its probability and what it costs.

        That is the default losses and the funding costs from `date + ahead` on, and the reserves at the horizon,
        all discounted to `date + ahead`.
        """
        if ahead == self.horizon_steps or date + ahead == self.case.steps:
            yield 1.0, self.reserves(date + ahead, alive, self.log_fx[ahead])
            return
        for later, probability in self.successors(date + ahead, alive):
            paid = sum(self.flows(date, ahead, alive, later))
            for further, rest in self.outcomes(date, ahead + 1, later):
                yield probability * further, self.discount * (paid + rest)

    def step_back(self, date, alive):
        """Fill one date's tables. The accurate rule's cost depends on them, so they start from the later date's."""
        for table in self.tables.values():
            table[alive][date] = table[alive][date + 1]
        for _ in range(2 if self.case.is_accurate else 1):
            for metric, values in self.equations(date, alive).items():
                self.store(metric, date, alive, values)

    def equations(self, date, alive):
        case = self.case
        log_fx = self.log_fx[1]
        decay = np.exp(-case.hurdle_rate * case.dt)
        charge = (1 - decay) / 2 if case.is_accurate else decay * case.hurdle_rate * case.dt
        cva = fva = kva = 0
        for later, probability in self.successors(date, alive):
            weight = probability * self.discount
            losses, cost = self.flows(date, 0, alive, later)
            cva += weight * (losses + self.at("cva", date + 1, later, log_fx)).mean(axis=1)
            fva += weight * (cost + self.at("fva", date + 1, later, log_fx)).mean(axis=1)
            capital_cost = charge * self.capital(date + 1, later, log_fx)
            kva += weight * (capital_cost + decay * self.at("kva", date + 1, later, log_fx)).mean(axis=1)
        probabilities, costs = zip(*self.outcomes(date, 0, alive), strict=True)
        shortfall = expected_shortfall(np.hstack(costs), np.repeat(probabilities, _POINTS) / _POINTS, case.level)
        ec = np.maximum(shortfall - cva - fva, 0)
        if case.is_accurate:  # KVA = kva + charge max(EC, KVA), by the trapezoid rule
            kva = np.maximum(kva + charge * ec, kva / (1 - charge))
        return {"cva": cva, "fva": fva, "ec": ec, "kva": kva}
