"""One netting set's adjustments by the deep BSDE solver, as a cross-check."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from pydantic import Field

from ...amounts import figure_text
from ...findings import Findings
from ...inputs.fields import Name
from ..metric import Heading, Metric, Need

if TYPE_CHECKING:
    from ...config.load import LoadedJob
    from ...config.problems import JobProblems
    from ...report.tables import Part
    from ...runs.folder import RunFolder
    from ...runs.split import Split
    from ...stages.base_run import BaseRun


class DeepXva(Metric):
    name = "deep_xva"
    heading = Heading("deep-xva", "Deep solver", "Cross-check by the deep solver")
    needs_cva = True
    trains = True

    netting_set: Name | None = None
    paths: int = Field(default=16384, ge=1024, le=2**24)
    fresh_paths: int = Field(default=32768, ge=1024, le=2**28)
    updates: int = Field(default=128, ge=1, le=10**6)

    def check(self, loaded: LoadedJob, problems: JobProblems) -> None:
        from .checks import check_deep_xva

        check_deep_xva(loaded, problems)

    def need(self, loaded: LoadedJob, split: Split, workers: int) -> Need:
        from .needs import deep_xva_need

        return deep_xva_need(loaded, split, workers)

    def compute(self, run: BaseRun) -> Findings:
        from .stage import deep_xva

        with run.stages.stage("deep_xva") as stage:
            return deep_xva(run, stage)

    @staticmethod
    def terminal_parts(entry: Mapping[str, Any]) -> list[str]:
        return [
            f"Deep XVA solver: {metric.upper()} of {entry['netting_set']} is {figure_text(own)}"
            for metric, own in entry["metrics"].items()
        ]

    @staticmethod
    def report_parts(entry: Mapping[str, Any], folder: RunFolder) -> list[Part]:
        from .report import parts

        return parts(entry)
