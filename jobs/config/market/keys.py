"""Addresses the job's market numbers and funding spreads by dotted key.

`numbers` lists them, `select` finds those that a pattern such as market.rates.*.curve names, and `with_values` replaces
them. Scenarios and sensitivities both move the market in this way.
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
# By section, the kind of each field that any of its models has.
KIND_WORDS = {
    section: {name: kind.word for entry in types for name, kind in entry.numbers.items()}
    for section, types in ENTRY_TYPES.items()
}
_FACTOR_START = re.compile(r"\.(?=(?:rates2?|fx|equity|credit)\.)")
_MOST_PAIRS = 100_000


class Key(NamedTuple):
    """A key is the address of one number in the job.

    A funding spread has no `name`. A correlation's `name` and `field` are its two factors, sorted.
    """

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
    """This is raised for a new value that a job file could not hold."""

    def __init__(self, number: Key, message: str) -> None:
        super().__init__(message)
        self.number = number


def numbers(job: Job) -> dict[Key, float]:
    """Return every number that the job gives. `str(key)` is a pattern that selects just that one."""
    values: dict[Key, float] = {}
    for section in ENTRY_TYPES:
        for name, spec in getattr(job.market, section).items():
            values.update(entry_numbers(section, name, spec, spec.numbers))
    return values | listed_pairs(job) | dict(entry_numbers("funding", "", job.funding, FUNDING))


def entry_of(job: Job, key: Key) -> MarketEntry:
    """Return the market entry that holds a number. The key must not be a correlation's or a funding spread's."""
    return getattr(job.market, key.section)[key.name]


def kind_of(job: Job, key: Key) -> Kind:
    return {"correlations": CORRELATION, "funding": SPREAD}.get(key.section) or entry_of(job, key).numbers[key.field]


def with_values(job: Job, values: Mapping[Key, float]) -> Job:
    """Return a copy of the job with these numbers, checked as a job file's are.

    A pillar or a pair of factors that the job does not list is added. Untouched entries stay the very same objects,
    which is how `rebuild_market` knows them.
    """
    entries: dict[tuple[str, str], dict[Key, float]] = defaultdict(dict)
    for key, value in values.items():
        entries[key.section, "" if key.section == "correlations" else key.name][key] = value
    funding = job.funding
    sections = dict[str, Any]()
    for (section, name), entry_values in entries.items():
        if section == "funding":
            funding = _replaced(funding, entry_values)
        elif section == "correlations":
            sections[section] = _replaced_pairs(job, entry_values)
        else:
            if section not in sections:
                sections[section] = dict(getattr(job.market, section))
            sections[section][name] = _replaced(sections[section][name], entry_values)
    return job.model_copy(update={"market": job.market.model_copy(update=sections), "funding": funding})


def matching(pattern: str, names: Collection[str]) -> list[str]:
    """Return the names that fit a pattern. Only `*` is special, and not between double quotes."""
    if _is_quoted(pattern) or "*" not in pattern:
        name = pattern[1:-1] if _is_quoted(pattern) else pattern
        return [name] if name in names else []
    glob = re.sub(r"[?\[]", r"[\g<0>]", pattern)
    return [name for name in names if fnmatchcase(name, glob)]


def entry_numbers(section: str, name: str, spec: Section, fields: Collection[str]) -> Iterator[tuple[Key, float]]:
    """Yield the key and value of each number in these fields of an entry, a curve's pillar by pillar."""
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
    """Return the correlations that the job lists, by key."""
    return {pair_key(first, second): rho for first, second, rho in job.market.correlations if first != second}


def _is_quoted(text: str) -> bool:
    return len(text) > 1 and text[0] == text[-1] == '"'


def _quoted(name: str) -> str:
    return f'"{name}"' if "*" in name or _is_quoted(name) else name


def _replaced(spec: Any, values: Mapping[Key, float]) -> Any:
    """Return a copy of an entry with these numbers. Raise a RangeError that names the number if it is invalid."""
    fields = {word: getattr(spec, word) for word in spec.model_fields_set}
    if nodes := {key.pillar: value for key, value in values.items() if key.field == "local_volatility"}:
        fields["local_volatility"] = spec.local_volatility.with_nodes(nodes)
    for key, value in values.items():
        if key.field == "local_volatility":
            continue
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
    """Return the job's list of correlations with these values, adding the pairs that it lacks."""
    for key, rho in values.items():
        if not -1 <= rho <= 1:
            raise RangeError(key, f"{key} would be {rho:.10g}, but it should be between -1 and 1")
    listed = listed_pairs(job)
    updated = [
        (first, second, values.get(pair_key(first, second), rho)) for first, second, rho in job.market.correlations
    ]
    return updated + [(key.name, key.field, rho) for key, rho in values.items() if key not in listed]


@dataclass(frozen=True)
class Selection:
    """A selection holds the numbers that a pattern names, all in one section of the job."""

    values: dict[Key, float]
    section: str
    word: str = ""  # the field or kind that the pattern names
    lacking: dict[str, str] = field(default_factory=dict)  # names that fit the wildcard, and the part that they lack


class NoMatchError(ValueError):
    """The pattern is well formed, but this job has no such number."""


def select(job: Job, pattern: str) -> Selection:
    """Return the numbers that a pattern names, of which there is at least one.

    A pattern that names none raises a ValueError that gives the nearest keys, or a NoMatchError if it is well formed.
    """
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
    """Return the words that a pattern may use for these entries: their fields, and the kinds of those fields."""
    return sorted({word for entry in types for name, kind in entry.numbers.items() for word in (name, kind.word)})


def _select_entries(job: Job, section: str, name_pattern: str, word: str, pillar_pattern: str | None) -> Selection:
    """Select a field or a kind of number in the entries that fit a name. A rate `curve` takes its indices along."""
    entries: dict[str, MarketEntry] = getattr(job.market, section)
    if not (names := matching(name_pattern, entries)):
        raise NoMatchError(f"no name under market.{section} fits {name_pattern}; {suggestion(name_pattern, entries)}")
    values: dict[Key, float] = {}
    lacking = {}
    for name in names:
        entry_values = dict(entry_numbers(section, name, entries[name], entries[name].fields_named(word)))
        if chosen := _at_pillars(entry_values, entries[name], pillar_pattern):
            values |= chosen
        else:
            lacking[name] = f"pillar {pillar_pattern}" if entry_values else word
    if not values:
        first = entries[names[0]]
        kind = KIND_WORDS[section].get(word, word)
        first_keys = [key for key, _ in entry_numbers(section, names[0], first, first.numbers)]
        nearest = [key for key in first_keys if first.numbers[key.field].word == kind] or first_keys
        raise NoMatchError(f"{names[0]} has no {lacking[names[0]]}; it has {', '.join(map(str, nearest[:14]))}")
    if (section, word) == ("rates", CURVE.word):
        moved = {key.name for key in values}
        for name, spec in job.market.indices.items():
            if spec.currency in moved:
                values |= _at_pillars(dict(entry_numbers("indices", name, spec, spec.numbers)), spec, pillar_pattern)
    return Selection(values, section, word, lacking)


def _at_pillars(values: dict[Key, float], spec: MarketEntry, pattern: str | None) -> dict[Key, float]:
    """Return the values at the pillars that fit a pattern or, with no pattern, all the values."""
    if not pattern:
        return values
    return {
        key: value
        for key, value in values.items()
        if isinstance(getattr(spec, key.field), dict | LocalVolatilitySpec)
        and matching(pattern, [key.pillar or FLAT_PILLAR])
    }


def _select_pairs(job: Job, pattern: str) -> Selection:
    """Select the correlations that a pattern such as rates.*.fx.USD names. One that is not listed counts as 0."""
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
            factors = [f"{kind}.{match}" for match in matching(name, names.get(kind, ()))]
            sides.append([factor for factor in factors if factor not in fixed])
            lacking |= {factor: "random intensity" for factor in factors if factor in fixed}
            if not factors:
                cause = cause or f"no factor fits {kind}.{name}; {suggestion(name, names.get(kind, ()))}"
            elif not sides[-1]:
                cause = cause or f"{factors[0]} is a fixed curve, so it cannot be correlated; give it `model: cir`"
        if len(sides[0]) * len(sides[1]) > _MOST_PAIRS:
            raise ValueError(f"names over {_MOST_PAIRS:,} pairs; narrow it")
        if pairs := [
            pair_key(first, second) for first in sides[0] for second in sides[1] if _can_be_listed(first, second)
        ]:
            return Selection({pair: listed.get(pair, 0.0) for pair in pairs}, "correlations", "", lacking)
    raise NoMatchError(cause or "a factor's correlation with itself is always 1")


def _can_be_listed(first: str, second: str) -> bool:
    """Return whether two factors may have a listed correlation. That of a currency's two factors is in its model."""
    return first.replace("rates2.", "rates.", 1) != second.replace("rates2.", "rates.", 1)


def _nearest(job: Job, pattern: str) -> str:
    """Return a hint that gives the keys nearest to a pattern.

    Only the names that the pattern mentions are compared, as difflib is slow over thousands of keys.
    """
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
