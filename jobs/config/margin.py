"""Builds the settings of initial margin from the job, checking that they fit together."""

import math

import numpy as np

from xva_cluster._xva.exposure.margin_settings import SIDES, MarginSettings, Simm
from xva_cluster._xva.models.market import Market

from .funding_capital import funding_spread
from .problems import JobProblems, suggestion
from .schema.job import Job
from .schema.margin import SimmSpec

_MOST_PATHS = 8192
_FEWEST_PATHS = 2048
_MOST_STATES = 2**18  # paths times netting sets, at one date


def build_margin(job: Job, market: Market, problems: JobProblems) -> MarginSettings:
    spec = job.margin
    if "simm" in spec.compare and not spec.simm:
        problems.add(["margin", "compare"], "simm needs its weights and correlations under margin.simm")
    names = [
        name for name, netting_set in job.netting_sets.items() if netting_set.csa and netting_set.csa.initial_margin
    ]
    for name in names:
        _check_set(job, name, problems)
    affordable_paths = max(_MOST_STATES // max(len(names), 1), _FEWEST_PATHS)
    default_paths = min(max(job.simulation.paths, 256), _MOST_PATHS, affordable_paths)
    return MarginSettings(
        paths=spec.paths or default_paths,
        draws=spec.draws,
        inner=spec.inner,
        compared=tuple(spec.compare),
        simm=_simm(spec.simm, market, problems) if spec.simm else None,
        spread=funding_spread(job) if job.has_mva else None,
    )


def _check_set(job: Job, name: str, problems: JobProblems) -> None:
    """Check one netting set's terms of initial margin against each other and against the job's sample sizes."""
    csa = job.netting_sets[name].csa
    keys = ["netting_sets", name, "csa", "initial_margin"]
    assert csa and csa.initial_margin
    terms = csa.initial_margin
    methods = {csa.initial_margin.method, *job.margin.compare}
    if terms.method == "simm" and not job.margin.simm:
        problems.add([*keys, "method"], "simm needs its weights and correlations under margin.simm")
    inner_counts = {}
    if methods & {"nested", "johnson_percentiles"}:
        inner_counts["margin.inner"] = job.margin.inner
    if job.validation.margin.times != []:
        inner_counts["validation.margin.inner"] = job.validation.margin.inner
    for side, absent in zip(SIDES, ("pay_only", "receive_only"), strict=True):
        if terms.direction == absent and getattr(terms, f"{side}_today") is not None:
            problems.add([*keys, f"{side}_today"], f"no margin is {side} under `{absent}`; remove one")
        # A sample quantile at level a needs at least 1 / (1 - a) draws.
        least = math.ceil(1 / (1 - getattr(terms, f"{side}_level")) - 1e-6)
        for key in (key for key, count in inner_counts.items() if count < least):
            problems.add([*keys, f"{side}_level"], f"nested moves would not reach it; set {key} to at least {least:,}")


def _simm(spec: SimmSpec, market: Market, problems: JobProblems) -> Simm:
    """Return SIMM's weights, by currency of the market, and its correlations, checking the tenors' matrix."""
    for currency in spec.rate_weights_by_currency.keys() - set(market.currencies):
        hint = suggestion(currency, market.currencies)
        problems.add(["margin", "simm", "rate_weights_by_currency", currency], f"not under market.rates; {hint}")
    matrix = np.array(spec.tenor_correlations)
    keys = ["margin", "simm", "tenor_correlations"]
    if len(bad_cells := np.argwhere((matrix != matrix.T) | np.eye(len(matrix), dtype=bool) & (matrix != 1))):
        problems.add([*keys, *bad_cells[0].tolist()], "the matrix must be symmetric, with 1 on its diagonal")
    elif (least := np.linalg.eigvalsh(matrix)[0]) < -0.02:  # published tables are rounded to whole percents
        problems.add(keys, f"is not positive semi-definite (smallest eigenvalue {least:.3g})")
    weights = np.array(
        [spec.rate_weights_by_currency.get(currency, spec.rate_weights) for currency in market.currencies]
    )
    return Simm(
        weights, matrix, spec.currency_correlation, spec.fx_weight, spec.fx_correlation, spec.rate_fx_correlation
    )
