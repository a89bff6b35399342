"""The job's market numbers and funding spreads by dotted key: listing and replacing them."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from pydantic import ValidationError

from xva_cluster._jobs.spec.fields import Section
from xva_cluster._jobs.spec.market_entry import CORRELATION, SPREAD, Kind, MarketEntry
from xva_cluster._jobs.spec.market_schema import ENTRY_TYPES, LocalVolatilitySpec
from xva_cluster._jobs.spec.schema import Job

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
    funding, sections = job.funding, dict[str, Any]()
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
