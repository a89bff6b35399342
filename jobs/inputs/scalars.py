"""Parses single dates, tenors and rates.

The patterns here are valid both for `re` and for polars, which applies them to columns.
"""

import math
import re
from datetime import date
from decimal import Decimal
from typing import NamedTuple

PLACEHOLDER = r"(?i:n/?a|n\.a\.?|null|\(null\)|<null>|nil|none|nat|\\N|[-\u2013\u2014]{1,3}|[€$£] ?-|- ?[€$£])"
MOST_YEARS = 100
LARGEST_BARE_RATE = 0.25
LARGEST_RATE = 10
MINUS_SIGNS = "[\u2212\u2010\u2011\u2012\u2013]"
EXPONENT = r"(?:[eE][+-]?[0-9]{1,3})?"
PLAIN_NUMBER = rf"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+){EXPONENT}"
PERCENT = r"%"
BASIS_POINTS = r"(?i:bps?)"
# By suffix of an amount, the power of ten.
MULTIPLES = {
    word: power
    for power, words in {3: "k thousand thousands", 6: "m mm mn mio mln million millions", 9: "b bn billion"}.items()
    for word in words.split()
}

# With a time zone only midnight is safe: 23:00Z is tomorrow in Frankfurt.
TIME_OF_DAY = (
    r"[t ](?:00:00(?::00(?:\.0+)?)? ?(?:z|utc|[+-][0-9]{2}:?(?:[0-9]{2})?)"
    r"|[0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)?(?: ?[ap]m)?)$"
)
_YEAR = r"([0-9]{4}|[0-9]{2})"
_DAY = r"([0-9]{1,2})(?:st|nd|rd|th)?"
_GAP = r"[-/., ]{0,2}"
# In English, French, German, Spanish, Italian, Dutch and Portuguese, whole and as spreadsheets shorten them.
_MONTH_NAMES = (
    "january jan janvier janv januar jän jänner enero ene gennaio gen januari janeiro",
    "february feb février févr fevr fév fev februar febrero febbraio februari fevereiro",
    "march mar mars märz mär mrz marzo maart mrt março",
    "april apr avril avr abril abr aprile",
    "may mai mayo maggio mag mei maio",
    "june jun juin juni junio giugno giu junho",
    "july jul juillet juil juli julio luglio lug julho",
    "august aug août aout agosto ago augustus",
    "september sep sept septembre septiembre settembre set setembro",
    "october oct octobre oktober okt octubre ottobre ott outubro out",
    "november nov novembre noviembre novembro",
    "december dec décembre déc dezember dez diciembre dic dicembre dezembro",
)
_MONTHS = {spelling: number for number, names in enumerate(_MONTH_NAMES, 1) for spelling in names.split()}
_MONTH = f"({'|'.join(_MONTHS)})"
_YEAR_FIRST = r"([0-9]{4})[-/.]([0-9]{1,2})[-/.]([0-9]{1,2})"
_YEAR_THEN_NAME = rf"([0-9]{{4}}){_GAP}{_MONTH}{_GAP}{_DAY}"
_DAY_THEN_NAME = rf"{_DAY}{_GAP}{_MONTH}{_GAP}{_YEAR}"
_NAME_THEN_DAY = rf"{_MONTH}{_GAP}{_DAY}[-/., ]{{1,2}}{_YEAR}"
COMPACT_DATE = r"((?:19|20|21)[0-9]{2})([0-9]{2})([0-9]{2})"
YEAR_LAST_DATE = rf"([0-9]{{1,2}})[-/.]([0-9]{{1,2}})[-/.]{_YEAR}"
# Each spelling, with the order of its groups.
_DATE_SPELLINGS = {
    _YEAR_FIRST: "ymd",
    COMPACT_DATE: "ymd",
    _YEAR_THEN_NAME: "ymd",
    _DAY_THEN_NAME: "dmy",
    _NAME_THEN_DAY: "mdy",
}
_ORDER_NAMES = {"ymd": "year, month, day", "dmy": "day, month, year", "mdy": "month, day, year"}


class Tenor(NamedTuple):
    months: int
    days: int


_TENOR_UNITS = {"y": Tenor(12, 0), "m": Tenor(1, 0), "w": Tenor(0, 7), "d": Tenor(0, 1)}
_TENOR_PART = r"([0-9]{1,5}(?:\.[0-9]{1,2})?) ?(y(?:ears?|rs?)?|m(?:onths?|ths?|os?)?|w(?:eeks?|ks?)?|d(?:ays?)?) ?"
TENOR = rf"[+-]?p?(?:{_TENOR_PART}){{1,4}}"
_FREQUENCIES = {
    "daily": Tenor(0, 1),
    "weekly": Tenor(0, 7),
    "monthly": Tenor(1, 0),
    "quarterly": Tenor(3, 0),
    "semi[-_ ]?annual(?:ly)?|half[-_ ]?yearly": Tenor(6, 0),
    "annual(?:ly)?|yearly": Tenor(12, 0),
}
PERIOD = "|".join([TENOR, *_FREQUENCIES])
DATE_OR_TENOR = "|".join([*_DATE_SPELLINGS, YEAR_LAST_DATE, PERIOD])

NOT_A_TIME = "not a date (2027-04-03), a tenor (6M) or a number of years (0.5)"
NOT_A_RATE = "not a rate such as 0.025, 2.5% or 25bp"
RATE_TOO_LARGE = f"is over the limit of {LARGEST_RATE:.0%}"
TOO_MANY_YEARS = f"over {MOST_YEARS} years; if it is a date, write or format it as one, such as 2027-04-03"


class AmbiguousDateError(ValueError):
    """The reading of a date depends on the order of its parts, which is not known."""


def parse_time(text: str) -> date | Tenor | float:
    """Parse a date in an unambiguous spelling, a tenor, or a number of years."""
    text = re.sub(TIME_OF_DAY, "", _tidy(text).lower())
    if re.fullmatch(PLAIN_NUMBER, text) and not re.fullmatch(COMPACT_DATE, text):
        if abs(float(text)) > MOST_YEARS:
            raise ValueError(TOO_MANY_YEARS)
        return float(text)
    return parse_date_or_tenor(text)


def parse_rate(text: str) -> float:
    """Parse a finite decimal, percentage or number of basis points, and return it as a decimal."""
    match = re.fullmatch(rf"({PLAIN_NUMBER}) ?(?:({PERCENT})|({BASIS_POINTS}))?", _tidy(text))
    if not match:
        raise ValueError(NOT_A_RATE + ("; use a decimal point and no commas" if "," in text else ""))
    digits, percent, basis_points = match.groups()
    exponent = 0
    if percent:
        exponent = -2
    elif basis_points:
        exponent = -4
    # Shifting the decimal digits makes 4.12% the very same float as 0.0412.
    value = float(Decimal(digits).scaleb(exponent))
    if not math.isfinite(value):
        raise ValueError("too large to be a rate")
    return value


def parse_date_or_tenor(text: str, date_order: str | None = None) -> date | Tenor:
    """Read lower-case text that has no time of day. `date_order` applies to dates such as 03/04/2027."""
    for spelling, order in _DATE_SPELLINGS.items():
        if match := re.fullmatch(spelling, text):
            return _date(match, order)
    if match := re.fullmatch(YEAR_LAST_DATE, text):
        return _date(match, date_order or _evident_order(match))
    if re.fullmatch(TENOR, text):
        return _tenor(text)
    for spelling, tenor in _FREQUENCIES.items():
        if re.fullmatch(spelling, text):
            return tenor
    raise ValueError(NOT_A_TIME)


def _tidy(text: str) -> str:
    return re.sub(MINUS_SIGNS, "-", " ".join(text.split()))


def _evident_order(match: re.Match[str]) -> str:
    """Return the order of day and month that a date such as 25/04/2027 shows by itself, or raise if it shows none."""
    first = int(match[1])
    second = int(match[2])
    if second > 12:
        return "mdy"
    if len(match[3]) == 2:
        raise AmbiguousDateError("the order of day, month and year is unclear; write dates as YYYY-MM-DD")
    if first > 12 or first == second:
        return "dmy"
    raise AmbiguousDateError("could be day first or month first; write dates as YYYY-MM-DD")


def _date(match: re.Match[str], order: str) -> date:
    parts = dict(zip(order, match.groups(), strict=True))
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        # Long swaps mature in the 2070s, and old ones started in the 1990s.
        if year >= 80:
            raise ValueError("the century is unclear; write all four digits of the year")
        year += 2000
    # Systems write 1899-12-30, 1900-01-01 and 9999-12-31 for "no date".
    if not 1950 <= year < 2200:
        raise ValueError("the year is not between 1950 and 2199")
    month = _MONTHS.get(parts["m"]) or int(parts["m"])
    day = int(parts["d"])
    try:
        return date(year, month, day)
    except ValueError:
        raise ValueError(f"no such date, read as {_ORDER_NAMES[order]}") from None


def _tenor(text: str) -> Tenor:
    parts = [(Decimal(count), _TENOR_UNITS[unit[0]]) for count, unit in re.findall(_TENOR_PART, text)]
    months = sum(count * unit.months for count, unit in parts)
    days = sum(count * unit.days for count, unit in parts)
    if len({unit for _, unit in parts}) < len(parts):
        raise ValueError("a tenor names each unit once, as in 1Y6M")
    if months % 1 or days % 1:
        raise ValueError("not a whole number of months or days; write years without a unit, such as 0.3")
    if int(months) / 12 + int(days) / 366 > MOST_YEARS:
        raise ValueError(f"a tenor of over {MOST_YEARS} years")
    sign = -1 if text.startswith("-") else 1
    return Tenor(sign * int(months), sign * int(days))
