"""An entry of `calibration.rates`."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from xva_cluster._xva.calibration.least_squares import Problem
from xva_cluster._xva.calibration.swaptions import Swaptions, fit_swaptions

from .context import Context, Fitted, quote_rows
from .load import RATE_STARTS
from .printout import basis_points
from .schema import RatesFitSpec
from .swaption_quotes import read_swaption_quotes
from .verdict import ranges, verdict


def prepare_rates(context: Context, currency: str, spec: RatesFitSpec) -> Callable[[Context], Fitted]:
    """Reads the quotes now, and fits when called."""
    entry = context.job.market.rates[currency]
    start = {name: getattr(entry, name) for name in RATE_STARTS[entry.model]}
    quotes, swaps = read_swaption_quotes(context, currency, spec)
    problem = Problem(quotes, ranges(type(entry), [name for name in start if name not in spec.fixed], 0.01))
    # A Gaussian model has next to no smile, so further strikes tell it nothing new.
    points = len(np.unique(np.stack([quotes.expiry, quotes.tenor])[:, quotes.weight > 0], axis=1).T)
    if points < len(problem.free):
        context.problems.add(
            ["calibration", "rates", currency, "quotes"],
            f"{len(problem.free)} parameters need as many quotes that have weight and differ in expiry or tenor, "
            f"and there {'is' if points == 1 else 'are'} {points}; add quotes, or hold parameters with `fixed`",
        )
        context.problems.raise_any()
    pays = quotes.strike >= quotes.forward
    swaptions = Swaptions(swaps.market, swaps.options(quotes.strike, pays), quotes)

    def fit(context: Context) -> Fitted:
        with context.driver.stages.stage("rates"):
            solution = fit_swaptions(swaptions, problem, start, spec.iterations)
            own = swaptions
            # A coupon that is not paid at its period's end holds a convexity, which depends on the parameters.
            contracts = replace(swaps, market=own.market_at(solution.values)).options(quotes.strike, pays)
            if not np.array_equal(contracts.underlyings.amount, own.contracts.underlyings.amount):
                own = replace(own, contracts=contracts)
                solution = problem.solve(problem.price_errors(own.prices), solution.values, spec.iterations)
            prices = own.prices(solution.values)
        rows = quote_rows(quotes, quotes.implied(prices))
        rows = rows.assign(tenor=quotes.tenor, quote_price=quotes.price, model_price=prices)
        remedy = "check the quotes, or give it a value in the market and hold it with `fixed`"
        fitted = verdict(problem, solution, rows, spec, basis_points, remedy, swaps.notes)
        return replace(fitted, facts={"model": entry.model, "swaps": swaps.terms} | fitted.facts)

    return fit
