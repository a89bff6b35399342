"""The payoffs of a problem's options, with their forwards and no-arbitrage bounds, which need no fit."""

import numpy as np
import torch
from torch import Tensor

from ..arrays import Floats
from ..pricing.fitted_options import Problem
from ..trades.contracts import Payoff


class Payoffs:
    """Functions of the inputs [input, path]. Values are [option, path], per unit and in the options' currency."""

    def __init__(self, problem: Problem, device: torch.device) -> None:
        self.problem = problem
        self.kind = problem.payoff
        self.device = device
        market = problem.market
        self.shares = [market.equities[name] for name in market.equity_names]
        self.weights = self.tensor(problem.options.weights)
        self.strike = self.tensor(problem.options.strike[:, None])
        self.side = self.tensor(problem.options.side[:, None])
        self.yields = self.tensor(np.array([[share.dividend_yield] for share in self.shares]))
        levels, loadings = market.model.log_bond(market.base_currency, problem.times, problem.expiry)
        self._bond_levels = levels.tolist()
        self._bond_loadings = self.tensor(loadings.T)

    def tensor(self, values: Floats) -> Tensor:
        return torch.tensor(values, dtype=torch.float32, device=self.device)

    def level(self, inputs: Tensor) -> Tensor:
        """Return the underlying U, which the strike is compared with. The inputs may be just the log prices."""
        logs = inputs[: self.problem.members]
        if self.kind == Payoff.GEOMETRIC:
            return (self.weights @ logs).exp()
        if self.kind in (Payoff.MAXIMUM, Payoff.MINIMUM):
            weighted = self.weights[:, :, None] * logs.exp()
            return weighted.amax(dim=1) if self.kind == Payoff.MAXIMUM else weighted.amin(dim=1)
        return self.weights @ logs.exp()

    def payoff(self, inputs: Tensor) -> Tensor:
        """Return the payoff at the expiry, for any kind but CUSTOM."""
        gain = self.side * (self.level(inputs) - self.strike)
        if self.kind == Payoff.DIGITAL:
            return (gain > 0).to(gain.dtype)
        return gain if self.kind == Payoff.FORWARD else gain.clamp(min=0)

    def forwards(self, index: int, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the logs of the bond to the expiry [path] and of the forward prices [member, path], at one time."""
        members = self.problem.members
        time_left = self.problem.expiry - float(self.problem.times[index])
        log_bond = self._bond_levels[index] - self._bond_loadings[index] @ inputs[members:]
        return log_bond, inputs[:members] - self.yields * time_left - log_bond

    def covariance(self, index: int) -> Floats:
        """Return the covariance [member, member] of the log forwards up to the expiry, at the typical volatilities."""
        market = self.problem.market
        shares = market.model.unit_forms([market.model.equity_row(name) for name in market.equity_names])
        return market.model.covariance(self.problem.times[index], self.problem.expiry, shares[:, None], shares)

    def bounded(self, index: int, inputs: Tensor, values: Tensor) -> Tensor:
        """Clip values to their no-arbitrage bounds, which hold whatever the volatilities."""
        log_bond, logs = self.forwards(index, inputs)
        bond = log_bond.exp()
        if self.kind == Payoff.DIGITAL:
            return values.clamp(min=0).minimum(bond)
        least = self.payoff(logs)  # by Jensen's inequality, where the payoff is convex in the prices
        if self.kind == Payoff.FORWARD:
            return bond * least
        if self.kind == Payoff.GEOMETRIC:
            least = least * (self.side < 0)
        most = torch.where(self.side > 0, self.weights @ logs.exp(), self.strike)
        return values.minimum(bond * most).maximum(bond * least)
