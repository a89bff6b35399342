import numpy as np
import pytest
import torch

from tests.support.jobs import write_job
from xva_cluster._jobs.loading import load_job
from xva_cluster._jobs.stages.compile import compile_job
from xva_cluster._xva.adjustments.sweep import Sweep
from xva_cluster._xva.adjustments.twin import square_errors
from xva_cluster._xva.exposure.simulator import Simulator
from xva_cluster._xva.learning.regressions import Regressions
from xva_cluster._xva.simulation.counters import Purpose
from xva_cluster._xva.statistics import mean_and_error

HEADER = "trade_id,counterparty,product,buy_currency,buy_amount,sell_currency,sell_amount,maturity"


class ExactPlus(Regressions):
    """The true CVA of a receivable under a flat hazard of 2% for two more years, plus a known error."""

    def __init__(self, error):
        self.error = error

    def mean(self, metric, date, features, labels):
        return 0.7 * features.by_head[:, :, :1] * -torch.expm1(torch.tensor(-0.04)) + self.error


@pytest.mark.parametrize("inner", [2, 16])
@pytest.mark.parametrize("error", [0, 500])
def test_the_twin_estimate_is_the_true_square_error(tmp_path, inner, error):
    job = write_job(tmp_path, ["F,B,fx_forward,USD,1000000,EUR,1,2028-01-16"], HEADER, simulation__steps=12)
    simulator = Simulator(compile_job(load_job(job)))
    sweep = Sweep(simulator.compiled.times, ExactPlus(error))
    estimate, stderr = mean_and_error(square_errors(simulator, sweep, 0, 16384, 4, Purpose.TWIN, inner)[1])
    assert abs(estimate - error**2) < 4 * stderr
    assert np.sqrt(4 * stderr) < 400  # so the test can tell the two errors apart
