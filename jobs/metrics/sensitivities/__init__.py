"""The derivatives of the adjustments by the market's parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field

from ...amounts import figure_text
from ...findings import Findings
from ...inputs.fields import Fraction, OneOrMany
from ..metric import Heading, Metric, Need, TextTable

if TYPE_CHECKING:
    from ...config.load import LoadedJob
    from ...config.problems import JobProblems
    from ...report.tables import Part
    from ...runs.folder import RunFolder
    from ...runs.split import Split
    from ...stages.base_run import BaseRun

BumpMethod = Literal["partial", "benchmark", "smart", "linear", "network"]
BumpedMetric = Literal["cva", "dva", "fca", "fba", "fva", "mva", "kva", "ec"]


class ParameterSensitivities(Metric):
    name = "sensitivities"
    heading = Heading("sensitivities", "Sensitivities", "Sensitivities")
    needs_cva = True

    method: BumpMethod = "partial"
    parameters: Annotated[list[str], OneOrMany, Field(min_length=1)] | None = None
    metrics: Annotated[list[BumpedMetric], OneOrMany] = Field(default=["cva"], min_length=1)
    bump: Annotated[Fraction, Field(ge=0.001, le=0.25)] = 0.01

    def check(self, loaded: LoadedJob, problems: JobProblems) -> None:
        from .checks import check_sensitivities

        check_sensitivities(loaded, problems)

    def need(self, loaded: LoadedJob, split: Split, workers: int) -> Need:
        from .checks import rerun_metrics

        return Need(runs_variants=bool(rerun_metrics(loaded)))

    def compute(self, run: BaseRun) -> Findings:
        from .stage import sensitivities

        with run.stages.stage("bump") as stage:
            return sensitivities(run, stage)

    @staticmethod
    def terminal_parts(entry: Mapping[str, Any]) -> list[TextTable]:
        return [
            TextTable(
                [f"{metric.upper()}, by the effect of a bump", "Derivative"],
                [[row["parameter"], figure_text(row)] for row in own["largest"]],
                own["parameters"] - len(own["largest"]),
            )
            for metric, own in entry.items()
        ]

    @staticmethod
    def report_parts(entry: Mapping[str, Any], folder: RunFolder) -> list[Part]:
        from .report import parts

        return parts(entry, folder)
