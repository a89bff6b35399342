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
DIAGNOSTICS = ("loss", "exceedance")  # the loss L since time 0, and whether its change exceeds VaR
PROCESSES = ("fva", "kva", "var", "ec")  # the portfolio's learned processes, in the order they are stored
KEPT_MODEL_BYTES = 32 * 2**20  # twin checks pass through the same few dates many times
MOST_NAMED = 12  # up to this many counterparties, each also gets a feature of its own


@dataclass(frozen=True)
class FundingCapitalSettings:
    """The parameters of the equations for FVA, EC and KVA, which are in `explicit_scheme`.

    The bank's funding spread is `flat_spread` plus `bank_loss` times its default intensity. The bank is the last of the
    credit drivers.
    """

    flat_spread: float = 0.0  # a year
    bank_loss: float = 0.0  # the bank's loss given default, or 0 if its intensity does not enter the spread
    netting: Literal["portfolio", "counterparty"] = "portfolio"  # "counterparty" funds each one's positive value
    capital_funds: bool = True  # whether capital serves as funding
    level: float = 0.975  # of VaR and the expected shortfall
    horizon: float = 1.0  # of the loss that capital covers, in years
    hurdle_rate: float = 0.1  # a year
    jump_to_default: bool = True  # if false, defaults are hedged, and the loss has only their mean given the market
    scenarios: int = 8  # default scenarios on each market path
    picard_sweeps: int = 0  # 0 for the explicit scheme
    is_accurate: bool = False  # whether time is integrated by the accurate rule, or by the end-of-step rule

    def horizon_date(self, times: Floats, date: int) -> int:
        """Return the index of the date at which the capital horizon of `date` ends.

        Under the accurate rule it is the end of the step that holds the horizon. Under the end-of-step rule it is the
        date nearest to the horizon. It always comes after `date`, and never after the last date.
        """
        if self.is_accurate:
            return int(np.searchsorted(times, times[date] + self.horizon - SAME_TIME).clip(date + 1, len(times) - 1))
        return date + 1 + int(np.abs(times[date + 1 :] - times[date] - self.horizon).round(9).argmin())

    def horizon_used(self, times: Floats) -> float:
        """Return today's capital horizon on this grid, in years."""
        return min(self.horizon, times[-1]) if self.is_accurate else times[self.horizon_date(times, 0)]

    @property
    def sweeps(self) -> range:
        """Return the numbers of the sweeps, from 1. The explicit scheme has one."""
        return range(1, max(self.picard_sweeps, 1) + 1)

    def fit_name(self, metric: str, sweep: int) -> str:
        """Return the name under which a sweep stores its model. The last sweep's models have the plain names."""
        return metric if sweep == self.sweeps[-1] else f"{metric}.{sweep}"


def series_labels(counterparties: Sequence[str], has_funding_capital: bool, has_mva: bool) -> list[tuple[str, str]]:
    """Return the (metric, counterparty) of each learned process, in stored order. The portfolio's have no name."""
    portfolio = ["cva", *PROCESSES] if has_funding_capital else ["cva"]
    labels = [(metric, "") for metric in portfolio] + [("cva", name) for name in counterparties]
    return [*labels, ("mva", "")] if has_mva else labels


def sweep_bytes(counterparties: int, scenarios: int, paths: int, training: Training | None) -> int:
    """Return the peak bytes of a sweep over `paths` on one worker, not counting the snapshots that it is given.

    `scenarios` is 0 for CVA alone, and `training` is None for a sweep that only evaluates stored models. The counts of
    float32 arrays are measured, with the allocator's slack, on ten currencies and a share under CSA.
    """
    hidden = (training or Training()).hidden
    basis = 5 + sum(hidden[-1:])
    by_name = scenarios + (32 if training else 29)
    by_scenario = (140 if training else 90) + sum(hidden[-1:])
    by_path = counterparties * by_name + min(counterparties, BATCH_HEADS) * basis + scenarios * by_scenario
    # The parameters, Adam's moments and steps, and the copies that are exchanged and saved.
    weights = sum(width * inputs for width, inputs in zip(hidden, (25, *hidden), strict=False)) + 20 + basis
    return 4 * (paths * by_path + counterparties * weights * (12 if training else 3)) + KEPT_MODEL_BYTES
