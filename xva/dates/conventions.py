"""Calendars, day counts, business-day rules and indices by name, as QuantLib objects.

Case, spaces and punctuation in a name do not matter. QuantLib is imported on first use, as a plain book never needs it.
"""

import difflib
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, lru_cache, reduce
from typing import Any

from .index_names import family_and_tenor

# Each table maps a QuantLib name, `Class` or `Class.Variant`, to its spellings. The first is the usual one.
_CALENDARS = {
    "NullCalendar": "none|null|NullCalendar",
    "WeekendsOnly": "weekends|WeekendsOnly",
    "TARGET": "TARGET|TARGET2|T2|TGT|EUR|EUTA",
    "UnitedStates.Settlement": "US|USA|USD|US-SET|USNY|NYB|NYC|New York|United States|US settlement",
    "UnitedStates.FederalReserve": "US-FED|Federal Reserve",
    "UnitedStates.GovernmentBond": "US-GOV|USGS|US government bond market",
    "UnitedStates.SOFR": "US-SOFR|SOFR",
    "UnitedStates.NYSE": "US-NYSE|NYSE|XNYS|New York stock exchange",
    "UnitedStates.LiborImpact": "US with Libor impact",
    "UnitedKingdom.Settlement": "UK|GB|GBR|GBP|GBLO|LNB|LON|London|United Kingdom|UK settlement",
    "UnitedKingdom.Exchange": "XLON|London stock exchange",
    "Japan": "JP|JPN|JPY|JPTO|TKB|Tokyo|Japan",
    "Switzerland": "CH|CHE|CHF|CHZU|ZUB|Zurich|Switzerland",
    "Canada.Settlement": "CA|CAN|CAD|CATO|TRB|Toronto|Canada",
    "Australia": "AU|AUS|AUD|AUSY|SYB|Sydney|Australia",
    "NewZealand": "NZ|NZL|NZD|NZWE|New Zealand",
    "Sweden": "SE|SWE|SEK|SEST|Stockholm|Sweden",
    "Norway": "NO|NOR|NOK|NOOS|Oslo|Norway",
    "Denmark": "DK|DNK|DKK|DKCO|DEN|Copenhagen|Denmark",
    "Germany.Settlement": "DE|DEU|DEFR|Frankfurt|Germany",
    "France.Settlement": "FR|FRA|FRPA|Paris|France",
    "Italy.Settlement": "IT|ITA|ITMI|Milan|Italy",
    "Poland": "PL|POL|PLN|PLWA|Warsaw|Poland",
    "CzechRepublic": "CZ|CZE|CZK|CZPR|Prague|Czech Republic",
    "Hungary": "HU|HUN|HUF|HUBU|Budapest|Hungary",
    "Turkey": "TR|TUR|TRY|TRIS|Istanbul|Turkey",
    "SouthAfrica": "ZA|ZAF|ZAR|ZAJO|Johannesburg|South Africa",
    "HongKong": "HK|HKG|HKD|HKHK|Hong Kong",
    "Singapore": "SG|SGP|SGD|SGSI|Singapore",
    "China.IB": "CN|CHN|CNY|CNBE|Beijing|China",
    "SouthKorea.Settlement": "KR|KOR|KRW|KRSE|Seoul|South Korea",
    "India": "IN|IND|INR|INMU|Mumbai|India",
    "Brazil.Settlement": "BR|BRA|BRL|BRBD|Brazil",
    "Mexico": "MX|MEX|MXN|MXMC|Mexico",
}
_JOINS = r"[,+;&]"
DAY_COUNTS = {
    "Actual365Fixed": "ACT/365F|ACT/365|A365|A365F|AFI/365|ACT/365 Fixed|Actual/365|Actual/365F|Actual/365 (Fixed)",
    "Actual360": "ACT/360|A360|Actual/360|Money market|MM",
    "Thirty360.BondBasis": "30/360|30/360 (Bond Basis)|Bond Basis|360/360|30/360 ISDA|30A/360",
    "Thirty360.USA": "30U/360|T360|30/360 US|30US/360",
    "Thirty360.European": "30E/360|30E/360 (Eurobond Basis)|Eurobond Basis|30/360 AIBD (Euro)|30E/360 ICMA",
    "Thirty360.German": "30E/360 ISDA|30/360 German",
    "ActualActual.ISDA": "ACT/ACT|ACT/ACT ISDA|Actual/Actual|Actual/Actual (ISDA)",
    "Actual365Fixed.NoLeap": "NL/365|ACT/365 (NL)|Actual/365 (No Leap)",
}
RULES = {
    "Unadjusted": "unadjusted|U|none|INDIFF|unadj|no adjustment",
    "Following": "following|F|foll|follow",
    "ModifiedFollowing": "modified_following|MF|modified F|mod following|mod follow|mod foll|modified follow",
    "Preceding": "preceding|P",
    "ModifiedPreceding": "modified_preceding|MP|modified P|mod preceding",
    "HalfMonthModifiedFollowing": "half_month_modified_following|HMMF|HalfMonthMF",
    "Nearest": "nearest",
}
# (currency, QuantLib class): spellings of the family, which the currency may precede.
_OVERNIGHT_INDICES = {
    ("EUR", "Estr"): "ESTR|ESTER|STR",
    ("EUR", "Eonia"): "EONIA",
    ("USD", "Sofr"): "SOFR",
    ("USD", "FedFunds"): "FedFunds|EFFR",
    ("GBP", "Sonia"): "SONIA",
    ("CHF", "Saron"): "SARON",
    ("JPY", "Tonar"): "TONAR|TONA",
    ("CAD", "Corra"): "CORRA",
    ("AUD", "Aonia"): "AONIA",
    ("NZD", "Nzocr"): "OCR|NZOCR",
    ("SEK", "Swestr"): "SWESTR",
    ("DKK", "Destr"): "DESTR",
}
_TERM_INDICES = {
    ("EUR", "Euribor"): "EURIBOR",
    ("JPY", "Tibor"): "TIBOR",
    ("CAD", "Cdor"): "CDOR",
    ("AUD", "Bbsw"): "BBSW",
    ("NZD", "Bkbm"): "BKBM",
    ("PLN", "Wibor"): "WIBOR",
    ("CZK", "Pribor"): "PRIBOR",
    ("ZAR", "Jibar"): "JIBAR",
} | {(currency, f"{currency}Libor"): "LIBOR" for currency in ("USD", "GBP", "CHF", "JPY")}


@dataclass(frozen=True)
class IndexConventions:
    """The market conventions of a standard index, as QuantLib has them."""

    name: str  # the standard spelling: EUR-EURIBOR-6M, USD-SOFR
    currency: str
    tenor: Any  # a Period
    overnight: bool
    calendar: Any  # of fixings
    day_counter: Any
    fixing_days: int
    index: Any  # the QuantLib index itself, with no curve
    years: float  # the tenor's nominal length


def calendar(name: str) -> Any:
    """Return the QuantLib calendar of this name. `TARGET+UK` or `TARGET,UK` is closed whenever either is."""
    import QuantLib as ql

    return reduce(ql.JointCalendar, calendar_parts(name))


def calendar_parts(name: str) -> list[Any]:
    """Return each of the QuantLib calendars that a name joins."""
    joined = re.sub(r"^\s*JoinHolidays\((.*)\)\s*$", r"\1", name)
    return list(map(_build, sorted({meaning(part, _CALENDARS, "calendar") for part in re.split(_JOINS, joined)})))


def day_counter(name: str) -> Any:
    return _build(meaning(name, DAY_COUNTS, "day count"))


def business_rule(name: str) -> int:
    import QuantLib as ql

    return getattr(ql, meaning(name, RULES, "business-day rule"))


@lru_cache(maxsize=1024)
def index_conventions(name: str, is_literal: bool = False) -> IndexConventions | None:
    """Return the conventions of a standard index, or None for any other name.

    A term index needs its tenor, and LIBOR its currency. Release 0.1.0 knew only the `is_literal` spellings, in which
    nothing but case and punctuation vary.
    """
    key = _key(name)
    tenor = re.fullmatch(r"(.*?)((?:[1-9]|1[0-2])[wmy])", key)
    literal = _standard_index(tenor[1], tenor[2]) if tenor else _standard_index(key.removesuffix("1d"), "")
    return literal if literal or is_literal else _standard_index(*family_and_tenor(name))


def with_tenor(name: str, months: int) -> IndexConventions | None:
    """Return the standard term index of this tenor, if `name` is one that lacks only its tenor."""
    family, tenor = family_and_tenor(name)
    return None if tenor else _standard_index(family, f"{months}m")


def _standard_index(family: str, tenor: str) -> IndexConventions | None:
    """Return the term index of this family and tenor, or the overnight one if the tenor is empty, or None."""
    for (currency, kind), spellings in (_TERM_INDICES if tenor else _OVERNIGHT_INDICES).items():
        forms = ["{currency}{name}", "{name}{currency}"]
        if spellings != "LIBOR":  # which several currencies have
            forms.append("{name}")
        names = spellings.split("|")
        if family in {_key(form.format(currency=currency, name=name)) for form in forms for name in names}:
            return _build_index(currency, kind, names[0], tenor.upper())
    return None


def _build_index(currency: str, kind: str, family: str, tenor: str) -> IndexConventions:
    import QuantLib as ql

    tenor = f"{12 * int(tenor[:-1])}M" if tenor.endswith("Y") else tenor
    index = getattr(ql, kind)(ql.Period(tenor)) if tenor else getattr(ql, kind)()
    return IndexConventions(
        name="-".join(filter(None, (currency, family, tenor))),
        currency=currency,
        tenor=index.tenor(),
        overnight=not tenor,
        calendar=index.fixingCalendar(),
        day_counter=index.dayCounter(),
        fixing_days=index.fixingDays(),
        index=index,
        years=int(tenor[:-1]) / {"W": 52, "M": 12}[tenor[-1]] if tenor else 1 / 365,
    )


def index_key(name: str) -> str:
    """Return a key that is the same for all spellings of one index."""
    standard = index_conventions(name)
    return _key(standard.name if standard else name)


def meaning(name: str, table: Mapping[str, str], what: str) -> str:
    """Return the key of `table` that `name` spells. The error for an unknown name says that it is a `what`."""
    known = _spellings(tuple(table.items()))
    if _key(name) in known:
        return known[_key(name)][0]
    if close := [known[key][1] for key in difflib.get_close_matches(_key(name), known, n=3)]:
        raise ValueError(f"unknown {what}; the nearest known are {', '.join(close)}")
    raise ValueError(f"unknown {what}; use one of {', '.join(text.split('|')[0] for text in table.values())}")


def is_spelling(name: str, table: Mapping[str, str]) -> bool:
    return _key(name) in _spellings(tuple(table.items()))


def is_calendar(name: str) -> bool:
    return all(is_spelling(part, _CALENDARS) for part in re.split(_JOINS, name))


def _key(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


@cache
def _spellings(table: tuple[tuple[str, str], ...]) -> dict[str, tuple[str, str]]:
    """Map the key of each spelling in a table to its meaning and to the spelling as written."""
    return {_key(spelling): (meant, spelling) for meant, text in table for spelling in text.split("|")}


def _build(name: str) -> Any:
    """Build the QuantLib object that is named `Class` or `Class.Variant`."""
    import QuantLib as ql

    if name == "France.Settlement":
        return _paris()
    kind, *variant = name.split(".")
    return getattr(ql, kind)(*(getattr(getattr(ql, kind), part) for part in variant))


@cache
def _paris() -> Any:
    """Build the French calendar.

    QuantLib fixes Ascension and Whit Monday on 10 and 21 May, and opens on two days that French banks close. Amending
    its calendar would change it for the calling program too, so this one is built beside it.
    """
    import QuantLib as ql

    paris = ql.BespokeCalendar("Paris")
    for weekday in (ql.Saturday, ql.Sunday):
        paris.addWeekend(weekday)
    for holiday in ql.France(ql.France.Settlement).holidayList(ql.Date.minDate(), ql.Date.maxDate() - 1):
        if holiday.month() in (ql.March, ql.April):  # the only holiday in these months is Easter Monday
            for days_after_easter in (-2, 1, 39, 50):
                paris.addHoliday(holiday + (days_after_easter - 1))
        elif (holiday.dayOfMonth(), holiday.month()) not in ((10, ql.May), (21, ql.May)):
            paris.addHoliday(holiday)
    for year in range(ql.Date.minDate().year(), ql.Date.maxDate().year() + 1):
        paris.addHoliday(ql.Date(26, ql.December, year))
    return paris
