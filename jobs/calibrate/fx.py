"""An entry of `calibration.fx`."""

from collections.abc import Callable

from xva_cluster._xva.calibration.fx_options import fit_fx, fx_prices
from xva_cluster._xva.calibration.least_squares import Problem

from ..config.schema.market import FxSpec
from .context import Context, Fitted, quote_rows
from .option_quotes import read_fx_quotes
from .printout import percent
from .schema import FxFitSpec
from .verdict import ranges, verdict


def prepare_fx(context: Context, currency: str, spec: FxFitSpec) -> Callable[[Context], Fitted]:
    """Reads the quotes now. The fit is given the market with its rates fitted."""
    quotes = read_fx_quotes(context, currency, spec.quotes)
    problem = Problem(quotes, ranges(FxSpec, ["volatility"], 0.1))

    def fit(context: Context) -> Fitted:
        with context.driver.stages.stage("fx"):
            solution, other = fit_fx(context.market, currency, problem, spec.iterations)
            prices = fx_prices(context.market, currency, quotes, solution.values)
        rows = quote_rows(quotes, quotes.implied(prices)).assign(quote_price=quotes.price, model_price=prices)
        notes = [f"A volatility of {other:.4g} fits as well; add a short expiry to tell them apart."] if other else []
        remedy = "the rates alone may move the forward more than is quoted, so check them and the correlations"
        return verdict(problem, solution, rows, spec, percent, remedy, notes)

    return fit
