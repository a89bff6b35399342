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
from ..errors import FitError, InputError
from ..progress import Stage
from ..runs.split import tiles_of
from .fitted_values import Prices
from .transport import transport_for
from .work import BY_SET, Work, work_of

_MODULE = "xva_pricers"


def price(
    pool: Pool, work: Work, loaded: LoadedJob, stage: Stage, in_step: bool = False, is_checked: bool = True
) -> None:
    """Fit the models that the run lacks. A variant is fitted `in_step`, so that chance does not add to its changes."""
    finished = work.models.finished()
    problems = work.blueprint.problems
    if work.value_fits <= finished:
        return
    # Whatever was simulated or learned came from other values.
    work.store.empty()
    work.checkpoints.root.remove_folder()
    unfitted = [k for k in range(len(problems)) if (FIT, k) not in finished]
    is_stale = any((TODAY, k) in finished for k in unfitted)
    for name in {BY_SET, *(name for name, _ in work.fits), *[TODAY] * is_stale}:
        work.models.remove(name)
    mode = "sync" if in_step else work.training.mode
    try:
        # A surrogate's design is too small to share out, so each is a task, as is every check.
        if shared := [k for k in unfitted if problems[k].method != "gaussian_process"]:
            transport = transport_for(mode, loaded.job.training.transport)
            most = tiles_of(work.blueprint.fitting.paths)
            fit = partial(_fit_share, numbers=shared, mode=mode)
            stage.together(pool, fit, len(shared), transport=transport, most=most)
        stage.map(pool, partial(_finish, pricing=loaded.pricing, is_checked=is_checked), range(len(problems)))
    except TradeError as error:
        raise loaded.trades.rows.refusal(error) from None
    except NumericalError as error:
        problem = problems[error.date]
        advice = "" if problem.method == "gaussian_process" else "; try a lower training.learning_rate"
        trade = loaded.trades.ids[int(problem.options.trade[0])]
        raise FitError(f"the {problem.method} fit of trade {trade!r} diverged or gave NaN{advice}") from None
    work.models.save(BY_SET, 0, {"values": Prices.of(work).by_set(work)})


def price_shocked(pool: Pool, variant: Work, base: Work, loaded: LoadedJob, stage: Stage, place: str) -> None:
    """Options whose own market the shock leaves alone keep the base's models. Errors name this `place`."""
    for number, pair in enumerate(zip(variant.blueprint.problems, base.blueprint.problems, strict=True)):
        if _market_bytes(pair[0]) == _market_bytes(pair[1]):
            for name in (FIT, TODAY):
                variant.models.save(name, number, base.models.load(name, number))
    try:
        price(pool, variant, loaded, stage, in_step=True, is_checked=False)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _market_bytes(problem: Problem) -> list[bytes]:
    """Equal bytes mean equal markets. The converse may fail, which costs only a fit."""
    market = problem.market
    pairs = sorted((sorted(pair), rho) for pair, rho in market.correlations.items())
    return [*map(pickle.dumps, (*market.rates.values(), *market.equities.values())), repr(pairs).encode()]


def _fit_share(worker: Worker, group: Group, numbers: Sequence[int], mode: Any) -> None:
    work = work_of(worker)
    worker.cache.clear()
    for done, number in enumerate(numbers, 1):
        method = method_for(work.blueprint.problems[number], worker.has_gpu)
        arrays = _fit(method, Learner(replace(work.training, mode=mode), group), number)
        if not group.rank:
            work.models.save(FIT, number, arrays)
        group.report(done)


def _fit(method: Method, learner: Learner, number: int) -> dict[str, np.ndarray]:
    try:
        return method.fit(learner) if method.problem.expiry else {}
    except Diverged:
        raise NumericalError(FIT, number) from None


def _finish(worker: Worker, number: int, pricing: Pricing, is_checked: bool) -> None:
    work = work_of(worker)
    worker.cache.clear()
    blueprint = work.blueprint
    problem = work.blueprint.problems[number]

    def judged() -> dict[str, np.ndarray]:
        is_custom = problem.payoff == Payoff.CUSTOM
        pricer = users_pricer(problem, _functions(pricing, problem)) if is_custom else closed_form(problem)
        method = method_for(problem, worker.has_gpu, pricer)
        if problem.method == "gaussian_process":
            work.models.kept(FIT, number, partial(_fit, method, Learner(work.training, SoloGroup()), number))
        arrays = work.models.load(FIT, number)
        is_on_grid = blueprint.valuation.include_on_date and np.abs(blueprint.times - problem.expiry).min() < SAME_TIME
        found = errors(method, arrays, bool(is_on_grid or problem.margin_period)) if is_checked else {}
        found["values"] = todays_values(method, arrays)
        if not all(np.isfinite(own).all() for own in found.values()):
            raise NumericalError(FIT, number)
        return found

    work.models.kept(TODAY, number, judged)


def _functions(pricing: Pricing, problem: Problem) -> list[tuple[str, Callable[..., Any]]]:
    """Each option's pricer, with its name. The file is run afresh, so no task sees what another left in it."""
    names = [pricing.pricers[k] for k in problem.options.pricer.tolist()]
    module = sys.modules[_MODULE] = ModuleType(_MODULE)  # dataclasses look their module up
    try:
        exec(compile(pricing.source, "pricers", "exec", dont_inherit=True), vars(module))
        return [(name, getattr(module, name)) for name in names]
    except (Exception, SystemExit) as error:
        message = f"loading the file of its pricer `{names[0]}` raised {type(error).__name__}: {error}"
        raise TradeError(message, int(problem.options.trade[0])) from None
