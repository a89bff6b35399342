"""The job's instruments, and the parameters that they calibrate. A singular choice is refused."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.dates.clock import SAME_TIME
from xva_cluster._xva.models.credit import Cir
from xva_cluster._xva.models.curves import Curve, StepCurve
from xva_cluster._xva.risk.sensitivities.instruments import Instruments
from xva_cluster._xva.risk.sensitivities.jacobian import BUMP_SHARE, Calibration, SingularJacobian

from ...config.load import LoadedJob
from ...config.market.keys import Key, entry_of, kind_of, select
from ...config.problems import JobProblems, some_of, suggestion
from ...config.schema.job import Job
from ...config.schema.market_entries import MEAN_REVERSION, SPOT
from ...config.times import years
from .parameters import cva_keys, parameters_of
from .settings import InstrumentsSpec, metrics_taking_sensitivities

INSTRUMENT_COLUMNS = ("instrument", "underlying", "maturity")
_SHORT = (0.01, 0.1, 0.2, 0.5)
_WHOLE_YEARS = tuple(range(1, 11))
_FOR_FLAT_CURVE = (5.0,)
_WEAK_PILLAR = 1000  # times the move of a zero rate that has a bond of its own
_WEAK_MEAN_REVERSION = 2000  # a basis point in a price moves it by 0.2
_LISTS = {"rates": "bonds", "fx": "forwards", "equities": "forwards", "credit": "cds"}  # by section of the market


def build_calibration(loaded: LoadedJob, problems: JobProblems) -> Calibration | None:
    """Return the calibration of the free parameters to the instruments, or None if a problem was recorded."""
    given = _given_maturities(loaded, problems)
    names = _names(loaded, problems)
    frozen = _frozen(loaded, problems)
    if given is None or names is None or frozen is None:
        return None
    instruments = _instruments(loaded, given, names)
    with_cds = {name for strip in instruments.strips for name in strip.names}
    free = [key for key in cva_keys(loaded) if key not in frozen and _is_priced(loaded.job, key, with_cds)]
    if not free:
        problems.add(["instruments", "frozen"], "leaves nothing to calibrate; list less")
        return None
    try:
        calibration = Calibration.of(instruments, parameters_of(loaded, free, BUMP_SHARE))
    except SingularJacobian as error:
        by_name = {str(key): key for key in free}
        _refuse(loaded.job, [by_name[parameter.name] for parameter in error.undetermined], problems)
        return None
    loaded.notes.extend(_weak_notes(loaded, calibration, free))
    return calibration


def instrument_columns(instruments: Instruments) -> dict[str, Any]:
    values = (instruments.kinds, instruments.underlyings, instruments.maturities)
    return dict(zip(INSTRUMENT_COLUMNS, values, strict=True))


def _given_maturities(loaded: LoadedJob, problems: JobProblems) -> dict[str, Floats] | None:
    """Return the job's lists of maturities in years, by their key, or None if a problem was recorded."""
    lists = {
        word: texts
        for word in _LISTS.values()
        if (texts := getattr(loaded.job.block(InstrumentsSpec), word)) is not None
    }
    given = {}
    for word, texts in lists.items():
        with problems.at("instruments", word):
            ordered = sorted((years(text, loaded.clock), text) for text in texts)
            for (before, earlier), (time, text) in zip([(0.0, "today"), *ordered], ordered, strict=False):
                if time - before <= 2 * SAME_TIME:
                    raise ValueError(f"{text} is not after {earlier}; remove it")
            given[word] = np.array([time for time, _ in ordered])
    return given if len(given) == len(lists) else None


def _names(loaded: LoadedJob, problems: JobProblems) -> Sequence[str] | None:
    """Return the counterparties that have CDS, in the book's order, or None if a problem was recorded."""
    wanted = loaded.job.block(InstrumentsSpec).names
    known = loaded.trades.parties.counterparties
    if wanted is None:
        return known
    chosen = set(wanted)
    unknown = sorted(chosen - set(known))
    for name in unknown:
        problems.add(["instruments", "names"], f"{name!r} is not a counterparty of the book; {suggestion(name, known)}")
    return None if unknown else [name for name in known if name in chosen]


def _frozen(loaded: LoadedJob, problems: JobProblems) -> set[Key] | None:
    """Return the parameters that the job keeps out of the calibration, or None if a problem was recorded."""
    patterns = loaded.job.block(InstrumentsSpec).frozen
    selections = []
    for position, pattern in enumerate(patterns):
        with problems.at("instruments", "frozen", position):
            selections.append(select(loaded.job, pattern).values)
    return set().union(*selections) if len(selections) == len(patterns) else None


def _instruments(loaded: LoadedJob, given: dict[str, Floats], names: Sequence[str]) -> Instruments:
    market = loaded.market
    forwards = given["forwards"] if "forwards" in given else _usual_forwards(loaded)
    return Instruments.of(
        market,
        bonds={
            currency: given.get("bonds", _usual(market.rates[currency].curve, _SHORT + _WHOLE_YEARS))
            for currency in market.currencies
        },
        fx_forwards=dict.fromkeys(market.currencies[1:], forwards),
        equity_forwards=dict.fromkeys(market.equity_names, forwards),
        cds={name: given.get("cds", _usual(market.credit[name].intensity, _WHOLE_YEARS)) for name in names},
        cds_loss=loaded.job.block(InstrumentsSpec).cds_loss,
    )


def _usual(model: Curve | Cir, otherwise: Sequence[float]) -> Floats:
    """Return a model's default maturities: its curve's pillars, one if that is flat, or `otherwise` if it has none."""
    model = model.curve if isinstance(model, Cir) and model.curve else model
    if isinstance(model, StepCurve):
        return model.pillars if len(model.pillars) > 1 else np.array(_FOR_FLAT_CURVE)
    return np.array(otherwise, dtype=float)


def _usual_forwards(loaded: LoadedJob) -> Floats:
    """Return the forwards' default maturities. A forward hedges only until it matures, so one reaches each horizon."""
    maturities = set(_SHORT)
    for text in (text for metric in metrics_taking_sensitivities(loaded.job) for text in metric.hedged_horizons()):
        with suppress(ValueError):  # which the check of `risk` reports
            maturities.add(max(years(text, loaded.clock), _SHORT[-1]))
    return np.array(sorted(maturities))


def _is_priced(job: Job, key: Key, with_cds: set[str]) -> bool:
    """Return whether this parameter is one that the instruments' prices can calibrate."""
    if key.section not in _LISTS or (key.section == "credit" and key.name not in with_cds):
        return False
    return key.field in entry_of(job, key).priced_fields


def _refuse(job: Job, undetermined: Sequence[Key], problems: JobProblems) -> None:
    """Record the `undetermined` parameters against each list of maturities that should have determined them."""
    for word in dict.fromkeys(_LISTS[key.section] for key in undetermined):
        keys = [key for key in undetermined if _LISTS[key.section] == word]
        remedy = "; ".join(dict.fromkeys(_remedy(job, key) for key in keys))
        problems.add(
            ["instruments", word],
            f"the calibration is singular: the instruments cannot determine {some_of(map(str, keys))}; {remedy}, or "
            "list what is not to be calibrated under instruments.frozen",
        )


def _remedy(job: Job, key: Key) -> str:
    if kind_of(job, key) == SPOT:
        return "add a maturity"
    if entry_of(job, key).is_by_pillar(key.field):
        return "add a maturity at each such pillar"
    return "with no curve, give three or more maturities, a mean_reversion above 0 and a start away from long_run"


def _weak_notes(loaded: LoadedJob, calibration: Calibration, keys: Sequence[Key]) -> list[str]:
    """Return a note if the instruments barely determine some parameters.

    Examples are a mean reversion that shows only in convexity, and a pillar whose stretch a maturity enters by a day.
    """
    pillars = {text: years(text, loaded.clock) for text in {key.pillar for key in keys} if text}
    weak = [
        str(key)
        for key, response in zip(keys, calibration.responses, strict=True)
        if response * pillars.get(key.pillar, 0) > _WEAK_PILLAR
        or (kind_of(loaded.job, key) == MEAN_REVERSION and response > _WEAK_MEAN_REVERSION)
    ]
    note = (
        f"The instruments barely determine {some_of(weak)}, so market sensitivities may be large, offsetting and "
        "noisy. Add maturities, or list what is not to be calibrated under instruments.frozen."
    )
    return [note] if weak else []
