"""One netting set's adjustments by the deep BSDE solver, as a cross-check.

The mathematics is in xva/adjustments/deep_xva.py, and in docs/methods/learning.md under "The deep BSDE solver".
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ...config.load import LoadedJob
from ...config.problems import JobProblems
from ...config.schema.job import Job, MetricSpec
from ...display.amounts import figure_text
from ...display.tables import Column, ReportTable, SectionTable, row_cell
from ...findings import Findings
from ...runs.split import Split
from ..adjustments import Cva, figure_name
from ..metric import Heading, Metric, Need
from .settings import DeepXvaSpec, check_deep_xva, deep_xva_need

if TYPE_CHECKING:
    from ...engine.engine import Engine
    from ...runs.folder import RunFolder


class DeepXva(DeepXvaSpec, Metric):
    name = "deep_xva"
    key = "deep_xva"
    heading = Heading("deep-xva", "Deep solver", "Cross-check by the deep solver")

    @property
    def trains(self) -> bool:
        return True

    def builds_on(self, job: Job) -> Sequence[type[MetricSpec]]:
        return (Cva,)

    def check(self, loaded: LoadedJob, problems: JobProblems) -> None:
        check_deep_xva(loaded, problems)

    def need(self, loaded: LoadedJob, split: Split, workers: int) -> Need:
        return deep_xva_need(loaded, split, workers)

    def compute(self, engine: Engine) -> Findings:
        from .stage import deep_xva

        with engine.stages.stage("deep_xva") as stage:
            return deep_xva(engine, stage)

    @staticmethod
    def terminal_parts(entry: Mapping[str, Any]) -> list[str]:
        return [
            f"Deep XVA solver: {metric.upper()} of {entry['netting_set']} is {figure_text(figure)}"
            for metric, figure in entry["metrics"].items()
        ]

    @staticmethod
    def report_parts(entry: Mapping[str, Any], folder: RunFolder) -> list[SectionTable]:
        names = {"value": "BSDE", "monte_carlo": "Monte Carlo", "gap": "Gap, in errors", "residual": "Deviation left"}
        cells = [
            (figure_name(metric), [row_cell(row, key) for key in names]) for metric, row in entry["metrics"].items()
        ]
        columns = list(map(Column, names.values()))
        return [SectionTable(ReportTable("Deep XVA solver", entry["netting_set"], "Adjustment", columns, cells))]
