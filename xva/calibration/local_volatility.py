"""Fits a local volatility to option quotes on the learned pricer, and reprices them by the forward equation.

The pricer takes each quote's own carry, ln(F / S) / T, so it has the right forward but not the curve's shape before
expiry. That, and the network's own error, are then taken out by defect correction: the network's prices are shifted to
the equation's at the fitted surface, and fitted again.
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
    surface: LocalVolatility
    converged: bool
    network: Floats  # the quotes' volatilities by the learned pricer
    repriced: Floats  # and by the forward equation


@dataclass(frozen=True)
class SurfaceFit:
    pricer: Pricer
    quotes: OptionQuotes  # all with weight
    spot: float
    log_forward: Callable[[Floats], Floats]
    smoothness: float = 1.0
    iterations: int = 200

    def trials(self, corrections: int) -> list[Trial]:
        """The network's own fit, and then each correction that improved on the one before."""
        box = self.pricer.box
        quotes = self.quotes
        wanted, vega = (values / (quotes.discount * quotes.forward) for values in (quotes.price, quotes.vega))
        flat = np.full(box.nodes, np.log(np.average(quotes.volatility, weights=quotes.weight)))
        # Far from the fit, a remote strike's price has no slope to follow. The rough volatility has.
        logs, _ = self._solve(Options.rough_volatility, quotes.volatility, np.ones(len(quotes)), flat)
        found = []
        least = np.inf
        defect = accepted = np.zeros(len(quotes))
        moneyness = np.log(quotes.strike / quotes.forward)
        for _ in range(corrections + 1):
            logs, converged = self._solve(self.pricer.prices, wanted - defect, vega, logs)
            log_prices = np.log(self.spot * np.array(box.moneyness))
            surface = LocalVolatility(np.array(box.times), log_prices, np.exp(logs).reshape(box.shape))
            repriced = implied_volatilities(surface, self.log_forward, quotes.expiry, quotes.strike)
            cost = np.average((repriced - quotes.volatility) ** 2, weights=quotes.weight)
            cost += np.square(self._penalties() @ logs).sum()
            if cost >= least:  # the correction overshot
                defect = (defect + accepted) / 2
                continue
            learned = self.pricer.prices(self._options(logs)[1]).detach().numpy()
            found.append(Trial(surface, converged, volatility_of(learned, moneyness, quotes.expiry), repriced))
            exact = black(np.ones(len(quotes)), np.exp(moneyness), repriced * np.sqrt(quotes.expiry))
            accepted = defect
            defect = exact - learned
            least = cost
            if np.abs((defect - accepted) / vega).max() < _SETTLED:
                break
        return found

    def _solve(
        self, model: Callable[[Options], Tensor], wanted: Floats, units: Floats, start: Floats
    ) -> tuple[Floats, bool]:
        """The nodes' logs that minimise the weighted mean of ((model - wanted) / units)^2, plus the penalty."""
        scale = np.sqrt(self.quotes.weight / self.quotes.weight.sum()) / units
        penalties = self._penalties()

        def residuals(logs: Floats) -> Floats:
            with torch.no_grad():
                return np.concatenate([(model(self._options(logs)[1]).numpy() - wanted) * scale, penalties @ logs])

        def jacobian(logs: Floats) -> Floats:
            # Each quote has a copy of the nodes, so one adjoint pass gives every row.
            with torch.enable_grad():
                copies, options = self._options(logs)
                (rows,) = torch.autograd.grad(model(options).sum(), copies)
            return np.vstack([rows.numpy() * scale[:, None], penalties])

        bounds = np.log(self.pricer.box.volatilities)
        limits = {"max_nfev": self.iterations, "ftol": 1e-5, "xtol": 1e-6, "gtol": 1e-12}
        solution = least_squares(residuals, start.clip(*bounds), jacobian, bounds, **limits)
        return solution.x, bool(solution.success)

    def _options(self, logs: Floats) -> tuple[Tensor, Options]:
        box = self.pricer.box
        terms = option_terms(self.quotes, self.spot)
        copies = torch.from_numpy(logs).repeat(len(self.quotes), 1).requires_grad_()
        return copies, Options(box, copies.exp().unflatten(1, box.shape), *map(torch.tensor, terms))

    def _penalties(self) -> Floats:
        return _roughness(self.pricer.box) * (_PENALTY * self.smoothness)


def option_terms(quotes: OptionQuotes, spot: float) -> tuple[Floats, Floats, Floats]:
    """Expiries, ln(K / F) and carry."""
    return quotes.expiry, np.log(quotes.strike / quotes.forward), np.log(quotes.forward / spot) / quotes.expiry


def _roughness(box: Box) -> Floats:
    """[term, node]: first and second differences between neighbours, in time and in price."""
    nodes = np.eye(box.nodes).reshape(*box.shape, box.nodes)
    shares = {1: _SLOPE_SHARE, 2: 1.0}
    terms = [share * np.diff(nodes, order, axis) for order, share in shares.items() for axis in (0, 1)]
    return np.vstack([term.reshape(-1, box.nodes) for term in terms])
