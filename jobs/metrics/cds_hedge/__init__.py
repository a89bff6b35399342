"""The dynamic hedge of each counterparty's credit loss with a CDS."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from ...amounts import figure_text
from ...findings import Findings
from ...inputs.fields import Fraction, Intensity, Name, Section, Time
from ..metric import Metric
from ..risk import Risk

if TYPE_CHECKING:
    from ...config.load import LoadedJob
    from ...config.problems import JobProblems
    from ...report.tables import Part
    from ...runs.folder import RunFolder
    from ...stages.base_run import BaseRun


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
        from .checks import check_cds_hedge

        check_cds_hedge(loaded, problems)

    def compute(self, run: BaseRun) -> Findings:
        from .stage import cds_hedge

        with run.stages.stage("hedge") as stage:
            return cds_hedge(run, stage)

    @staticmethod
    def terminal_parts(entry: Mapping[str, Any]) -> list[str]:
        ratio = entry["ratio"]
        return [f"The dynamic CDS hedge leaves {figure_text(ratio)} of the credit loss's deviation."] if ratio else []

    @staticmethod
    def report_parts(entry: Mapping[str, Any], folder: RunFolder) -> list[Part]:
        from .report import parts

        return parts(folder)
