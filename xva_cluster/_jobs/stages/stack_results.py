"""The summary's account of FVA, EC and KVA."""

from typing import Any

import numpy as np

from xva_cluster._jobs.spec.load import LoadedJob
from xva_cluster._jobs.stages.aggregate import Aggregates
from xva_cluster._jobs.stages.work import Work
from xva_cluster._xva.adjustments.settings import DIAGNOSTICS, Stack

_COVERS = (
    "Monte Carlo error on fresh paths, taken over market paths. It leaves out the error of the learned processes, "
    "which the twin and nested checks measure, and of the time step."
)


def figures(found: Aggregates) -> dict[str, Any]:
    return {metric: found.outcomes[metric]["estimate"] | {"stderr_covers": _COVERS} for metric in ("fva", "kva", "ec")}


def checks(loaded: LoadedJob, stack: Stack, work: Work, found: Aggregates, path_cost: float | None) -> dict[str, Any]:
    times = loaded.times.round(12)
    loss, exceedance = (
        {key: found.diagnostics[key][:, DIAGNOSTICS.index(name)] for key in ("mean", "mean_stderr")}
        for name in ("loss", "exceedance")
    )
    # L is centred on the training paths' means, so it carries their sampling error too.
    loss_error = loss["mean_stderr"] * np.sqrt(1 + loaded.fresh_paths / loaded.job.simulation.paths)
    best = {
        metric: path_cost and ratio and max(1, round(ratio * path_cost**0.5))
        for metric, ratio in ((metric, own["best_scenarios_at_equal_cost"]) for metric, own in found.outcomes.items())
    }
    return {
        "capital": {"level": stack.level, "horizon": stack.horizon_used(times)},
        "default_based_cva": found.outcomes["default_cva"]["estimate"],
        "martingale": _rows(time=times[1:], mean=loss["mean"][1:], stderr=loss_error[1:]),
        "coverage": _rows(time=times[:-1], exceedance=exceedance["mean"][:-1], stderr=exceedance["mean_stderr"][:-1]),
        "oversimulation": {"scenarios": stack.scenarios, "path_cost": path_cost, "best": best},
        "training_fva": [_training_fva(work, stack.fit_name("funding", sweep)) for sweep in stack.sweeps],
    }


def _training_fva(work: Work, name: str) -> float:
    """At time 0 the model is the mean of its labels."""
    import torch

    from xva_cluster._xva.learning.model import Model

    return float(Model.from_arrays(work.models.load(name, 0), torch.device("cpu")).labels.centre[0, 0, 0, 0])


def _rows(**columns: np.ndarray) -> list[dict[str, float]]:
    return [dict(zip(columns, map(float, row), strict=True)) for row in zip(*columns.values(), strict=True)]
