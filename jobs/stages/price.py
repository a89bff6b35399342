"""Price: the workers fit the values of options with no formula, on paths of their own, before the book's are simulated.

This is the only stage that runs the job's `pricers`.
"""

import pickle
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from xva_cluster._cluster.collectives import Group, SoloGroup
from xva_cluster._cluster.pool import Pool, Worker
from xva_cluster._xva.dates.clock import SAME_TIME
from xva_cluster._xva.errors import Diverged, NumericalError, TradeError
from xva_cluster._xva.fitted.checks import errors, todays_values
from xva_cluster._xva.fitted.method import Method
from xva_cluster._xva.fitted.pricers import closed_form, users_pricer
from xva_cluster._xva.fitted.registry import method_for
from xva_cluster._xva.learning.learner import Learner
from xva_cluster._xva.pricing.fitted_options import FIT, TODAY, Problem
from xva_cluster._xva.trades.contracts import Payoff
from xva_cluster._xva.trades.reference import Pricing

from ..config.load import LoadedJob
from ..errors import FitError
from ..progress import Stage
from ..runs.split import tiles_of
from .context import BY_SET, RunContext, context_of
from .fitted_values import Prices

_MODULE = "xva_pricers"


def price(
    pool: Pool, context: RunContext, loaded: LoadedJob, stage: Stage, in_step: bool = False, is_checked: bool = True
) -> None:
    """Fit the option models that the run lacks, value the options today, and measure the errors if `is_checked`.

    A change to a run is fitted `in_step`, which is the `sync` mode, so that chance does not add to its differences.
    """
    finished = context.models.finished()
    problems = context.compiler.problems
    if context.value_fits <= finished:
        return
    # Whatever was simulated or learned came from other values.
    context.store.empty()
    context.checkpoints.root.remove_folder()
    unfitted = [k for k in range(len(problems)) if (FIT, k) not in finished]
    stale = {BY_SET, *(name for name, _ in context.fits)}
    if any((TODAY, k) in finished for k in unfitted):
        stale.add(TODAY)
    for name in stale:
        context.models.remove(name)
    mode = "sync" if in_step else context.training.mode
    try:
        # A surrogate's design is too small to share out, so each is a task, as is every check.
        if shared := [k for k in unfitted if problems[k].method != "gaussian_process"]:
            transport = context.transport(in_step)
            most = tiles_of(context.compiler.fitting.paths)
            fit = partial(_fit_share, numbers=shared, mode=mode)
            stage.together(pool, fit, len(shared), transport=transport, max_workers=most)
        stage.map(pool, partial(_finish, pricing=loaded.pricing, is_checked=is_checked), range(len(problems)))
    except TradeError as error:
        raise loaded.trades.rows.refusal(error) from None
    except NumericalError as error:
        problem = problems[error.date]  # these models are numbered by problem, not by date
        advice = "" if problem.method == "gaussian_process" else "; try a lower training.learning_rate"
        trade = loaded.trades.ids[int(problem.options.trade[0])]
        raise FitError(f"the {problem.method} fit of trade {trade!r} diverged or gave NaN{advice}") from None
    context.models.save(BY_SET, 0, {"values": Prices.of(context).by_set(context)})


def copy_unmoved_fits(variant: RunContext, base: RunContext) -> None:
    """Give the variant the base's models of the options whose own market a shock leaves alone."""
    for number, (shocked, unshocked) in enumerate(zip(variant.compiler.problems, base.compiler.problems, strict=True)):
        if _market_bytes(shocked) == _market_bytes(unshocked):
            for name in (FIT, TODAY):
                variant.models.save(name, number, base.models.load(name, number))


def _market_bytes(problem: Problem) -> list[bytes]:
    """Serialise the problem's market. Equal bytes mean equal markets; the converse may fail, which costs only a fit."""
    market = problem.market
    pairs = sorted((sorted(pair), rho) for pair, rho in market.correlations.items())
    return [*map(pickle.dumps, (*market.rates.values(), *market.equities.values())), repr(pairs).encode()]


def _fit_share(worker: Worker, group: Group, numbers: Sequence[int], mode: Any) -> None:
    """Fit these problems on this worker's share of the paths. The first worker saves the models."""
    context = context_of(worker)
    worker.cache.clear()
    for done, number in enumerate(numbers, 1):
        method = method_for(context.compiler.problems[number], worker.has_gpu)
        arrays = _fit(method, Learner(replace(context.training, mode=mode), group), number)
        if not group.rank:
            context.models.save(FIT, number, arrays)
        group.report(done)


def _fit(method: Method, learner: Learner, number: int) -> dict[str, np.ndarray]:
    try:
        return method.fit(learner) if method.problem.expiry else {}
    except Diverged:
        raise NumericalError(FIT, number) from None


def _finish(worker: Worker, number: int, pricing: Pricing, is_checked: bool) -> None:
    """Store one problem's values today and its errors. A Gaussian process is fitted here first."""
    context = context_of(worker)
    worker.cache.clear()
    compiler = context.compiler
    problem = context.compiler.problems[number]

    def valued() -> dict[str, np.ndarray]:
        is_custom = problem.payoff == Payoff.CUSTOM
        pricer = users_pricer(problem, _functions(pricing, problem)) if is_custom else closed_form(problem)
        method = method_for(problem, worker.has_gpu, pricer)
        if problem.method == "gaussian_process":
            context.models.load_or_compute(
                FIT, number, partial(_fit, method, Learner(context.training, SoloGroup()), number)
            )
        arrays = context.models.load(FIT, number)
        is_on_grid = compiler.valuation.include_on_date and np.abs(compiler.times - problem.expiry).min() < SAME_TIME
        results = errors(method, arrays, bool(is_on_grid or problem.margin_period)) if is_checked else {}
        results["values"] = todays_values(method, arrays)
        if not all(np.isfinite(values).all() for values in results.values()):
            raise NumericalError(FIT, number)
        return results

    context.models.load_or_compute(TODAY, number, valued)


def _functions(pricing: Pricing, problem: Problem) -> list[tuple[str, Callable[..., Any]]]:
    """Return each option's pricer, with its name. The file is run afresh, so no task sees what another left in it."""
    names = [pricing.pricers[k] for k in problem.options.pricer.tolist()]
    module = sys.modules[_MODULE] = ModuleType(_MODULE)  # dataclasses look their module up
    try:
        exec(compile(pricing.source, "pricers", "exec", dont_inherit=True), vars(module))
        return [(name, getattr(module, name)) for name in names]
    except (Exception, SystemExit) as error:
        message = f"loading the file of its pricer `{names[0]}` raised {type(error).__name__}: {error}"
        raise TradeError(message, int(problem.options.trade[0])) from None
