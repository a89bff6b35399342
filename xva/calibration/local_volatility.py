"""Fits a local volatility to option quotes on the learned pricer, and reprices them by the forward equation.

The pricer takes each quote's own carry, ln(F / S) / T, so it has the right forward but not the curve's shape before
expiry. That, and the network's own error, are then taken out by defect correction: the network's prices are shifted to
the equation's at the fitted surface, and fitted again.

Fitting on a learned pricer follows Saadeddine 2022, section 5.5.4. The correction is ours; see
docs/methods/valuation.md.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor

from ..arrays import Floats
from ..models.local_volatility import LocalVolatility
from .forward_equation import implied_volatilities, volatility_of
from .quoting import OptionQuotes, black
from .sobolev.inputs import Options
from .sobolev.pricer import Pricer
from .sobolev.settings import Box

_PENALTY = 3e-4  # a bend of 1 in the nodes' logs costs as much as this RMS error in volatility
_SLOPE_SHARE = 0.3  # slopes cost less than bends; they level the surface where there is no quote
_SETTLED = 1e-4  # in volatility: a correction that would move no quote by more is not made


@dataclass(frozen=True)
class Trial:
    """One fitted surface, and the volatility that it gives each quote."""

    surface: LocalVolatility
    converged: bool
    network: Floats  # the quotes' volatilities by the learned pricer
    repriced: Floats  # the quotes' volatilities by the forward equation


@dataclass(frozen=True)
class SurfaceFit:
    """The fit of one share's surface. The unknowns are the logs of the volatilities at the box's nodes."""

    pricer: Pricer
    quotes: OptionQuotes  # only those with a positive weight
    spot: float
    log_forward: Callable[[Floats], Floats]
    smoothness: float = 1.0
    iterations: int = 200

    def trials(self, corrections: int) -> list[Trial]:
        """Return the fit on the network alone, and then each defect correction that improved on the one before."""
        box = self.pricer.box
        quotes = self.quotes
        # The pricer's prices are undiscounted, and divided by the forward.
        quoted = quotes.price / (quotes.discount * quotes.forward)
        vega = quotes.vega / (quotes.discount * quotes.forward)
        flat = np.full(box.nodes, np.log(np.average(quotes.volatility, weights=quotes.weight)))
        # Far from the fit, a remote strike's price has no slope to follow, so the rough volatility is fitted first.
        logs, _ = self._solve(Options.rough_volatility, quotes.volatility, np.ones(len(quotes)), flat)
        trials = []
        least_cost = np.inf
        defect = np.zeros(len(quotes))  # the forward equation's price less the network's
        accepted_defect = defect
        moneyness = np.log(quotes.strike / quotes.forward)
        for _ in range(corrections + 1):
            logs, converged = self._solve(self.pricer.prices, quoted - defect, vega, logs)
            log_prices = np.log(self.spot * np.array(box.moneyness))
            surface = LocalVolatility(np.array(box.times), log_prices, np.exp(logs).reshape(box.shape))
            repriced = implied_volatilities(surface, self.log_forward, quotes.expiry, quotes.strike)
            cost = np.average((repriced - quotes.volatility) ** 2, weights=quotes.weight)
            cost += np.square(self._penalties() @ logs).sum()
            if cost >= least_cost:  # the correction overshot
                defect = (defect + accepted_defect) / 2
                continue
            learned = self.pricer.prices(self._options(logs)[1]).detach().numpy()
            trials.append(Trial(surface, converged, volatility_of(learned, moneyness, quotes.expiry), repriced))
            exact = black(np.ones(len(quotes)), np.exp(moneyness), repriced * np.sqrt(quotes.expiry))
            accepted_defect = defect
            defect = exact - learned
            least_cost = cost
            if np.abs((defect - accepted_defect) / vega).max() < _SETTLED:
                break
        return trials

    def _solve(
        self, model: Callable[[Options], Tensor], target: Floats, units: Floats, start: Floats
    ) -> tuple[Floats, bool]:
        """Minimise the weighted mean of ((model - target) / units)^2, plus the penalty on roughness.

        Return the logs of the nodes, and whether the solver converged.
        """
        scale = np.sqrt(self.quotes.weight / self.quotes.weight.sum()) / units
        penalties = self._penalties()

        def residuals(logs: Floats) -> Floats:
            with torch.no_grad():
                return np.concatenate([(model(self._options(logs)[1]).numpy() - target) * scale, penalties @ logs])

        def jacobian(logs: Floats) -> Floats:
            # Each quote has a copy of the nodes, so one adjoint pass gives every row.
            with torch.enable_grad():
                copies, options = self._options(logs)
                (rows,) = torch.autograd.grad(model(options).sum(), copies)
            return np.vstack([rows.numpy() * scale[:, None], penalties])

        bounds = np.log(self.pricer.box.volatilities)
        solution = least_squares(
            residuals, start.clip(*bounds), jacobian, bounds, max_nfev=self.iterations, ftol=1e-5, xtol=1e-6, gtol=1e-12
        )
        return solution.x, bool(solution.success)

    def _options(self, logs: Floats) -> tuple[Tensor, Options]:
        """Return a copy of the nodes' logs for each quote, [quote, node], and the options that are built on them."""
        box = self.pricer.box
        terms = option_terms(self.quotes, self.spot)
        copies = torch.from_numpy(logs).repeat(len(self.quotes), 1).requires_grad_()
        return copies, Options(box, copies.exp().unflatten(1, box.shape), *map(torch.tensor, terms))

    def _penalties(self) -> Floats:
        return _roughness(self.pricer.box) * (_PENALTY * self.smoothness)


def option_terms(quotes: OptionQuotes, spot: float) -> tuple[Floats, Floats, Floats]:
    """Return each quote's expiry in years, its moneyness ln(K / F), and its carry ln(F / S) / T."""
    return quotes.expiry, np.log(quotes.strike / quotes.forward), np.log(quotes.forward / spot) / quotes.expiry


def _roughness(box: Box) -> Floats:
    """Return the [term, node] matrix of first and second differences between neighbours, in time and in price."""
    nodes = np.eye(box.nodes).reshape(*box.shape, box.nodes)
    shares = {1: _SLOPE_SHARE, 2: 1.0}
    terms = [share * np.diff(nodes, order, axis) for order, share in shares.items() for axis in (0, 1)]
    return np.vstack([term.reshape(-1, box.nodes) for term in terms])
