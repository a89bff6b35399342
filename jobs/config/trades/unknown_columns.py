"""Judges the trade file's columns that are none of ours, by their headers and by their cells."""

import difflib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import date
from enum import Enum, auto

import numpy as np
import polars as pl

from xva_cluster._xva.arrays import Mask
from xva_cluster._xva.dates import conventions
from xva_cluster._xva.dates.index_names import names_a_rate

from ...inputs import scalars
from ...inputs.grid import matches
from ...inputs.headers import REFERENCE_NPV, header_key, split_unit
from ...inputs.scalars import PLACEHOLDER
from ...inputs.table import Table
from ..schema.job import Job
from .cells import ZERO
from .words import ENDED, STATUS, TERM_COLUMNS, VALUES, word_key

_MOST_WORDS = 200  # of a column's different cells, those that are looked at


def _ignoring_case(pattern: str) -> re.Pattern[str]:
    return re.compile(pattern, re.IGNORECASE)


# These match the headers of features that we do not support, and of terms that may bear on a trade's value.
_FEATURE = _ignoring_case(
    r"barrier|knock|lock.?out|look.?back|obs\w*.?shift|cut.?off.?days|rate.?cut.?off|gearing|in.?arrears|averaging"
    r"|resett(?:able|ing)|(?:fx|notional|mtm).?reset|callable|cancell?able|step.?up"
)
_ECONOMIC = _ignoring_case(
    r"rate|spread|margin|notional|amorti|strike|cap\b|floor|day.?count|calendar|convention|index|(?:\b|pay|payment|fix|fixing|spot)lag\b|stub|fixing"
    r"|freq|tenor|expiry|call|break|fee|upfront|premium|netting|csa|collateral|type|product"
    r"|exercise|style|arrears|averag|compound|reset|roll|cut.?off|holiday|\bhols?\b|delay|\bshift"
)
_AGREEMENT = _ignoring_case(r"agreement|\bisda\b|master|\bgmra\b|\bdrv\b|\bfbf\b|\bmna\b|\bcsa\b|rahmenvertrag")
_VALUE = _ignoring_case(r"^(?:\w+[ _])?(?:mtm|npv|pv|mv|market.?value|fair.?value|mark.to.market)\b")
# Whatever their cells look like, these say nothing of what a trade pays.
_HARMLESS = _ignoring_case(
    r"^(?:(?:trade|deal|booking|entry|input|report|valuation|as.?of|cob|run|business).?date|book|desk|trader|sales\w*"
    r"|portfolio|folder|strategy|comments?|notes?|remarks?|description|location|branch|office|country|region|city"
    r"|domicile|sector|industry|rating|version|confirmed|matched|verified|reported|source|system|user|lei|uti|usi"
    r"|(?:\w+.)?(?:delta|gamma|vega|theta|dv01|pv01|bpv|pd|lgd|accrued)|next.?(?:coupon|payment|review)(?:.?date)?"
    r"|(?:last.?)?(?:modified|updated|created).*)$"
)
_YES = r"(?i:y|yes|true|t|x|ja|j|oui|si|sí|wahr|vrai)"
_NO = r"(?i:n|no|false|f|nein|non|falsch|faux)"
_LEGS = {"fixed_": r"\bfix|\bfxd|fest", "float_": r"float|\bflt|\bvar", "receive_": r"\brec|\brcv", "pay_": r"\bpay\b"}


class Content(Enum):
    """This says what a column's cells hold. Each value is the wording that a message uses."""

    STATUS = "statuses, some of ended trades"
    PRODUCT = "products"
    DIRECTION = "directions"
    POSITION = "buys and sells"
    OPTION_TYPE = "calls and puts"
    DAY_COUNT = "day counts"
    BUSINESS_RULE = "business-day rules"
    INDEX = "indices"
    CALENDAR = "calendars"
    FREQUENCY = "tenors or frequencies"
    RATE = "rates or spreads"
    FUTURE_DATE = "future dates"
    YES_OR_NO = "yes and no"
    AGREEMENT = "agreements that would change the netting"


class Verdict(Enum):
    """This says what is done with an unknown column."""

    HARMLESS = auto()
    DOUBTFUL = auto()  # passed over, with a flag
    FEATURE = auto()  # the trades that fill it are unsupported
    TERM = auto()  # needs a mapping, or an explicit ignore


@dataclass(frozen=True)
class Judgement:
    """This is the verdict on one unknown column, with its cause in words for the user."""

    header: str
    verdict: Verdict
    cause: str = ""
    guess: str | None = None  # the column of ours that it may be


def judge_columns(table: Table, job: Job) -> list[Judgement]:
    """Judge the columns that the job does not ignore. No two get the same guess."""
    ignored = {header_key(header) for header in job.input.ignore_columns}
    absent = [column for column in (*TERM_COLUMNS, STATUS) if column not in table.columns]
    judgements = []
    for header, cells in table.unknown.items():
        if header_key(header) not in ignored:
            judgement = _judge(table, job, header, cells, absent)
            absent = [column for column in absent if column != judgement.guess]
            judgements.append(judgement)
    return judgements


def has_feature(header: str, cells: pl.Series) -> Mask:
    """Return the rows that use a feature: those whose cell is not empty, no, or neutral (0, or a gearing of 1)."""
    neutral = r"1(?:[.,]0*)?|100 ?%" if "gearing" in header.lower() else ZERO
    return cells.is_not_null().to_numpy() & ~matches(cells, f"{PLACEHOLDER}|{_NO}|{neutral}")


def looks_like_values(header: str, cells: pl.Series) -> bool:
    """Return whether a column could be the job's `input.reference_npv`."""
    return bool(_VALUE.search(header) and cells.str.contains("[1-9]").any()) and header_key(header) != REFERENCE_NPV


def _judge(table: Table, job: Job, header: str, cells: pl.Series, absent: list[str]) -> Judgement:
    """Judge one unknown column. Its guess is one of the `absent` columns, which the table does not have yet."""
    words = cells.unique(maintain_order=True).drop_nulls().head(_MOST_WORDS)
    words = words.filter(~matches(words, f"{PLACEHOLDER}|{ZERO}"))
    name, unit = split_unit(header)
    name = name.replace("_", " ")
    if words.is_empty():
        return Judgement(header, Verdict.HARMLESS)
    if _FEATURE.search(name) or (_VALUE.search(name) and matches(words, f"{_YES}|{_NO}").all()):
        return Judgement(header, Verdict.FEATURE)
    close = difflib.get_close_matches(name.casefold().replace(" ", "_"), absent, n=1, cutoff=0.8)
    is_named_as_term = bool(close or _ECONOMIC.search(name))
    if not is_named_as_term and (_HARMLESS.match(name) or _VALUE.search(name)):
        return Judgement(header, Verdict.HARMLESS)
    content = Content.RATE if unit.shift > 0 else _content_of(words, table, job)
    if not content and (_AGREEMENT.search(name) or _names_agreements(words, job)) and _splits_sets(table, cells):
        content = Content.AGREEMENT
    if content or is_named_as_term:
        is_in_basis_points = unit.shift == 4 or matches(words, f".*{scalars.BASIS_POINTS}").all()
        guesses = [*close, *_guesses(content, name, is_in_basis_points)]
        cause = (
            f"it holds {content.value}, such as {words[0][:40]!r}"
            if content
            else "its name suggests a term of the trades"
        )
        return Judgement(header, Verdict.TERM, cause, next((guess for guess in guesses if guess in absent), None))
    if matches(words, r"-?0[.,]0[0-9]+").all():
        return Judgement(header, Verdict.DOUBTFUL, f"it may hold rates or spreads, such as {words[0][:40]!r}")
    return Judgement(header, Verdict.HARMLESS)


def _content_of(words: pl.Series, table: Table, job: Job) -> Content | None:
    """Return what a column holds, judged by a sample of its different cells, or None if it is nothing that we know."""
    keys = [word_key(word) for word in words]
    if any(VALUES[STATUS].get(key) == ENDED for key in keys):
        return Content.STATUS
    if matches(words, f"{_YES}|{_NO}").all():
        return Content.YES_OR_NO if matches(words, _YES).any() else None
    products = {VALUES["product"].get(key) for key in keys}
    if "product" not in table.columns and products - {None, "swap"}:
        return Content.PRODUCT
    # One letter alone, such as a rating of A or B, says too little.
    is_telling = len(keys) > 1 or len(keys[0]) > 1
    for content in (Content.DIRECTION, Content.POSITION, Content.OPTION_TYPE):
        if is_telling and all(key in VALUES[content.name.lower()] for key in keys):
            return content
    if _mostly(words, _is_day_count):
        return Content.DAY_COUNT
    if is_telling and _mostly(words, lambda word: conventions.is_spelling(word, conventions.RULES)):
        return Content.BUSINESS_RULE
    if _mostly(words, lambda word: names_a_rate(word) or word in job.market.indices):
        return Content.INDEX
    if _mostly(words, conventions.is_calendar) and any(map(_is_only_a_calendar, words)):
        return Content.CALENDAR
    is_period = matches(words.str.to_lowercase(), scalars.PERIOD) | [key in VALUES["frequency"] for key in keys]
    if is_telling and is_period.all():
        return Content.FREQUENCY
    if matches(words, rf"[-+(]?[0-9.,]+ ?(?:{scalars.PERCENT}|{scalars.BASIS_POINTS})\)?").mean() > 0.5:
        return Content.RATE
    today = job.as_of or date.max
    return Content.FUTURE_DATE if any(day > today for day in dates_in(words, table)) else None


def dates_in(words: pl.Series, table: Table) -> Iterator[date]:
    """Yield the date in each cell that has one, taking the last if the cell is a list."""
    for word in words:
        text = re.sub(scalars.TIME_OF_DAY, "", re.split("[;|]", word)[-1].strip().lower())
        for order in (table.notation.date_order or "dmy", "mdy"):
            try:
                parsed = scalars.parse_date_or_tenor(text, order)
            except ValueError:
                continue
            if isinstance(parsed, date):
                yield parsed
            break


def _mostly(words: pl.Series, holds: Callable[[str], bool]) -> bool:
    return 2 * sum(map(holds, words)) > len(words)


def _is_day_count(word: str) -> bool:
    return conventions.is_spelling(word, conventions.DAY_COUNTS) or bool(re.match("(?i)act(?:ual)?/|bus/252", word))


def _is_only_a_calendar(word: str) -> bool:
    """Return whether a word can only name a calendar.

    Calendars also go by the names of currencies, countries and cities, which other columns hold as well.
    """
    return bool(re.search(r"[+&,;]|^(?:[A-Z]{4}|TGT|T2|[A-Z]{2}B)$|^US-|(?i:target|weekend)", word))


def _names_agreements(words: pl.Series, job: Job) -> bool:
    return _mostly(words, lambda word: bool(_AGREEMENT.search(word.replace("_", " "))) or word in job.netting_sets)


def _splits_sets(table: Table, cells: pl.Series) -> bool:
    """Return whether trades that would be netted are under different agreements, or under none."""
    owners = [table.text("counterparty"), table.text("netting_set")]
    is_none = pl.Series("is_none", matches(cells, f"{PLACEHOLDER}|{_NO}|(?i:no .*)"))
    sets = pl.DataFrame([*owners, cells.alias("agreement"), is_none]).group_by("counterparty", "netting_set")
    splits = (pl.col("agreement").n_unique() > 1) | (pl.col("is_none").sum() > 1)
    return bool(sets.agg(splits=splits)["splits"].any())


def _guesses(content: Content | None, name: str, is_in_basis_points: bool | np.bool_) -> list[str]:
    """List the columns that one with this content may be, the likeliest first."""
    terms = {
        Content.DAY_COUNT: ["fixed_day_count", "float_day_count"],
        Content.FREQUENCY: ["fixed_frequency", "float_frequency"],
        Content.RATE: ["spread"] if is_in_basis_points else ["fixed_rate", "spread"],
        Content.AGREEMENT: ["netting_set"],
        Content.FUTURE_DATE: [],
    }
    if content is None:
        return []
    guesses = terms.get(content, [content.name.lower()])
    for prefix, pattern in _LEGS.items():
        if re.search(pattern, name, re.IGNORECASE):
            guesses = [prefix + re.sub("^(?:fixed|float)_", "", guess) for guess in guesses] + guesses
    return guesses
