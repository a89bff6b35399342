"""The job's `wrong_way` block, its checks, and the market in which credit is correlated."""

import math
from dataclasses import replace
from itertools import combinations
from typing import Annotated, Literal

from pydantic import Field

from xva_cluster._xva.adjustments.path_sums import ExposureSum
from xva_cluster._xva.dates.clock import SAME_TIME
from xva_cluster._xva.errors import ModelError
from xva_cluster._xva.models.credit import Cir, Credit
from xva_cluster._xva.models.curves import StepCurve
from xva_cluster._xva.models.market import Market
from xva_cluster._xva.risk.wrong_way.measures import CreditLinks, WrongWayMeasures
from xva_cluster._xva.simulation.transition import check_steps

from ...config.load import LoadedJob
from ...config.market.build import market_factors
from ...config.market.keys import matching
from ...config.problems import JobProblems, some_of, suggestion
from ...inputs.fields import Intensity, Name, OneOrMany, Section, Volatility

_MOST_DRIFT_STEPS = 2000  # a name's drifts are steps x steps numbers
_FEWEST_EFFECTIVE_PATHS = 100
_CHECKED_STEPS = 8


Scale = Annotated[float, Field(ge=-100, le=100)]  # of the correlations


class ProcessSpec(Section):
    """A CIR process for a name that the run treats as a curve. By default it starts and stays at the lowest rate."""

    mean_reversion: float = Field(ge=0, le=10)
    volatility: Volatility
    intensity: Intensity | None = None
    long_run: Intensity | None = None


class WrongWaySpec(Section):
    """How wrong-way risk is computed, and any what-if correlations between names and the market."""

    method: Annotated[list[Literal["simulation", "drift"]], OneOrMany] = Field(default=["simulation"], min_length=1)
    correlations: list[tuple[str, str, Annotated[float, Field(ge=-1, le=1)]]] = Field(default_factory=list)
    cir: dict[Name, ProcessSpec] = Field(default_factory=dict)  # by name or pattern
    scales: Annotated[list[Scale], OneOrMany] = Field(default=[1.0], min_length=1, max_length=32)


def check_wrong_way(loaded: LoadedJob, problems: JobProblems) -> None:
    """Check the job's `wrong_way` block against its market, and add any problems and notes."""
    spec = loaded.job.block(WrongWaySpec)
    linked_names = CreditLinks.of(loaded.market, loaded.credit_drivers).correlations
    if "scales" in spec.model_fields_set and "drift" not in spec.method:
        problems.add(["wrong_way", "scales"], "only the drift method has scales; add it to `method`, or remove this")
    if linked_names and spec.correlations:
        cause = f"market.correlations already links {some_of(linked_names)} with the market"
        problems.add(["wrong_way", "correlations"], f"{cause}; keep all such pairs in one of the two lists")
    problems.raise_any()
    links = CreditLinks.of(correlated_market(loaded, problems), loaded.credit_drivers)
    problems.raise_any()
    if not links.correlations:
        problems.add(
            ["metrics"],
            "wrong_way needs a correlation between the market and a name that these metrics depend on; add one "
            "under market.correlations, or as a what-if under wrong_way.correlations",
        )
        return
    if "simulation" in spec.method and spec.correlations:
        try:
            links.market.check_correlations()
        except ModelError as error:
            problems.add(["wrong_way", "correlations"], f"{error}. With `method: drift`, names are checked one by one")
        if spec.cir and loaded.job.has_funding_capital:
            loaded.notes.append(
                "Wrong-way risk leaves out FVA and KVA, which wrong_way.cir would move even with no correlation. "
                "For those, give the names `model: cir` under market.credit."
            )
    if "drift" in spec.method:
        measures = WrongWayMeasures(links, loaded.times, loaded.simulated_bank, loaded.job.simulation.is_accurate)
        _check_drift(loaded, measures, problems)


def correlated_market(loaded: LoadedJob, problems: JobProblems) -> Market:
    """Return the job's market, with any what-if correlations and processes added."""
    market = loaded.market
    pairs = _what_if_pairs(loaded, problems)
    curves = {name: curve for name, _ in pairs if isinstance(curve := market.credit[name].intensity, StepCurve)}
    credit = {**market.credit, **_processes(loaded, curves, problems)}
    added = {frozenset((f"credit.{name}", factor)): rho for (name, factor), rho in pairs.items()}
    correlated = replace(market, credit=credit, correlations={**market.correlations, **added})
    for name in curves:
        try:
            check_steps(correlated, [name], loaded.times)
        except ModelError as error:
            problems.add(["wrong_way", "cir"], f"for {name}, {error}")
            break
    return correlated


def drift_metrics(loaded: LoadedJob) -> dict[str, ExposureSum]:
    """Return the job's adjustments that the drift method applies to."""
    return {name: path_sum for name, path_sum in loaded.job.path_sums.items() if isinstance(path_sum, ExposureSum)}


def _what_if_pairs(loaded: LoadedJob, problems: JobProblems) -> dict[tuple[str, str], float]:
    """Return the nonzero what-if correlations, by name and market factor. A later entry overrides an earlier one."""
    pairs: dict[tuple[str, str], float] = {}
    drivers = dict.fromkeys(loaded.credit_drivers)
    factors = market_factors(loaded.job)
    spec = loaded.job.block(WrongWaySpec)
    for position, (first, second, rho) in enumerate(spec.correlations):
        with problems.at("wrong_way", "correlations", position):
            if first.startswith("credit.") == second.startswith("credit."):
                raise ValueError("expected a name and a market factor, as in [credit.*, fx.USD, 0.3]")
            name, factor = (first, second) if first.startswith("credit.") else (second, first)
            name = name.removeprefix("credit.")
            if not (names := matching(name, drivers)):
                raise ValueError(f"no name that these metrics depend on fits {name}; {suggestion(name, drivers)}")
            if not (matched_factors := matching(factor, factors)):
                raise ValueError(f"unknown factor {factor!r}; {suggestion(factor, factors)}")
            pairs |= {(driver, matched): rho for driver in names for matched in matched_factors}
    return {pair: rho for pair, rho in pairs.items() if rho}


def _processes(loaded: LoadedJob, curves: dict[str, StepCurve], problems: JobProblems) -> dict[str, Credit]:
    """Return the credit of each name in `curves`, with the CIR process that `wrong_way.cir` gives it."""
    credit = {}
    for pattern, spec in loaded.job.block(WrongWaySpec).cir.items():
        if not (names := matching(pattern, curves)):
            cause = "fits no name that is a fixed curve and has a pair under wrong_way.correlations"
            problems.add(["wrong_way", "cir", pattern], f"{cause}; {suggestion(pattern, curves)}")
        for name in names:
            curve = curves[name]
            lowest = float(curve.rates[: curve.pillars.searchsorted(loaded.times[-1] - SAME_TIME) + 1].min())
            start = lowest if spec.intensity is None else spec.intensity
            level = lowest if spec.long_run is None else spec.long_run
            if not start and not level:
                cause = f"the process of {name} would stay at 0, so no correlation could act"
                problems.add(["wrong_way", "cir", pattern], f"{cause}; it needs an `intensity` or `long_run` above 0")
            process = Cir(start, spec.mean_reversion, level, spec.volatility, curve)
            credit[name] = replace(loaded.market.credit[name], intensity=process)
    if lacking := [name for name in curves if name not in credit]:
        problems.add(
            ["wrong_way", "correlations"],
            f"a fixed curve cannot be correlated; give {some_of(lacking)} a process, as in "
            'wrong_way.cir: {"*": {mean_reversion: 0.5, volatility: 0.1}}',
        )
    return credit


def _check_drift(loaded: LoadedJob, measures: WrongWayMeasures, problems: JobProblems) -> None:
    """Refuse a job that the drift method cannot compute reliably, and note where it is rough or incomplete."""
    job = loaded.job
    links = measures.links
    steps = len(loaded.times) - 1
    if steps > _MOST_DRIFT_STEPS:
        problems.add(["wrong_way", "method"], f"drift takes at most {_MOST_DRIFT_STEPS} steps; use simulation")
        return
    names = loaded.trades.parties.counterparties
    scale = max(map(abs, job.block(WrongWaySpec).scales))
    checked = slice(steps - 1, None, -math.ceil(steps / _CHECKED_STEPS))
    # A lognormal density of this variance leaves paths x exp(-variance) effective paths.
    most_variance = max(math.log(job.simulation.paths / _FEWEST_EFFECTIVE_PATHS), 1)
    path_sums = drift_metrics(loaded).values()
    for event in dict.fromkeys(measures.event(path_sum, name) for path_sum in path_sums for name in names):
        correlated_pairs = (
            pair
            for pair in combinations(event.drivers, 2)
            if links.market.correlations.get(frozenset(f"credit.{name}" for name in pair))
        )
        who = some_of(event.drivers)
        if pair := next(correlated_pairs, ()):
            cause = f"drift takes {' and '.join(pair)} to be uncorrelated, as they act on one exposure; use simulation"
        elif (share := links.explained(event.drivers) * scale**2) > 1 + 1e-6:
            cause = (
                f"at scale {scale:g}, the correlations of {who} with the market are not positive semi-definite; "
                f"multiply them by {math.floor(1000 / math.sqrt(share)) / 1000:g}"
            )
        elif (variance := measures.of(event, checked).variances.max() * scale**2) > most_variance:
            cause = (
                f"the drift of {who} is so large that about {job.simulation.paths * math.exp(-variance):.0f} paths "
                "would carry the result; use simulation, more paths, or a lower correlation or volatility"
            )
        else:
            continue
        problems.add(["wrong_way", "method"], cause)
        return
    models = {name: links.market.credit[name].intensity for name in links.correlations}
    if rough := [name for name, model in models.items() if isinstance(model, Cir) and not model.meets_feller]:
        loaded.notes.append(
            f"Feller's condition, 2 mean_reversion long_run >= volatility^2, fails for {some_of(rough)}, so the drift "
            "method may be far off there. Check it with wrong_way.method: [simulation, drift]."
        )
    if "simulation" not in job.block(WrongWaySpec).method and (job.has_funding_capital or job.has_mva):
        loaded.notes.append("The drift method leaves out MVA, FVA and KVA; wrong_way.method: simulation has them.")
