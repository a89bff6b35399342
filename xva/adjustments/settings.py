"""Settings of the funding and capital equations. This module does not import torch."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from xva.arrays import Floats

OUTCOMES = ("default_cva", "fva", "kva", "capital_loss")  # discounted sums along a path, in the order they are stored
DIAGNOSTICS = ("loss", "exceedance")
PROCESSES = ("fva", "kva", "var", "ec")


@dataclass(frozen=True)
class Stack:
    """FVA, EC and KVA. The bank's spread is `flat_spread` plus `bank_loss` times its intensity, the last driver's."""

    flat_spread: float = 0.0
    bank_loss: float = 0.0
    netting: Literal["portfolio", "counterparty"] = "portfolio"
    capital_funds: bool = True
    level: float = 0.975
    horizon: float = 1.0
    hurdle_rate: float = 0.1
    jump_to_default: bool = True
    scenarios: int = 8
    picard_sweeps: int = 0  # 0 for the explicit scheme

    def horizon_date(self, times: Floats, date: int) -> int:
        """The later date that is nearest to the capital horizon."""
        return date + 1 + int(np.abs(times[date + 1 :] - times[date] - self.horizon).round(9).argmin())

    @property
    def sweeps(self) -> range:
        return range(1, max(self.picard_sweeps, 1) + 1)

    def fit_name(self, metric: str, sweep: int) -> str:
        """The last sweep's models have the plain names."""
        return metric if sweep == self.sweeps[-1] else f"{metric}.{sweep}"
