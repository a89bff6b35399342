"""Settings of the funding and capital equations. This module does not import torch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..arrays import Floats
from ..dates.clock import SAME_TIME
from ..learning.settings import BATCH_HEADS, Training

MEASURES = ("epe", "ene", "ee")
OUTCOMES = ("default_cva", "fva", "kva", "capital_loss")  # discounted sums along a path, in the order they are stored
DIAGNOSTICS = ("loss", "exceedance")
PROCESSES = ("fva", "kva", "var", "ec")
KEPT_MODEL_BYTES = 32 * 2**20  # twin checks pass through the same few dates many times
MOST_NAMED = 12  # up to this many counterparties, each also gets a feature of its own


@dataclass(frozen=True)
class FundingCapitalSettings:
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
    is_accurate: bool = False  # the rule for integrating over time

    def horizon_date(self, times: Floats, date: int) -> int:
        """The end of the step that holds the capital horizon or, under the end-of-step rule, the nearest later date."""
        if self.is_accurate:
            return int(np.searchsorted(times, times[date] + self.horizon - SAME_TIME).clip(date + 1, len(times) - 1))
        return date + 1 + int(np.abs(times[date + 1 :] - times[date] - self.horizon).round(9).argmin())

    def horizon_used(self, times: Floats) -> float:
        """Today's capital horizon on this grid, in years."""
        return min(self.horizon, times[-1]) if self.is_accurate else times[self.horizon_date(times, 0)]

    @property
    def sweeps(self) -> range:
        return range(1, max(self.picard_sweeps, 1) + 1)

    def fit_name(self, metric: str, sweep: int) -> str:
        """The last sweep's models have the plain names."""
        return metric if sweep == self.sweeps[-1] else f"{metric}.{sweep}"


def series_labels(counterparties: Sequence[str], has_funding_capital: bool, has_mva: bool) -> list[tuple[str, str]]:
    """Return the (metric, counterparty) of each learned process, in stored order. The portfolio's have no name."""
    portfolio = ["cva", *PROCESSES] if has_funding_capital else ["cva"]
    labels = [(metric, "") for metric in portfolio] + [("cva", name) for name in counterparties]
    return [*labels, ("mva", "")] if has_mva else labels


def sweep_bytes(counterparties: int, scenarios: int, paths: int, training: Training | None) -> int:
    """The peak memory of a sweep over `paths` on one worker, without the dates that it is given.

    `scenarios` is 0 for CVA alone, and `training` is None for a sweep that only evaluates stored models. The counts
    of float32 arrays are measured, with the allocator's slack, on ten currencies and a share under CSA.
    """
    hidden = (training or Training()).hidden
    basis = 5 + sum(hidden[-1:])
    by_name = scenarios + (32 if training else 29)
    by_scenario = (140 if training else 90) + sum(hidden[-1:])
    by_path = counterparties * by_name + min(counterparties, BATCH_HEADS) * basis + scenarios * by_scenario
    # The parameters, Adam's moments and steps, and the copies that are exchanged and saved.
    weights = sum(width * inputs for width, inputs in zip(hidden, (25, *hidden), strict=False)) + 20 + basis
    return 4 * (paths * by_path + counterparties * weights * (12 if training else 3)) + KEPT_MODEL_BYTES
