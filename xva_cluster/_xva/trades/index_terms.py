"""Reads how a leg's rate is set, and checks its index against the market."""

import numpy as np

from xva_cluster._xva.arrays import Integers, Mask
from xva_cluster._xva.trades.columns import EMPTY, YES_OR_NO, LegColumns
from xva_cluster._xva.trades.day_counts import ACT_360, day_count_code
from xva_cluster._xva.trades.legs import Resets
from xva_cluster._xva.trades.reference import NO_INDEX


def read_resets(leg: LegColumns, floating: Mask, currency: Integers, calendar: Integers, day_count: Integers) -> Resets:
    """A standard index has its own conventions. Any other takes the leg's `calendar` and `day_count`."""
    reference = leg.columns.reference
    index = np.full(len(floating), NO_INDEX)
    lag, written = np.full(len(floating), EMPTY), np.full(len(floating), EMPTY)
    own = leg[floating]
    index[floating] = own.read("named", "index", reference.index_code, NO_INDEX)
    lag[floating] = own.read("days", "fixing_lag")
    written[floating] = own.read("choice", "compounded", YES_OR_NO, EMPTY)

    calendar, day_count, spot_lag, compounded = calendar.copy(), day_count.copy(), np.maximum(lag, 0), written == 1
    has_calendar, declared = leg.filled("calendar"), np.zeros(len(floating), dtype=bool)
    for code in np.unique(index[index != NO_INDEX]):
        rows, entry = index == code, reference.indices[code]
        declared[rows] = entry.projection is not None
        for owner in (source.currency for source in (entry.standard, entry.projection) if source):
            same = [row for row, name in enumerate(reference.market.currencies) if name.upper() == owner.upper()]
            foreign = rows & (currency >= 0) & ~np.isin(currency, same)
            leg.reject(foreign, "index", f"is a {owner} index, and the leg is in another currency")
        if standard := entry.standard:
            calendar[rows], has_calendar[rows] = reference.calendars.code_of(standard.calendar), True
            day_count[rows], spot_lag[rows] = day_count_code(standard.day_counter.name()), standard.fixing_days
            compounded[rows] = standard.overnight
            only = "an overnight index is always compounded" if standard.overnight else "a term index is not compounded"
            leg.reject(rows & (written == int(not standard.overnight)), "compounded", f"{only} here")

    leg.reject(compounded & (lag > 0), "fixing_lag", "a look-back on a compounded rate is not supported")
    leg.reject(
        (lag > 0) & ~has_calendar, "fixing_lag", "needs a `calendar` or a standard `index` for its business days"
    )
    leg.reject(compounded & (day_count > ACT_360), "day_count", "an overnight index is quoted ACT/360 or ACT/365F")
    _require_curves(leg, floating & ~declared & ~compounded, currency)
    return Resets(floating, index, compounded, calendar, day_count, np.where(lag == EMPTY, spot_lag, lag), spot_lag)


def _require_curves(leg: LegColumns, unprojected: Mask, currency: Integers) -> None:
    """Where a currency has index curves, the discount curve is more likely an oversight than a choice."""
    market = leg.columns.reference.market
    for row, name in enumerate(market.currencies):
        if declared := [index for index, projection in market.projections.items() if projection.currency == name]:
            message = (
                f"must be one of the {name} indices under market.indices ({', '.join(declared)}), or be added there"
            )
            leg.reject(unprojected & (currency == row), "index", message)
