"""Basel's measures by netting set, from the exposure profiles."""

import numpy as np

from xva_cluster._jobs.spec.load import LoadedJob
from xva_cluster._jobs.stages.aggregate import Columns
from xva_cluster._xva.adjustments import basel
from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.market.credit import survival

COVERS = "An upper bound: the errors of the dates and netting sets are added, and the effective maturity is held fixed."


def basel_measures(loaded: LoadedJob, exposure: Columns, discount: Floats) -> dict[str, tuple[Floats, Floats]]:
    """(value, stderr) of each netting set."""
    spec, trades, times = loaded.job.basel, loaded.trades, loaded.times
    names, owner = trades.parties.counterparties, trades.parties.counterparty_of_set
    maturity = loaded.book.maturities
    credit = loaded.market.credit
    shocks = [own for own in credit.values() if own.members]
    implied = [survival([credit[name], *(own for own in shocks if name in own.members)], 1.0) for name in names]
    pd = np.array([spec.pd.get(name, 1 - alive) for name, alive in zip(names, implied, strict=True)])
    lgd = np.array([spec.lgd.get(name, 1 - credit[name].recovery) for name in names])

    eepe = np.array([basel.first_year_mean(times, exposure[name], maturity) for name in ("eee", "eee_stderr")])
    years = basel.effective_maturity(times, exposure["ee"], exposure["eee"], discount)
    factors = {"eepe": 1.0, "ead": spec.alpha, "rwa": spec.alpha * basel.risk_weight(pd[owner], lgd[owner], years)}
    return {name: (eepe[0] * factor, eepe[1] * factor) for name, factor in factors.items()}
