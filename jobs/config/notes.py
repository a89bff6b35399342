"""Writes the notes on what is not an error in a job, but changes how its results should be read."""

from collections.abc import Collection, Iterator

import numpy as np

from xva_cluster._xva.adjustments.settings import FundingCapitalSettings
from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.dates.clock import SAME_TIME
from xva_cluster._xva.trades.book import BookSummary
from xva_cluster._xva.trades.contracts import Payoff
from xva_cluster._xva.trades.products import PRODUCTS

from .problems import some_of
from .schema.job import Feature, Job

_FEWEST_STEPS = 8
_FEWEST_TAIL_SAMPLES = 100


def book_notes(book: BookSummary, times: Floats, is_accurate: bool) -> Iterator[str]:
    """Yield notes on the trades that outlast the grid, and on the netting sets that end within a few steps."""
    if outlasting := np.count_nonzero(book.last_payments > times[-1] + SAME_TIME):
        yield (
            f"{outlasting} trades run past the last simulated date, {times[-1]:.4g} years: "
            "they are valued in full, but the adjustments cover only that long."
        )
    ends = book.maturities
    short = np.flatnonzero((ends <= times[-1]) & (np.searchsorted(times, ends - SAME_TIME) < _FEWEST_STEPS))
    if len(short) and not is_accurate:
        yield (
            f"Netting sets that end within {_FEWEST_STEPS} steps have only rough adjustments, as exposure is taken at "
            f"each step's end; use the default grid or a shorter simulation.step for {_some(book, short.tolist())}."
        )


def option_notes(job: Job, book: BookSummary) -> Iterator[str]:
    """Yield a note if the job shocks or bumps the market under the user's own pricers."""
    if (book.fitted.payoff == Payoff.CUSTOM).any() and (job.scenarios or job.needs(Feature.BUMPS)):
        yield "Your pricers see a shock or a bump only in prices and the short rate, not in their own constants."


def setting_notes(
    job: Job, funding_capital: FundingCapitalSettings | None, times: Floats, fresh_paths: int
) -> Iterator[str]:
    """Yield notes on settings that give rough results, that are empty, or that the job's metrics do not use."""
    if funding_capital:
        yield from _capital_notes(funding_capital, times, min(job.simulation.paths, fresh_paths))
    for name, netting_set in job.netting_sets.items():
        block, key = (netting_set.csa, "initial_margin") if netting_set.csa else (netting_set, "csa")
        if key in block.model_fields_set and getattr(block, key) is None:
            yield f"{name} has no {key}, as that key is empty. For the default terms, write {key}: {{}}."
    selected = job.selected
    for metric in selected:
        yield from metric.notes(job)
    fits_networks = not {"network", "bsde"}.isdisjoint(job.valuation.products.values())
    trains = fits_networks or any(metric.trains for metric in selected)
    used_blocks = {
        "capital": job.has_funding_capital,
        "training": job.learns or job.has_margin or trains,
        "validation": job.learns or job.has_margin,
        "margin": job.has_margin,
        **{metric.key: metric in selected for metric in job.all_metrics if metric.key},
    }
    if unused := [key for key, is_used in used_blocks.items() if key in job.model_fields_set and not is_used]:
        yield f"Settings that these metrics do not use: {', '.join(unused)}."


def _capital_notes(settings: FundingCapitalSettings, times: Floats, paths: int) -> Iterator[str]:
    """Yield notes on a capital horizon that does not suit the grid, and on too few samples beyond VaR."""
    step = np.diff(times).max()
    if settings.is_accurate and settings.horizon < 0.99 * step:
        yield f"The capital horizon is shorter than the longest step, {step:.4g} years, so later EC and KVA are rough."
    used = settings.horizon_used(times)
    if not settings.is_accurate and abs(used - settings.horizon) > 0.01 * settings.horizon:
        yield f"The capital horizon is {used:.4g} years, the grid time nearest to {settings.horizon:.4g}."
    in_tail = paths * settings.scenarios * (1 - settings.level)
    if in_tail < _FEWEST_TAIL_SAMPLES:
        yield f"Only about {in_tail:.0f} samples lie beyond VaR, so EC, KVA and their errors are unreliable."


def margin_notes(book: BookSummary, products: Collection[str]) -> Iterator[str]:
    """Yield notes on the risks that initial margin does not cover."""
    terms = {position: csa.initial_margin for position, csa in book.csas.items() if csa.initial_margin}
    has_other_risks = not all(PRODUCTS[name].delta_only for name in products)
    if has_other_risks and (sets := [k for k, margin in terms.items() if margin.method == "simm"]):
        yield f"The simm margin of {_some(book, sets)} leaves out any equity delta, vega and curvature."
    if sets := [k for k in terms if not book.csas[k].flows_unpaid]:
        yield (
            f"Initial margin does not cover a payment of ours inside the margin period, so such spikes may be most of "
            f"the exposure of {_some(book, sets)}. With mpor_flows: unpaid there are none."
        )


def _some(book: BookSummary, sets: list[int]) -> str:
    return some_of(book.parties.netting_sets[k] for k in sets)
