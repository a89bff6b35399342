"""Expected default losses along each path, whose mean is CVA."""

import numpy as np

from xva.arrays import DeviceArray, namespace
from xva.kernels.device import expm1
from xva.simulation.paths import Paths
from xva.simulation.plan import Plan


def credit_loss(plan: Plan, paths: Paths) -> DeviceArray:
    """[netting set, path], float64: (1 - R) sum_i D_i V_i+ (S_i-1 - S_i) over the dates after the first.

    D and S are the discount factor and the counterparty's survival probability, both from the first date.
    """
    xp, owner = namespace(paths.value), plan.parties.counterparty_of_set
    hazard = plan.hazards.by_counterparty(plan.hazards.driver_hazard(paths.dates, paths.hazard))
    columns = slice(None) if len(owner) == len(plan.parties.counterparties) else xp.asarray(owner)
    total = xp.zeros(paths.value.shape[1:], dtype=np.float32)
    survival = xp.ones_like(hazard[0])
    for date in range(1, len(hazard)):
        # Subtracting two survival probabilities near 1 would lose most of float32's digits.
        change = expm1(hazard[date - 1] - hazard[date])
        change *= survival
        survival += change
        loss = xp.maximum(paths.value[date], 0)
        loss *= paths.discount[date]
        loss *= change[columns]
        total -= loss
    return total * xp.asarray(plan.hazards.loss_given_default[owner, None]) / paths.discount[0]
