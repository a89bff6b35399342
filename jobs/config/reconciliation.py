"""Compares today's values with the user's own, trade by trade. That catches the misreadings that no guard foresees."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xva_cluster._xva.arrays import Floats, Mask

from ..findings import Flag, flag
from .load import LoadedJob
from .problems import some_of

# Beside `input.reference_tolerance`, these shares of the value allow for another system's curves and volatilities.
_LINEAR_SHARE = 0.01
_OPTION_SHARE = 0.05
_MOST_LISTED = 100


@dataclass(frozen=True)
class Reconciliation:
    """This holds our value of each trade, the user's value, and the largest difference that is accepted.

    The arrays are by trade, in base currency. A trade that lacks one of the two values has a NaN there.
    """

    ids: list[str]
    npv: Floats
    reference: Floats
    tolerance: Floats

    @property
    def difference(self) -> Floats:
        return self.npv - self.reference

    @property
    def is_outlier(self) -> Mask:
        return np.abs(self.difference) > self.tolerance

    def since(self, first: int) -> "Reconciliation":
        """Return the reconciliation of the trades from position `first` on."""
        return Reconciliation(self.ids[first:], self.npv[first:], self.reference[first:], self.tolerance[first:])

    def summary(self) -> dict[str, Any]:
        is_compared = ~np.isnan(self.difference)
        return {
            "compared": int(is_compared.sum()),
            "not_compared": int((~is_compared).sum()),
            "outliers": int(self.is_outlier.sum()),
            "difference": float(np.nansum(self.difference)),
        }

    def flags(self) -> list[Flag]:
        """Return one flag that names the worst outliers, or none if every trade is within its tolerance."""
        if not len(outliers := np.flatnonzero(self.is_outlier)):
            return []
        misses = np.abs(self.difference[outliers]) / self.tolerance[outliers]
        worst = outliers[np.argsort(-misses, kind="stable")][:_MOST_LISTED]
        named = "; ".join(f"{self.ids[k]} {self.npv[k]:,.0f} against {self.reference[k]:,.0f}" for k in worst[:3])
        more = f"; then {some_of(self.ids[k] for k in worst[3:])}" if len(worst) > 3 else ""
        message = f"Our value is far from input.reference_npv for {len(outliers):,} of the trades: {named}{more}."
        if 2 * (np.abs(self.npv + self.reference) <= self.tolerance)[outliers].sum() > len(outliers):
            message += " Most agree but for the sign, so check the directions, and whose side the values are from."
        else:
            message += " Compare their `xva cashflows`, and check that the values are in the base currency."
        npv_flag = flag("reference npv", "npv", float(misses.max()), 1, message)
        return [npv_flag | {"trades": [self.ids[k] for k in worst]}]


def reconcile(loaded: LoadedJob, npv: Floats | None = None, stderr: Floats | float = 0.0) -> Reconciliation:
    """Compare our values with `input.reference_npv`. Without a run's `npv`, fitted trades are not compared.

    The tolerance is `input.reference_tolerance` of the notional for each year that it has left, and for at least one,
    plus a share of the value and three standard errors.
    """
    trades = loaded.trades
    assert trades.reference_npv is not None
    checked = trades.checked
    if npv is None:
        npv = checked.npv.copy()
        npv[checked.fitted.trade] = np.nan
    share = np.where(checked.option_terms > 0, _OPTION_SHARE, _LINEAR_SHARE)
    tolerance = loaded.job.input.reference_tolerance * checked.notional_years + share * np.abs(npv) + 3 * stderr
    return Reconciliation(trades.ids.to_list(), npv, trades.reference_npv, np.maximum(tolerance, 0.005))
