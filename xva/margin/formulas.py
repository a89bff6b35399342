"""The margin methods that aim at no quantile: the BCBS-IOSCO schedule, and SIMM's delta margin."""

import torch
from torch import Tensor

from ..pricing.tenors import TENORS
from .methods import Unfitted
from .period_pnl import MarginPeriodPnl


class Schedule(Unfitted):
    """(0.4 + 0.6 NGR) gross, where NGR = (sum V)+ / sum V+ over the trades, or 1 if none is positive."""

    def margins(self, outlook: MarginPeriodPnl, model: None) -> tuple[Tensor, Tensor | None]:
        trades = outlook.table("margin_trades")
        owner = self.book.tensor(self.book.margin.set_of_scheduled)
        values = torch.stack([trades, -trades], dim=1)
        net, positive = (_by_set(outlook, owner, own)[self.sets] for own in (values, values.clamp(min=0)))
        # An option that is gone is worth exactly 0, but so may be a live one that is far out of the money.
        is_held = (trades != 0) | (outlook.table("margin_unexercised") != 0)
        delivered = _by_set(outlook, owner, outlook.table("margin_delivered") * is_held)[self.sets]
        ratio = torch.where(positive > 0, net.clamp(min=0) / positive, 1.0)
        return (0.4 + 0.6 * ratio) * (outlook.table("margin_gross") + delivered)[:, None], None


class SimmDelta(Unfitted):
    """Weighted deltas WS give K = sqrt(WS' rho WS) in each currency, and S = sum WS within +-K.

    rates^2 = sum K^2 + gamma sum_(b != c) S_b S_c, and the margin is sqrt(rates^2 + fx^2 + 2 psi rates fx).
    """

    def margins(self, outlook: MarginPeriodPnl, model: None) -> tuple[Tensor, Tensor | None]:
        book = self.book
        simm = self.book.margin.settings.simm
        assert simm is not None
        deltas = outlook.table("margin_tenors").unflatten(0, (len(self.sets), -1, len(TENORS)))
        weighted = deltas * book.tensor(simm.rate_weights)[..., None]
        within = (book.tensor(simm.tenor_correlations) @ weighted).mul_(weighted).sum(dim=2).clamp_(min=0)
        sums = weighted.sum(dim=2).clamp_(-within.sqrt(), within.sqrt())
        rates = within.sum(dim=1) + simm.currency_correlation * (sums.sum(dim=1).square() - sums.square().sum(dim=1))

        rates, fx = rates.clamp_(min=0), torch.zeros_like(rates)
        if deltas.shape[1] > 1:
            moved = outlook.table("margin_fx") * (simm.fx_weight / 100)
            owner = book.tensor(book.fx_owners)
            total, squares = (_by_set(outlook, owner, own)[self.sets] for own in (moved, moved.square()))
            fx = squares.lerp(total.square(), simm.fx_correlation).clamp_(min=0)
        margin = (rates + fx + 2 * simm.rate_fx_correlation * rates.sqrt() * fx.sqrt()).clamp_(min=0).sqrt_()
        return margin[:, None].expand(-1, 2, -1), None


def _by_set(outlook: MarginPeriodPnl, owner: Tensor, values: Tensor) -> Tensor:
    return values.new_zeros(len(outlook.value), *values.shape[1:]).index_add_(0, owner, values)
