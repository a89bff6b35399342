"""Applies shifts, scalings and twists to a job's numbers, and notes the effects that a user may not expect."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np

from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.dates.clock import DAYS_A_YEAR, Clock
from xva_cluster._xva.models.curves import StepCurve

from ..inputs.fields import rate_reader
from ..inputs.scalars import MOST_YEARS, parse_rate
from .market.keys import KIND_WORDS, Key, NoMatchError, RangeError, Selection, entry_of, kind_of, with_values
from .problems import some_of
from .schema.job import Job
from .schema.market_entries import CURVE, RECOVERY, SPREAD, Kind
from .times import pillars, years


@dataclass(frozen=True)
class Shock:
    """A shock is one line of a scenario's `shift` or `scale`, with the numbers that its pattern selects."""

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


def scale_of(pattern: str, selection: Selection, factor: float) -> Shock:
    """Return the shock that multiplies the selected numbers by a factor."""
    if factor < 0 and selection.section != "correlations":
        raise ValueError("a factor cannot be negative; write 0.9 for a fall of 10%")
    if not any(selection.values.values()):
        raise NoMatchError("every number that it names is 0, which no factor changes; use `shift`")
    return Shock("scale", pattern, selection, factor)


def shift_of(job: Job, pattern: str, selection: Selection, text: str) -> Shock:
    """Return the shock that adds the amount in `text`, such as 100bp, to the selected numbers."""
    if selection.word == "spot" and text[-1] not in "0123456789.":
        raise ValueError(f"{text}: a spot is shifted in its own units; for a relative move, put a factor under `scale`")
    if selection.word == "spread":
        # A member's own intensity takes the whole shift, so moving its common shocks too would count it twice.
        credit = job.market.credit
        lacking = {name: "loss given default" for name, spec in credit.items() if spec.recovery == 1}
        lacking = {key.name: lacking[key.name] for key in selection.values if key.name in lacking}
        values = {
            key: value
            for key, value in selection.values.items()
            if not (credit[key.name].members or key.name in lacking)
        }
        if not values:
            raise NoMatchError("a common shock, or a name that recovers 100%, has no spread; shift its intensity")
        selection = replace(selection, values=values, lacking=selection.lacking | lacking)
    return Shock("shift", pattern, selection, _amount(job, selection, text))


def twist_of(job: Job, pattern: str, selection: Selection, texts: dict[str, str], clock: Clock) -> Shock:
    """Return the shock that shifts whole curves by amounts that depend on time. `texts` gives them by pillar."""
    if not pattern.endswith(".curve") or selection.word != "curve":
        raise ValueError("only a whole `curve` takes shifts by time, as in market.rates.*.curve; give one amount")
    times, shifts = pillars({time: _amount(job, selection, text) for time, text in texts.items()}, clock)
    if (shifts == shifts[0]).all():
        return Shock("shift", pattern, selection, float(shifts[0]))
    without_pillars = {key.name for key in selection.values if not entry_of(job, key).is_by_pillar(key.field)}
    values = {
        key: value
        for key, value in selection.values.items()
        if (job.market.indices[key.name].currency if key.section == "indices" else key.name) not in without_pillars
    }
    if not values:
        spec = job.market.rates[min(without_pillars)]
        fields = " and ".join(spec.fields_named("curve"))
        raise NoMatchError(f"a {spec.model} curve has no pillars to shift by time; shift {fields}")
    lacking = selection.lacking | dict.fromkeys(sorted(without_pillars), "pillars")
    return Shock("shift", pattern, replace(selection, values=values, lacking=lacking), by_time=(times, shifts))


def _amount(job: Job, selection: Selection, text: str) -> float:
    """Read the amount of a shift. Refuse one with no unit that is too large for the numbers that it moves."""
    largest = min(kind_of(job, key).largest_bare_shift for key in selection.values)
    try:
        rate_reader(largest)(text)
    except ValueError as error:
        raise ValueError(f"{text!r}: {error}") from None
    return parse_rate(text)


def shocked(job: Job, shocks: Sequence[Shock], clock: Clock) -> tuple[Job, set[Key]]:
    """Return the job after these shocks, and the keys that changed.

    Each number is multiplied by its factors first, and then its shifts are added. A shift s of a credit spread moves a
    default intensity by s / (1 - recovery), which is the credit triangle.
    """
    old = {key: value for shock in shocks for key, value in shock.selection.values.items()}
    # In decimals, 2% + 1% is the very float that 3% is, and 0.3 - 0.1 - 0.2 is not negative.
    new = {key: _decimal(value) for key, value in old.items()}
    # "scale" sorts before "shift". Spreads come last, as their shifts need the scenario's recoveries.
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
    job = with_values(job, changes)
    changed = set(changes)
    if twists := [shock for shock in shocks if shock.by_time is not None]:
        changes = dict(_twisted(job, twists, clock))
        job = with_values(job, changes)
        changed = changed | changes.keys()
    return job, changed


def _decimal(value: float) -> Decimal:
    return Decimal(repr(value))


def _loss_given_default(job: Job, name: str, new: Mapping[Key, Decimal]) -> Decimal:
    """Return one minus a name's recovery, taking the recovery from the `new` numbers if it is shocked."""
    key = Key("credit", name, "recovery")
    recovery = new[key] if key in new else _decimal(job.market.credit[name].recovery or 0.0)
    if recovery >= 1:
        raise RangeError(key, f"{key} would be {recovery:g}, but a spread needs a recovery below 1")
    return 1 - recovery


def _twisted(job: Job, twists: Sequence[Shock], clock: Clock) -> Iterator[tuple[Key, float]]:
    """Yield the rate at each pillar of the twisted curves. A shift is linear between its times and flat beyond.

    Zero curves gain pillars, so that even a flat one bends, and all bend alike whatever pillars they had.
    """
    profiles: dict[Key, list[tuple[Floats, Floats]]] = defaultdict(list)
    for shock in sorted(twists, key=lambda shock: shock.pattern):
        for curve in dict.fromkeys(key._replace(pillar="") for key in shock.selection.values):
            profiles[curve] += [shock.by_time] if shock.by_time else []
    for curve, curve_profiles in profiles.items():
        given: dict[str, float] = getattr(entry_of(job, curve), curve.field)
        points = {pillar: (years(pillar, clock), rate) for pillar, rate in given.items()}
        if curve.field == "zero_rates":
            zeros = StepCurve.from_zero_rates(*pillars(given, clock))
            knots = np.concatenate([times for times, _ in curve_profiles])
            # The last forward rate continues, so it takes two pillars to hold the last shift.
            yearly = np.arange(math.ceil(knots.min()), math.ceil(knots.max()) + 2.0)
            for time in np.minimum([*knots, *yearly], MOST_YEARS).tolist():
                if all(abs(time - other) > 0.5 / DAYS_A_YEAR for other, _ in points.values()):
                    points[repr(time)] = time, float(zeros.integral(time)) / time
        for pillar, (time, rate) in points.items():
            yield (
                curve._replace(pillar=pillar),
                rate + sum(float(np.interp(time, *profile)) for profile in curve_profiles),
            )


def missed_notes(shocks: Sequence[Shock]) -> Iterator[str]:
    """Yield a note on the names that a wildcard fits but cannot move.

    A name is not mentioned if another shock moves the same kind of number under the field that its model has.
    """
    for shock in shocks:
        section = shock.selection.section
        word = shock.selection.word
        if not shock.selection.lacking or word == "recovery":  # only common shocks lack a recovery
            continue
        kinds = KIND_WORDS.get(section, {})
        kind = kinds.get(word, word)
        keys = (key for other in shocks for key in other.selection.values)
        covered = {key.name for key in keys if key.section == section and kinds.get(key.field) == kind}
        by_cause = defaultdict(list)
        for name, missing in shock.selection.lacking.items():
            if missing != word or name not in covered:
                by_cause[missing].append(name)
        for missing, names in by_cause.items():
            advice = f"; `{kind}` moves any model" if kind != word and missing == word else ""
            yield f"{shock.pattern} leaves out {some_of(names)} (no {missing}){advice}"


def side_effect_notes(job: Job, shocks: Sequence[Shock], changed: Collection[Key]) -> Iterator[str]:
    """Yield a note on each thing that the shocks move, or leave in place, against a user's likely expectation."""
    market = job.market

    def moved(section: str, kind: Kind) -> list[Key]:
        return [key for key in changed if key.section == section and kind_of(job, key) == kind]

    discounts = {key.name for key in moved("rates", CURVE)}
    projections = {key.name for key in moved("indices", CURVE)}
    unmoved = [name for name, spec in market.indices.items() if spec.currency in discounts and name not in projections]
    if unmoved:
        yield (
            f"discount curves move but the projection curves {some_of(unmoved)} do not, so the basis changes; "
            "market.rates.*.curve moves both"
        )
    dynamics = (key for key in changed if key.section == "rates" and kind_of(job, key) != CURVE)
    if derived := sorted({key.name for key in dynamics if key.field in market.rates[key.name].curve_inputs}):
        model = market.rates[derived[0]].model
        yield f"today's curve of {some_of(derived)} moves too, as {model} derives it from volatility and mean reversion"
    if quoted := sorted(key.name for key in moved("credit", RECOVERY) if market.credit[key.name].cds_spreads):
        yield (
            f"the hazard rates of {some_of(quoted)} are fitted again to their CDS spreads at the new recovery, "
            "which offsets most of its effect on CVA"
        )
    spreads = moved("credit", SPREAD)
    if ineffective := [key for key in spreads if key.field not in market.credit[key.name].fields_named(SPREAD.word)]:
        names = sorted({key.name for key in ineffective})
        fields = sorted({f"`{key.field}`" for key in ineffective})
        yield f"survival of {some_of(names)} follows a curve, whatever {' and '.join(fields)}; `spread` moves it"
    for shock in shocks:
        if shock.selection.word == "spread" and shock.kind == "scale":
            scaled = {key.name for key in shock.selection.values}
            common = [
                name for name, spec in market.credit.items() if name not in scaled and scaled.intersection(spec.members)
            ]
            if common:
                yield f"{shock.pattern} leaves out the part of the spread that comes from {some_of(common)}"
        if shock.by_time is not None:
            quotes = [key.name for key in shock.selection.values if key.field == "swap_rates"]
            if single := [name for name in quotes if quotes.count(name) == 1]:
                yield f"a curve with one quote cannot bend, so {some_of(single)} moves in parallel by its shift"
