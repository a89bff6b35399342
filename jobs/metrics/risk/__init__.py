"""CVA's risk over a horizon, and its static hedges.

The method is that of Crépey, Li, Nguyen and Saadeddine 2024, "CVA Sensitivities, Hedging and Risk". The mathematics is
in xva/risk, and docs/methods/risk.md defines the modes, the proxies and the hedges.

Start reading at `stage`. A case, in `cases`, is one mode at one horizon, and `losses` measures and hedges it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ...config.load import LoadedJob
from ...config.problems import JobProblems
from ...config.schema.job import Feature, Job, MetricSpec
from ...display.amounts import with_error
from ...display.tables import SectionTable
from ...findings import Findings
from ...runs.split import Split
from ..metric import Heading, Need, TextTable
from ..sensitivities import MarketSensitivities
from ..sensitivities.settings import TakesSensitivities
from .settings import RiskSpec, check_risk, risk_need

if TYPE_CHECKING:
    from ...engine.engine import Engine
    from ...runs.folder import RunFolder


class Risk(RiskSpec, TakesSensitivities):
    name = "risk"
    key = "risk"
    heading = Heading("risk", "Risk", "CVA risk and hedges")
    features = Feature.WHOLE_BOOK

    @property
    def trains(self) -> bool:
        return True

    def builds_on(self, job: Job) -> Sequence[type[MetricSpec]]:
        return (MarketSensitivities,)

    def hedged_horizons(self) -> Sequence[str]:
        return self.horizons

    def check(self, loaded: LoadedJob, problems: JobProblems) -> None:
        check_risk(loaded, problems)

    def need(self, loaded: LoadedJob, split: Split, workers: int) -> Need:
        return risk_need(loaded, split, workers)

    def compute(self, engine: Engine) -> Findings:
        from .stage import risk

        with engine.stages.stage("risk") as stage:
            return risk(engine, stage)

    @staticmethod
    def terminal_parts(entry: Mapping[str, Any]) -> list[TextTable]:
        rows = [
            [f"{row['mode']}, {row['horizon']:.3g}y, {row['proxy']}"]
            + [with_error(row[name], row[f"{name}_stderr"]) for name in ("var", "es")]
            for row in entry["measures"]
        ]
        return [TextTable(["CVA risk", f"VaR {100 * entry['var_level']:g}%", f"ES {100 * entry['es_level']:g}%"], rows)]

    @staticmethod
    def report_parts(entry: Mapping[str, Any], folder: RunFolder) -> list[SectionTable]:
        from .report import parts

        return parts(entry, folder)
