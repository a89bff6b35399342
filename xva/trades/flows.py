"""Cash flows, the one form that every linear trade takes.

xva/pricing/flow_values.py gives their values in closed form, and xva/pricing/netting.py nets them for the value kernel.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..arrays import Floats, Integers, Mask
from ..columnar import Columnar


@dataclass(frozen=True)
class Flows(Columnar):
    """Fixed and floating cash flows. Times are years from today, and amounts are signed from our side.

    A fixed flow pays `amount` at `payment`; its other times are NaN. A floating flow pays amount * G, where G is what
    a unit grows to from `start` to `end` on the discount curve: P(fixing, start) / P(fixing, end) for a term rate, or
    exp(int r) if `compounded`, with fixing = start. P(t, T) is the price at t of a zero bond that matures at T.

    So a floating coupon N (G - 1) is one flow of each kind, and a fixed coupon is one fixed flow.
    A projection curve and past fixings are already in the amounts: 0 <= fixing <= start < end, and fixing <= payment.
    """

    trade: Integers
    currency: Integers  # position in the market's currencies
    amount: Floats
    payment: Floats
    fixing: Floats
    start: Floats
    end: Floats
    compounded: Mask  # these also have end <= payment

    @classmethod
    def fixed(cls, trade: Integers, currency: Integers, amount: Floats, payment: Floats) -> Self:
        unused = np.full(len(trade), np.nan)
        return cls(trade, currency, amount, payment, unused, unused, unused, np.zeros(len(trade), dtype=bool))

    @classmethod
    def none(cls) -> Self:
        return cls.fixed(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0))

    @property
    def floating(self) -> np.ndarray:
        return ~np.isnan(self.fixing)
