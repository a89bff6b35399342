"""Step curves that reprice par swap rates and CDS spreads. QuantLib is imported only when a curve is fitted."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any

import numpy as np

from ..dates import conventions
from ..dates.clock import DAYS_A_YEAR
from ..errors import ModelError
from .curves import Curve, StepCurve
from .swap_conventions import SwapConventions

LONGEST_CDS_YEARS = 50
_HIGHEST_HAZARD = 20.0
_ACCURACY = 1e-12
_SETTINGS = {
    "includeReferenceDateEvents": False,
    "includeTodaysCashFlows": None,
    "enforcesTodaysHistoricFixings": False,
}
_SETTINGS_LOCK = threading.Lock()


@dataclass(frozen=True)
class Quote:
    """A quoted rate for a tenor in months or in days. Messages call it by its `pillar`."""

    pillar: str
    months: int
    days: int
    rate: float

    @property
    def years(self) -> float:
        return self.months / 12 + self.days / DAYS_A_YEAR


def curve_from_swaps(
    as_of: date, quotes: Sequence[Quote], terms: SwapConventions, discount: Curve | None = None
) -> StepCurve:
    """Return the forward rates that make each quoted swap worth 0.

    Without `discount`, the curve discounts its own swaps.
    """
    import QuantLib as ql

    quotes = sorted(quotes, key=lambda quote: quote.years)
    calendar = conventions.calendar(terms.calendar)
    rule = conventions.business_rule(terms.business_rule)
    float_months = terms.float_months or terms.fixed_months
    # With no fixing lag, a coupon is the curve's growth over its own period: a term rate and a compounded one alike.
    tenor = ql.Period(float_months, ql.Months)
    index = ql.IborIndex("quotes", tenor, 0, ql.Currency(), calendar, rule, False, ql.Actual365Fixed())
    discounting = _handle(as_of, discount, quotes[-1].years) if discount else ql.YieldTermStructureHandle()

    def helper(quote: Quote) -> Any:
        deposit = terms.deposit_day_count if quote.years <= float_months / 12 else None
        frequency = 12 // (float_months if deposit else terms.fixed_months)
        day_counter = conventions.day_counter(deposit or terms.fixed_day_count)
        no_spread = ql.QuoteHandle()
        no_delay = ql.Period(0, ql.Days)
        return ql.SwapRateHelper(
            quote.rate,
            _period(quote),
            calendar,
            frequency,
            rule,
            day_counter,
            index,
            no_spread,
            no_delay,
            discounting,
            terms.spot_lag,
        )

    def fit(count: int) -> Any:
        return ql.PiecewiseLogLinearDiscount(today, helpers[:count], ql.Actual365Fixed()).nodes()

    with _valued_on(as_of) as today:
        helpers = _helpers(quotes, helper)
        nodes = _fit_or_blame(fit, quotes, lambda _: "no forward rate between -100% and 100% fits it; check the quotes")
    times, discounts = _times_and_values(nodes)
    return StepCurve.from_zero_rates(times, -np.log(discounts) / times)


class CdsFitter:
    """A fitter of hazard rates to the par spreads of standard CDS. Its names share one currency's discount curve."""

    def __init__(self, as_of: date, discount: Curve) -> None:
        self._as_of = as_of
        # On the eve of a coupon, a contract that starts today would pay that coupon in full with no rebate.
        self._start_lag = int(_is_cds_coupon_day(as_of + timedelta(1)))
        self._discounting = _handle(as_of, discount, LONGEST_CDS_YEARS)

    def curve(self, quotes: Sequence[Quote], recovery: float) -> StepCurve:
        """Return the hazard rates that make each quoted CDS worth 0."""
        import QuantLib as ql

        quotes = sorted(quotes, key=lambda quote: quote.years)
        day_counter = ql.Actual365Fixed()

        def helper(quote: Quote) -> Any:
            # A contract with a single period lacks the premium's extra last day, which the rebate of one day offsets.
            is_single = quote.months == 6 and self._start_lag and self._as_of.month in (3, 9) and self._as_of.day == 19
            return ql.SpreadCdsHelper(
                quote.rate,
                _period(quote),
                self._start_lag,
                ql.WeekendsOnly(),
                ql.Quarterly,
                ql.Following,
                ql.DateGeneration.CDS2015,
                ql.Actual360(),
                recovery,
                self._discounting,
                True,  # the accrued premium is paid
                True,  # at the time of default
                ql.Date(),  # no given start date
                ql.Actual360(True),  # the last period counts its last day
                not is_single,  # whether the accrual is rebated
            )

        def fit(count: int) -> Any:
            search = ql.IterativeBootstrap(_ACCURACY, 0.0, _HIGHEST_HAZARD)
            return ql.PiecewiseFlatHazardRate(today, helpers[:count], day_counter, search).nodes()

        def cause(position: int) -> str:
            if not position or quotes[position].rate > quotes[position - 1].rate:
                return f"too high: no hazard rate up to {_HIGHEST_HAZARD:g} fits it; check the quotes and the recovery"
            before = quotes[position - 1]
            return (
                f"so far below the {before.rate * 1e4:g}bp of {before.pillar} that it implies a negative hazard rate "
                "between them; check both quotes"
            )

        with _valued_on(self._as_of) as today:
            helpers = _helpers(quotes, helper)
            return StepCurve(*_times_and_values(_fit_or_blame(fit, quotes, cause)))


def _is_cds_coupon_day(day: date) -> bool:
    """Return whether this is the 20th of a quarter's last month or, if that is a weekend, the Monday after."""
    twentieth = day.replace(day=20)
    return day.month % 3 == 0 and day == twentieth + timedelta({5: 2, 6: 1}.get(twentieth.weekday(), 0))


@contextmanager
def _valued_on(as_of: date) -> Iterator[Any]:
    """Set QuantLib's evaluation date for the block, and yield that date.

    QuantLib's settings are global, so threads take turns, and the calling program's are put back as they were.
    """
    import QuantLib as ql

    settings = ql.Settings.instance()
    with _SETTINGS_LOCK:
        date_before = settings.evaluationDate
        was_set = _unset_evaluation_date()
        before = {name: getattr(settings, name) for name in _SETTINGS}
        try:
            settings.evaluationDate = _date(as_of)
            for name, value in _SETTINGS.items():
                setattr(settings, name, value)
            yield _date(as_of)
            if settings.evaluationDate != _date(as_of):
                raise ModelError("another thread set QuantLib's evaluation date during the fit; run the job again")
        finally:
            for name, value in before.items():
                setattr(settings, name, value)
            settings.evaluationDate = date_before
            if not was_set:
                settings.resetEvaluationDate()


def _unset_evaluation_date() -> bool:
    """Unset QuantLib's evaluation date, and return whether it was set.

    An unset date reads as today's, so only a curve that observes it can tell.
    """
    import QuantLib as ql

    changes = []
    observer = ql.Observer(lambda: changes.append(True))
    curve = ql.FlatForward(0, ql.NullCalendar(), 0.0, ql.Actual365Fixed())
    curve.discount(0.0)
    observer.registerWith(curve)
    ql.Settings.instance().resetEvaluationDate()
    return bool(changes)


def _helpers(quotes: Sequence[Quote], build: Callable[[Quote], Any]) -> list[Any]:
    """Return QuantLib's bootstrap helper for each quote. Two quotes that end on one date are refused."""
    helpers: list[Any] = []
    for position, quote in enumerate(quotes):
        try:
            helpers.append(build(quote))
        except RuntimeError as error:
            raise ModelError(f"pillar {quote.pillar} has no valid schedule: {error}", (quote.pillar,)) from None
        if position and helpers[-1].pillarDate() <= helpers[-2].pillarDate():
            both = f"{quotes[position - 1].pillar} and {quote.pillar}"
            raise ModelError(f"pillars {both} end at the same time; remove one", (quote.pillar,))
    return helpers


def _fit_or_blame(fit: Callable[[int], Any], quotes: Sequence[Quote], cause: Callable[[int], str]) -> Any:
    """Return the nodes that `fit` gives for all the quotes, or raise an error that names the first it cannot add.

    `fit` takes the number of leading quotes to use, and `cause` explains a failure at a quote's position.
    """

    def attempt(count: int) -> Any:
        try:
            return fit(count)
        except RuntimeError:
            return None

    if nodes := attempt(len(quotes)):
        return nodes
    position = next(k for k in range(len(quotes)) if not attempt(k + 1))
    quote = quotes[position]
    raise ModelError(f"pillar {quote.pillar}, at {quote.rate * 1e4:g}bp: {cause(position)}", (quote.pillar,))


def _times_and_values(nodes: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the times, in years, and the values of a QuantLib curve's nodes after today's."""
    (today, _), *later = nodes
    return np.array([day - today for day, _ in later]) / DAYS_A_YEAR, np.array([value for _, value in later])


def _handle(as_of: date, curve: Curve, years: float) -> Any:
    """Return a curve as a QuantLib discount curve. A node on every day makes it exact, whatever its form."""
    import QuantLib as ql

    first = _date(as_of).serialNumber()
    days = np.arange(min(int((years + 1) * 366), ql.Date.maxDate().serialNumber() - first))
    discounts = np.exp(-curve.integral(days / DAYS_A_YEAR))
    discounts[0] = 1.0
    dates = [ql.Date(first + day) for day in days.tolist()]
    return ql.YieldTermStructureHandle(ql.DiscountCurve(dates, discounts.tolist(), ql.Actual365Fixed()))


def _period(quote: Quote) -> Any:
    import QuantLib as ql

    if quote.months:
        return ql.Period(quote.months, ql.Months)
    return ql.Period(quote.days, ql.Days) if quote.days % 7 else ql.Period(quote.days // 7, ql.Weeks)


def _date(day: date) -> Any:
    import QuantLib as ql

    return ql.Date(day.day, day.month, day.year)
