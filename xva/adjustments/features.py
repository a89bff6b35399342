"""What each regression sees."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..learning.features import Features
from .settings import FundingCapitalSettings
from .snapshot import Snapshot
from .survivors import SurvivorSums


def counterparty_features(now: Snapshot, names: Tensor | None = None) -> Features:
    """The unsecured value comes last. It is left out where no name has a CSA, unless only some `names` are wanted."""
    own = [now.value, now.exposed, now.intensity, now.unsecured]
    value, exposed, intensity, unsecured = own if names is None else (rows[names] for rows in own)
    own = [value, exposed, intensity, exposed * intensity]
    return Features(now.market, torch.stack(own if unsecured is value else [*own, unsecured], dim=1)[:, None])


@dataclass(frozen=True)
class SurvivorBook:
    """The portfolio in each default scenario. Its features are sums over live names, so they do not grow with them."""

    sums: SurvivorSums
    rows: Tensor  # [scenario, feature, path]: its features without single names', as precise as the sums
    features: Features

    @classmethod
    def of(cls, now: Snapshot, sums: SurvivorSums, funding_capital: FundingCapitalSettings) -> Self:
        # Between the expected loss and the largest one, these norms trace the tail of the default losses.
        norms = [norm.to(sums.need.dtype) for norm in (sums.second.sqrt(), sums.fourth.sqrt().sqrt_())]
        rows = [sums.need, sums.need.clamp(min=0), sums.cva, sums.exposed, sums.expected, *norms, sums.largest]
        market = now.market
        if funding_capital.bank_loss:
            market = torch.cat([market, now.bank_intensity[None]])
            rows += [rows[1] * now.bank_intensity, sums.cva * now.bank_intensity]
        own = torch.stack([*rows, *sums.named_cva], dim=1)
        return cls(sums, own[:, : len(rows)], Features(market, own.float()[None]))

    @property
    def cva(self) -> Tensor:
        return self.sums.cva

    def while_any_alive(self, learned: Tensor) -> Tensor:
        """With nobody left, every process is exactly 0; a regression would only come close."""
        return learned * self.sums.any_alive
