"""Chooses the job's instruments and the parameters that they calibrate, and refuses a singular choice."""

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from xva_cluster._jobs.spec.market_keys import CREDIT_CURVE, CURVE, SPREAD, Key, select
from xva_cluster._jobs.spec.parameters import cva_keys, parameters_of
from xva_cluster._jobs.spec.problems import JobProblems, suggestion
from xva_cluster._jobs.spec.times import years
from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.market.credit import Cir
from xva_cluster._xva.market.curves import Curve, StepCurve
from xva_cluster._xva.market.rates import VasicekCurve
from xva_cluster._xva.sensitivities.instruments import Instruments
from xva_cluster._xva.sensitivities.jacobian import BUMP_SHARE, Calibration, SingularJacobian
from xva_cluster._xva.sensitivities.parameters import Parameter
from xva_cluster._xva.simulation.bridge import SAME_TIME

if TYPE_CHECKING:
    from xva_cluster._jobs.spec.load import LoadedJob

_SHORT = (0.01, 0.1, 0.2, 0.5)
_WHOLE_YEARS = tuple(range(1, 11))
_FOR_FLAT_CURVE = (5.0,)
_WEAK_PILLAR = 1000  # times the move of a zero rate that has a bond of its own
_WEAK_MEAN_REVERSION = 2000  # a basis point in a price moves it by 0.2
_MOST_NAMED = 8
_LISTS = {"rates": "bonds", "fx": "forwards", "equities": "forwards", "credit": "cds"}  # by section of the market
_FOR_PILLAR = "add a maturity at each such pillar"
_REMEDIES = {"spot": "add a maturity"} | dict.fromkeys(
    ("r0", "intensity", "mean_reversion", "long_run"),
    "give Vasicek and CIR three or more maturities, a mean_reversion above 0 and a start away from long_run",
)


def build_calibration(loaded: "LoadedJob", problems: JobProblems) -> Calibration | None:
    """None where a problem was recorded."""
    _check_taylor(loaded, problems)
    given, names, frozen = _given_maturities(loaded, problems), _names(loaded, problems), _frozen(loaded, problems)
    if given is None or names is None or frozen is None:
        return None
    instruments = _instruments(loaded, given, names)
    with_cds = {name for strip in instruments.strips for name in strip.names}
    free = [key for key in cva_keys(loaded) if key not in frozen and _is_priced(loaded, key, with_cds)]
    if not free:
        problems.add(["instruments", "frozen"], "leaves nothing to calibrate; list less")
        return None
    parameters = parameters_of(loaded, free, BUMP_SHARE)
    try:
        calibration = Calibration.of(instruments, parameters)
    except SingularJacobian as error:
        _refuse(error.undetermined, problems)
        return None
    loaded.notes.extend(_weak_notes(loaded, calibration, free, parameters))
    return calibration


def _check_taylor(loaded: "LoadedJob", problems: JobProblems) -> None:
    """That proxy moves a CIR process by the delta to its `intensity`, which a shift fitted anew would cancel."""
    job = loaded.job
    shifted = [name for name in loaded.credit_drivers if loaded.market.credit[name].is_shifted]
    if shifted and "risk" in job.metrics and "taylor" in job.risk.proxies and "run_on" in job.risk.modes:
        problems.add(
            ["risk", "proxies"],
            f"taylor has no delta to the shifted CIR of {shifted[0]}; set proxies: [network, least_squares, nested]",
        )


def _given_maturities(loaded: "LoadedJob", problems: JobProblems) -> dict[str, Floats] | None:
    lists = {word: texts for word in _LISTS.values() if (texts := getattr(loaded.job.instruments, word)) is not None}
    given = {}
    for word, texts in lists.items():
        with problems.at("instruments", word):
            ordered = sorted((years(text, loaded.clock), text) for text in texts)
            for (before, earlier), (time, text) in zip([(0.0, "today"), *ordered], ordered, strict=False):
                if time - before <= 2 * SAME_TIME:
                    raise ValueError(f"{text} is not after {earlier}; remove it")
            given[word] = np.array([time for time, _ in ordered])
    return given if len(given) == len(lists) else None


def _names(loaded: "LoadedJob", problems: JobProblems) -> Sequence[str] | None:
    wanted, known = loaded.job.instruments.names, loaded.trades.parties.counterparties
    if wanted is None:
        return known
    for name in (unknown := sorted(set(wanted) - set(known))):
        problems.add(["instruments", "names"], f"{name!r} is not a counterparty of the book; {suggestion(name, known)}")
    return None if unknown else list(filter(set(wanted).__contains__, known))


def _frozen(loaded: "LoadedJob", problems: JobProblems) -> set[Key] | None:
    patterns, selections = loaded.job.instruments.frozen, []
    for position, pattern in enumerate(patterns):
        with problems.at("instruments", "frozen", position):
            selections.append(select(loaded.job, pattern).values)
    return set().union(*selections) if len(selections) == len(patterns) else None


def _instruments(loaded: "LoadedJob", given: dict[str, Floats], names: Sequence[str]) -> Instruments:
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
        cds_loss=loaded.job.instruments.cds_loss,
    )


def _usual(model: Curve | Cir, otherwise: Sequence[float]) -> Floats:
    model = model.curve if isinstance(model, Cir) and model.curve else model
    if isinstance(model, StepCurve):
        return model.pillars if len(model.pillars) > 1 else np.array(_FOR_FLAT_CURVE)
    return np.array(otherwise, dtype=float)


def _usual_forwards(loaded: "LoadedJob") -> Floats:
    """A forward hedges only up to its maturity, so one reaches each of risk's horizons."""
    maturities = set(_SHORT)
    for text in loaded.job.risk.horizons if "risk" in loaded.job.metrics else ():
        with suppress(ValueError):  # which the check of `risk` reports
            maturities.add(max(years(text, loaded.clock), _SHORT[-1]))
    return np.array(sorted(maturities))


def _is_priced(loaded: "LoadedJob", key: Key, with_cds: set[str]) -> bool:
    if key.section == "rates":
        is_vasicek = isinstance(loaded.market.rates[key.name].curve, VasicekCurve)
        return key.field in CURVE or (key.field == "mean_reversion" and is_vasicek)
    if key.section == "credit":
        fields = CREDIT_CURVE if loaded.job.market.credit[key.name].has_curve else (*SPREAD, "mean_reversion")
        return key.name in with_cds and key.field in fields
    return key.field == "spot"


def _refuse(undetermined: Sequence[Parameter], problems: JobProblems) -> None:
    for word in dict.fromkeys(_LISTS[parameter.section] for parameter in undetermined):
        own = [parameter for parameter in undetermined if _LISTS[parameter.section] == word]
        remedy = "; ".join(dict.fromkeys(_REMEDIES.get(parameter.field, _FOR_PILLAR) for parameter in own))
        problems.add(
            ["instruments", word],
            f"the calibration is singular: the instruments cannot determine {_listed(own)}; {remedy}, or list "
            "what is not to be calibrated under instruments.frozen",
        )


def _weak_notes(
    loaded: "LoadedJob", calibration: Calibration, keys: Sequence[Key], parameters: Sequence[Parameter]
) -> list[str]:
    """Such as a mean reversion that shows only in convexity, or a pillar whose stretch a maturity enters by a day."""
    pillars = {text: years(text, loaded.clock) for text in {key.pillar for key in keys} if text}
    weak = [
        parameter
        for key, parameter, response in zip(keys, parameters, calibration.responses, strict=True)
        if response * pillars.get(key.pillar, 0) > _WEAK_PILLAR
        or (key.field == "mean_reversion" and response > _WEAK_MEAN_REVERSION)
    ]
    note = (
        f"The instruments barely determine {_listed(weak)}, so market sensitivities may be large, offsetting and "
        "noisy. Add maturities, or list what is not to be calibrated under instruments.frozen."
    )
    return [note] if weak else []


def _listed(parameters: Sequence[Parameter]) -> str:
    more = f" and {len(parameters) - _MOST_NAMED:,} more" if len(parameters) > _MOST_NAMED else ""
    return ", ".join(parameter.name for parameter in parameters[:_MOST_NAMED]) + more
