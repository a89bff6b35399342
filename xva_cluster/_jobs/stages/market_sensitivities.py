"""CVA's sensitivities to the instruments' values, from those to the parameters."""

from collections import Counter

import pandas as pd

from xva_cluster._jobs.spec.load import LoadedJob
from xva_cluster._jobs.stages.findings import Findings
from xva_cluster._xva.sensitivities.parameters import Sensitivities
from xva_cluster._xva.statistics import mean_and_error


def market_sensitivities(loaded: LoadedJob, found: Sensitivities) -> Findings:
    calibration = loaded.calibration
    assert calibration is not None
    instruments, (value, stderr) = calibration.instruments, mean_and_error(calibration.positions(found))
    table = pd.DataFrame(
        {
            "metric": "cva",
            "instrument": instruments.kinds,
            "underlying": instruments.underlyings,
            "maturity": instruments.maturities,
            "value": value,
            "stderr": stderr,
        }
    )
    summary = {
        "instruments": len(instruments),
        "by_instrument": dict(Counter(instruments.kinds)),
        "parameters": len(calibration.parameters),
        "cds_loss": loaded.job.instruments.cds_loss,
    }
    return Findings({"market_sensitivities": summary}, {"market_sensitivities": table})
