"""Compile: from a checked job to the plan that workers run, and today's trade values."""

from jobs.errors import InputError
from jobs.spec.load import LoadedJob
from xva.arrays import Floats
from xva.errors import ModelError
from xva.learning.settings import Training
from xva.simulation.plan import Plan, compile_plan
from xva.trades.book import Book
from xva.valuation.pricing import Valuation, present_values


def book_of(loaded: LoadedJob) -> Book:
    trades = loaded.trades
    return Book(trades.parties, trades.set_of_trade, trades.contracts, loaded.csas)


def compile_job(loaded: LoadedJob, reach: float = 0.0) -> tuple[Plan, Floats]:
    """The plan and each trade's NPV. See `Valuation` for `reach`."""
    job, book = loaded.job, book_of(loaded)
    valuation = Valuation(job.valuation.flows_on_date == "include", job.valuation.tolerance, reach)
    bank, by_trade = loaded.simulated_bank, "allocation" in job.metrics
    try:
        plan = compile_plan(loaded.market, book, loaded.times, job.simulation.seed, valuation, bank, by_trade)
    except ModelError as error:
        raise InputError(f"{loaded.files['trades'].name}: {error}") from None
    return plan, present_values(loaded.market, book.contracts, len(book.set_of_trade), valuation.include_on_date)


def training_of(loaded: LoadedJob) -> Training:
    spec = loaded.job.training
    hidden = tuple(spec.hidden) if spec.learner == "network" else ()
    shared = spec.model_dump(include={"mode", "updates", "batch", "learning_rate", "quantile", "shortfall"})
    return Training(hidden=hidden, seed=loaded.job.simulation.seed, **shared)
