"""Cash flows, the one form that every linear trade takes."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from xva.arrays import Floats, Integers


@dataclass(frozen=True)
class Flows:
    """One entry per flow. Times are years from today, and amounts are signed from our side.

    A fixed flow pays `amount` at `payment`; its other times are NaN. A floating flow pays amount * G, where
    G = P(fixing, start) / P(fixing, end) is what a unit grows to over the index period, as known at `fixing`.
    So a floating coupon N (G - 1) is one flow of each kind.
    """

    trade: Integers
    currency: Integers  # position in the market's currencies
    amount: Floats
    payment: Floats
    fixing: Floats
    start: Floats
    end: Floats

    @classmethod
    def fixed(cls, trade: Integers, currency: Integers, amount: Floats, payment: Floats) -> Self:
        unused = np.full(len(trade), np.nan)
        return cls(trade, currency, amount, payment, unused, unused, unused)

    @classmethod
    def join(cls, parts: Sequence["Flows"]) -> Self:
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def __getitem__(self, selection: np.ndarray) -> Self:
        return replace(self, **{field.name: getattr(self, field.name)[selection] for field in fields(self)})

    def __len__(self) -> int:
        return len(self.trade)

    @property
    def floating(self) -> np.ndarray:
        return ~np.isnan(self.fixing)
