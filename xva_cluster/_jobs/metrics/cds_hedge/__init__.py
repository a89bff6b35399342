"""The dynamic hedge of each counterparty's credit loss with a CDS."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from xva_cluster._jobs.amounts import figure_text
from xva_cluster._jobs.metrics.metric import Metric
from xva_cluster._jobs.metrics.risk import Risk
from xva_cluster._jobs.spec.fields import Fraction, Intensity, Name, Section, Time
from xva_cluster._jobs.stages.findings import Findings

if TYPE_CHECKING:
    from xva_cluster._jobs.report.tables import Part
    from xva_cluster._jobs.runs.folder import RunFolder
    from xva_cluster._jobs.spec.load import LoadedJob
    from xva_cluster._jobs.spec.problems import JobProblems
    from xva_cluster._jobs.stages.base_run import BaseRun


class CdsTermsSpec(Section):
    payout: Annotated[Fraction, Field(gt=0)] | None = None
    spread: Intensity | None = None
    maturity: Time | None = None


class CdsHedge(CdsTermsSpec, Metric):
    """Terms for every counterparty, and those of single ones."""

    name = "cds_hedge"
    heading = Risk.heading
    needs_cva = True

    counterparties: dict[Name, CdsTermsSpec] = Field(default_factory=dict)

    def check(self, loaded: LoadedJob, problems: JobProblems) -> None:
        from xva_cluster._jobs.metrics.cds_hedge.checks import check_cds_hedge

        check_cds_hedge(loaded, problems)

    def compute(self, run: BaseRun) -> Findings:
        from xva_cluster._jobs.metrics.cds_hedge.stage import cds_hedge

        with run.stages.stage("hedge") as stage:
            return cds_hedge(run, stage)

    @staticmethod
    def terminal_parts(entry: Mapping[str, Any]) -> list[str]:
        ratio = entry["ratio"]
        return [f"The dynamic CDS hedge leaves {figure_text(ratio)} of the credit loss's deviation."] if ratio else []

    @staticmethod
    def report_parts(entry: Mapping[str, Any], folder: RunFolder) -> list[Part]:
        from xva_cluster._jobs.metrics.cds_hedge.report import parts

        return parts(folder)
