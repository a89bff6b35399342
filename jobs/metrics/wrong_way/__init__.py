"""Wrong-way risk: each adjustment with credit correlated with the market, beside the independent case.

`settings` has the job's block and its checks, `stage` computes the figures, and `report` shows them.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ...config.load import LoadedJob
from ...config.problems import JobProblems
from ...config.schema.job import Job, MetricSpec
from ...display.amounts import figure_text
from ...display.tables import SectionTable
from ...findings import Findings
from ...runs.split import Split
from ..adjustments import Cva
from ..metric import Heading, Metric, Need, TextTable
from .settings import WrongWaySpec, check_wrong_way

if TYPE_CHECKING:
    from ...engine.engine import Engine
    from ...runs.folder import RunFolder


class WrongWay(WrongWaySpec, Metric):
    name = "wrong_way"
    key = "wrong_way"
    heading = Heading("wrong-way", "Wrong way", "Wrong-way risk")

    def builds_on(self, job: Job) -> Sequence[type[MetricSpec]]:
        return (Cva,)

    def check(self, loaded: LoadedJob, problems: JobProblems) -> None:
        check_wrong_way(loaded, problems)

    def need(self, loaded: LoadedJob, split: Split, workers: int) -> Need:
        return Need(runs_variants="simulation" in self.method)

    def compute(self, engine: Engine) -> Findings:
        from .stage import wrong_way

        with engine.stages.stage("wrong_way") as stage:
            return wrong_way(engine, stage)

    @staticmethod
    def terminal_parts(entry: Mapping[str, Any]) -> list[TextTable]:
        names = ("independent", "correlated", "effect")
        rows = []
        for figures in entry["figures"]:
            label = f"{figures['metric'].upper()}, {figures['method']}"
            if figures["scale"] != 1:
                label += f" x {figures['scale']:g}"
            rows.append([label, *(figure_text(figures[name]) for name in names)])
        return [TextTable(["Wrong-way risk", *map(str.capitalize, names)], rows)]

    @staticmethod
    def report_parts(entry: Mapping[str, Any], folder: RunFolder) -> list[SectionTable]:
        from .report import parts

        return parts(entry, folder)
