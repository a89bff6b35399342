"""The derivatives of the adjustments by the market's parameters, and of CVA by the values of instruments.

The methods are those of Crépey, Li, Nguyen and Saadeddine 2024, "CVA Sensitivities, Hedging and Risk". The mathematics
is in xva/risk/sensitivities, and in docs/methods/risk.md.

Start reading at `stage`. `parameters` builds the bumped markets, `bumps` revalues CVA in them, and `instruments` sets
up the calibration.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ...config.load import LoadedJob
from ...config.problems import JobProblems
from ...config.schema.job import Feature, Job, MetricSpec
from ...display.amounts import figure_text
from ...display.tables import SectionTable
from ...findings import Findings
from ...runs.split import Split
from ..adjustments import Cva
from ..metric import Heading, Metric, Need, TextTable
from .settings import InstrumentsSpec, SensitivitiesSpec, check_sensitivities, rerun_metrics

if TYPE_CHECKING:
    from ...engine.engine import Engine
    from ...runs.folder import RunFolder


class ParameterSensitivities(SensitivitiesSpec, Metric):
    name = "sensitivities"
    key = "sensitivities"
    heading = Heading("sensitivities", "Sensitivities", "Sensitivities")
    features = Feature.BUMPS

    @property
    def trains(self) -> bool:
        return self.method == "network"

    def builds_on(self, job: Job) -> Sequence[type[MetricSpec]]:
        return (Cva,)

    def check(self, loaded: LoadedJob, problems: JobProblems) -> None:
        check_sensitivities(loaded, problems)

    def need(self, loaded: LoadedJob, split: Split, workers: int) -> Need:
        return Need(runs_variants=bool(rerun_metrics(loaded)))

    def compute(self, engine: Engine) -> Findings:
        from .stage import sensitivities

        with engine.stages.stage("bump") as stage:
            return sensitivities(engine, stage, is_asked=self.name in engine.loaded.job.metrics)

    @staticmethod
    def terminal_parts(entry: Mapping[str, Any]) -> list[TextTable]:
        return [
            TextTable(
                [f"{metric.upper()}, by the effect of a bump", "Derivative"],
                [[row["parameter"], figure_text(row)] for row in about["largest"]],
                about["parameters"] - len(about["largest"]),
            )
            for metric, about in entry.items()
        ]

    @staticmethod
    def report_parts(entry: Mapping[str, Any], folder: RunFolder) -> list[SectionTable]:
        from .report import parts

        return parts(entry, folder)


class MarketSensitivities(InstrumentsSpec, Metric):
    """These are the instruments of the market sensitivities. Maturities that are left out follow each model."""

    name = "market_sensitivities"
    key = "instruments"
    heading = ParameterSensitivities.heading

    def builds_on(self, job: Job) -> Sequence[type[MetricSpec]]:
        return (ParameterSensitivities,)

    def prepared(self, loaded: LoadedJob, problems: JobProblems) -> LoadedJob:
        from .instruments import build_calibration

        calibration = build_calibration(loaded, problems)
        problems.raise_any()
        return replace(loaded, calibration=calibration)

    def compute(self, engine: Engine) -> Findings:
        from .stage import market_sensitivities

        is_asked = self.name in engine.loaded.job.metrics  # otherwise another metric needs only the calibration
        return market_sensitivities(engine) if is_asked else Findings()

    @staticmethod
    def report_parts(entry: Mapping[str, Any], folder: RunFolder) -> list[SectionTable]:
        from .report import instrument_parts

        return instrument_parts(folder)
