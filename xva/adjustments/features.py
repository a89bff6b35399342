"""What each regression sees."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from xva.adjustments.settings import Stack
from xva.adjustments.snapshot import Snapshot
from xva.learning.features import Features

_MOST_NAMED = 12  # up to this many counterparties, each also gets a feature of its own


def counterparty_features(now: Snapshot) -> Features:
    own = [now.value, now.exposed, now.intensity, now.exposed * now.intensity]
    return Features(
        now.market, torch.stack(own if now.unsecured is now.value else [*own, now.unsecured], dim=1)[:, None]
    )


def over_live(alive: Tensor, by_counterparty: Tensor) -> Tensor:
    """[scenario, path]: the sum over the names that are alive."""
    return (alive * by_counterparty[:, None]).sum(dim=0)


@dataclass(frozen=True)
class LiveBook:
    """The portfolio in each default scenario. Its features are sums over live names, so they do not grow with them."""

    alive: Tensor  # [counterparty, scenario, path]
    need: Tensor  # [scenario, path]: the value to be funded
    cva: Tensor
    features: Features
    any_alive: Tensor

    def while_any_alive(self, learned: Tensor) -> Tensor:
        """With nobody left, every process is exactly 0; a regression would only come close."""
        return learned * self.any_alive

    @classmethod
    def of(cls, now: Snapshot, cva: Tensor, alive: Tensor, stack: Stack) -> Self:
        need = over_live(alive, now.unsecured if stack.netting == "portfolio" else now.unsecured.clamp(min=0))
        named_cva, losses = alive * cva[:, None], alive * now.exposed[:, None]
        live_cva, largest = named_cva.sum(dim=0), losses.amax(dim=0)
        # Between the expected loss and the largest one, these norms trace the tail of the default losses.
        squares = (losses / largest.clamp(min=1e-30)).square_()
        rates = squares * now.intensity[:, None]
        norms = [rates.sum(dim=0).sqrt_() * largest, rates.mul_(squares).sum(dim=0).sqrt_().sqrt_() * largest]
        rows = [need, need.clamp(min=0), live_cva, losses.sum(dim=0), over_live(losses, now.intensity), *norms, largest]
        market = now.market
        if stack.bank_loss:
            market = torch.cat([market, now.bank_intensity[None]])
            rows += [rows[1] * now.bank_intensity, live_cva * now.bank_intensity]
        if len(alive) <= _MOST_NAMED:
            rows += list(named_cva)
        return cls(alive, need, live_cva, Features(market, torch.stack(rows, dim=1)[None]), alive.amax(dim=0))
