"""The job's market numbers and funding spreads by dotted key: listing and replacing them.

Finds the job's numbers that a pattern names, such as market.rates.*.curve.
"""

import difflib
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from pydantic import ValidationError

from ...inputs.fields import Section
from ..problems import suggestion
from ..schema.job import Job
from ..schema.market import ENTRY_TYPES, LocalVolatilitySpec
from ..schema.market_entries import CORRELATION, CURVE, SPREAD, Kind, MarketEntry

FUNDING = ("borrow_spread", "lend_spread")
CORRELATIONS = "market.correlations"
FLAT_PILLAR = "1"  # where the schema puts a curve that is written as one number


class Key(NamedTuple):
    """One number. Funding spreads have no `name`; a correlation's `name` and `field` are its factors, sorted."""

    section: str
    name: str
    field: str
    pillar: str = ""  # empty for a single number, and for a curve written as one

    def __str__(self) -> str:
        if self.section == "funding":
            return f"funding.{self.field}"
        if self.section == "correlations":
            factors = (factor.partition(".") for factor in (self.name, self.field))
            return ".".join([CORRELATIONS, *(f"{kind}.{_quoted(name)}" for kind, _, name in factors)])
        return ".".join(filter(None, ("market", self.section, _quoted(self.name), self.field, self.pillar)))


class RangeError(ValueError):
    """A new value that a job file could not hold."""

    def __init__(self, number: Key, message: str) -> None:
        super().__init__(message)
        self.number = number


def numbers(job: Job) -> dict[Key, float]:
    """Every number that the job gives. `str(key)` is a pattern that selects just that one."""
    found: dict[Key, float] = {}
    for section in ENTRY_TYPES:
        for name, spec in getattr(job.market, section).items():
            found.update(entry_numbers(section, name, spec, spec.numbers))
    return found | listed_pairs(job) | dict(entry_numbers("funding", "", job.funding, FUNDING))


def entry_of(job: Job, key: Key) -> MarketEntry:
    """Correlations and funding spreads have none."""
    return getattr(job.market, key.section)[key.name]


def kind_of(job: Job, key: Key) -> Kind:
    return {"correlations": CORRELATION, "funding": SPREAD}.get(key.section) or entry_of(job, key).numbers[key.field]


def with_values(job: Job, values: Mapping[Key, float]) -> Job:
    """A copy with these numbers, checked as a job file's are. Untouched entries stay the very same objects.

    A pillar or a pair of factors that the job does not list is added.
    """
    entries: dict[tuple[str, str], dict[Key, float]] = defaultdict(dict)
    for key, value in values.items():
        entries[key.section, "" if key.section == "correlations" else key.name][key] = value
    funding = job.funding
    sections = dict[str, Any]()
    for (section, name), own in entries.items():
        if section == "funding":
            funding = _replaced(funding, own)
        elif section == "correlations":
            sections[section] = _replaced_pairs(job, own)
        else:
            if section not in sections:
                sections[section] = dict(getattr(job.market, section))
            sections[section][name] = _replaced(sections[section][name], own)
    return job.model_copy(update={"market": job.market.model_copy(update=sections), "funding": funding})


def matching(pattern: str, names: Collection[str]) -> list[str]:
    """Only `*` is special, and not between double quotes."""
    if _is_quoted(pattern) or "*" not in pattern:
        name = pattern[1:-1] if _is_quoted(pattern) else pattern
        return [name] if name in names else []
    glob = re.sub(r"[?\[]", r"[\g<0>]", pattern)
    return [name for name in names if fnmatchcase(name, glob)]


def entry_numbers(section: str, name: str, spec: Section, fields: Collection[str]) -> Iterator[tuple[Key, float]]:
    given = vars(spec)
    for word in fields:
        if isinstance(value := given.get(word), dict):
            is_flat = len(value) == 1 and FLAT_PILLAR in value
            for pillar, number in value.items():
                yield Key(section, name, word, "" if is_flat else pillar), number
        elif isinstance(value, LocalVolatilitySpec):
            yield from ((Key(section, name, word, node), number) for node, number in value.nodes.items())
        elif value is not None:
            yield Key(section, name, word), value


def pair_key(first: str, second: str) -> Key:
    return Key("correlations", min(first, second), max(first, second))


def listed_pairs(job: Job) -> dict[Key, float]:
    return {pair_key(first, second): rho for first, second, rho in job.market.correlations if first != second}


def _is_quoted(text: str) -> bool:
    return len(text) > 1 and text[0] == text[-1] == '"'


def _quoted(name: str) -> str:
    return f'"{name}"' if "*" in name or _is_quoted(name) else name


def _replaced(spec: Any, values: Mapping[Key, float]) -> Any:
    fields = {word: getattr(spec, word) for word in spec.model_fields_set}
    if nodes := {key.pillar: value for key, value in values.items() if key.field == "local_volatility"}:
        fields["local_volatility"] = spec.local_volatility.with_nodes(nodes)
    for key, value in ((key, value) for key, value in values.items() if key.field != "local_volatility"):
        old = fields.get(key.field)
        fields[key.field] = old | {key.pillar or FLAT_PILLAR: value} if isinstance(old, dict) else value
    try:
        return type(spec).model_validate(fields)
    except ValidationError as error:
        detail = error.errors()[0]
        place = tuple(detail["loc"][: 1 if nodes else 2])
        at_fault = (key for key in values if place == (key.field, key.pillar or FLAT_PILLAR)[: len(place)])
        # The one rule over several fields that a number can break is about the recovery.
        key = next(at_fault if place else (key for key in values if key.field == "recovery"), next(iter(values)))
        cause = detail["msg"].replace("Input should", "it should").removeprefix("Value error, ")
        raise RangeError(key, f"{key} would be {values[key]:.10g}, but {cause}") from None


def _replaced_pairs(job: Job, values: Mapping[Key, float]) -> list[tuple[str, str, float]]:
    for key, rho in values.items():
        if not -1 <= rho <= 1:
            raise RangeError(key, f"{key} would be {rho:.10g}, but it should be between -1 and 1")
    listed = listed_pairs(job)
    kept = [(first, second, values.get(pair_key(first, second), rho)) for first, second, rho in job.market.correlations]
    return kept + [(key.name, key.field, rho) for key, rho in values.items() if key not in listed]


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
        first = entries[names[0]]
        kind = KIND_WORDS[section].get(word, word)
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
    listed = listed_pairs(job)
    market = job.market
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
        sides = []
        lacking = dict[str, str]()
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
