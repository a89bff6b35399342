"""Fits the entries of `calibration.rates` and `calibration.fx`, which have a few parameters each, and judges them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from pydantic import BaseModel

from xva_cluster._xva.calibration.fx_options import fit_fx, fx_prices
from xva_cluster._xva.calibration.least_squares import Problem, Range, Solution
from xva_cluster._xva.calibration.swaptions import Swaptions, fit_swaptions

from ..config.schema.market import FxSpec
from .context import CalibrationContext, Fitted, basis_points, percent, quote_rows, tolerance_failures
from .load import RATE_STARTS
from .quotes import read_fx_quotes
from .schema import FxFitSpec, RatesFitSpec
from .swaption_quotes import read_swaption_quotes


def prepare_rates(
    context: CalibrationContext, currency: str, spec: RatesFitSpec
) -> Callable[[CalibrationContext], Fitted]:
    """Read the quotes of an entry of `calibration.rates`, and return its fit, ready to run."""
    entry = context.job.market.rates[currency]
    start = {name: getattr(entry, name) for name in RATE_STARTS[entry.model]}
    quotes, swaps = read_swaption_quotes(context, currency, spec)
    problem = Problem(quotes, _ranges(type(entry), [name for name in start if name not in spec.fixed], 0.01))
    # A Gaussian model has next to no smile, so further strikes tell it nothing new.
    points = len(np.unique(np.stack([quotes.expiry, quotes.tenor])[:, quotes.weight > 0], axis=1).T)
    if points < len(problem.free):
        context.problems.add(
            ["calibration", "rates", currency, "quotes"],
            f"{len(problem.free)} parameters need as many quotes that have weight and differ in expiry or tenor, "
            f"and there {'is' if points == 1 else 'are'} {points}; add quotes, or hold parameters with `fixed`",
        )
        context.problems.raise_any()
    pays_fixed = quotes.strike >= quotes.forward
    swaptions = Swaptions(swaps.market, swaps.options(quotes.strike, pays_fixed), quotes)

    def fit(context: CalibrationContext) -> Fitted:
        with context.driver.stages.stage("rates"):
            solution = fit_swaptions(swaptions, problem, start, spec.iterations)
            priced = swaptions
            # A coupon that is not paid at its period's end holds a convexity, which depends on the parameters.
            contracts = replace(swaps, market=priced.market_at(solution.values)).options(quotes.strike, pays_fixed)
            if not np.array_equal(contracts.underlyings.amount, priced.contracts.underlyings.amount):
                priced = replace(priced, contracts=contracts)
                solution = problem.solve(problem.price_errors(priced.prices), solution.values, spec.iterations)
            prices = priced.prices(solution.values)
        rows = quote_rows(quotes, quotes.implied(prices))
        rows = rows.assign(tenor=quotes.tenor, quote_price=quotes.price, model_price=prices)
        remedy = "check the quotes, or give it a value in the market and hold it with `fixed`"
        fitted = _verdict(problem, solution, rows, spec, basis_points, remedy, swaps.notes)
        return replace(fitted, facts={"model": entry.model, "swaps": swaps.terms} | fitted.facts)

    return fit


def prepare_fx(context: CalibrationContext, currency: str, spec: FxFitSpec) -> Callable[[CalibrationContext], Fitted]:
    """Read the quotes of an entry of `calibration.fx`, and return its fit, to be run once the rates are fitted."""
    quotes = read_fx_quotes(context, currency, spec.quotes)
    problem = Problem(quotes, _ranges(FxSpec, ["volatility"], 0.1))

    def fit(context: CalibrationContext) -> Fitted:
        with context.driver.stages.stage("fx"):
            solution, lower = fit_fx(context.market, currency, problem, spec.iterations)
            prices = fx_prices(context.market, currency, quotes, solution.values)
        rows = quote_rows(quotes, quotes.implied(prices)).assign(quote_price=quotes.price, model_price=prices)
        notes = [f"A volatility of {lower:.4g} fits as well; add a short expiry to tell them apart."] if lower else []
        remedy = "the rates alone may move the forward more than is quoted, so check them and the correlations"
        return _verdict(problem, solution, rows, spec, percent, remedy, notes)

    return fit


def _ranges(schema: type[BaseModel], names: Iterable[str], typical_volatility: float) -> dict[str, Range]:
    """Return each named parameter's range, with the bounds that a job allows."""
    scales = {"mean": 0.1, "volatility": typical_volatility, "correlation": 1.0}

    def bound(name: str, side: str) -> float:
        return next(
            getattr(constraint, side) for constraint in schema.model_fields[name].metadata if hasattr(constraint, side)
        )

    return {name: Range(bound(name, "ge"), bound(name, "le"), scales[name.partition("_")[0]]) for name in names}


def _verdict(
    problem: Problem,
    solution: Solution,
    rows: pd.DataFrame,
    spec: RatesFitSpec | FxFitSpec,
    show: Callable[[float], str],
    remedy_at_bound: str,
    notes: Sequence[str],
) -> Fitted:
    """Return a fit's result, with its standard errors, notes and failures.

    It fails if it did not converge, ended on a bound, or misses a quote by more than the tolerance. `show` formats a
    volatility.
    """
    failures = []
    notes = list(notes)
    if not solution.converged:
        remedy = "raise `iterations`"
        if len(problem.free) > 1:
            remedy += ", or hold a parameter with `fixed`"
        failures.append(f"did not converge in {spec.iterations} iterations; {remedy}")
    for name, bound in problem.bounds_reached(solution).items():
        failures.append(f"{name} ended on its bound of {bound:g}; {remedy_at_bound}")
    failures += tolerance_failures(rows, spec.tolerance, show)
    if undetermined := problem.undetermined(solution):
        notes.append(
            f"The quotes do not determine {', '.join(undetermined)}: quite different values fit about as well."
        )
    if len(solution.jacobian) == len(problem.free):
        notes.append("With as many parameters as quotes, there are no standard errors.")
    errors = problem.standard_errors(solution)
    parameters = {
        name: {"value": value, "stderr": errors.get(name), "fixed": name not in problem.free}
        for name, value in solution.values.items()
    }
    facts = {"parameters": parameters, "converged": solution.converged, "tolerance": spec.tolerance, "notes": notes}
    return Fitted({name: solution.values[name] for name in problem.free}, rows, facts, failures)
