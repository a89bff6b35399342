"""The job's `sensitivities` and `instruments` blocks, their checks, and the choice of how each figure is bumped."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from ...config.load import LoadedJob
from ...config.market.keys import Key, select
from ...config.problems import JobProblems
from ...config.schema.job import Job
from ...inputs.fields import Fraction, Name, OneOrMany, Section, Time
from ..adjustments import ADJUSTMENT_OF, Cva
from ..metric import Metric, selected_adjustments
from .parameters import cva_keys, keys_of_names

_MANY_RERUNS = 20

BumpMethod = Literal["partial", "benchmark", "smart", "linear", "network"]
Maturities = Annotated[list[Time], OneOrMany, Field(max_length=200)]
if TYPE_CHECKING:
    BumpedMetric = str
else:
    BumpedMetric = Literal[tuple(ADJUSTMENT_OF)]


class SensitivitiesSpec(Section):
    method: BumpMethod = "partial"
    parameters: Annotated[list[str], OneOrMany, Field(min_length=1)] | None = None
    metrics: Annotated[list[BumpedMetric], OneOrMany] = Field(default=[Cva.name], min_length=1)
    bump: Annotated[Fraction, Field(ge=0.001, le=0.25)] = 0.01


class InstrumentsSpec(Section):
    bonds: Maturities | None = None
    forwards: Maturities | None = None
    cds: Maturities | None = None
    names: Annotated[list[Name], OneOrMany] | None = None
    cds_loss: Annotated[Fraction, Field(ge=0.01)] = 0.6
    frozen: Annotated[list[str], OneOrMany] = Field(default_factory=list)


class TakesSensitivities(Metric):
    """Such a metric takes CVA's sensitivity to every parameter and to every rate factor, whatever the job chooses."""

    def hedged_horizons(self) -> Sequence[str]:
        """Return the times that the default forwards must reach, as the job writes them."""
        return ()


def check_sensitivities(loaded: LoadedJob, problems: JobProblems) -> None:
    job = loaded.job
    spec = job.block(SensitivitiesSpec)
    computed = [figure for adjustment in selected_adjustments(job) for figure in adjustment.terms]
    for position, figure in enumerate(spec.metrics):
        if figure not in computed:
            needed = ADJUSTMENT_OF[figure].name
            problems.add(["sensitivities", "metrics", position], f"the job has no {figure}; add {needed} to `metrics`")
    obstacles = obstacles_to_partial(loaded)
    is_shortcut = spec.method not in ("partial", "benchmark")
    # A metric that takes the sensitivities has its own, stricter, rule for the method.
    if is_shortcut and (obstacles or Cva.name not in spec.metrics) and not metrics_taking_sensitivities(job):
        cause = f"each bump of a book with {obstacles} is a whole run" if obstacles else "it applies to CVA alone"
        problems.add(["sensitivities", "method"], f"{spec.method} is not possible, as {cause}; remove this")
    count = 2 * len(chosen_keys(loaded, problems))
    rerun = rerun_metrics(loaded)
    if rerun and count >= _MANY_RERUNS:
        with_margin = ", with its margin" if job.has_margin else ""
        loaded.notes.append(
            f"Each bump of {', '.join(rerun).upper()} is a run of its own{with_margin}, "
            f"about {count:,} in all; sensitivities.parameters can choose fewer."
        )


def metrics_taking_sensitivities(job: Job) -> list[TakesSensitivities]:
    """Return the job's metrics that take all of CVA's sensitivities."""
    return [metric for metric in job.selected if isinstance(metric, TakesSensitivities)]


def has_instruments(job: Job) -> bool:
    """Return whether the job needs CVA's sensitivities to instruments."""
    return any(isinstance(metric, InstrumentsSpec) for metric in job.selected)


def chosen_keys(loaded: LoadedJob, problems: JobProblems) -> list[Key]:
    """Return the parameters that the job asks for, or by default all that its chosen metrics can depend on."""
    spec = loaded.job.block(SensitivitiesSpec)
    if spec.parameters is None:
        if set(spec.metrics) == {Cva.name}:
            return cva_keys(loaded)
        return keys_of_names(loaded, set(loaded.credit_drivers))
    chosen: dict[Key, float] = {}
    for position, pattern in enumerate(spec.parameters):
        with problems.at("sensitivities", "parameters", position):
            chosen |= select(loaded.job, pattern).values
    return list(chosen)


def obstacles_to_partial(loaded: LoadedJob) -> str:
    """Name what the book has that partial revaluation cannot bump, if anything."""
    has = {
        "initial margin": loaded.job.has_margin,
        "options whose values are fitted": len(loaded.book.fitted),
        "local volatility": any(equity.local for equity in loaded.market.equities.values()),
    }
    return " and ".join(name for name, is_there in has.items() if is_there)


def rerun_metrics(loaded: LoadedJob) -> list[str]:
    """Return the figures whose every bump is a run of its own. Only CVA can be bumped by partial revaluation."""
    spec = loaded.job.block(SensitivitiesSpec)
    is_cva_rerun = spec.method == "benchmark" or obstacles_to_partial(loaded)
    wanted = dict.fromkeys([*spec.metrics, Cva.name] if has_instruments(loaded.job) else spec.metrics)
    return [figure for figure in wanted if figure != Cva.name or is_cva_rerun]
