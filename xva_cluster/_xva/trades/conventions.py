"""Calendars, day counts, business-day rules and indices by name, as QuantLib objects.

Case, spaces and punctuation in a name do not matter. QuantLib is imported on first use, as a plain book never needs it.
"""

import difflib
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, lru_cache, reduce
from typing import Any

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
DAY_COUNTS = {
    "Actual365Fixed": "ACT/365F|ACT/365|A365|A365F|ACT/365 Fixed|Actual/365|Actual/365F|Actual/365 (Fixed)",
    "Actual360": "ACT/360|A360|Actual/360",
    "Thirty360.BondBasis": "30/360|30/360 (Bond Basis)|Bond Basis|360/360",
    "Thirty360.USA": "30U/360|T360|30/360 US|30US/360",
    "Thirty360.European": "30E/360|30E/360 (Eurobond Basis)|Eurobond Basis|30/360 AIBD (Euro)|30E/360 ICMA",
    "Thirty360.German": "30E/360 ISDA|30/360 German",
    "ActualActual.ISDA": "ACT/ACT|ACT/ACT ISDA|Actual/Actual|Actual/Actual (ISDA)",
    "Actual365Fixed.NoLeap": "NL/365|ACT/365 (NL)|Actual/365 (No Leap)",
}
RULES = {
    "Unadjusted": "unadjusted|U|none|INDIFF",
    "Following": "following|F",
    "ModifiedFollowing": "modified_following|MF|modified F|mod following|mod follow",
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
    name: str  # the standard spelling: EUR-EURIBOR-6M, USD-SOFR
    currency: str
    tenor: Any  # a Period
    overnight: bool
    calendar: Any  # of fixings
    day_counter: Any
    fixing_days: int
    index: Any  # the QuantLib index itself, with no curve


def calendar(name: str) -> Any:
    """`TARGET+UK` or `TARGET,UK` is closed whenever either is."""
    import QuantLib as ql

    return reduce(ql.JointCalendar, calendar_parts(name))


def calendar_parts(name: str) -> list[Any]:
    joined = re.sub(r"^\s*JoinHolidays\((.*)\)\s*$", r"\1", name)
    return list(map(_build, sorted({meaning(part, _CALENDARS, "calendar") for part in re.split(r"[,+;&]", joined)})))


def day_counter(name: str) -> Any:
    return _build(meaning(name, DAY_COUNTS, "day count"))


def business_rule(name: str) -> int:
    import QuantLib as ql

    return getattr(ql, meaning(name, RULES, "business-day rule"))


@lru_cache(maxsize=1024)
def index_conventions(name: str) -> IndexConventions | None:
    """None unless the index is a standard one. A term index ends in its tenor, and LIBOR starts with its currency."""
    import QuantLib as ql

    tenor = re.fullmatch(r"(.*?)([1-9]|1[0-2])([wmy])", key := _key(name))
    family = tenor[1] if tenor else key.removesuffix("1d")
    for (currency, kind), spellings in (_TERM_INDICES if tenor else _OVERNIGHT_INDICES).items():
        prefixes = [currency] if spellings == "LIBOR" else [currency, ""]
        if family in {_key(prefix + spelling) for prefix in prefixes for spelling in spellings.split("|")}:
            parts = [currency, spellings.split("|")[0]]
            if tenor:
                parts.append(f"{12 * int(tenor[2])}M" if tenor[3] == "y" else tenor[2] + tenor[3].upper())
            index = getattr(ql, kind)(*map(ql.Period, parts[2:]))
            terms = (index.tenor(), not tenor, index.fixingCalendar(), index.dayCounter(), index.fixingDays())
            return IndexConventions("-".join(parts), currency, *terms, index)
    return None


def index_key(name: str) -> str:
    """The same for all spellings of one index."""
    standard = index_conventions(name)
    return _key(standard.name if standard else name)


def meaning(name: str, table: Mapping[str, str], what: str) -> str:
    """The key of `table` that `name` spells."""
    known = _spellings(tuple(table.items()))
    if _key(name) in known:
        return known[_key(name)][0]
    if close := [known[key][1] for key in difflib.get_close_matches(_key(name), known, n=3)]:
        raise ValueError(f"unknown {what}; the nearest known are {', '.join(close)}")
    raise ValueError(f"unknown {what}; use one of {', '.join(text.split('|')[0] for text in table.values())}")


def _key(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


@cache
def _spellings(table: tuple[tuple[str, str], ...]) -> dict[str, tuple[str, str]]:
    return {_key(spelling): (meant, spelling) for meant, text in table for spelling in text.split("|")}


def _build(name: str) -> Any:
    import QuantLib as ql

    kind, *variant = name.split(".")
    return getattr(ql, kind)(*(getattr(getattr(ql, kind), part) for part in variant))
