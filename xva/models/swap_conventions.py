"""The terms on which par swaps are usually quoted, by currency and index."""

from dataclasses import dataclass, replace

from ..dates import conventions


@dataclass(frozen=True)
class SwapConventions:
    """The terms of a quoted swap. Only the fixed leg has a day count: a floating coupon is worth the same in any."""

    calendar: str = "none"
    spot_lag: int = 0
    business_rule: str = "modified_following"
    fixed_months: int = 12
    fixed_day_count: str = "ACT/365F"
    float_months: int | None = None  # None is an overnight rate, paid with the fixed leg
    deposit_day_count: str | None = None  # of a quote that is no longer than one floating period


_OVERNIGHT_SWAPS = {
    currency: SwapConventions(calendar, spot_lag, fixed_day_count=day_count)
    for currency, calendar, spot_lag, day_count in [
        ("EUR", "TARGET", 2, "ACT/360"),
        ("USD", "US-SOFR", 2, "ACT/360"),
        ("GBP", "UK", 0, "ACT/365F"),
        ("CHF", "CH", 2, "ACT/360"),
        ("JPY", "JP", 2, "ACT/365F"),
        ("CAD", "CA", 1, "ACT/365F"),
        ("AUD", "AU", 1, "ACT/365F"),
        ("NZD", "NZ", 2, "ACT/365F"),
        ("SEK", "SE", 2, "ACT/360"),
        ("DKK", "DK", 2, "ACT/360"),
    ]
}
_TERM_SWAPS = {
    currency: SwapConventions(calendar, lag, fixed_months=months, fixed_day_count=fixed, deposit_day_count=deposit)
    for currency, calendar, lag, months, fixed, deposit in [
        ("EUR", "TARGET", 2, 12, "30/360", "ACT/360"),
        ("USD", "US+UK", 2, 6, "30/360", "ACT/360"),
        ("GBP", "UK", 0, 6, "ACT/365F", "ACT/365F"),
        ("CHF", "CH", 2, 12, "30/360", "ACT/360"),
        ("JPY", "JP", 2, 6, "ACT/365F", "ACT/365F"),
        ("CAD", "CA", 0, 6, "ACT/365F", "ACT/365F"),
        ("AUD", "AU", 1, 6, "ACT/365F", "ACT/365F"),
        ("NZD", "NZ", 2, 6, "ACT/365F", "ACT/365F"),
        ("PLN", "PL", 2, 12, "ACT/ACT", "ACT/365F"),
        ("CZK", "CZ", 2, 12, "ACT/360", "ACT/360"),
        ("ZAR", "ZA", 0, 3, "ACT/365F", "ACT/365F"),
    ]
}


def usual_conventions(currency: str, index: str | None = None) -> SwapConventions:
    """Return the conventions of the swaps on a standard index or, with no index, of the currency's overnight swaps.

    An index or a currency that is not known gets the defaults of `SwapConventions`.
    """
    import QuantLib as ql

    standard = conventions.index_conventions(index) if index else None
    if index is None or (standard and standard.overnight):
        return _OVERNIGHT_SWAPS.get(currency, SwapConventions())
    if standard is None or standard.tenor.units() == ql.Weeks:
        return SwapConventions()
    months = standard.tenor.length() * (12 if standard.tenor.units() == ql.Years else 1)
    usual = replace(_TERM_SWAPS.get(currency, SwapConventions()), float_months=months)
    return replace(usual, deposit_day_count="ACT/360") if standard.name.startswith("JPY-LIBOR") else usual
