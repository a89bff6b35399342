"""Reads how the job wants products valued. The user's pricers are only parsed here, never run."""

import ast
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.dates.conventions import index_key
from xva_cluster._xva.models.market import Market
from xva_cluster._xva.models.swap_conventions import usual_conventions
from xva_cluster._xva.pricing.fitted_options import FitSettings, problems_of
from xva_cluster._xva.trades.book import BookSummary
from xva_cluster._xva.trades.products import PRODUCTS
from xva_cluster._xva.trades.reference import Pricing

from ..inputs.decoding import is_file
from .problems import JobProblems, suggestion
from .schema.job import Job
from .schema.market_entries import RateCurveSpec

_POINTS_PER_CORNER = 4  # a design fills a box, which has 2**d corners in d dimensions
_MOST_DIMENSIONS = 9  # by that rule, with the most design points that a job may have


def build_pricing(job: Job, file: Path | None, problems: JobProblems) -> Pricing:
    """Return the valuation method that the job chooses for each product, and the source of the user's pricers."""
    choices = {name: product.methods for name, product in PRODUCTS.items() if product.methods}
    for name, method in job.valuation.products.items():
        keys = ["valuation", "products", name]
        if name not in choices:
            problems.add(keys, f"not a product with a choice of valuation; {suggestion(name, choices)}")
        elif method not in choices[name]:
            problems.add(keys, f"only {' or '.join(choices[name])} can value this product")
    pricing = Pricing(job.valuation.products, quoted_day_counts=_quoted_day_counts(job))
    if file is None or not is_file(file):
        return pricing
    try:
        source = file.read_bytes()
        names = [node.name for node in ast.parse(source, file.name).body if isinstance(node, ast.FunctionDef)]
    except (SyntaxError, ValueError) as error:
        problems.add(["pricers"], f"{file.name} is not valid Python: {error}")
        return pricing
    return replace(pricing, pricers=tuple(dict.fromkeys(names)), source=source)


def _quoted_day_counts(job: Job) -> dict[str, str]:
    """Return the fixed leg's day count for each curve that is given by swap rates, by currency or `index_key`."""
    curves: list[tuple[str, str, str | None, object]]
    curves = [(currency, currency, None, spec) for currency, spec in job.market.rates.items()]
    curves += [(index_key(name), spec.currency, name, spec) for name, spec in job.market.indices.items()]
    return {
        key: (spec.quote_conventions and spec.quote_conventions.fixed_day_count)
        or usual_conventions(currency, index).fixed_day_count
        for key, currency, index, spec in curves
        if isinstance(spec, RateCurveSpec) and spec.swap_rates
    }


def fit_settings(job: Job) -> FitSettings:
    return FitSettings(job.valuation.paths, job.valuation.design_points)


def check_fitted(
    job: Job, markets: Sequence[Market], book: BookSummary, ids: pl.Series, times: Floats, problems: JobProblems
) -> None:
    """Check the options that have no formula, in the job's market and in those of its scenarios.

    Such an option cannot be under initial margin, and its Gaussian process needs enough design points for its
    dimension.
    """
    netting_sets, first_options = np.unique(book.set_of_trade[book.fitted.trade], return_index=True)
    for netting_set, trade in zip(netting_sets.tolist(), book.fitted.trade[first_options].tolist(), strict=True):
        if netting_set in book.csas and book.csas[netting_set].initial_margin:
            problems.add(
                ["netting_sets", book.parties.netting_sets[netting_set], "csa", "initial_margin"],
                f"the value of trade {ids[trade]!r} is fitted, and initial margin needs a formula's deltas; move the "
                "trade to another netting set, or drop the margin",
            )
    fits = (fit for market in markets for fit in problems_of(market, book, times, 0, fit_settings(job)))
    surrogates = [(len(fit.moving), int(fit.options.trade[0])) for fit in fits if fit.method == "gaussian_process"]
    dimensions, trade = max(surrogates, default=(0, 0))
    if (needed := _POINTS_PER_CORNER * 2**dimensions) > job.valuation.design_points:
        remedy = (
            f"use at least {needed}" if dimensions <= _MOST_DIMENSIONS else f"no design covers over {_MOST_DIMENSIONS}"
        )
        problems.add(
            ["valuation", "design_points"],
            f"{job.valuation.design_points} are too few for the {dimensions} prices and rate factors that trade "
            f"{ids[trade]!r} depends on; {remedy}. Any product but `custom` can be valued by regression instead",
        )
