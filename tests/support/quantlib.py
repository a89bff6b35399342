"""QuantLib's curves and legs, from the columns of a trade."""

from datetime import date, timedelta

import numpy as np
import QuantLib as ql

from xva_cluster._xva.dates import conventions

CALENDARS = ["TARGET", "US", "UK", "JP", "TARGET+UK", "weekends"]
RULES = ["F", "MF", "P", "MP", "U", "HMMF", "nearest"]
DAY_COUNTS = ["ACT/360", "ACT/365F", "30/360", "30U/360", "30E/360", "30E/360 ISDA", "ACT/ACT", "NL/365"]


def curve_of(curve, as_of):
    """Exact for a step curve whose pillars are whole days."""
    days = np.rint(365 * np.array([0, *curve.pillars, 100]))
    dates = [ql.Date.from_date(as_of) + int(day) for day in days]
    return ql.YieldTermStructureHandle(
        ql.DiscountCurve(dates, np.exp(-curve.integral(days / 365)), ql.Actual365Fixed())
    )


def random_terms(random, start):
    def pick(options):
        return options[random.integers(len(options))]

    def month_end(day, back):
        return date(day.year + day.month // 12, day.month % 12 + 1, 1) - timedelta(back)

    maturity = (ql.Date.from_date(start) + ql.Period(int(random.integers(14, 90)), ql.Months)).to_date()
    maturity += timedelta(pick([0, 0, 1, -1, int(random.integers(60))]))
    if random.random() < 0.4:
        start, maturity = (month_end(day, pick([1, 1, 2, 3])) for day in (start, maturity))
    terms = {"start": start, "maturity": maturity, "frequency": pick(["1M", "3M", "6M", "1Y", "4W"])}
    terms |= {"calendar": pick(CALENDARS), "business_rule": pick(RULES), "day_count": pick(DAY_COUNTS)}
    terms |= {"end_of_month": pick(["yes", "no"]), "stub": pick(["short_first", "short_last"])}
    optional = {
        "termination_rule": pick(RULES),
        "payment_rule": pick(RULES),
        "payment_calendar": pick(CALENDARS),
        "payment_lag": pick([1, 2, 5]),
        "first_date": start + timedelta(int(random.integers(10, 150))),
        "last_date": maturity - timedelta(int(random.integers(40, 150))),
    }
    if terms["end_of_month"] == "yes":
        # QuantLib 1.44 would move a written stub date to its month's end; we keep it.
        del optional["last_date" if terms["stub"] == "short_last" else "first_date"]
        optional |= {name: month_end(optional[name], 1) for name in ("first_date", "last_date") if name in optional}
    return terms | {name: value for name, value in optional.items() if random.random() < 0.3}


def schedule_of(terms):
    rule = terms.get("business_rule", "MF")
    return ql.Schedule(
        ql.Date.from_date(terms["start"]),
        ql.Date.from_date(terms["maturity"]),
        ql.Period(terms["frequency"]),
        conventions.calendar(terms.get("calendar", "none")),
        conventions.business_rule(rule),
        conventions.business_rule(terms.get("termination_rule", rule)),
        ql.DateGeneration.Backward if terms.get("stub") == "short_first" else ql.DateGeneration.Forward,
        terms.get("end_of_month") == "yes",
        *(ql.Date.from_date(terms[name]) if name in terms else ql.Date() for name in ("first_date", "last_date")),
    )


def fixed_leg(terms, rate):
    schedule, day_count, notionals, rule, payment = _leg_terms(terms, ql.Actual365Fixed())
    return ql.FixedRateLeg(schedule, day_count, notionals, [rate], rule, **payment)


def floating_leg(terms, index, spread=0.0):
    schedule, day_count, notionals, rule, payment = _leg_terms(terms, index.dayCounter())
    if isinstance(index, ql.OvernightIndex):
        return ql.OvernightLeg(notionals, schedule, index, day_count, rule, spreads=[spread], **payment)
    lags = [terms.get("fixing_lag", index.fixingDays())]
    return ql.IborLeg(notionals, schedule, index, day_count, rule, lags, spreads=[spread], **payment)


def _leg_terms(terms, usual_day_count):
    schedule = schedule_of(terms)
    day_count = conventions.day_counter(terms["day_count"]) if "day_count" in terms else usual_day_count
    if terms.get("day_count") == "30E/360 ISDA":
        day_count = ql.Thirty360(ql.Thirty360.German, schedule.dates()[-1])
    if "notionals" in terms:
        notionals = [float(amount) for amount in terms["notionals"].split(";")]
    else:
        notionals = np.linspace(terms["notional"], terms.get("final_notional", terms["notional"]), len(schedule) - 1)
    calendar = conventions.calendar(terms.get("payment_calendar", terms.get("calendar", "none")))
    rule = conventions.business_rule(terms.get("payment_rule", terms.get("business_rule", "MF")))
    payment = {"paymentCalendar": calendar, "paymentLag": terms.get("payment_lag", 0)}
    return schedule, day_count, list(notionals), rule, payment
