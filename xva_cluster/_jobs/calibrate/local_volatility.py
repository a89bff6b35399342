"""An entry of `calibration.local_volatility`: a pricer, the fit on it, and an independent repricing."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from xva_cluster._cluster.locations import LocalFile
from xva_cluster._jobs.calibrate.context import Context, Fitted, misses, quote_rows
from xva_cluster._jobs.calibrate.local_volatility_pricer import Description, pricer_name, read_pricer, trained_pricer
from xva_cluster._jobs.calibrate.local_volatility_schema import BoxSpec, LocalVolatilitySpec
from xva_cluster._jobs.calibrate.option_quotes import read_equity_quotes
from xva_cluster._jobs.errors import FitError, InputError
from xva_cluster._jobs.spec.times import years
from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.calibration.forward_equation import implied_volatilities
from xva_cluster._xva.calibration.local_volatility import SurfaceFit, Trial, option_terms
from xva_cluster._xva.calibration.quoting import FURTHEST, OptionQuotes
from xva_cluster._xva.calibration.sobolev.pricer import Pricer
from xva_cluster._xva.calibration.sobolev.settings import PUBLISHED, Box, SobolevTraining
from xva_cluster._xva.errors import Diverged


def calibrate_local_volatility(context: Context, name: str, spec: LocalVolatilitySpec) -> Fitted:
    equity, quotes = context.market.equities[name], read_equity_quotes(context, name, spec.quotes)
    curve, is_fitted = context.market.rates[equity.currency].curve, quotes.weight > 0

    def log_forward(times: Floats) -> Floats:
        return np.log(equity.spot) + curve.integral(times) - equity.dividend_yield * times

    pricer, about, file = _pricer(context, name, spec, quotes[is_fitted])
    with context.driver.stages.stage("surface"):
        fit = SurfaceFit(pricer, quotes[is_fitted], equity.spot, log_forward, spec.smoothness, spec.iterations)
        trials = fit.trials(spec.corrections)
        first, last, surface = trials[0], trials[-1], trials[-1].surface
        model, network, uncorrected = np.full((3, len(quotes)), np.nan)
        model[is_fitted], network[is_fitted], uncorrected[is_fitted] = last.repriced, last.network, first.repriced
        if (shown := ~is_fitted & (quotes.distance <= FURTHEST)).any():
            model[shown] = implied_volatilities(surface, log_forward, quotes.expiry[shown], quotes.strike[shown])

    rows = quote_rows(quotes, model).assign(network=network, uncorrected=uncorrected)
    failures = [] if last.converged else [f"did not converge in {spec.iterations} iterations; raise `iterations`"]
    failures += [
        f"{own}; or give `box` more nodes near them, or lower `smoothness`" for own in misses(rows, spec.tolerance)
    ]
    before = first.repriced - fit.quotes.volatility
    facts = {
        "converged": last.converged,
        "tolerance": spec.tolerance,
        "corrections": len(trials) - 1,
        "uncorrected_rms_error": float(np.sqrt(np.mean(before**2))),
        "uncorrected_worst_error": float(np.abs(before).max()),
        "pricer": {"file": file, "reused": spec.pricer is not None} | asdict(about),
        "notes": _notes(pricer.box, trials, before, None if spec.pricer else file),
    }
    prices = [equity.spot * own for own in pricer.box.moneyness]
    grid = {"times": surface.times.tolist(), "prices": prices, "volatilities": surface.values.tolist()}
    return Fitted({"local_volatility": grid}, rows, facts, failures)


def _pricer(
    context: Context, name: str, spec: LocalVolatilitySpec, quotes: OptionQuotes
) -> tuple[Pricer, Description, str]:
    """With its file. Quotes that it would not cover are refused before it is trained."""
    place, spot = ("calibration", "local_volatility", name), context.market.equities[name].spot
    if spec.pricer is not None:
        with context.problems.at(*place, "pricer"):
            pricer, about = read_pricer(LocalFile(context.job_folder / spec.pricer))
        context.problems.raise_any()
        _refuse_uncovered(pricer.box, quotes, spot, spec.quotes)
        return pricer, about, spec.pricer

    box = _box(context, spec.box, place)
    _refuse_uncovered(box, quotes, spot, spec.quotes)
    training = replace(SobolevTraining(**spec.training.model_dump()), hidden=tuple(spec.training.hidden))
    try:
        return *trained_pricer(context, box, training), f"{pricer_name(box, training)}.npz"
    except Diverged:
        raise FitError(f"the pricer of {name} diverged or gave NaN; try a lower training.learning_rate") from None


def _box(context: Context, spec: BoxSpec, place: tuple[str, ...]) -> Box:
    given: dict[str, Any] = spec.model_dump(exclude_none=True, exclude={"preset"})
    for key in [key for key in ("times", "expiries") if key in given]:
        with context.problems.at(*place, "box", key):
            given[key] = [years(text, context.clock) for text in given[key]]
            if (np.diff(given[key], prepend=0) < 1e-4).any():
                raise ValueError("must rise, from after today")
    context.problems.raise_any()
    given = {key: tuple(values) for key, values in given.items()}
    return replace(PUBLISHED if spec.preset == "published" else Box(), **given)


def _refuse_uncovered(box: Box, quotes: OptionQuotes, spot: float, file: str) -> None:
    if found := box.misses(*option_terms(quotes, spot), quotes.volatility):
        raise InputError(*(f"{Path(file).name}, row {quotes.row[own]}: {cause}" for own, cause in found))


def _notes(box: Box, trials: list[Trial], before: Floats, file: str | None) -> list[str]:
    notes = ["Errors are by the forward equation, with rates fixed at today's curve. A job's rates are random."]
    if len(trials) > 1:
        notes.append(f"Before its corrections, the network's fit missed a quote by up to {np.abs(before).max():.3%}.")
    is_held = np.isclose(trials[-1].surface.values[..., None], box.volatilities, rtol=1e-3).any(axis=2)
    if is_held.any():
        notes.append(f"{is_held.sum()} of {box.nodes} nodes ended on a bound of box.volatilities.")
    return notes + [f"To skip the training next time, set `pricer` to the output folder's {file}."] * bool(file)
