"""Shifts, scalings and twists of a job's numbers, and the job that they leave."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np

from xva_cluster._jobs.inputs.scalars import MOST_YEARS, parse_rate
from xva_cluster._jobs.spec.fields import rate_reader
from xva_cluster._jobs.spec.market_keys import Key, RangeError, entry_of, kind_of, with_values
from xva_cluster._jobs.spec.market_patterns import NoMatchError, Selection
from xva_cluster._jobs.spec.schema import Job
from xva_cluster._jobs.spec.times import pillars, years
from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.market.curves import StepCurve
from xva_cluster._xva.trades.clock import DAYS_A_YEAR, Clock


@dataclass(frozen=True)
class Shock:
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
    if factor < 0 and selection.section != "correlations":
        raise ValueError("a factor cannot be negative; write 0.9 for a fall of 10%")
    if not any(selection.values.values()):
        raise NoMatchError("every number that it names is 0, which no factor changes; use `shift`")
    return Shock("scale", pattern, selection, factor)


def shift_of(job: Job, pattern: str, selection: Selection, text: str) -> Shock:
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
    return Shock("shift", pattern, selection, _amount(job, selection, text))


def twist_of(job: Job, pattern: str, selection: Selection, texts: dict[str, str], clock: Clock) -> Shock:
    if not pattern.endswith(".curve") or selection.word != "curve":
        raise ValueError("only a whole `curve` takes shifts by time, as in market.rates.*.curve; give one amount")
    times, shifts = pillars({time: _amount(job, selection, text) for time, text in texts.items()}, clock)
    if (shifts == shifts[0]).all():
        return Shock("shift", pattern, selection, float(shifts[0]))
    rigid = {key.name for key in selection.values if not entry_of(job, key).is_by_pillar(key.field)}
    values = {
        key: value
        for key, value in selection.values.items()
        if (job.market.indices[key.name].currency if key.section == "indices" else key.name) not in rigid
    }
    if not values:
        spec = job.market.rates[min(rigid)]
        fields = " and ".join(spec.fields_named("curve"))
        raise NoMatchError(f"a {spec.model} curve has no pillars to shift by time; shift {fields}")
    lacking = selection.lacking | dict.fromkeys(sorted(rigid), "pillars")
    return Shock("shift", pattern, replace(selection, values=values, lacking=lacking), by_time=(times, shifts))


def _amount(job: Job, selection: Selection, text: str) -> float:
    largest = min(kind_of(job, key).largest_bare_shift for key in selection.values)
    try:
        rate_reader(largest)(text)
    except ValueError as error:
        raise ValueError(f"{text!r}: {error}") from None
    return parse_rate(text)


def shocked(job: Job, shocks: Sequence[Shock], clock: Clock) -> tuple[Job, set[Key]]:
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


def _twisted(job: Job, twists: Sequence[Shock], clock: Clock) -> Iterator[tuple[Key, float]]:
    """Zero curves gain pillars, so that even a flat one bends, and all bend alike whatever pillars they had."""
    profiles: dict[Key, list[tuple[Floats, Floats]]] = defaultdict(list)
    for shock in sorted(twists, key=lambda shock: shock.pattern):
        for curve in dict.fromkeys(key._replace(pillar="") for key in shock.selection.values):
            profiles[curve] += [shock.by_time] if shock.by_time else []
    for curve, own in profiles.items():
        given: dict[str, float] = getattr(entry_of(job, curve), curve.field)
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
