"""Fits an entry of `calibration.local_volatility`: trains or reads a pricer, fits on it, and reprices the quotes."""

from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from xva_cluster._cluster.locations import LocalFile
from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.calibration.forward_equation import implied_volatilities
from xva_cluster._xva.calibration.local_volatility import SurfaceFit, Trial, option_terms
from xva_cluster._xva.calibration.quoting import FURTHEST, OptionQuotes
from xva_cluster._xva.calibration.random_rates import RandomRates
from xva_cluster._xva.calibration.sobolev.pricer import Pricer
from xva_cluster._xva.calibration.sobolev.settings import PUBLISHED, Box, SobolevTraining
from xva_cluster._xva.errors import Diverged

from ..config.times import years
from ..errors import FitError, InputError
from .context import CalibrationContext, Fitted, quote_rows, tolerance_failures
from .local_volatility_pricer import PricerDescription, pricer_name, read_pricer, trained_pricer
from .quotes import read_equity_quotes
from .schema import BoxSpec, LocalVolatilitySpec, PricerTrainingSpec

_LEAST_NOTED = 1e-4  # the least change in volatility due to rates that gets a note


def prepare_local_volatility(
    context: CalibrationContext, name: str, spec: LocalVolatilitySpec
) -> Callable[[CalibrationContext], Fitted]:
    """Read the quotes and any stored pricer, and return the fit. Quotes outside the pricer's box are refused."""
    place = ("calibration", "local_volatility", name)
    quotes = read_equity_quotes(context, name, spec.quotes)
    stored = None
    if spec.pricer is not None:
        with context.problems.at(*place, "pricer"):
            stored = read_pricer(LocalFile(context.job_folder / spec.pricer))
        context.problems.raise_any()
    box = stored[0].box if stored else _box(context, spec.box, place)
    _refuse_uncovered(box, quotes[quotes.weight > 0], context.market.equities[name].spot, spec.quotes)

    def fit(context: CalibrationContext) -> Fitted:
        """Fit the surface, given a market whose rates have been fitted."""
        rates = RandomRates.of(context.market, name, quotes.expiry)
        if (is_low := np.isnan(rates.removed(quotes.volatility)) & (quotes.weight > 0)).any():
            cause = (
                f"the rates alone move the forward more than row {quotes.row[is_low][0]} quotes; "
                "check them and the correlations, or give it weight 0"
            )
            facts = {"converged": False, "tolerance": spec.tolerance, "notes": []}
            return Fitted({}, quote_rows(quotes, np.full(len(quotes), np.nan)), facts, [cause])
        pricer, description = stored or _trained(context, name, box, spec.training)
        fitted = _fit_surface(context, name, spec, quotes, rates, pricer)
        file = spec.pricer or f"{pricer_name(box, description.training)}.npz"
        is_reused = stored is not None
        if not is_reused:
            fitted.facts["notes"].append(f"To skip the training next time, set `pricer` to the output folder's {file}.")
        return replace(
            fitted, facts=fitted.facts | {"pricer": {"file": file, "reused": is_reused} | asdict(description)}
        )

    return fit


def _fit_surface(
    context: CalibrationContext,
    name: str,
    spec: LocalVolatilitySpec,
    quotes: OptionQuotes,
    rates: RandomRates,
    pricer: Pricer,
) -> Fitted:
    """Fit the surface on the pricer, and compare it with the quotes.

    The pricer and the forward equation hold rates at today's curve. So the rates' part is taken out of the quoted
    volatilities first, and added back to the model's.
    """
    equity = context.market.equities[name]
    is_fitted = quotes.weight > 0
    curve = context.market.rates[equity.currency].curve
    without_rates = rates.removed(quotes.volatility)

    def log_forward(times: Floats) -> Floats:
        return np.log(equity.spot) + curve.integral(times) - equity.dividend_yield * times

    with context.driver.stages.stage("surface"):
        targets = replace(quotes, volatility=without_rates)[is_fitted]
        fit = SurfaceFit(pricer, targets, equity.spot, log_forward, spec.smoothness, spec.iterations)
        trials = fit.trials(spec.corrections)
        first = trials[0]
        last = trials[-1]
        surface = last.surface
        model, network, uncorrected = np.full((3, len(quotes)), np.nan)
        model[is_fitted] = last.repriced
        network[is_fitted] = last.network
        uncorrected[is_fitted] = first.repriced
        if (shown := ~is_fitted & (quotes.distance <= FURTHEST)).any():
            model[shown] = implied_volatilities(surface, log_forward, quotes.expiry[shown], quotes.strike[shown])

    model, network, uncorrected = map(rates.added, (model, network, uncorrected))
    rows = quote_rows(quotes, model).assign(network=network, uncorrected=uncorrected)
    failures = [] if last.converged else [f"did not converge in {spec.iterations} iterations; raise `iterations`"]
    failures += [
        f"{miss}; or give `box` more nodes near them, or lower `smoothness`"
        for miss in tolerance_failures(rows, spec.tolerance)
    ]
    uncorrected_errors = (uncorrected - quotes.volatility)[is_fitted]
    rates_part = (without_rates - quotes.volatility)[is_fitted]
    facts = {
        "converged": last.converged,
        "tolerance": spec.tolerance,
        "corrections": len(trials) - 1,
        "uncorrected_rms_error": float(np.sqrt(np.mean(uncorrected_errors**2))),
        "uncorrected_worst_error": float(np.abs(uncorrected_errors).max()),
        "notes": _notes(pricer.box, trials, np.abs(uncorrected_errors).max(), np.abs(rates_part).max()),
    }
    prices = [equity.spot * moneyness for moneyness in pricer.box.moneyness]
    grid = {"times": surface.times.tolist(), "prices": prices, "volatilities": surface.values.tolist()}
    return Fitted({"local_volatility": grid}, rows, facts, failures)


def _trained(
    context: CalibrationContext, name: str, box: Box, spec: PricerTrainingSpec
) -> tuple[Pricer, PricerDescription]:
    """Return the pricer for these settings, trained if need be. A divergence becomes a FitError."""
    training = replace(SobolevTraining(**spec.model_dump()), hidden=tuple(spec.hidden))
    try:
        return trained_pricer(context, box, training)
    except Diverged:
        raise FitError(f"the pricer of {name} diverged or gave NaN; try a lower training.learning_rate") from None


def _box(context: CalibrationContext, spec: BoxSpec, place: tuple[str, ...]) -> Box:
    """Return the preset's box with the entry's own keys put in, and its times in years."""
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
    if uncovered := box.uncovered(*option_terms(quotes, spot), quotes.volatility):
        raise InputError(*(f"{Path(file).name}, row {quotes.row[index]}: {cause}" for index, cause in uncovered))


def _notes(box: Box, trials: list[Trial], uncorrected_error: float, rates_part: float) -> list[str]:
    notes = []
    if rates_part >= _LEAST_NOTED:
        notes.append(
            f"Random rates change a quote's volatility by up to {rates_part:.3%}. The fit allows for that by a formula "
            "that is exact only with no smile."
        )
    if len(trials) > 1:
        notes.append(f"Before its corrections, the network's fit missed a quote by up to {uncorrected_error:.3%}.")
    is_on_bound = np.isclose(trials[-1].surface.values[..., None], box.volatilities, rtol=1e-3).any(axis=2)
    if is_on_bound.any():
        notes.append(f"{is_on_bound.sum()} of {box.nodes} nodes ended on a bound of box.volatilities.")
    return notes
