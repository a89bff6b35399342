"""Deep XVA: the workers solve one netting set's BSDEs together, then roll them on fresh paths."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from xva_cluster._cluster.collectives import Group
from xva_cluster._cluster.pool import Worker
from xva_cluster._xva.adjustments.deep_xva import SetEquations
from xva_cluster._xva.adjustments.path_sums import ExposureSum
from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.errors import Diverged, NumericalError
from xva_cluster._xva.learning.learner import Learner
from xva_cluster._xva.statistics import mean_and_error_of_sums

from ...engine.engine import Engine
from ...errors import FitError
from ...findings import Findings, Flag, flag
from ...progress import Stage
from ...runs.split import PATH_MULTIPLE, tiles_of
from ...stages.context import context_of, simulator_of
from .settings import DeepXvaSpec, set_position

_MOST_TASKS = 64
_FEWEST_TASK_TILES = 16
_MOST_GAP = 4.0  # standard errors
_ROUNDING = 1e-5  # of a sum along a path in float32, which is all the error there is where nothing is random


@dataclass(frozen=True)
class _Problem:
    """This is what a worker is told of the equations to solve."""

    position: int  # of the netting set
    metrics: list[str]
    tiles: int  # of training paths; the fresh ones follow them
    updates: int

    def equations(self, worker: Worker) -> SetEquations:
        context = context_of(worker)
        worker.cache.pop("buffers", None)
        part, sets = next((k, sets) for k, sets in enumerate(context.layout.split.parts) if self.position in sets)
        csa = context.compiler.book.csas.get(self.position)
        margin_period = csa.margin_period if csa else 0.0
        path_sums = [context.path_sums[metric] for metric in self.metrics]
        simulator = simulator_of(worker, part)
        return SetEquations(simulator, context.compiler.market, self.position - sets.start, margin_period, path_sums)


def deep_xva(engine: Engine, stage: Stage) -> Findings:
    """Solve each adjustment that is a sum over the exposure, and compare it with the run's Monte Carlo figure."""
    pool = engine.pool
    context = engine.context
    loaded = engine.loaded
    summary = engine.summary
    spec = loaded.job.block(DeepXvaSpec)
    metrics = [metric for metric, path_sum in context.path_sums.items() if isinstance(path_sum, ExposureSum)]
    problem = _Problem(set_position(loaded), metrics, tiles_of(spec.paths), spec.updates)
    checkpoints = context.checkpoints
    finished = checkpoints.finished()
    if missing := [metric for metric in metrics if _key(metric) not in finished]:
        solve = partial(_solve, problem=problem, missing=missing)
        try:
            stage.together(pool, solve, len(missing), transport=context.transport(), max_workers=problem.tiles)
        except NumericalError as error:
            cause = f"the deep XVA fit of {error.metric.upper()} diverged or gave NaN"
            raise FitError(f"{cause}; try a lower training.learning_rate") from None
    fresh = range(problem.tiles, problem.tiles + tiles_of(spec.fresh_paths))
    size = max(-(-len(fresh) // _MOST_TASKS), _FEWEST_TASK_TILES)
    tasks = [fresh[first : first + size] for first in range(0, len(fresh), size)]
    sums = np.sum(stage.map(pool, partial(_roll, problem=problem), tasks), axis=0)
    name = loaded.book.parties.netting_sets[problem.position]
    paths = len(fresh) * PATH_MULTIPLE
    rows = {}
    for metric, metric_sums in zip(metrics, sums, strict=True):
        trained = float(checkpoints.load(*_key(metric))["start"])
        rows[metric] = _compared(metric_sums, paths, trained, summary["netting_sets"][name][metric])
    table = pd.DataFrame([{"netting_set": name, "metric": metric, **row} for metric, row in rows.items()])
    entry = {"netting_set": name, "paths": paths, "metrics": rows}
    return Findings({"deep_xva": entry}, {"deep_xva": table}, list(_flags(name, rows)))


def _key(metric: str) -> tuple[str, int]:
    """Return the name and number of the checkpoint that holds a metric's solution."""
    return f"deep_{metric}", 0


def _solve(worker: Worker, group: Group, problem: _Problem, missing: list[str]) -> None:
    """Train the `missing` solutions on this worker's share of the paths. The first worker saves them."""
    context = context_of(worker)
    solver = problem.equations(worker).solver(problem.tiles, Learner(context.training, group))
    for done, metric in enumerate(missing, 1):
        try:
            solution = solver.solve(problem.metrics.index(metric), problem.updates)
        except Diverged:
            raise NumericalError(metric, 0) from None
        if not group.rank:
            context.checkpoints.save(*_key(metric), solution.to_arrays())
        group.report(done)


def _roll(worker: Worker, tiles: range, problem: _Problem) -> Floats:
    """Return the sums [metric, (hedged, unhedged), (sum, sum of squares)] of the targets on these fresh paths."""
    solutions = [context_of(worker).checkpoints.load(*_key(metric)) for metric in problem.metrics]
    return problem.equations(worker).sums(solutions, tiles)


def _compared(sums: Floats, paths: int, trained: float, run: dict[str, float]) -> dict[str, float]:
    """Return one metric's row, from its `sums` on fresh paths and its figure in the `run`."""
    totals, squares = sums.T
    means, errors = mean_and_error_of_sums(totals, squares, paths)
    value, _ = means.tolist()
    error, unhedged_error = errors.tolist()
    # The two estimates share no path, so their variances add.
    scale = math.hypot(error, run["stderr"], _ROUNDING * max(abs(value), abs(run["value"])))
    return {
        "value": value,
        "stderr": error,
        "trained_value": trained,
        "monte_carlo": float(run["value"]),
        "monte_carlo_stderr": float(run["stderr"]),
        "gap": (value - float(run["value"])) / scale if scale else 0.0,
        "residual": error / unhedged_error if unhedged_error else 0.0,
    }


def _flags(name: str, rows: dict[str, dict[str, float]]) -> Iterator[Flag]:
    for metric, row in rows.items():
        if (gap := abs(row["gap"])) > _MOST_GAP:
            message = (
                f"The deep XVA solver puts the {metric.upper()} of {name} at {row['value']:.6g}, which is {gap:.1f} "
                f"standard errors from the run's {row['monte_carlo']:.6g}."
            )
            yield flag("deep_xva", metric, gap, _MOST_GAP, message, 0.0)
