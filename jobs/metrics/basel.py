"""Basel's EEPE, EAD and RWA by netting set, from the exposure profiles. xva/adjustments/basel.py has the formulas."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from pydantic import Field

from xva_cluster._xva.dates.clock import SAME_TIME
from xva_cluster._xva.models.credit import survival

from ..config.load import LoadedJob
from ..config.problems import JobProblems, suggestion
from ..config.schema.job import Feature, Job
from ..display.tables import Term
from ..findings import Findings, SetFigure
from ..inputs.fields import Fraction, Name
from .metric import Metric

if TYPE_CHECKING:
    from ..engine.engine import Engine

_COVERS = (
    "An upper bound: the errors of the dates and netting sets are added, and the effective maturity is held fixed."
)


class Basel(Metric):
    name = "basel"
    key = "basel"
    features = Feature.FINE_EXPOSURE
    terms: ClassVar = {
        "eepe": Term("EEPE", "Basel's effective expected positive exposure"),
        "ead": Term("EAD", "Exposure at default: alpha times EEPE"),
        "rwa": Term("RWA", "Risk-weighted assets for counterparty default"),
    }

    alpha: float = Field(default=1.4, ge=1, le=10)
    pd: dict[Name, Fraction] = Field(default_factory=dict)
    lgd: dict[Name, Fraction] = Field(default_factory=dict)

    def check_settings(self, job: Job, problems: JobProblems) -> None:
        known = job.market.credit
        for key, given in (("pd", self.pd), ("lgd", self.lgd)):
            for name in given:
                if name not in known:
                    problems.add(["basel", key, name], f"not under market.credit; {suggestion(name, known)}")

    def check(self, loaded: LoadedJob, problems: JobProblems) -> None:
        if loaded.times[-1] < min(1, loaded.trades.checked.last_payments.max()) - SAME_TIME:
            problems.add(["simulation"], "Basel's EEPE needs the first year; lengthen the horizon")

    def compute(self, engine: Engine) -> Findings:
        from xva_cluster._xva.adjustments import basel

        loaded = engine.loaded
        aggregates = engine.aggregates
        times = loaded.times
        exposure = aggregates.exposure
        credit = loaded.market.credit
        names = loaded.book.parties.counterparties
        owner = loaded.book.parties.counterparty_of_set
        # The default PD is the market's over one year, with the common shocks that the name is a member of.
        shocks = [entry for entry in credit.values() if entry.members]
        implied = [
            survival([credit[name], *(shock for shock in shocks if name in shock.members)], 1.0) for name in names
        ]
        pd = np.array([self.pd.get(name, 1 - alive) for name, alive in zip(names, implied, strict=True)])
        lgd = np.array([self.lgd.get(name, 1 - credit[name].recovery) for name in names])

        discount = engine.context.compiled.base_discount
        if aggregates.fine_exposure:
            times = basel.fine_times(times)
            middles = np.append(0, (times[:-1] + times[1:]) / 2)
            discount = np.exp(-loaded.market.rates[loaded.market.base_currency].curve.integral(middles))
            eee, eee_stderr = basel.effective_exposure(
                aggregates.fine_exposure["ee"], aggregates.fine_exposure["ee_stderr"]
            )
            exposure = aggregates.fine_exposure | {
                "eee": basel.step_means(eee),
                "eee_stderr": basel.step_means(eee_stderr),
            }
        eepe = basel.first_year_mean(times, exposure["eee"], loaded.book.maturities)
        error = basel.first_year_mean(times, exposure["eee_stderr"], loaded.book.maturities)
        maturity = basel.effective_maturity(times, exposure["ee"], exposure["eee"], discount)
        factors: dict[str, Any] = {
            "eepe": 1.0,
            "ead": self.alpha,
            "rwa": self.alpha * basel.risk_weight(pd[owner], lgd[owner], maturity),
        }
        figures = {name: SetFigure(eepe * factor, error * factor, _COVERS) for name, factor in factors.items()}
        return Findings(set_figures=figures)
