"""An entry of `calibration.fx`."""

from collections.abc import Callable

from xva_cluster._jobs.calibrate.context import Context
from xva_cluster._jobs.calibrate.fitted import Fitted, quote_rows
from xva_cluster._jobs.calibrate.option_quotes import read_fx_quotes
from xva_cluster._jobs.calibrate.printout import percent
from xva_cluster._jobs.calibrate.schema import FxFitSpec
from xva_cluster._jobs.calibrate.verdict import ranges, verdict
from xva_cluster._jobs.spec.market_schema import FxSpec
from xva_cluster._xva.calibration.fx_options import fit_fx, fx_prices
from xva_cluster._xva.calibration.least_squares import Problem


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
