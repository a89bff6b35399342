"""Our learner beside a plain PyTorch version of the published training, on xva100 at 32 steps and one core.

Both run the same sweep on the same paths, scenarios and features, so only the training differs.
Run: .venv/bin/python -m tests.benchmarks.plain_training
"""

import tempfile
import time

import numpy as np
import torch
from torch import nn

from tests.support.shared import PUBLISHED
from xva_cluster._cluster.collectives import SoloGroup
from xva_cluster._cluster.locations import locate
from xva_cluster._jobs.loading import load_job
from xva_cluster._jobs.runs.archives import ModelFolder
from xva_cluster._jobs.stages.compile import compile_job
from xva_cluster._xva.adjustments.defaults import Defaults
from xva_cluster._xva.adjustments.snapshot import Snapshot
from xva_cluster._xva.adjustments.sweep import Sweep
from xva_cluster._xva.adjustments.twin import square_errors
from xva_cluster._xva.exposure.simulator import Simulator
from xva_cluster._xva.learning.learner import Learner
from xva_cluster._xva.learning.regressions import Regressions
from xva_cluster._xva.simulation.counters import Purpose

EPOCHS = 16
BATCHES = 8
UNITS = 38


class PlainFit:
    """One softplus layer, Adam from the later date's weights, and a least-squares output layer."""

    def __init__(self, x, y, level, later):
        self.x_mean = x.mean(0)
        self.x_scale = x.std(0) + 1e-4 * x.mean(0).abs() + 1e-9
        self.y_mean = y.mean(0)
        self.y_scale = y.std(0) + 1e-9
        self.net = nn.Sequential(nn.Linear(x.shape[1], UNITS), nn.Softplus(), nn.Linear(UNITS, y.shape[1]))
        if later:
            self.net.load_state_dict(later.net.state_dict())
        x = (x - self.x_mean) / self.x_scale
        y = (y - self.y_mean) / self.y_scale
        self.level = level
        adam = torch.optim.Adam(self.net.parameters(), lr=0.01)
        for _ in range(EPOCHS):
            for inputs, labels in zip(x.chunk(BATCHES), y.chunk(BATCHES), strict=True):
                out = self.net(inputs)
                loss = (out + (labels - out).relu() / (1 - level) if level else (out - labels).square()).mean()
                adam.zero_grad()
                loss.backward()
                adam.step()
        hidden, out = self._hidden(x)
        hidden = hidden.double()
        target = ((y - out).relu() / (1 - level) if level else y).double()
        ridge = 1e-5 * len(x) * torch.eye(UNITS + 1)
        self.readout = torch.linalg.solve(hidden.T @ hidden + ridge, hidden.T @ target).float()

    @torch.no_grad()
    def _hidden(self, x):
        hidden = self.net[:2](x)
        return nn.functional.pad(hidden, (0, 1), value=1), self.net[2](hidden)

    def __call__(self, x):
        hidden, out = self._hidden((x - self.x_mean) / self.x_scale)
        if self.level:
            return torch.cat([out, out + (hidden @ self.readout).relu()], dim=1) * self.y_scale + self.y_mean
        return (hidden @ self.readout * self.y_scale + self.y_mean).relu()


class PlainRegressions:
    def __init__(self):
        self.fits = {}

    def mean(self, name, date, features, labels, level=None):
        results = []
        for head, own in enumerate(features.by_head):
            x = torch.cat([features.market.expand(len(own), -1, -1), own], dim=1).permute(2, 0, 1).flatten(0, 1)
            if (name, head, date) not in self.fits:
                y = labels[head].permute(2, 0, 1).flatten(0, 1)
                self.fits[name, head, date] = PlainFit(x, y, level, self.fits.get((name, head, date + 1)))
            results.append(self.fits[name, head, date](x).view(features.paths, len(own), -1).permute(1, 2, 0))
        return torch.stack(results)

    def tail(self, name, date, features, labels, level, control=None):
        return self.mean(name, date, features, labels if labels is None else labels[None, :, None], level)[0].unbind(1)


def main():
    torch.set_num_threads(1)
    torch.manual_seed(0)
    loaded = load_job(PUBLISHED / "xva100" / "job.yaml", ["simulation.steps=32"])
    compiled = compile_job(loaded)
    funding_capital = loaded.funding_capital
    count = loaded.job.simulation.paths
    simulator = Simulator(compiled)
    seconds = []
    paths = simulator.paths(0, count)
    defaults = Defaults.draw(simulator, 0, count, funding_capital.scenarios, Purpose.TRAINING)
    with tempfile.TemporaryDirectory() as folder:
        ours = Regressions(ModelFolder(locate(folder)), Learner(loaded.training, SoloGroup()))
        for label, regressions in (("ours", ours), ("plain", PlainRegressions())):
            sweep = Sweep(compiled.times, regressions, funding_capital)
            started = time.process_time()
            for _ in sweep.run((Snapshot.of(compiled, paths, date) for date in range(32, -1, -1)), defaults):
                pass
            seconds.append(time.process_time() - started)
            errors = [
                square_errors(simulator, sweep, 0, 1024, d, Purpose.TWIN, 32) for d in loaded.checks["twin"].dates
            ]
            rmse = np.sqrt(np.maximum(np.mean(errors, axis=(0, 2)), 0))
            shown = ", ".join(f"{m} {e:.3g}" for m, e in zip(("cva", "fva", "kva", "var", "ec"), rmse, strict=False))
            print(f"{label}: {seconds[-1]:.1f} CPU s; twin errors {shown}", flush=True)
    print(f"{seconds[1] / seconds[0]:.1f} x faster")


if __name__ == "__main__":
    main()
