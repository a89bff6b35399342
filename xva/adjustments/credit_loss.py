"""Expected default losses along each path, whose mean is CVA."""

import numpy as np

from xva.arrays import DeviceArray, namespace
from xva.simulation.paths import Paths
from xva.simulation.plan import Plan


def credit_loss(plan: Plan, paths: Paths) -> DeviceArray:
    """[netting set, path], float64: (1 - R) sum_i D_i V_i+ (S_i-1 - S_i) over the dates after the first.

    D and S are the discount factor and the counterparty's survival probability, both from the first date.
    """
    xp, owner = namespace(paths.value), plan.parties.counterparty_of_set
    hazard = plan.hazards.hazard(paths.dates, paths.hazard)
    columns = slice(None) if len(owner) == len(plan.hazards.names) else xp.asarray(owner)
    total = xp.zeros(paths.value.shape[1:])
    survival = xp.ones_like(hazard[0])
    for date in range(1, len(hazard)):
        # S - S' = (S + S') tanh(hazard / 2) keeps its digits when both are near 1.
        later = xp.exp(hazard[0] - hazard[date])
        default = (survival + later) * xp.tanh((hazard[date] - hazard[date - 1]) * np.float32(0.5))
        total += xp.maximum(paths.value[date], 0) * paths.discount[date] * default[columns]
        survival = later
    return total * xp.asarray(plan.hazards.loss_given_default[owner, None]) / paths.discount[0]
