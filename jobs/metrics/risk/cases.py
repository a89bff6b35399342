"""One mode at one horizon: what a worker is sent for it, and the simulated labels that it keeps."""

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
    """With the mode's grid and tables; run-on's reach further. The plan stays the job's own."""
    own = replace(context.compiler, by_trade=False, antithetic=False)
    if mode == "run_on":
        reach = run_on_reach(own.market, settings.horizons, own.times[-1])
        own = replace(own, valuation=replace(own.valuation, reach=reach))
    else:
        own = replace(own, times=settings.times)
    return replace(context, compiler=own, tables=TableFolder(context.tables.root / mode))


@dataclass(frozen=True)
class Case:
    settings: RiskSettings
    mode: str
    number: int  # of its horizon
    block_paths: int

    @property
    def time(self) -> float:
        return float(self.settings.horizons[self.number])

    @property
    def blocks(self) -> list[range]:
        """Of the training scenarios, and of the fresh ones."""
        return blocks_of(self.settings.paths, self.block_paths)

    @property
    def nested_blocks(self) -> list[range]:
        """The first fresh scenarios."""
        return blocks_of(self.settings.nested_paths, min(self.block_paths, _INNER_BLOCK))

    def shelf(self, context: RunContext) -> ModelFolder:
        return ModelFolder(context.checkpoints.root / f"{self.mode}.{self.number}.{self.block_paths}")

    def stored(self, context: RunContext, name: str) -> Arrays | None:
        """A proxy's model, or the result."""
        with suppress(StoreError):
            return self.shelf(context).load(name, 0)
        return None

    def horizon(self, worker: Worker) -> Horizon:
        """Only the last one asked for is kept."""
        if worker.cache.get("case") != (self.mode, self.number):
            worker.cache.clear()
            worker.cache |= {"horizon": self._horizon(worker), "case": (self.mode, self.number)}
        return worker.cache["horizon"]

    def labels(self, worker: Worker, block: range) -> Arrays:
        """The training `labels` [counterparty, path] and, run-off, the `sums` [3, counterparty] that centre it all."""

        def simulate() -> Arrays:
            horizon = self.horizon(worker)
            scenarios = horizon.scenarios(block, Sample.TRAINING)
            labels, levels = horizon.labels(scenarios, 0)
            found = {"labels": labels}
            if isinstance(horizon, RunOff):
                weights, realised = horizon.expected(scenarios)
                found["sums"] = torch.stack([levels, weights, weights * labels + realised]).double().sum(dim=2)
            return {name: own.cpu().numpy() for name, own in found.items()}

        return self.shelf(context_of(worker)).kept("labels", block.start, simulate)

    def inner(self, worker: Worker, block: range) -> Arrays:
        """[path]: the `mean` of the weighed inner labels, and its `variance`."""

        def simulate() -> Arrays:
            horizon = self.horizon(worker)
            mean, variance = horizon.inner(horizon.scenarios(block, Sample.FRESH), self.settings.spec.nested.inner)
            return {"mean": mean.cpu().numpy(), "variance": variance.cpu().numpy()}

        return self.shelf(context_of(worker)).kept("inner", block.start, simulate)

    def _horizon(self, worker: Worker) -> Horizon:
        context = context_of(worker)
        date = int(np.abs(self.settings.times - self.time).argmin())
        simulator = Simulator(compiled_with_tables(context_for(context, self.settings, self.mode)), worker.has_gpu)
        if self.mode == "run_off":
            return RunOff(simulator, date)
        diffusion = Simulator(context_for(context, self.settings, "run_off").compiler.compiled(), worker.has_gpu)
        return RunOn(simulator, context.compiler.market, diffusion, date)
