"""Finds the job's numbers that a pattern names, such as market.rates.*.curve."""

import difflib
import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from xva_cluster._jobs.spec.market_entry import CURVE, MarketEntry
from xva_cluster._jobs.spec.market_keys import (
    CORRELATIONS,
    FLAT_PILLAR,
    FUNDING,
    Key,
    entry_numbers,
    listed_pairs,
    matching,
    pair_key,
)
from xva_cluster._jobs.spec.market_schema import ENTRY_TYPES, LocalVolatilitySpec
from xva_cluster._jobs.spec.problems import suggestion
from xva_cluster._jobs.spec.schema import Job

# By section, the kind of each field that any of its models has.
KIND_WORDS = {
    section: {name: kind.word for entry in types for name, kind in entry.numbers.items()}
    for section, types in ENTRY_TYPES.items()
}
_FACTOR_START = re.compile(r"\.(?=(?:rates2?|fx|equity|credit)\.)")
_MOST_PAIRS = 100_000


@dataclass(frozen=True)
class Selection:
    values: dict[Key, float]
    section: str
    word: str = ""  # the field or kind that the pattern names
    lacking: dict[str, str] = field(default_factory=dict)  # names that fit the wildcard, and the part that they lack


class NoMatchError(ValueError):
    """The pattern is well formed, but this job has no such number."""


def select(job: Job, pattern: str) -> Selection:
    """The numbers that a pattern names, never none. A ValueError gives the nearest keys."""
    if pattern == CORRELATIONS or pattern.startswith(f"{CORRELATIONS}."):
        return _select_pairs(job, pattern[len(CORRELATIONS) + 1 :])
    if pattern in ("funding.*", *(f"funding.{word}" for word in FUNDING)):
        wanted = matching(pattern.removeprefix("funding."), FUNDING)
        if values := dict(entry_numbers("funding", "", job.funding, wanted)):
            return Selection(values, "funding")
        raise NoMatchError("the job does not set it; without a borrow_spread, FVA follows the bank's credit spread")
    for section, types in ENTRY_TYPES.items():
        # The last field's name ends the entry's, so that names and pillars may hold dots.
        if match := re.fullmatch(rf"(?s)market\.{section}\.(.+)\.({'|'.join(_words(types))})(?:\.(.+))?", pattern):
            return _select_entries(job, section, *match.groups())
    raise ValueError(f"not a key of the market or a funding spread; {_nearest(job, pattern)}")


def _words(types: Iterable[type[MarketEntry]]) -> list[str]:
    """Fields and kinds."""
    return sorted({word for entry in types for name, kind in entry.numbers.items() for word in (name, kind.word)})


def _select_entries(job: Job, section: str, name_pattern: str, word: str, pillar_pattern: str | None) -> Selection:
    entries: dict[str, MarketEntry] = getattr(job.market, section)
    if not (names := matching(name_pattern, entries)):
        raise NoMatchError(f"no name under market.{section} fits {name_pattern}; {suggestion(name_pattern, entries)}")
    values: dict[Key, float] = {}
    lacking = {}
    for name in names:
        own = dict(entry_numbers(section, name, entries[name], entries[name].fields_named(word)))
        if chosen := _at_pillars(own, entries[name], pillar_pattern):
            values |= chosen
        else:
            lacking[name] = f"pillar {pillar_pattern}" if own else word
    if not values:
        first, kind = entries[names[0]], KIND_WORDS[section].get(word, word)
        has = [key for key, _ in entry_numbers(section, names[0], first, first.numbers)]
        nearest = [key for key in has if first.numbers[key.field].word == kind] or has
        raise NoMatchError(f"{names[0]} has no {lacking[names[0]]}; it has {', '.join(map(str, nearest[:14]))}")
    if (section, word) == ("rates", CURVE.word):
        moved = {key.name for key in values}
        for name, spec in job.market.indices.items():
            if spec.currency in moved:
                values |= _at_pillars(dict(entry_numbers("indices", name, spec, spec.numbers)), spec, pillar_pattern)
    return Selection(values, section, word, lacking)


def _at_pillars(values: dict[Key, float], spec: MarketEntry, pattern: str | None) -> dict[Key, float]:
    """With no pattern, all of them."""
    if not pattern:
        return values
    return {
        key: value
        for key, value in values.items()
        if isinstance(getattr(spec, key.field), dict | LocalVolatilitySpec)
        and matching(pattern, [key.pillar or FLAT_PILLAR])
    }


def _select_pairs(job: Job, pattern: str) -> Selection:
    listed, market = listed_pairs(job), job.market
    if pattern in ("", "*"):
        if not listed:
            raise NoMatchError("the job lists no correlations")
        return Selection(listed, "correlations")
    owners = market.factor_owners
    names = owners | {"credit": list(market.credit)}
    # A name may itself hold `.fx.`, so every way to cut the text in two is tried.
    cuts = [(pattern[: cut.start()], pattern[cut.end() :]) for cut in _FACTOR_START.finditer(pattern)]
    if not cuts or pattern.partition(".")[0] not in names:
        raise ValueError(f"expected two factors of {', '.join(names)}, as in {CORRELATIONS}.rates.EUR.fx.USD")
    fixed = {f"credit.{name}" for name in market.credit.keys() - owners["credit"]}
    cause = ""
    for cut in cuts:
        sides, lacking = [], dict[str, str]()
        for kind, _, name in (side.partition(".") for side in cut):
            found = [f"{kind}.{match}" for match in matching(name, names.get(kind, ()))]
            sides.append([factor for factor in found if factor not in fixed])
            lacking |= {factor: "random intensity" for factor in found if factor in fixed}
            if not found:
                cause = cause or f"no factor fits {kind}.{name}; {suggestion(name, names.get(kind, ()))}"
            elif not sides[-1]:
                cause = cause or f"{found[0]} is a fixed curve, so it cannot be correlated; give it `model: cir`"
        if len(sides[0]) * len(sides[1]) > _MOST_PAIRS:
            raise ValueError(f"names over {_MOST_PAIRS:,} pairs; narrow it")
        if pairs := [pair_key(first, second) for first in sides[0] for second in sides[1] if _are_apart(first, second)]:
            return Selection({pair: listed.get(pair, 0.0) for pair in pairs}, "correlations", "", lacking)
    raise NoMatchError(cause or "a factor's correlation with itself is always 1")


def _are_apart(first: str, second: str) -> bool:
    """A currency's two factors have their correlation in its model."""
    return first.replace("rates2.", "rates.", 1) != second.replace("rates2.", "rates.", 1)


def _nearest(job: Job, pattern: str) -> str:
    """Only the names that the pattern mentions are compared, as difflib is slow over thousands of keys."""
    known = [CORRELATIONS, *(f"funding.{word}" for word in FUNDING)]
    for section, types in ENTRY_TYPES.items():
        entries = getattr(job.market, section)
        mentioned = [name for name in entries if f".{name.casefold()}." in f".{pattern.casefold()}."]
        for name in mentioned:
            known += [str(Key(section, name, word)) for word in _words([type(entries[name])])]
        known += [f"market.{section}.*.{word}" for word in _words(types)]
    if close := difflib.get_close_matches(pattern, known, n=3, cutoff=0.5):
        return f"did you mean {' or '.join(close)}?"
    return "keys look like market.rates.*.curve or market.fx.USD.spot"
