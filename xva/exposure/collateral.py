"""The balances of variation margin along paths. See "Collateral" in docs/methods/adjustments.md."""

from collections.abc import Mapping
from dataclasses import dataclass
from operator import attrgetter
from typing import Self

import numpy as np

from ..arrays import DeviceArray, Floats, Integers, Mask, namespace
from ..trades.csa import Csa


@dataclass(frozen=True)
class Collateral:
    """The terms of the netting sets that have a CSA, which are called the margined sets."""

    sets: Integers
    terms: Floats  # [set, 5]: the thresholds, the minimum transfers and the independent amount
    active: Mask  # [date, set]: all collateral goes back once nothing is left to pay

    @classmethod
    def of(cls, csas: Mapping[int, Csa], active: Mask) -> Self:
        sets = np.array(sorted(csas), dtype=np.int64)
        amounts = attrgetter("threshold_receive", "threshold_pay", "mta_receive", "mta_pay", "independent_amount")
        terms = np.array([amounts(csas[k]) for k in sets.tolist()]).reshape(-1, 5)
        return cls(sets, terms, active[:, sets])

    @property
    def has_minimum_transfers(self) -> bool:
        return bool(self.terms[:, 2:4].any())

    def fill(self, held: DeviceArray, values: DeviceArray, first: int, given: DeviceArray | None = None) -> None:
        """Write the collateral [date, margined set, path] to `held`, for the dates from `first` on.

        `values` is [date, netting set, path]. The first date's balance is `given`, or else is called from 0. Each date
        has one call: the margin moves to (V - threshold_receive)+ - (-V - threshold_pay)+ if that move is at least the
        minimum transfer amount of its direction.
        """
        xp = namespace(values)
        receive, pay, mta_receive, mta_pay, independent = xp.asarray(self.terms.T[:, :, None], dtype=np.float32)
        sets = xp.asarray(self.sets)
        active = xp.asarray(self.active[:, :, None], dtype=np.float32)
        margin = xp.zeros_like(held[0]) if given is None else given - independent
        for date in range(len(held)):
            if date == 0 and given is not None:
                held[date] = given
                continue
            target = values[date][sets]
            target -= xp.maximum(xp.minimum(target, receive), -pay)
            move = target - margin
            # Arithmetic on the mask is several times as fast as choosing by it, and as exact.
            is_called = ((move >= mta_receive) | (move <= -mta_pay)).astype(np.float32)
            margin = target * is_called + margin * (1 - is_called)
            held[date] = (margin + independent) * active[first + date]

    def merged(self, values: DeviceArray, margined: DeviceArray) -> DeviceArray:
        """Return [..., netting set, path], from `margined` for the sets that have a CSA and `values` for the rest."""
        if not len(self.sets):
            return values
        result = values.copy()
        result[..., namespace(values).asarray(self.sets), :] = margined
        return result
