"""The dynamic hedge of each counterparty's credit loss with a CDS.

It is the mean-variance hedge of Mekkaoui 2024, "Pricing and hedging of XVAs". The mathematics is in xva/risk/cds_hedge,
and in docs/methods/risk.md under "Dynamic CDS hedge".
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ...config.load import LoadedJob
from ...config.problems import JobProblems
from ...config.schema.job import Job, MetricSpec
from ...display.amounts import figure_text
from ...display.tables import MOST_ROWS, Column, ReportTable, SectionTable, row_cell
from ...findings import Findings
from ...runs.columns import read_columns
from ..adjustments import Cva
from ..metric import Metric
from ..risk import Risk
from .settings import CdsHedgeSpec, check_cds_hedge

if TYPE_CHECKING:
    from ...engine.engine import Engine
    from ...runs.folder import RunFolder


class CdsHedge(CdsHedgeSpec, Metric):
    """These are the terms of every counterparty's CDS. `counterparties` overrides them for single names."""

    name = "cds_hedge"
    key = "cds_hedge"
    heading = Risk.heading

    def builds_on(self, job: Job) -> Sequence[type[MetricSpec]]:
        return (Cva,)

    def check(self, loaded: LoadedJob, problems: JobProblems) -> None:
        check_cds_hedge(loaded, problems)

    def compute(self, engine: Engine) -> Findings:
        from .stage import cds_hedge

        with engine.stages.stage("hedge") as stage:
            return cds_hedge(engine, stage)

    @staticmethod
    def terminal_parts(entry: Mapping[str, Any]) -> list[str]:
        ratio = entry["ratio"]
        return [f"The dynamic CDS hedge leaves {figure_text(ratio)} of the credit loss's deviation."] if ratio else []

    @staticmethod
    def report_parts(entry: Mapping[str, Any], folder: RunFolder) -> list[SectionTable]:
        columns = {"position": "Notional today", "ratio": "Deviation left", "ratio_given_default": "Given default"}
        numbers = [f"{name}{end}" for name in columns for end in ("", "_stderr")]
        rows = read_columns(folder, "cds_hedge", ("counterparty", "cva", *numbers))
        shown = rows.sort("cva", descending=True, maintain_order=True)[:MOST_ROWS]
        cells = [
            (row["counterparty"] or "Portfolio", [row_cell(row, column) for column in columns])
            for row in shown.iter_rows(named=True)
        ]
        table = ReportTable(
            "Dynamic CDS hedge",
            "on fresh paths",
            "Counterparty",
            list(map(Column, columns.values())),
            cells,
            left_out=len(rows) - len(shown),
            source="cds_hedge.csv",
        )
        reading = (
            "The root mean square of credit losses less CVA and the hedge's gains, as a share of that with no hedge."
        )
        return [SectionTable(table, reading)]
