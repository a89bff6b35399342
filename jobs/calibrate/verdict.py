"""Judges a fit of a few parameters, and puts it into words."""

from collections.abc import Callable, Iterable, Sequence

import pandas as pd
from pydantic import BaseModel

from xva_cluster._xva.calibration.least_squares import Problem, Range, Solution

from .context import Fitted, misses
from .schema import FxFitSpec, RatesFitSpec


def ranges(schema: type[BaseModel], names: Iterable[str], volatility: float) -> dict[str, Range]:
    """With the bounds that a job allows. `volatility` is a typical one."""
    scales = {"mean": 0.1, "volatility": volatility, "correlation": 1.0}

    def bound(name: str, side: str) -> float:
        return next(getattr(own, side) for own in schema.model_fields[name].metadata if hasattr(own, side))

    return {name: Range(bound(name, "ge"), bound(name, "le"), scales[name.partition("_")[0]]) for name in names}


def verdict(
    problem: Problem,
    solution: Solution,
    rows: pd.DataFrame,
    spec: RatesFitSpec | FxFitSpec,
    show: Callable[[float], str],
    remedy_at_bound: str,
    notes: Sequence[str],
) -> Fitted:
    failures = []
    notes = list(notes)
    if not solution.converged:
        remedy = "raise `iterations`" + ", or hold a parameter with `fixed`" * (len(problem.free) > 1)
        failures.append(f"did not converge in {spec.iterations} iterations; {remedy}")
    for name, bound in problem.bounds_reached(solution).items():
        failures.append(f"{name} ended on its bound of {bound:g}; {remedy_at_bound}")
    failures += misses(rows, spec.tolerance, show)
    if vague := problem.undetermined(solution):
        notes.append(f"The quotes do not determine {', '.join(vague)}: quite different values fit about as well.")
    if len(solution.jacobian) == len(problem.free):
        notes.append("With as many parameters as quotes, there are no standard errors.")
    errors = problem.standard_errors(solution)
    parameters = {
        name: {"value": value, "stderr": errors.get(name), "fixed": name not in problem.free}
        for name, value in solution.values.items()
    }
    facts = {"parameters": parameters, "converged": solution.converged, "tolerance": spec.tolerance, "notes": notes}
    return Fitted({name: solution.values[name] for name in problem.free}, rows, facts, failures)
