"""A job's simulator without a run folder, for margin methods that need no fit."""

import numpy as np

from xva_cluster._jobs.loading import load_job
from xva_cluster._jobs.stages.compile import compile_job
from xva_cluster._xva.exposure.simulator import Simulator
from xva_cluster._xva.margin.process import MarginProcess


class _Unscaled:
    """Stands in for the stored models, of which such methods read only their scaling."""

    def __init__(self, margin):
        self.factors = np.array([terms.exchanged for terms in margin.terms], dtype=float)

    def load(self, name, date):
        return {"factors": self.factors}


def simulator_of(job):
    compiled = compile_job(load_job(job))
    return Simulator(compiled, margin=MarginProcess(compiled, _Unscaled(compiled.margin)))
