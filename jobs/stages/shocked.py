"""Runs the job in a shocked market as a variant of the run, and compares the two."""

import hashlib
import json
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from xva_cluster._xva.arrays import sums_by

from ..config.funding_capital import build_funding_capital
from ..config.margin import build_margin
from ..config.problems import JobProblems
from ..config.scenarios import Scenario
from ..errors import InputError
from ..progress import Stage
from ..runs.folder import RunFolder
from ..runs.layout import StoreLayout
from .base_run import BaseRun
from .compile import compile_shards
from .fitted_values import Prices
from .simulate import simulate
from .variants import Comparison, compare
from .work import Work


def checkpoint_key(run: BaseRun, name: str = "") -> str:
    """A variant's checkpoint holds whatever the variants' order, but not once the base has been learned again."""
    return hashlib.sha256(json.dumps([name, run.summary["portfolio"]]).encode()).hexdigest()[:16]


@contextmanager
def shocked_run(
    run: BaseRun, scenario: Scenario, stage: Stage, place: Sequence[str], metrics: Collection[str] | None = None
) -> Iterator[tuple[Work, Comparison]]:
    """The variant's store is removed afterwards, unless the run is interrupted: then it is resumed.

    Errors name this `place` in the job. FVA, KVA and EC are left out if `metrics` has none of them.
    """
    folder = RunFolder(run.work.tables.root / checkpoint_key(run, f"{place[0]}: {scenario.name}"))
    yield _run(run, scenario, folder, stage, place, metrics)
    folder.root.remove_folder()


def _run(
    run: BaseRun,
    scenario: Scenario,
    folder: RunFolder,
    stage: Stage,
    place: Sequence[str],
    metrics: Collection[str] | None,
) -> tuple[Work, Comparison]:
    pool = run.pool
    share = run.share
    loaded = run.loaded
    base = run.work
    before = run.summary
    problems = JobProblems(loaded.document)
    funding_capital = build_funding_capital(scenario.job, loaded.clock, problems)
    margin = build_margin(scenario.job, scenario.market, problems)
    relearns = metrics is None or not {"fva", "kva", "ec"}.isdisjoint(metrics)
    shocked = replace(
        loaded,
        job=scenario.job,
        market=scenario.market,
        funding_capital=funding_capital if relearns else None,
        margin=replace(margin, compared=()) if scenario.moves_values else margin,
    )
    variant = replace(Work.of(shocked, folder, StoreLayout.of(shocked, is_variant=True)), defaulted=scenario.defaults)
    is_revalued = scenario.moves_values or variant.compiled.layout != base.compiled.layout
    variant = variant if is_revalued else replace(variant, tables=base.tables, models=base.models)
    variant.create_store()
    share(variant)
    npv = sums_by(loaded.book.set_of_trade, loaded.trades.checked.npv)
    if is_revalued:
        try:
            npv = compile_shards(pool, variant, loaded.trades.rows, stage, priced=True)
        except InputError as error:
            raise InputError(f"{loaded.document.where(place)}: {error}") from None
    if is_revalued and variant.compiled.fitted:
        from .price import price_shocked  # PyTorch takes seconds to import

        price_shocked(pool, variant, base, shocked, stage, loaded.document.where(place))
    if is_revalued and variant.compiled.margin:
        from .margin import fit_margin  # PyTorch takes seconds to import

        fit_margin(pool, variant, shocked, stage, before["margin"]["scaling"])
    simulate(pool, variant, stage)
    relearned = {}
    if shocked.funding_capital:
        from .relearn import relearn  # PyTorch takes seconds to import

        share(base)
        relearned = relearn(pool, variant, scenario.defaults, stage)
    return variant, compare(pool, base, before, variant, npv, Prices.of(variant), relearned, stage)
