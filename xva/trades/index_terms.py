"""Reads how a leg's rate is set, and checks its index against the market and the leg's periods."""

from functools import partial

import numpy as np

from ..arrays import Floats, Integers, Mask
from ..dates.day_counts import ACT_360, day_count_code
from ..dates.index_names import RateKind, guess_rate_kind
from ..dates.schedules import Schedules
from .columns import EMPTY, YES_OR_NO, LegColumns
from .legs import Resets
from .reference import NO_INDEX, Index

_UNSUPPORTED = {
    RateKind.AVERAGE: "an averaged rate is not supported",
    RateKind.SWAP_RATE: "a swap rate (CMS) is not supported as an index",
    RateKind.INFLATION: "an inflation index is not supported",
}
_LONGEST_TERM = 1.5  # years; no term rate is quoted for longer than one
_SAME_TENOR = 1.3  # the largest ratio that holidays and a FRA's broken dates explain


def read_resets(
    leg: LegColumns, floating: Mask, currency: Integers, schedule: Schedules, day_count: Integers
) -> Resets:
    """Read how each leg's rate is set.

    A standard index has its own conventions. Any other takes the leg's calendar and `day_count`.
    """
    reference = leg.columns.reference
    index = np.full(len(floating), NO_INDEX)
    lag = np.full(len(floating), EMPTY)
    stated_compounded = np.full(len(floating), EMPTY)
    floaters = leg[floating]
    code_of = partial(reference.index_code, is_literal=leg.columns.is_literal)
    index[floating] = floaters.read("named", "index", code_of, NO_INDEX)
    lag[floating] = floaters.read("days", "fixing_lag")
    stated_compounded[floating] = floaters.read("choice", "compounded", YES_OR_NO, EMPTY)
    period = _period_length(schedule)
    _add_tenors(leg, index, period)

    calendar = schedule.calendar.copy()
    day_count = day_count.copy()
    spot_lag = np.maximum(lag, 0)
    compounded = stated_compounded == 1
    has_calendar = leg.filled("calendar")
    declared = np.zeros(len(floating), dtype=bool)
    tenor = np.full(len(floating), np.nan)
    for code in np.unique(index[index != NO_INDEX]):
        rows = index == code
        entry = reference.indices[code]
        declared[rows] = entry.projection is not None
        for owner in (source.currency for source in (entry.standard, entry.projection) if source):
            same = [row for row, name in enumerate(reference.market.currencies) if name.upper() == owner.upper()]
            foreign = rows & (currency >= 0) & ~np.isin(currency, same)
            leg.reject(foreign, "index", f"is a {owner} index, and the leg is in another currency")
        if standard := entry.standard:
            calendar[rows] = reference.calendars.code_of(standard.calendar)
            has_calendar[rows] = True
            day_count[rows] = day_count_code(standard.day_counter.name())
            spot_lag[rows] = standard.fixing_days
            compounded[rows] = standard.overnight
            tenor[rows] = standard.years
            only = "an overnight index is always compounded" if standard.overnight else "a term index is not compounded"
            leg.reject(rows & (stated_compounded == int(not standard.overnight)), "compounded", f"{only} here")
        else:
            _check_unknown(leg, entry, rows, stated_compounded == EMPTY)

    leg.unsupported(compounded & (lag > 0), "fixing_lag", "a look-back on a compounded rate is not supported")
    leg.reject(
        (lag > 0) & ~has_calendar, "fixing_lag", "needs a `calendar` or a standard `index` for its business days"
    )
    leg.reject(compounded & (day_count > ACT_360), "day_count", "an overnight index is quoted ACT/360 or ACT/365F")
    _check_periods(leg, floating & ~compounded, period, tenor)
    _require_curves(leg, floating & ~declared & ~compounded, currency)
    return Resets(floating, index, compounded, calendar, day_count, np.where(lag == EMPTY, spot_lag, lag), spot_lag)


def _period_length(schedule: Schedules) -> Floats:
    """Return the years of a regular period, or of the whole leg where it has only one."""
    return np.minimum(schedule.period.nominal, schedule.end - schedule.start)


def _add_tenors(leg: LegColumns, index: Integers, period: Floats) -> None:
    """Give each index that lacks a tenor that of its leg's periods, by changing its code in `index`.

    ISDA's names of term rates, such as EUR-EURIBOR-Reuters, have no tenor.
    """
    reference = leg.columns.reference
    months = np.rint(np.nan_to_num(12 * period)).clip(1, 12).astype(int)
    for code in np.unique(index):
        if reference.indices[code].lacks_tenor:
            rows = index == code
            for count in np.unique(months[rows]):
                index[rows & (months == count)] = reference.with_tenor(code, int(count))


def _check_unknown(leg: LegColumns, index: Index, rows: Mask, is_unstated: Mask) -> None:
    """Refuse or flag the legs on a non-standard index, by what its name suggests.

    `is_unstated` marks the legs that do not say whether they are compounded.
    """
    kind = guess_rate_kind(index.name)
    remedy = "use a standard index's name, or say which it is with `compounded`: yes or no"
    if kind in _UNSUPPORTED:
        leg.refuse(rows & is_unstated, "index", _UNSUPPORTED[kind], is_feature=True)
    elif kind == RateKind.OVERNIGHT:
        leg.refuse(rows & is_unstated, "index", f"is not a standard index, and looks like an overnight rate; {remedy}")
    elif kind == RateKind.TERM_OR_OVERNIGHT:
        leg.doubt(rows & is_unstated, "index", f"is taken for a term rate, but may be an overnight one; {remedy}")
    if not index.projection:
        message = "is neither a standard index nor under market.indices; check its spelling, or give its `day_count`"
        leg.doubt(rows & ~leg.filled("day_count"), "index", message)


def _check_periods(leg: LegColumns, is_term_rate: Mask, period: Floats, tenor: Floats) -> None:
    """Refuse or flag the periods that do not fit a term rate's tenor, as the rate is fixed once for a whole period."""
    is_long = is_term_rate & (period > _LONGEST_TERM)
    message = (
        "a period of over a year on a term index, as in a zero-coupon swap, needs a fixing for each of the index's "
        "tenors, which is not supported"
    )
    leg.refuse(is_long & ~np.isnan(tenor), "frequency", message, is_feature=True)
    message = "fixes once for a period of over a year; for a rate that is compounded meanwhile, set `compounded`"
    leg.doubt(is_long, "frequency", message)
    differs = is_term_rate & ((period > _SAME_TENOR * tenor) | (tenor > _SAME_TENOR * period))
    message = "has another tenor than the leg's periods; it is fixed once a period, and projected over that period"
    leg.doubt(differs & ~is_long, "index", message)


def _require_curves(leg: LegColumns, unprojected: Mask, currency: Integers) -> None:
    """Reject the legs that have no projection curve, in a currency that has some.

    There the discount curve is more likely an oversight than a choice.
    """
    market = leg.columns.reference.market
    for row, name in enumerate(market.currencies):
        if declared := [index for index, projection in market.projections.items() if projection.currency == name]:
            message = (
                f"must be one of the {name} indices under market.indices ({', '.join(declared)}), or be added there"
            )
            leg.reject(unprojected & (currency == row), "index", message)
