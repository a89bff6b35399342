"""A case of CVA risk is one mode at one horizon. This has what a worker is sent for it, and its simulated labels."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch

from xva_cluster._cluster.errors import StoreError
from xva_cluster._cluster.pool import Worker
from xva_cluster._xva.exposure.simulator import Simulator
from xva_cluster._xva.risk.scenarios import Horizon, RunOff, RunOn, Sample, run_on_reach

from ...runs.archives import ModelFolder, TableFolder
from ...runs.split import PATH_MULTIPLE, blocks_of
from ...stages.context import RunContext, compiled_with_tables, context_of
from .settings import RiskSettings

Arrays = dict[str, np.ndarray]
_INNER_BLOCK = 8 * PATH_MULTIPLE  # each of these scenarios has many futures


def context_for(context: RunContext, settings: RiskSettings, mode: str) -> RunContext:
    """Return the context with this mode's compiler and folder of tables. Its `compiled` book stays the job's.

    Run-on needs tables that reach further in the rate factors, and run-off needs the horizons on its grid.
    """
    compiler = replace(context.compiler, by_trade=False, antithetic=False)
    if mode == "run_on":
        reach = run_on_reach(compiler.market, settings.horizons, compiler.times[-1])
        compiler = replace(compiler, valuation=replace(compiler.valuation, reach=reach))
    else:
        compiler = replace(compiler, times=settings.times)
    return replace(context, compiler=compiler, tables=TableFolder(context.tables.root / mode))


@dataclass(frozen=True)
class Case:
    """This is one mode, run-on or run-off, at one horizon."""

    settings: RiskSettings
    mode: str
    number: int  # of its horizon
    block_paths: int

    @property
    def time(self) -> float:
        return float(self.settings.horizons[self.number])

    @property
    def blocks(self) -> list[range]:
        """Return the blocks of the training scenarios. The fresh ones have the same blocks."""
        return blocks_of(self.settings.paths, self.block_paths)

    @property
    def nested_blocks(self) -> list[range]:
        """Return the blocks of the first fresh scenarios, from which nested Monte Carlo starts."""
        return blocks_of(self.settings.nested_paths, min(self.block_paths, _INNER_BLOCK))

    def checkpoints(self, context: RunContext) -> ModelFolder:
        """Return the folder of the case's labels, models and result."""
        return ModelFolder(context.checkpoints.root / f"{self.mode}.{self.number}.{self.block_paths}")

    def stored(self, context: RunContext, name: str) -> Arrays | None:
        """Return a proxy's model or the `result`, or None if it is missing or damaged."""
        with suppress(StoreError):
            return self.checkpoints(context).load(name, 0)
        return None

    def horizon(self, worker: Worker) -> Horizon:
        """Return the case's simulator of scenarios on this worker. Only the latest one is cached."""
        if worker.cache.get("case") != (self.mode, self.number):
            worker.cache.clear()
            worker.cache |= {"horizon": self._horizon(worker), "case": (self.mode, self.number)}
        return worker.cache["horizon"]

    def labels(self, worker: Worker, block: range) -> Arrays:
        """Return a block's training `labels` [counterparty, path], from its checkpoint if there is one.

        Run-off also gives the `sums` [3, counterparty] over the paths from which today's CVA is estimated.
        """

        def simulate() -> Arrays:
            horizon = self.horizon(worker)
            scenarios = horizon.scenarios(block, Sample.TRAINING)
            labels, levels = horizon.labels(scenarios, 0)
            tensors = {"labels": labels}
            if isinstance(horizon, RunOff):
                weights, realised = horizon.expected(scenarios)
                tensors["sums"] = torch.stack([levels, weights, weights * labels + realised]).double().sum(dim=2)
            return {name: tensor.cpu().numpy() for name, tensor in tensors.items()}

        return self.checkpoints(context_of(worker)).load_or_compute("labels", block.start, simulate)

    def inner(self, worker: Worker, block: range) -> Arrays:
        """Return the `mean` [path] of a block's weighted inner labels, and the `variance` [path] of that mean."""

        def simulate() -> Arrays:
            horizon = self.horizon(worker)
            mean, variance = horizon.inner(horizon.scenarios(block, Sample.FRESH), self.settings.spec.nested.inner)
            return {"mean": mean.cpu().numpy(), "variance": variance.cpu().numpy()}

        return self.checkpoints(context_of(worker)).load_or_compute("inner", block.start, simulate)

    def _horizon(self, worker: Worker) -> Horizon:
        context = context_of(worker)
        date = int(np.abs(self.settings.times - self.time).argmin())
        simulator = Simulator(compiled_with_tables(context_for(context, self.settings, self.mode)), worker.has_gpu)
        if self.mode == "run_off":
            return RunOff(simulator, date)
        diffusion = Simulator(context_for(context, self.settings, "run_off").compiler.compiled(), worker.has_gpu)
        return RunOn(simulator, context.compiler.market, diffusion, date)
