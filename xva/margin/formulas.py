"""The margin methods that are formulas and aim at no quantile: the BCBS-IOSCO schedule, and SIMM's delta margin.

The source is Sanglier 2025, section 2.2.
"""

import torch
from torch import Tensor

from ..pricing.tenors import TENORS
from .methods import Unfitted
from .period_pnl import MarginPeriodPnl


class ScheduleMargin(Unfitted):
    """The standardised schedule: (0.4 + 0.6 NGR) times the gross margin, which is a percentage of each notional.

    The net-to-gross ratio is NGR = (sum V)+ / sum V+ over the trades' values V, or 1 if none is positive.
    """

    def margins(self, pnl: MarginPeriodPnl, model: None) -> tuple[Tensor, Tensor | None]:
        trades = pnl.table("margin_trades")
        owner = self.book.tensor(self.book.margin.set_of_scheduled)
        values = torch.stack([trades, -trades], dim=1)
        net = _by_set(pnl, owner, values)[self.sets]
        positive = _by_set(pnl, owner, values.clamp(min=0))[self.sets]
        # An option that is gone is worth exactly 0, but so may be a live one that is far out of the money.
        is_held = (trades != 0) | (pnl.table("margin_unexercised") != 0)
        delivered = _by_set(pnl, owner, pnl.table("margin_delivered") * is_held)[self.sets]
        net_to_gross = torch.where(positive > 0, net.clamp(min=0) / positive, 1.0)  # Sanglier 2025, eq. (23)
        gross = pnl.table("margin_gross") + delivered
        return (0.4 + 0.6 * net_to_gross) * gross[:, None], None  # Sanglier 2025, eq. (22)


class SimmDelta(Unfitted):
    """A delta margin for rates and FX, aggregated as in ISDA's SIMM (Sanglier 2025, section 2.2.2).

    Let WS_b be currency b's deltas times their risk weights, and fx the margin for FX deltas. The correlations are rho
    between tenors, gamma between currencies, and psi between rates and FX:

        K_b^2    = WS_b' rho WS_b
        S_b      = the sum of WS_b, kept within +-K_b
        rates^2  = sum_b K_b^2 + gamma sum_(b != c) S_b S_c
        margin^2 = rates^2 + fx^2 + 2 psi rates fx
    """

    def margins(self, pnl: MarginPeriodPnl, model: None) -> tuple[Tensor, Tensor | None]:
        book = self.book
        simm = self.book.margin.settings.simm
        assert simm is not None
        deltas = pnl.table("margin_tenors").unflatten(0, (len(self.sets), -1, len(TENORS)))
        weighted = deltas * book.tensor(simm.rate_weights)[..., None]
        k_squared = (book.tensor(simm.tenor_correlations) @ weighted).mul_(weighted).sum(dim=2).clamp_(min=0)
        sums = weighted.sum(dim=2).clamp_(-k_squared.sqrt(), k_squared.sqrt())
        across = sums.sum(dim=1).square() - sums.square().sum(dim=1)
        rates_squared = (k_squared.sum(dim=1) + simm.currency_correlation * across).clamp_(min=0)

        fx_squared = torch.zeros_like(rates_squared)
        if deltas.shape[1] > 1:
            weighted_fx = pnl.table("margin_fx") * (simm.fx_weight / 100)
            owner = book.tensor(book.fx_owners)
            total = _by_set(pnl, owner, weighted_fx)[self.sets]
            squares = _by_set(pnl, owner, weighted_fx.square())[self.sets]
            fx_squared = squares.lerp(total.square(), simm.fx_correlation).clamp_(min=0)
        cross_term = 2 * simm.rate_fx_correlation * rates_squared.sqrt() * fx_squared.sqrt()
        margin = (rates_squared + fx_squared + cross_term).clamp_(min=0).sqrt_()
        return margin[:, None].expand(-1, 2, -1), None


def _by_set(pnl: MarginPeriodPnl, owner: Tensor, values: Tensor) -> Tensor:
    """Sum the rows of `values` by the netting set that `owner` gives for each."""
    return values.new_zeros(len(pnl.value), *values.shape[1:]).index_add_(0, owner, values)
