"""The features on which the sweep's regressions condition.

Abbas-Turki et al. 2024 regress on all risk factors and default indicators. These features are ours, and
docs/methods/learning.md describes them.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..learning.features import Features
from .settings import FundingCapitalSettings
from .snapshot import Snapshot
from .survivors import SurvivorSums


def counterparty_features(now: Snapshot, names: Tensor | None = None) -> Features:
    """Return the features of CVA, with one head for each counterparty, or for each of `names`.

    The unsecured value comes last. It is left out where no counterparty has a CSA, unless `names` is given.
    """
    amounts = [now.value, now.loss_if_default, now.intensity, now.unsecured]
    if names is not None:
        amounts = [by_name[names] for by_name in amounts]
    value, loss_if_default, intensity, unsecured = amounts
    rows = [value, loss_if_default, intensity, loss_if_default * intensity]
    if unsecured is not value:
        rows.append(unsecured)
    return Features(now.market, torch.stack(rows, dim=1)[:, None])


@dataclass(frozen=True)
class SurvivorBook:
    """The portfolio in each default scenario, with the features of FVA, KVA and EC.

    The features are sums over the survivors, so their number is bounded however many counterparties there are. Up to
    `MOST_NAMED` counterparties, each one's CVA is a feature too.
    """

    sums: SurvivorSums
    rows: Tensor  # [scenario, feature, path]: the features but for single names' CVA, in the dtype of the sums
    features: Features

    @classmethod
    def of(cls, now: Snapshot, sums: SurvivorSums, funding_capital: FundingCapitalSettings) -> Self:
        # Between the expected loss and the largest one, these norms trace the tail of the default losses.
        norms = [
            norm.to(sums.unsecured_less_mva.dtype)
            for norm in (sums.second_moment.sqrt(), sums.fourth_moment.sqrt().sqrt_())
        ]
        positive_unsecured = sums.unsecured_less_mva.clamp(min=0)
        rows = [
            sums.unsecured_less_mva,
            positive_unsecured,
            sums.cva,
            sums.loss_if_default,
            sums.loss_rate,
            *norms,
            sums.largest,
        ]
        market = now.market
        if funding_capital.bank_loss:
            market = torch.cat([market, now.bank_intensity[None]])
            rows += [positive_unsecured * now.bank_intensity, sums.cva * now.bank_intensity]
        stacked = torch.stack([*rows, *sums.named_cva], dim=1)
        return cls(sums, stacked[:, : len(rows)], Features(market, stacked.float()[None]))

    @property
    def cva(self) -> Tensor:
        return self.sums.cva

    def while_any_alive(self, learned: Tensor) -> Tensor:
        """Set a learned process to exactly 0 where nobody is left, as a regression would only come close."""
        return learned * self.sums.any_alive
