"""Builds each stress scenario's job and market, and says what its shocks leave out."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np

from jobs.inputs.scalars import MOST_YEARS, parse_rate
from jobs.spec.fields import rate_reader
from jobs.spec.market import build_market, rebuild_market
from jobs.spec.market_keys import CURVE, GROUPS, Key, NoMatchError, RangeError, Selection, select, with_values
from jobs.spec.market_schema import VasicekSpec
from jobs.spec.problems import JobProblems, Keys, suggestion
from jobs.spec.scenario_schema import ScenarioSpec
from jobs.spec.schema import Job
from jobs.spec.times import pillars, years
from xva.arrays import Floats
from xva.market.curves import StepCurve
from xva.market.market import Market
from xva.simulation.hazards import credit_drivers
from xva.simulation.transition import check_steps
from xva.trades.clock import DAYS_A_YEAR, Clock

_MOST_NAMED = 5
_MOST_ERRORS = 3  # of one scenario's market, as one shock can break thousands of curves
# A bare shift above these is more likely a percentage or basis points. Correlations have no field's name.
_LARGEST_BARE_RATE = 0.1
_LARGEST_BARE = {"spot": math.inf, "mean_reversion": math.inf, "volatility": 0.5, "recovery": 1.0, "": 2.0}


@dataclass(frozen=True)
class Scenario:
    name: str
    job: Job  # with the shocked numbers, and no scenarios of its own
    market: Market
    defaults: tuple[str, ...]  # counterparties that default at once
    shocks: list[str]  # for people
    moves_values: bool  # False if only credit, recoveries or funding spreads changed, so trade values stay


@dataclass(frozen=True)
class _Shock:
    kind: str  # shift or scale
    pattern: str
    selection: Selection
    amount: float = 0.0
    by_time: tuple[Floats, Floats] | None = None  # times and shifts, in place of `amount`

    def __str__(self) -> str:
        if self.by_time is not None:
            size = ", ".join(f"{shift:+g} at {time:.3g}y" for time, shift in zip(*self.by_time, strict=True))
        else:
            size = f"{self.amount:+g}" if self.kind == "shift" else f"x{self.amount:g}"
        count = len(self.selection.values)
        return f"{self.pattern} {size} ({count:,} {'key' if count == 1 else 'keys'})"


def build_scenarios(
    job: Job,
    clock: Clock,
    times: Floats,
    counterparties: Sequence[str],
    problems: JobProblems,
    base: Market | None = None,
) -> tuple[list[Scenario], list[str]]:
    """The scenarios that can run, and notes. The job must be valid; `base` saves building its market again."""
    if not job.scenarios:
        return [], []
    base = base or build_market(job, clock, problems)
    plain = job.model_copy(update={"scenarios": {}})
    scenarios = []
    noted: dict[str, list[str]] = defaultdict(list)
    for name, spec in job.scenarios.items():
        builder = _Builder(name, plain, clock, problems)
        if scenario := builder.build(spec, base, times, counterparties):
            scenarios.append(scenario)
        for note in dict.fromkeys(builder.notes):
            noted[note].append(name)
    return scenarios, [f"Scenario{'s' * (len(names) > 1)} {_some(names)}: {note}." for note, names in noted.items()]


class _Builder(JobProblems):
    """One scenario. As a JobProblems, it moves each problem of the shocked market to the shocks that caused it."""

    def __init__(self, name: str, job: Job, clock: Clock, problems: JobProblems) -> None:
        self.name, self.job, self.clock, self.problems = name, job, clock, problems
        self.shocks: list[_Shock] = []
        self.notes: list[str] = []
        self.errors = 0

    def build(self, spec: ScenarioSpec, base: Market, times: Floats, counterparties: Sequence[str]) -> Scenario | None:
        idle = self._read_shocks(spec)
        defaults = self._defaults(spec.default, counterparties)
        if self.errors:
            return None
        if idle:
            outcome = "so that part is left out" if self.shocks or defaults else "so the scenario is skipped"
            self.notes.append(f"this job has nothing for {' or '.join(idle)} to act on, {outcome}")
        if not self.shocks and not defaults:
            return None
        try:
            job, changed = _shocked(self.job, self.shocks, self.clock)
        except RangeError as error:
            self._blame([shock for shock in self.shocks if error.number in shock.selection.values], str(error))
            return None
        market = rebuild_market(job, self.job, base, self.clock, self)
        if rougher := {key.name for key in changed if (key.section, key.field) == ("credit", "volatility")}:
            drivers = (*credit_drivers(base, counterparties, None), job.bank or "")
            with self.at("market"):
                check_steps(market, [name for name in drivers if name in rougher and name in market.credit], times)
        if self.errors:
            return None
        self.notes += [*_missed_notes(self.shocks), *_side_effect_notes(job, self.shocks, changed)]
        shocks = [*map(str, self.shocks), *([f"default of {_some(defaults)}"] if defaults else [])]
        moves_values = any(key.section not in ("credit", "funding") for key in changed)
        return Scenario(self.name, job, market, defaults, shocks, moves_values)

    def add(self, keys: Keys, message: str) -> None:
        def hits(key: Key) -> bool:
            return key.section == keys[1] and (key.section == "correlations" or key.name == keys[2])

        if self.errors >= _MOST_ERRORS:
            return
        causes = [shock for shock in self.shocks if len(keys) > 1 and any(map(hits, shock.selection.values))]
        self._blame(causes, f"{'.'.join(map(str, keys))}: {message}")

    def _blame(self, causes: list[_Shock], message: str) -> None:
        causes = causes or self.shocks
        if len(causes) == 1:
            self._refuse([causes[0].kind, causes[0].pattern], f"after this shock, {message}")
        else:
            self._refuse([], f"after {' and '.join(map(str, causes))}, {message}")

    def _refuse(self, keys: Keys, message: str) -> None:
        self.errors += 1
        self.problems.add(["scenarios", self.name, *keys], message)

    def _read_shocks(self, spec: ScenarioSpec) -> list[str]:
        """Returns the patterns of an optional scenario that have nothing to act on."""
        idle = []
        for kind, amounts in (("scale", spec.scale), ("shift", spec.shift)):
            for pattern, amount in amounts.items():
                try:
                    selection = select(self.job, pattern)
                    if isinstance(amount, dict):
                        self.shocks.append(_twist(self.job, pattern, selection, amount, self.clock))
                    elif isinstance(amount, str):
                        self.shocks.append(_shift(self.job, pattern, selection, amount))
                    else:
                        self.shocks.append(_scale(pattern, selection, amount))
                except NoMatchError as error:
                    if spec.optional:
                        idle.append(pattern)
                    else:
                        self._refuse([kind, pattern], f"matches nothing: {error}")
                except ValueError as error:
                    self._refuse([kind, pattern], str(error))
        return idle

    def _defaults(self, names: Sequence[str], counterparties: Sequence[str]) -> tuple[str, ...]:
        credit, traded = self.job.market.credit, set(counterparties)
        found: list[str] = []
        for position, name in enumerate(names):
            members = credit[name].members if name in credit else []
            if name == self.job.bank:
                self._refuse(["default", position], f"{name!r} is the bank itself; name a counterparty")
            elif name not in credit:
                advice = suggestion(name, counterparties)
                self._refuse(["default", position], f"{name!r} is not a counterparty; {advice}")
            elif own := [member for member in members or [name] if member in traded]:
                found += own
            else:
                cause = "no member with trades" if members else "no trades"
                self._refuse(["default", position], f"{name!r} has {cause}, so its default changes nothing; remove it")
        return tuple(dict.fromkeys(found))


def _scale(pattern: str, selection: Selection, factor: float) -> _Shock:
    if factor < 0 and selection.section != "correlations":
        raise ValueError("a factor cannot be negative; write 0.9 for a fall of 10%")
    if not any(selection.values.values()):
        raise NoMatchError("every number that it names is 0, which no factor changes; use `shift`")
    return _Shock("scale", pattern, selection, factor)


def _shift(job: Job, pattern: str, selection: Selection, text: str) -> _Shock:
    if selection.word == "spot" and text[-1] not in "0123456789.":
        raise ValueError(f"{text}: a spot is shifted in its own units; for a relative move, put a factor under `scale`")
    if selection.word == "spread":
        # A member's own intensity takes the whole shift, so moving its common shocks too would count it twice.
        credit = job.market.credit
        lacking = {name: "loss given default" for name, spec in credit.items() if spec.recovery == 1}
        lacking = {key.name: lacking[key.name] for key in selection.values if key.name in lacking}
        values = {
            key: v for key, v in selection.values.items() if not (credit[key.name].members or key.name in lacking)
        }
        if not values:
            raise NoMatchError("a common shock, or a name that recovers 100%, has no spread; shift its intensity")
        selection = replace(selection, values=values, lacking=selection.lacking | lacking)
    return _Shock("shift", pattern, selection, _amount(selection, text))


def _twist(job: Job, pattern: str, selection: Selection, texts: dict[str, str], clock: Clock) -> _Shock:
    if not pattern.endswith(".curve") or selection.word != "curve":
        raise ValueError("only a whole `curve` takes shifts by time, as in market.rates.*.curve; give one amount")
    times, shifts = pillars({time: _amount(selection, text) for time, text in texts.items()}, clock)
    if (shifts == shifts[0]).all():
        return _Shock("shift", pattern, selection, float(shifts[0]))
    rigid = {key.name for key in selection.values if key.field == "r0"}
    values = {
        key: value
        for key, value in selection.values.items()
        if (job.market.indices[key.name].currency if key.section == "indices" else key.name) not in rigid
    }
    if not values:
        raise NoMatchError("a vasicek curve has no pillars to shift by time; shift r0 and long_run")
    lacking = selection.lacking | dict.fromkeys(sorted(rigid), "pillars")
    return _Shock("shift", pattern, replace(selection, values=values, lacking=lacking), by_time=(times, shifts))


def _amount(selection: Selection, text: str) -> float:
    largest = _LARGEST_BARE.get(selection.word, _LARGEST_BARE_RATE)
    if selection.section == "funding" or (selection.section, selection.word) == ("rates", "volatility"):
        largest = _LARGEST_BARE_RATE
    try:
        rate_reader(largest)(text)
    except ValueError as error:
        raise ValueError(f"{text!r}: {error}") from None
    return parse_rate(text)


def _shocked(job: Job, shocks: Sequence[_Shock], clock: Clock) -> tuple[Job, set[Key]]:
    """Each number times its factors, plus its shifts; and the keys that changed."""
    old = {key: value for shock in shocks for key, value in shock.selection.values.items()}
    # In decimals, 2% + 1% is the very float that 3% is, and 0.3 - 0.1 - 0.2 is not negative.
    new = {key: _decimal(value) for key, value in old.items()}
    # Spreads come last, as their shifts need the scenario's recoveries.
    for shock in sorted(shocks, key=lambda shock: (shock.kind, shock.selection.word == "spread", shock.pattern)):
        amount = _decimal(shock.amount)
        for key in shock.selection.values:
            if shock.kind == "scale":
                new[key] *= amount
            elif amount and shock.selection.word == "spread" and key.field != "cds_spreads":
                new[key] += amount / _loss_given_default(job, key.name, new)
            else:
                new[key] += amount
    changes = {key: number for key, value in new.items() if (number := float(value)) != old[key]}
    job, changed = with_values(job, changes), set(changes)
    if twists := [shock for shock in shocks if shock.by_time is not None]:
        changes = dict(_twisted(job, twists, clock))
        job, changed = with_values(job, changes), changed | changes.keys()
    return job, changed


def _decimal(value: float) -> Decimal:
    return Decimal(repr(value))


def _loss_given_default(job: Job, name: str, new: Mapping[Key, Decimal]) -> Decimal:
    key = Key("credit", name, "recovery")
    recovery = new[key] if key in new else _decimal(job.market.credit[name].recovery or 0.0)
    if recovery >= 1:
        raise RangeError(key, f"{key} would be {recovery:g}, but a spread needs a recovery below 1")
    return 1 - recovery


def _twisted(job: Job, twists: Sequence[_Shock], clock: Clock) -> Iterator[tuple[Key, float]]:
    """Zero curves gain pillars, so that even a flat one bends, and all bend alike whatever pillars they had."""
    profiles: dict[Key, list[tuple[Floats, Floats]]] = defaultdict(list)
    for shock in sorted(twists, key=lambda shock: shock.pattern):
        for curve in dict.fromkeys(key._replace(pillar="") for key in shock.selection.values):
            profiles[curve] += [shock.by_time] if shock.by_time else []
    for curve, own in profiles.items():
        given: dict[str, float] = getattr(getattr(job.market, curve.section)[curve.name], curve.field)
        points = {pillar: (years(pillar, clock), rate) for pillar, rate in given.items()}
        if curve.field == "zero_rates":
            zeros = StepCurve.from_zero_rates(*pillars(given, clock))
            knots = np.concatenate([times for times, _ in own])
            # The last forward rate continues, so it takes two pillars to hold the last shift.
            yearly = np.arange(math.ceil(knots.min()), math.ceil(knots.max()) + 2.0)
            for time in np.minimum([*knots, *yearly], MOST_YEARS).tolist():
                if all(abs(time - other) > 0.5 / DAYS_A_YEAR for other, _ in points.values()):
                    points[repr(time)] = time, float(zeros.integral(time)) / time
        for pillar, (time, rate) in points.items():
            yield curve._replace(pillar=pillar), rate + sum(float(np.interp(time, *profile)) for profile in own)


def _missed_notes(shocks: Sequence[_Shock]) -> Iterator[str]:
    """The names that a wildcard fits but cannot move, unless another shock moves them in their own terms."""
    for shock in shocks:
        section, word = shock.selection.section, shock.selection.word
        if not shock.selection.lacking or word == "recovery":  # only common shocks have none
            continue
        related = next((group for group in GROUPS.get(section, {}).values() if word in group), ())
        keys = (key for other in shocks for key in other.selection.values)
        covered = {key.name for key in keys if key.section == section and key.field in related}
        by_cause = defaultdict(list)
        for name, part in shock.selection.lacking.items():
            if part != word or name not in covered:
                by_cause[part].append(name)
        for part, names in by_cause.items():
            advice = f"; `{next(iter(GROUPS[section]))}` moves any model" if related and part == word else ""
            yield f"{shock.pattern} leaves out {_some(names)} (no {part}){advice}"


def _side_effect_notes(job: Job, shocks: Sequence[_Shock], changed: Collection[Key]) -> Iterator[str]:
    market = job.market

    def names(section: str, *fields: str) -> set[str]:
        return {key.name for key in changed if key.section == section and key.field in fields}

    discounts, projections = names("rates", *CURVE), names("indices", *CURVE)
    if left := [
        name for name, spec in market.indices.items() if spec.currency in discounts and name not in projections
    ]:
        yield (
            f"discount curves move but the projection curves {_some(left)} do not, so the basis changes; "
            "market.rates.*.curve moves both"
        )
    reshaped = names("rates", "volatility", "mean_reversion")
    if own := sorted(name for name in reshaped if isinstance(market.rates[name], VasicekSpec)):
        yield f"today's curve of {_some(own)} moves too, as vasicek derives it from volatility and mean reversion"
    if quoted := sorted(name for name in names("credit", "recovery") if vars(market.credit[name]).get("cds_spreads")):
        yield (
            f"the hazard rates of {_some(quoted)} are fitted again to their CDS spreads at the new recovery, "
            "which offsets most of its effect on CVA"
        )
    for shock in shocks:
        if shock.selection.word == "spread" and shock.kind == "scale":
            scaled = {key.name for key in shock.selection.values}
            common = [n for n, spec in market.credit.items() if n not in scaled and scaled.intersection(spec.members)]
            if common:
                yield f"{shock.pattern} leaves out the part of the spread that comes from {_some(common)}"
        if shock.by_time is not None:
            quotes = [key.name for key in shock.selection.values if key.field == "swap_rates"]
            if single := [name for name in quotes if quotes.count(name) == 1]:
                yield f"a curve with one quote cannot bend, so {_some(single)} moves in parallel by that quote's shift"


def _some(names: Iterable[str]) -> str:
    listed = list(names)
    more = f" and {len(listed) - _MOST_NAMED:,} more" if len(listed) > _MOST_NAMED else ""
    return ", ".join(listed[:_MOST_NAMED]) + more
